"""Adaptive piecewise polynomials, and many adaptive integrals at once.

A panel is sampled at its Gauss nodes and at a probe just inside each end. The last two Legendre
coefficients measure the error of a smooth function; the probes catch a jump outside the nodes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike, NDArray

from fde.solvers.solution import Array

ORDER = 16
_X, _W = legendre.leggauss(ORDER)
NODES, WEIGHTS = (_X + 1) / 2, _W / 2
POINTS = np.append(NODES, [1e-9, 1 - 1e-9])
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_X, ORDER - 1)).T
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(row), (0, ORDER - 1 - i)) for i, row in enumerate(np.eye(ORDER))]
)
BARYCENTRIC = (-1.0) ** np.arange(ORDER) * np.sqrt((1 - _X**2) * _W)
_ONES = np.ones(ORDER)
_DENSE = np.union1d((np.arange(2000) + 0.3183) / 2000, np.geomspace(1e-5, 0.99, 500))
_NOISE = 8 * np.finfo(float).eps
_LOCAL_DEPTH, _DEEPEST, _MOST_PANELS, _BATCH = 7, 500, 20_000, 2_000


def basis(x: Array) -> Array:
    """The Lagrange polynomials of the nodes at points of [0, 1], along a new last axis."""
    terms = BARYCENTRIC / (x[..., None] - NODES + 1e-30)
    return terms / (terms @ _ONES)[..., None]


EXTEND = np.hstack([np.eye(ORDER), basis(POINTS[ORDER:]).T])  # from the nodes to all the points
TAIL = _TO_LEGENDRE[:, -2:]
CHECKS = np.hstack(
    [np.vstack([TAIL, np.zeros((2, 2))]), NODES[0] * np.vstack([-EXTEND[:, ORDER:], np.eye(2)])]
)


def rounding(values: Array, position: Array | float, width: Array | float) -> Array:
    """The error in a panel's values that comes from the rounding of their positions."""
    return np.abs(values[..., ORDER - 1] - values[..., 0]) * (_NOISE * np.abs(position) / width)


def _inspect(samples: Array, left: Array, width: Array) -> tuple[Array, Array]:
    """The values at the nodes and each panel's error. A NaN is no error: the caller will see it."""
    values = samples[..., :ORDER]
    with np.errstate(invalid="ignore", over="ignore"):
        checks = np.abs(samples @ CHECKS)
        error = np.maximum(
            np.maximum(checks[..., 0], checks[..., 1]), np.maximum(checks[..., 2], checks[..., 3])
        )
        if not np.isfinite(error).all():  # a probe may have met a singularity
            error = np.where(np.isfinite(error), error, np.abs(values @ TAIL).max(axis=-1))
        return values, np.fmax(error - rounding(values, np.abs(left) + width, width), 0)


class Curve:
    """A piecewise polynomial given by ``values`` at the nodes, of shape (..., panels, ORDER).

    It is continuous from the right, and keeps its end values beyond its ``edges``.
    ``errors`` holds, for each panel, the error left where `fit` had to give up.
    """

    def __init__(self, edges: Array, values: Array, errors: ArrayLike = 0.0) -> None:
        self.edges, self.values, self.errors = edges, values, np.asarray(errors)
        self.widths = edges[1:] - edges[:-1]
        self._powers: Array | None = None

    def _series(self) -> Array:
        series = self.values @ _TO_LEGENDRE
        series[np.abs(series) < 2e-15 * np.abs(series).max(axis=-1, keepdims=True)] = 0
        return series

    def _locate(self, x: Array) -> tuple[NDArray[np.intp], Array]:
        panel = self.edges[1:-1].searchsorted(x, side="right")
        return panel, np.minimum(np.maximum((x - self.edges.take(panel)) / self.widths.take(panel), 0), 1)

    def once(self, x: Array) -> Array:
        """The values at a few points, without the preparation that makes many calls fast."""
        panel, local = self._locate(x)
        return np.einsum("...k,...k->...", self.values.take(panel, axis=-2), basis(local))

    def __call__(self, x: ArrayLike) -> Array:
        panel, local = self._locate(np.asarray(x, float))
        if self._powers is None:
            series = self._series()
            terms = 1 + np.flatnonzero(series.reshape(-1, ORDER).any(axis=0)).max(initial=0)
            self._powers = np.moveaxis(series @ _TO_POWERS[:, :terms], -1, 0)[::-1].copy()
        local = 2 * local - 1
        result = self._powers[0].take(panel, axis=-1)
        for power in self._powers[1:]:
            result *= local
            result += power.take(panel, axis=-1)
        return result

    def derivative(self, x: ArrayLike) -> Array:
        return self.differentiated()(x)

    def differentiated(self) -> "Curve":
        slopes = legendre.legder(self._series(), axis=-1) @ legendre.legvander(_X, ORDER - 2).T
        return Curve(self.edges, slopes * (2 / self.widths[:, None]))

    def integrated(self) -> "Curve":
        """The integral from the first edge."""
        rise = legendre.legint(self._series(), lbnd=-1, axis=-1) @ legendre.legvander(_X, ORDER).T
        before = np.zeros(self.values.shape[:-1])
        before[..., 1:] = np.cumsum(self.values @ WEIGHTS * self.widths, axis=-1)[..., :-1]
        return Curve(self.edges, before[..., None] + rise * (self.widths[:, None] / 2))


def distinct(points: ArrayLike, lower: float, upper: float) -> Array:
    """The bounds and the points between them, in order, without those that differ only by rounding."""
    x = np.asarray(points, float).ravel()
    x = np.sort(np.concatenate([[lower], x[(x > lower) & (x < upper - 1e-13 * np.abs(x))]]))
    apart = x[1:] - x[:-1] > 1e-13 * np.abs(x[1:])
    return np.concatenate([[lower], x[1:][apart], [upper]])


def fit(
    function: Callable[[Array], Array],
    edges: Array,
    rtol: float,
    floor: float = 0.0,
    *,
    cut: float = 0.5,
    pointwise: bool = False,
    pooled: bool = False,
) -> Curve:
    """Split panels until each is right to ``rtol`` of its own size, or to ``floor`` of the largest value.

    Around a singularity the demand is on the integral of the error, unless ``pointwise``.
    If ``pooled``, the components along the first axis are sums of one another's, and share their rounding.
    """
    left, right = edges[:-1], edges[1:]
    done: list[tuple[Array, Array, Array]] = []
    peak: Any = 0.0
    for depth in range(_DEEPEST + 1):
        width = right - left
        values, error = _inspect(function(left[:, None] + width[:, None] * POINTS), left, width)
        size = np.abs(values).max(axis=-1)
        if pooled:
            size = np.maximum(size, 1e-2 * size.max(axis=0))
        if depth <= _LOCAL_DEPTH:
            peak = np.fmax(peak, np.fmax.reduce(size, axis=-1, keepdims=True))
            allowed = np.maximum(rtol * size, floor * peak + 1e-290)
        rough = (error > allowed).reshape(-1, left.size).any(axis=0)
        if pointwise:
            rough &= depth < 52
        if depth == _DEEPEST or left.size > _MOST_PANELS or not rough.any():
            done.append((left, values, np.where(rough, error.reshape(-1, left.size).max(axis=0), 0)))
            break
        smooth = ~rough
        done.append((left[smooth], values[..., smooth, :], np.zeros(smooth.sum())))
        middle = (left + cut * width)[rough]
        left, right = np.concatenate([left[rough], middle]), np.concatenate([middle, right[rough]])
        if depth >= _LOCAL_DEPTH:
            allowed = np.tile(allowed[..., rough], 2) * (1 if pointwise else 2)
    starts = np.concatenate([part[0] for part in done])
    order = starts.argsort()
    values = np.concatenate([part[1] for part in done], axis=-2)[..., order, :]
    return Curve(
        np.append(starts[order], edges[-1]), values, np.concatenate([part[2] for part in done])[order]
    )


def thorough_fit(function: Callable[[Array], Array], edges: Array, rtol: float, floor: float) -> Curve:
    """`fit`, done again if a dense sample shows a feature that fell between the nodes."""
    curve = fit(function, edges, rtol, floor)
    x = edges[0] + (edges[-1] - edges[0]) * _DENSE
    values = np.nan_to_num(function(x), posinf=0, neginf=0).reshape(-1, x.size)
    with np.errstate(invalid="ignore"):
        off = np.abs(values - curve(x).reshape(values.shape))
    missed = x[(off > max(1e-6, 10 * rtol) * np.abs(values).max(axis=1, keepdims=True)).any(axis=0)]
    if not missed.size:
        return curve
    return fit(function, distinct([*edges, *missed[:: 1 + missed.size // 40]], *edges[[0, -1]]), rtol, floor)


def corners(function: Callable[[Array], Array], edges: Array) -> Array:
    """The points at which a function known only by its values has a jump or a kink."""
    seeds = np.linspace(edges[:-1], edges[1:], 2 + 200 // edges.size)[1:-1]
    seeds = seeds + 1e-3 * np.pi * (edges[1:] - seeds)  # no corner may fall on an edge by chance
    curve = fit(function, np.union1d(edges, seeds), 1e-13, 1e-14, cut=0.4871, pointwise=True)
    middles, widths = curve.edges[:-1] + curve.widths / 2, curve.widths
    narrow = np.flatnonzero(widths < 1e-6 * np.abs(middles))
    runs = np.split(narrow, 1 + np.flatnonzero(np.diff(narrow) > 2)) if narrow.size else []
    found = np.array([float(f"{middles[run[widths[run].argmin()]]:.12g}") for run in runs])
    return found[np.abs(found[:, None] - edges).min(axis=1) > 1e-9 * np.abs(found)]


def reach(function: Callable[[Array], Array], breaks: Array, floor: float) -> float:
    """The point of (0, inf) past which the integral of a function is below ``floor`` of the whole, or inf."""
    x = np.union1d(2 ** np.arange(-20, 200, 1 / 16), breaks[breaks > 0] * (1 - 1e-9))
    with np.errstate(all="ignore"):
        for end in x.searchsorted([2.0**8, 2.0**12, 2.0**24, np.inf]):
            sizes = np.abs(function(x[:end])) * x[:end]
            sizes = np.where(np.isnan(sizes), 0, sizes).reshape(-1, end).max(axis=0)
            last = np.flatnonzero(sizes >= floor * sizes.max() + 1e-300).max(initial=-1)
            if 0 <= last < end - 16 and x[end - 1] > breaks.max(initial=0):
                return float(x[last + 2])
    return np.inf if last >= 0 else 1.0


def doubling(lower: float, upper: float) -> Array:
    """Edges that spread out from ``lower``, for a range too long to sample evenly."""
    return lower + 2.0 ** np.arange(5, np.log2(max(upper - lower, 1)) - 1)


def integrate(
    function: Callable[[Array, NDArray[np.intp]], Array], edges: Array, rtol: float, pooled: bool = False
) -> tuple[Array, float]:
    """One integral for each row of ``edges``, whose entries rise and may repeat.

    ``function(x, row)`` gets the points, and the row that each belongs to; it may add leading axes.
    ``pooled`` is as in `fit`.
    Returns the integrals, and the largest error left, relative to the largest integral of an absolute value.
    """
    count = len(edges)
    share = max(1, _BATCH // edges.shape[1])
    if count > share:
        parts = [
            integrate(lambda x, row, i=i: function(x, row + i), edges[i : i + share], rtol, pooled)  # type: ignore[misc]
            for i in range(0, count, share)
        ]
        return np.concatenate([part[0] for part in parts], axis=-1), max(part[1] for part in parts)
    row, column = np.nonzero(edges[:, 1:] - edges[:, :-1] > 2 * _NOISE * np.abs(edges[:, 1:]))
    left, right = edges[row, column], edges[row, column + 1]
    most = _MOST_PANELS + 16 * row.size
    total: Any = 0.0
    left_over: Any = 0.0
    settled: Any = 1e-290

    def by_row(parts: Array) -> Array:
        sums = [
            np.bincount(row, part, count) for part in parts.reshape(np.prod(parts.shape[:-1], dtype=int), -1)
        ]
        return np.array(sums, float).reshape(*parts.shape[:-1], count)

    for depth in range(_DEEPEST + 1):
        width = right - left
        values, error = _inspect(function(left[:, None] + width[:, None] * POINTS, row[:, None]), left, width)
        sizes = np.abs(values) @ WEIGHTS * width
        scale = settled + by_row(sizes)
        if pooled:
            scale = np.maximum(scale, 1e-2 * scale.max(axis=0))
        axes = tuple(range(error.ndim - 1))
        rough = (error * width > rtol * scale[..., row]).any(axis=axes)
        if not rough.any():
            break
        # Rounding noise looks like a small error that spreads over ever more panels.
        noisy = (np.bincount(row, rough)[row] > 32 + edges.shape[1]) & (error * width <= 1e-5 * sizes).all(
            axis=axes
        )
        abandoned = rough & (noisy & (depth > 5) | (depth == _DEEPEST or row.size > most))
        if abandoned.any():
            left_over = left_over + by_row(error * width * abandoned)
            rough &= ~abandoned
            if not rough.any():
                break
        total = total + by_row(values @ WEIGHTS * width * ~rough)
        settled = settled + by_row(sizes * ~rough)
        middle = (left + width / 2)[rough]
        left, right = np.concatenate([left[rough], middle]), np.concatenate([middle, right[rough]])
        row = np.tile(row[rough], 2)
    worst = float(np.max(left_over / scale.max(axis=-1, keepdims=True))) if np.any(left_over) else 0.0
    return total + by_row(values @ WEIGHTS * width), worst


def spans(lower: ArrayLike, upper: ArrayLike, *points: Array) -> Array:
    """Rows of edges for `integrate`: the bounds, and the ``points`` (shared, or by row) between them."""
    low, high = np.broadcast_arrays(lower, np.maximum(lower, upper))
    columns = [np.broadcast_to(x, (low.size, x.shape[-1])) for x in (low[:, None], *points, high[:, None])]
    return np.sort(np.clip(np.hstack(columns), low[:, None], high[:, None]))
