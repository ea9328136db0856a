"""The age axis as panels, and the quadratures over the time spent in a compartment."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fde.numerics import gauss
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import spans
from fde.numerics.panels import NODES, ORDER
from fde.numerics.piecewise import Curve


class Axis:
    """Panels of age, and perhaps a tail for ever after in which the rates are those at the age ``far``.

    Values have the shape of `ages`, (panels, order). The tail counts as a last panel, where a density
    stands for its own integral. ``durations`` are the edges that resolve the rates along that axis.
    """

    def __init__(
        self, edges: Array, far: float | None = None, durations: ArrayLike = (), order: int = ORDER
    ) -> None:
        self.edges, self.far, self.durations = edges, far, np.asarray(durations)
        self.order, self.rule = order, gauss.rule(order)
        self.widths, self.panels = np.diff(edges), len(edges) - 1
        self.ages, self.weights = self.rule.between(edges)
        if far is not None:
            self.ages = np.vstack([self.ages, np.full(order, far)])
            self.weights = np.vstack([self.weights, self.rule.weights])

    def locate(self, ages: Array) -> tuple[Index, Array]:
        """The panel of each age, and the position in it from 0 to 1."""
        panel = np.searchsorted(self.edges[1:-1], ages, side="right")
        return panel, np.clip((ages - self.edges[panel]) / self.widths[panel], 0, 1)

    def curve(self, values: Array) -> Curve:
        """The polynomials through some values, without the tail."""
        values = values[..., : self.panels, :]
        return Curve(self.edges, values if self.order == ORDER else values @ self.rule.basis(NODES).T)

    def interpolate(self, values: Array, ages: Array) -> Array:
        """A function at other ages, and zero beyond the panels."""
        return np.where(ages <= self.edges[-1], self.curve(values)(ages), 0.0)

    def roughness(self, values: Array) -> Array:
        """The size of each panel's last two Legendre coefficients, which measures its error."""
        return gauss.roughness(values, self.order - 2)

    @cached_property
    def stays(self) -> "Stays":
        return Stays(self)


class Stays:
    """For each of an axis's ages, a quadrature over the time since entering a compartment.

    It is cut into segments wherever the duration or the age at entry passes an edge, so jumps in either
    cost nothing. Values have the shape of `duration`, (segments, order). The segments of one age are
    consecutive, and ``row`` is the place of that age among the axis's.
    """

    def __init__(self, axis: Axis) -> None:
        self.axis, ages = axis, axis.ages.reshape(-1, 1)
        cuts = spans(axis.edges[0], ages[:, 0], axis.edges, ages - axis.durations)
        self.row, column = np.nonzero(np.diff(cuts) > 0)
        low, high = cuts[self.row, column], cuts[self.row, column + 1]
        self.age, self.lengths = ages[self.row], (high - low)[:, None]
        self.entry = low[:, None] + self.lengths * axis.rule.nodes
        self.duration, self.weights = self.age - self.entry, self.lengths * axis.rule.weights
        self._panel = axis.locate(low)[0]
        # A segment that is a whole panel has its nodes. Only the others need interpolation.
        self._cut = (low != axis.edges[self._panel]) | (high != axis.edges[self._panel + 1])
        panel = self._panel[self._cut, None]
        self._basis = axis.rule.basis((self.entry[self._cut] - axis.edges[panel]) / axis.widths[panel])

    def at_entry(self, values: Array) -> Array:
        """A function of age, at the ages of entry."""
        result = values[self._panel]
        result[self._cut] = np.einsum("sqn,sn->sq", self._basis, result[self._cut])
        return result

    def integral(self, values: Array) -> Array:
        """The integral over duration, at each age."""
        sums = np.bincount(self.row, (values * self.weights).sum(axis=1), self.axis.ages.size)
        return np.asarray(sums, float).reshape(self.axis.ages.shape)

    def longer(self, values: Array) -> Array:
        """The integral over all longer durations, at each age and duration."""
        scaled = values * self.lengths
        place = np.arange(len(self.row)) - np.searchsorted(self.row, self.row)
        sums = np.zeros((self.axis.ages.size, place.max() + 2))
        sums[self.row, place + 1] = scaled @ self.axis.rule.weights
        return sums.cumsum(axis=1)[self.row, place, None] + scaled @ self.axis.rule.integral.T

    def accumulated(self, values: Array, rate: Callable[[Array, Array], Array]) -> Array:
        """As `longer`, with each stay weighted by ``rate(age, duration)`` as it was at that earlier time."""
        rule, entry = self.axis.rule, self.entry
        lengths = self.lengths * rule.nodes
        inner = np.einsum("qrn,sn->sqr", rule.basis(np.outer(rule.nodes, rule.nodes)), values)
        inner *= rate(entry[..., None], lengths[..., None] * (1 - rule.nodes))
        result, mass = lengths * (inner @ rule.weights), values * self.weights
        for segment, first in enumerate(np.searchsorted(self.row, self.row)):
            then = entry[segment, :, None]
            result[segment] += rate(then, then - entry[first:segment].ravel()) @ mass[first:segment].ravel()
        return result

    def matrix(self, kernel: Array) -> Array:
        """The map from a function of the age at entry to its integral against ``kernel``, at each age."""
        size, order = self.axis.ages.size, self.axis.order
        terms = kernel * self.weights
        terms[self._cut] = np.einsum("sq,sqn->sn", terms[self._cut], self._basis)
        places = (self.row * size + self._panel * order)[:, None] + np.arange(order)
        return np.asarray(np.bincount(places.ravel(), terms.ravel(), size * size), float).reshape(size, size)


def over_stay(
    function: Callable[..., Array],
    mesh: Array,
    cuts: Array,
    duration: Array,
    *ages: Array,
    order: int = ORDER,
) -> Array:
    """The integral of ``function(duration, *ages)`` over a stay that has lasted ``duration``.

    ``mesh`` resolves it along duration. ``ages`` are the present ages, and ``cuts`` those at which it jumps.
    There is one integral for each point of `Stays`, too many to adapt each by itself.
    """
    duration, *now = (x[..., None] for x in np.broadcast_arrays(duration, *ages))
    shared = np.broadcast_to(mesh, (*duration.shape[:-1], len(mesh)))
    edges = np.concatenate([shared, duration, *(cuts - a + duration for a in now)], axis=-1)
    edges = np.sort(np.clip(edges, 0, duration))
    total = np.zeros(duration.shape[:-1])
    for k in range(edges.shape[-1] - 1):
        if np.any(edges[..., k + 1] > edges[..., k]):
            x, w = (part[..., 0, :] for part in gauss.rule(order).between(edges[..., k : k + 2]))
            total += (np.where(w > 0, function(x, *(a - duration + x for a in now)), 0) * w).sum(axis=-1)
    return total
