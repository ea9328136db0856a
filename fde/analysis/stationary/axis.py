"""The age axis as panels, on each of which a function is a polynomial known at Gauss's points."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from fde.numerics.arrays import AnyArray
from fde.numerics.gauss import rule as gauss_rule
from fde.numerics.mesh import split

ORDER = 16


class Rule:
    """Gauss's points ``x`` and weights ``w`` on [0, 1], and matrices that act on values there."""

    def __init__(self, order: int) -> None:
        gauss = gauss_rule(order)
        self.order, self.x, self.w, self.series = order, gauss.nodes, gauss.weights, gauss.coefficients
        self.start, self.end, self.running = self.basis(0.0), gauss.end, gauss.integral
        self.step = gauss.galerkin  # y = y(0) + step @ y' is L-stable, so fast flows do no harm

    def basis(self, x: ArrayLike) -> AnyArray:
        """The weights that interpolate at ``x``, along a new last axis."""
        values = legendre.legvander(2 * np.asarray(x) - 1, self.order - 1) @ self.series
        return values.reshape(*np.shape(x), self.order)

    def roughness(self, values: AnyArray) -> AnyArray:
        """The size of the last Legendre coefficients of values along the last axis."""
        return np.abs(values @ self.series[-2:].T).sum(axis=-1)

    def spread(self, edges: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The points and weights between edges along the last axis."""
        widths = np.diff(edges)[..., None]
        return edges[..., :-1, None] + widths * self.x, widths * self.w


rule = cache(Rule)


def bisected(edges: AnyArray, marked: NDArray[np.bool_]) -> AnyArray:
    """The edges with each marked panel halved, unless it is already at the limit of rounding."""
    return split(edges, (marked & (np.diff(edges) > 1e-40)) / 2)


def narrowed(edges: AnyArray, width: float) -> AnyArray:
    """The edges with every panel cut into equal parts no wider than ``width``."""
    parts = np.ceil(np.diff(edges) / width).clip(1).astype(int)
    return np.interp(np.cumsum([0, *np.repeat(1 / parts, parts)]).round(9), np.arange(len(edges)), edges)


def resolved(error: Callable[["Axis"], AnyArray], edges: AnyArray, order: int = ORDER) -> AnyArray:
    """Halve panels until the ``error`` of each is below one."""
    while len(edges) < 2000:
        edges, coarse = bisected(edges, error(Axis(edges, order=order)) > 1), edges
        if len(edges) == len(coarse):
            break
    return edges


class Axis:
    """Panels of age, and perhaps a tail for ever after in which the rates are those at the age ``far``.

    Values have the shape of `ages`, (panels, order). The tail counts as a last panel, where a density
    stands for its own integral. ``durations`` are the edges that resolve the rates along that axis.
    """

    def __init__(
        self, edges: AnyArray, far: float | None = None, durations: ArrayLike = (), order: int = ORDER
    ) -> None:
        self.edges, self.far, self.durations, self.rule = edges, far, np.asarray(durations), rule(order)
        self.widths, self.panels = np.diff(edges), len(edges) - 1
        self.ages, self.weights = self.rule.spread(edges)
        if far is not None:
            self.ages = np.vstack([self.ages, np.full(order, far)])
            self.weights = np.vstack([self.weights, self.rule.w])

    def locate(self, ages: AnyArray) -> tuple[NDArray[np.intp], AnyArray]:
        """The panel of each age, and the position in it from 0 to 1."""
        panel = np.searchsorted(self.edges[1:-1], ages, side="right")
        return panel, np.clip((ages - self.edges[panel]) / self.widths[panel], 0, 1)

    def _evaluate(self, series: AnyArray, ages: AnyArray) -> AnyArray:
        panel, x = self.locate(ages)
        x, later, total = 2 * x - 1, np.zeros(x.shape), series[:, -1][panel]
        for k in range(series.shape[1] - 2, -1, -1):  # Clenshaw's recurrence
            term = series[:, k][panel] + (2 * k + 1) / (k + 1) * x * total - (k + 1) / (k + 2) * later
            later, total = total, term
        return total

    def interpolate(self, values: AnyArray, ages: AnyArray) -> AnyArray:
        """A function at other ages, and zero outside the panels."""
        inside = (ages >= self.edges[0]) & (ages <= self.edges[-1])
        return np.where(inside, self._evaluate(values @ self.rule.series.T, ages), 0.0)

    def antiderivative(self, values: AnyArray, ages: AnyArray) -> AnyArray:
        """The integral of a function from the first edge to each of the ages."""
        scaled = values[: self.panels] * self.widths[:, None]
        series = legendre.legint(scaled @ self.rule.series.T, lbnd=-1, axis=1) / 2
        series[1:, 0] += np.cumsum(scaled @ self.rule.w)[:-1]
        return self._evaluate(series, ages)

    @cached_property
    def stays(self) -> "Stays":
        return Stays(self)


class Stays:
    """For each of an axis's ages, a quadrature over the time since entering a compartment.

    It is cut wherever the duration or the age at entry passes an edge, so jumps in either cost nothing.
    Values have the shape of `duration`, (segments, order); the segments of one age are consecutive.
    """

    def __init__(self, axis: Axis) -> None:
        self.axis, ages = axis, axis.ages.reshape(-1, 1)
        cuts = np.hstack([np.broadcast_to(axis.edges, (len(ages), len(axis.edges))), ages - axis.durations])
        cuts = np.sort(np.clip(cuts, axis.edges[0], ages))
        self.row, column = np.nonzero(np.diff(cuts) > 0)
        low, high = cuts[self.row, column], cuts[self.row, column + 1]
        self.age = ages[self.row]
        self.entry, self.weights = (x[:, 0] for x in axis.rule.spread(np.column_stack([low, high])))
        self.duration = self.age - self.entry
        self.panel = axis.locate(low)[0]
        self._cut = (low != axis.edges[self.panel]) | (high != axis.edges[self.panel + 1])
        panel = self.panel[self._cut, None]
        self._basis = axis.rule.basis((self.entry[self._cut] - axis.edges[panel]) / axis.widths[panel])

    def at_entry(self, values: AnyArray) -> AnyArray:
        """A function of age, at the ages of entry."""
        result = values[self.panel]
        result[self._cut] = np.einsum("sqn,sn->sq", self._basis, result[self._cut])
        return result

    def integral(self, values: AnyArray) -> AnyArray:
        """The integral over duration, at each age."""
        sums = np.bincount(self.row, (values * self.weights).sum(axis=1), self.axis.ages.size)
        return sums.reshape(self.axis.ages.shape)

    def longer(self, values: AnyArray) -> AnyArray:
        """The integral over all longer durations, at each age and duration."""
        scaled = values * self.weights.sum(axis=1, keepdims=True)
        place = np.arange(len(self.row)) - np.searchsorted(self.row, self.row)
        sums = np.zeros((self.axis.ages.size, place.max() + 2))
        sums[self.row, place + 1] = scaled @ self.axis.rule.w
        return sums.cumsum(axis=1)[self.row, place, None] + scaled @ self.axis.rule.running.T

    def accumulated(self, values: AnyArray, rate: Callable[[AnyArray, AnyArray], AnyArray]) -> AnyArray:
        """As `longer`, with each stay weighted by ``rate(age, duration)`` as it was at that earlier time."""
        x, entry = self.axis.rule.x, self.entry
        lengths = self.weights.sum(axis=1, keepdims=True) * x
        inner = np.einsum("qrn,sn->sqr", self.axis.rule.basis(np.outer(x, x)), values)
        result = lengths * ((inner * rate(entry[..., None], lengths[..., None] * (1 - x))) @ self.axis.rule.w)
        mass = values * self.weights
        for segment, first in enumerate(np.searchsorted(self.row, self.row)):
            then = entry[segment, :, None]
            result[segment] += rate(then, then - entry[first:segment].ravel()) @ mass[first:segment].ravel()
        return result

    def matrix(self, kernel: AnyArray) -> AnyArray:
        """The map from a function of the age at entry to its integral against ``kernel``, at each age."""
        size, order = self.axis.ages.size, self.axis.rule.order
        terms = kernel * self.weights
        terms[self._cut] = np.einsum("sq,sqn->sn", terms[self._cut], self._basis)
        places = (self.row * size + self.panel * order)[:, None] + np.arange(order)
        return np.bincount(places.ravel(), terms.ravel(), size * size).reshape(size, size)


def along(
    function: Callable[..., AnyArray], axis: Axis, cuts: AnyArray, duration: AnyArray, *ages: AnyArray
) -> AnyArray:
    """The integral of ``function(duration, *ages)`` over a stay that has now lasted ``duration``.

    ``ages`` are the present ages, and ``cuts`` those at which the function may jump.
    """
    duration, *now = (x[..., None] for x in np.broadcast_arrays(duration, *ages))
    marks = [np.broadcast_to(axis.durations, (*duration.shape[:-1], len(axis.durations))), duration]
    edges = np.sort(
        np.clip(np.concatenate([*marks, *(cuts - a + duration for a in now)], axis=-1), 0, duration)
    )
    total = np.zeros(duration.shape[:-1])
    for k in range(edges.shape[-1] - 1):
        if np.any(edges[..., k + 1] > edges[..., k]):
            x, w = (part[..., 0, :] for part in axis.rule.spread(edges[..., k : k + 2]))
            total += (np.where(w > 0, function(x, *(a - duration + x for a in now)), 0) * w).sum(axis=-1)
    return total
