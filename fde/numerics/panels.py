"""Functions known only by their values: polynomial panels that resolve them, and their breaks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

Array = NDArray[np.float64]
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


def find_breaks(function: Sampler, edges: Array, most: int = 20_000) -> tuple[Array, NDArray[np.bool_], bool]:
    """The jumps and kinks of a function; which of them are jumps; and whether the search was complete.

    Refinement goes on at a break long after it has stopped elsewhere, so the breaks are the
    narrowest panels. A feature that fits between the nodes of the first panels is not seen.
    """

    def finite(x: Array) -> Array:
        return np.nan_to_num(function(x), nan=0.0, posinf=0.0, neginf=0.0)

    first = np.abs(Panels.sample(finite, edges[:-1], edges[1:]).values).max(axis=1)
    nearby = np.maximum(
        first, np.maximum(np.vstack([first[1:], first[-1:]]), np.vstack([first[:1], first[:-1]]))
    )

    def home(x: Array) -> NDArray[np.intp]:
        return np.searchsorted(edges[1:-1], x, side="right")

    def sizes(p: Panels) -> Array:
        return np.maximum(nearby[home(p.left)], np.abs(p.values).max(axis=1)) + 1e-200

    def too_rough(p: Panels, noise: float) -> NDArray[np.bool_]:
        wide = p.widths > 1e-15 * np.diff(edges)[home(p.left)]
        rounding = 4 * (np.spacing(np.abs(p.right)) / p.widths)[:, None] * np.ptp(p.values, axis=1)
        return (p.errors() > noise * sizes(p) + rounding).any(axis=1) & wide

    for noise in (1e-12, 1e-6):  # the second is for values computed with cancellation or in single precision
        panels, complete = refine(finite, edges, partial(too_rough, noise=noise), most)
        if complete:
            break
    else:
        return np.empty(0), np.empty(0, bool), False
    widths, rough = panels.widths, (panels.errors() / sizes(panels)).max(axis=1)
    (narrow,) = np.nonzero(widths < 1e-4 * np.diff(edges)[home(panels.left)])
    points, jumps = [], []
    for run in np.split(narrow, np.nonzero(np.diff(narrow) > 1)[0] + 1) if narrow.size else ():
        i = run[np.lexsort((widths[run], rough[run] < 100 * noise))[0]]
        jumps.append(rough[i] >= 100 * noise)
        a, b = panels.left[i], panels.right[i]
        points.append(_roundest(a - 2 * (b - a), b + 2 * (b - a)))
    return np.array(points, float), np.array(jumps, bool), True


def _roundest(a: float, b: float) -> float:
    """The number in [a, b] with the fewest digits, which is likely the one that was written."""
    if a <= 0 <= b:
        return 0.0
    middle = (a + b) / 2
    return next((x for k in range(13) if a <= (x := float(f"{middle:.{k}e}")) <= b), middle)
