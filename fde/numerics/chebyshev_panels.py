"""Functions known only by their values: polynomial panels that resolve them, and their breaks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from fde.numerics.arrays import Array

Sampler = Callable[[Array], Array]  # m points -> shape (m, components)

DEGREE = 12
# Just inside the ends, so that a jump or a singularity on an edge belongs to neither panel.
NODES = chebyshev.chebpts2(DEGREE + 1) * (1 - 1e-11)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))
_MEANS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(DEGREE + 1)]) @ _TO_SERIES
_SPLIT = 0.4871  # off centre, so that edges do not fall on the round numbers where breaks usually are


class Panels(NamedTuple):
    """Intervals, and a function's values at their nodes, shape (panels, nodes, components)."""

    left: Array
    right: Array
    values: Array

    @classmethod
    def sample(cls, function: Sampler, left: Array, right: Array) -> "Panels":
        points = left[:, None] + (right - left)[:, None] * ((1 + NODES) / 2)
        return cls(left, right, function(points.ravel()).reshape(*points.shape, -1))

    @property
    def widths(self) -> Array:
        return self.right - self.left

    @property
    def edges(self) -> Array:
        return np.append(self.left, self.right[-1])

    def integrals(self) -> Array:
        """The integral over each panel, shape (panels, components)."""
        return _MEANS @ self.values * self.widths[:, None]

    def masses(self) -> Array:
        """The integral of the absolute value, shaped likewise."""
        return _MEANS @ np.abs(self.values) * self.widths[:, None]

    def errors(self) -> Array:
        """How far the function may be from each panel's polynomial, shaped likewise."""
        return np.abs(_TO_SERIES[-2:] @ self.values).sum(axis=1)

    def select(self, which: Any) -> "Panels":
        return Panels(self.left[which], self.right[which], self.values[which])

    def joined(self, other: "Panels") -> "Panels":
        both = Panels(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))
        return both.select(np.argsort(both.left, kind="stable"))


def refine(
    function: Sampler, edges: Array, too_rough: Callable[[Panels], NDArray[np.bool_]], most: int = 20_000
) -> tuple[Panels, bool]:
    """Split panels until none is too rough or can be split; and whether ``most`` panels were enough."""
    panels = Panels.sample(function, edges[:-1], edges[1:])
    while (rough := too_rough(panels)).any():
        rough &= panels.widths > 64 * np.spacing(np.maximum(np.abs(panels.left), np.abs(panels.right)))
        rough &= panels.widths > 1e-250
        if not rough.any():
            break
        if rough.size + rough.sum() > most + edges.size:
            return panels, False
        left, right = panels.left[rough], panels.right[rough]
        cut = left + _SPLIT * (right - left)
        halves = Panels.sample(function, np.concatenate([left, cut]), np.concatenate([cut, right]))
        panels = panels.select(~rough).joined(halves)
    return panels, True


def too_inexact(tolerance: float) -> Callable[[Panels], NDArray[np.bool_]]:
    """The test for ``refine`` that gives each component's integral to a relative tolerance."""
    return lambda p: (p.errors() * p.widths[:, None] > tolerance * p.masses().sum(axis=0)).any(axis=1)
