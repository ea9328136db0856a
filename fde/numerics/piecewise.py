"""Piecewise polynomials: the dense output of every solver, and the result of every fit."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fde.numerics.arrays import Array, Index
from fde.numerics.panels import GAUSS, NODES, ORDER, WEIGHTS

_LEGENDRE_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(row), (0, ORDER - 1 - i)) for i, row in enumerate(np.eye(ORDER))]
)
_NOISE = 2e-15  # a Legendre coefficient below this share of the largest is rounding, which powers magnify


class Piecewise:
    """A polynomial on each piece. It is continuous from the right, and keeps its end values outside.

    scipy's ``PPoly`` would not do: its powers start at a piece's edge and are not scaled, so that a high
    degree loses digits and a narrow piece overflows.

    Parameters
    ----------
    edges
        The rising edges of the pieces.
    powers : shape (terms, ..., pieces)
        The coefficients of 1, u, u**2, ..., where u runs from -1 to 1 over the length of a piece.
    lengths
        By default the pieces' widths. A step that an event has cut short keeps its whole length.
    floor : shape (...)
        Values below it are raised to it.
    """

    def __init__(
        self, edges: Array, powers: Array, lengths: Array | None = None, floor: Array | None = None
    ) -> None:
        self.edges, self.powers, self.floor = edges, np.ascontiguousarray(powers), floor
        self.lengths = np.diff(edges) if lengths is None else lengths

    def locate(self, x: Array) -> tuple[Index, Array]:
        """The piece of each point, and the share of that piece's length that lies before it."""
        piece = self.edges[1:-1].searchsorted(x, side="right")
        inside = np.minimum(np.maximum(x, self.edges[0]), self.edges[-1])
        return piece, (inside - self.edges.take(piece)) / self.lengths.take(piece)

    def __call__(self, x: ArrayLike) -> Array:
        """The values, with the shape of ``x`` after the function's own axes."""
        piece, share = self.locate(np.asarray(x, float))
        u = 2 * share - 1
        values = self.powers[-1].take(piece, axis=-1)
        for power in self.powers[-2::-1]:
            values *= u
            values += power.take(piece, axis=-1)
        if self.floor is None:
            return values
        return np.maximum(values, self.floor.reshape(self.floor.shape + (1,) * u.ndim))

    def derivative(self, x: ArrayLike) -> Array:
        """The slopes, shaped as the values."""
        return self._slopes(x)

    @cached_property
    def _slopes(self) -> "Piecewise":
        return self.differentiated()

    def differentiated(self) -> "Piecewise":
        """The derivative within the pieces."""
        powers = np.polynomial.polynomial.polyder(self.powers) * (2 / self.lengths)
        return Piecewise(self.edges, powers, self.lengths)

    def select(self, components: slice | Sequence[int]) -> "Piecewise":
        """Some of the components."""
        floor = None if self.floor is None else self.floor[components]
        return Piecewise(self.edges, self.powers[:, components], self.lengths, floor)


def join(parts: Sequence[Piecewise]) -> Piecewise:
    """One function from parts in rising order. Each holds until the next begins."""
    ends = [part.edges[0] for part in parts[1:]] + [np.inf]
    kept = [(part, part.edges[:-1].searchsorted(end)) for part, end in zip(parts, ends, strict=True)]
    edges = np.concatenate([*(part.edges[:count] for part, count in kept), parts[-1].edges[-1:]])
    terms = max(len(part.powers) for part in parts)
    powers, filled = np.zeros((terms, *parts[0].powers.shape[1:-1], edges.size - 1)), 0
    for part, count in kept:
        powers[: len(part.powers), ..., filled : filled + count] = part.powers[..., :count]
        filled += count
    lengths = np.concatenate([part.lengths[:count] for part, count in kept])
    return Piecewise(edges, powers, lengths, parts[-1].floor)


class Curve(Piecewise):
    """A `Piecewise` given by its ``values`` at each panel's Gauss nodes, of shape (..., panels, ORDER).

    ``errors`` holds, for each panel, how far off it may be where `adapt.fit` missed its tolerance.
    ``complete`` is False if the fit ran out of panels, and not merely of digits at a jump.
    """

    floor = None

    def __init__(self, edges: Array, values: Array, errors: ArrayLike = 0.0, complete: bool = True) -> None:
        self.edges, self.values, self.errors, self.complete = edges, values, np.asarray(errors), complete
        self.lengths = self.widths = edges[1:] - edges[:-1]

    @property
    def error(self) -> float:
        """The integral of `errors`, as a share of that of the largest component's size."""
        if not self.errors.any():
            return 0.0
        return float(self.errors @ self.widths / (np.abs(self.values) @ WEIGHTS @ self.widths).max())

    def series(self) -> Array:
        """The Legendre coefficients, shaped as the values."""
        series = self.values @ GAUSS.coefficients.T
        series[np.abs(series) < _NOISE * np.abs(series).max(axis=-1, keepdims=True)] = 0
        return series

    @cached_property
    def powers(self) -> Array:  # type: ignore[override]
        series = self.series()
        terms = 1 + np.flatnonzero(series.reshape(-1, ORDER).any(axis=0)).max(initial=0)
        return np.ascontiguousarray(np.moveaxis(series @ _LEGENDRE_TO_POWERS[:, :terms], -1, 0))

    def once(self, x: Array) -> Array:
        """The values at a few points, without the preparation that makes many calls fast."""
        piece, share = self.locate(x)
        return np.einsum("...k,...k->...", self.values.take(piece, axis=-2), GAUSS.basis(share))

    def differentiated(self) -> "Curve":
        slopes = legendre.legder(self.series(), axis=-1) @ GAUSS.values[:, :-1].T
        return Curve(self.edges, slopes * (2 / self.widths[:, None]))

    def integrated(self) -> "Curve":
        """The integral from the first edge."""
        rise = legendre.legint(self.series(), lbnd=-1, axis=-1) @ legendre.legvander(2 * NODES - 1, ORDER).T
        before = np.zeros(self.values.shape[:-1])
        before[..., 1:] = np.cumsum(self.values @ WEIGHTS * self.widths, axis=-1)[..., :-1]
        return Curve(self.edges, before[..., None] + rise * (self.widths[:, None] / 2))
