"""What becomes of a cohort between two ages."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fde.errors import ModelError
from fde.formulas import AGE, as_piecewise, breaks, vectorized
from fde.formulas.external import is_opaque
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct
from fde.numerics.panels import NODES, ORDER
from fde.numerics.piecewise import Curve
from fde.populations.renewal.profiles import profile
from fde.populations.structure import Compartment, Flow

BESIDE = 1e-11  # the relative distance at which a one-sided limit is taken
_MOST_PANELS = 4_000


class Life:
    """Survival in one compartment, for ages below ``limit``: ``top``, or the age that nobody passes.

    ``breaks`` and ``mesh`` are as a `Profile`'s. Survival may jump at the ``steps``.
    """

    def __init__(self, compartment: Compartment, top: float) -> None:
        self.given = compartment
        self.mortality = vectorized(compartment.mortality, [AGE])
        self.survival = None if compartment.survival == 1 else vectorized(compartment.survival, [AGE])
        self.limit = self._last_age(min(top, float(compartment.max_age)))
        shape = profile([compartment.mortality, compartment.survival], 0, self.limit)
        self.breaks, self.mesh = shape.breaks, shape.mesh
        self.steps = self.breaks[1:] if self.survival else self.breaks[-1:]
        rate = fit(self.mortality, self.mesh, 1e-13, 1e-300)
        lowest = rate.values.min(axis=1)
        if not (fine := lowest >= -1e-13).all():
            fault = "NaN" if np.isnan(lowest[fine.argmin()]) else "negative"
            raise ModelError(
                f"mortality is {fault} near age {rate.edges[fine.argmin()]:g}; correct it, or set max_age"
            )
        self.cumulative = rate.integrated()

    def _last_age(self, top: float) -> float:
        """Stop just short of an age at which the hazard is unbounded; the few left die there."""

        def alive(a: Array) -> NDArray[np.bool_]:
            return ~(self.mortality(a) > 1e100) & (self.survival(a) > 1e-290 if self.survival else True)

        cuts = breaks([self.given.mortality, self.given.survival], AGE, 0, top)
        ages = np.union1d(top * np.append(np.linspace(0, 1, 1001), np.geomspace(1e-18, 1, 400)), cuts)
        ages = ages[1:] * (1 - 1e-14)
        living = alive(ages)
        if not living.all():
            low, high = np.append(0, ages)[living.argmin() :][:2]
            for _ in range(12):
                ages = np.linspace(low, high, 65)
                low, high = ages[max(int(alive(ages).argmin()), 1) - 1 :][:2]
            top = float(high)
        near = top * (1 - np.array([1e-10, 1e-8]))
        mortality, survival = self.mortality(near), self.survival(near) if self.survival else (1, 1)
        return near[0] if mortality[0] > 1.01 * mortality[1] or survival[0] < 0.99 * survival[1] else top

    def carry(self, density: Array, entry: Array, age: Array) -> Array:
        """What is left at ``age`` of a ``density`` at ``entry``. Compartments lie along the first axis."""
        share = np.exp(np.minimum(self.cumulative(entry) - self.cumulative(age), 0))
        if self.survival:
            share *= self.survival(age) / np.maximum(self.survival(entry), 1e-300)
        return density * share

    @cached_property
    def _slope(self) -> Callable[[Array], Array]:
        assert self.survival
        if is_opaque(self.given.survival):
            return fit(self.survival, self.mesh, 1e-13, 1e-15).differentiated()
        return vectorized(as_piecewise(self.given.survival).diff(AGE), [AGE])

    def hazard(self, a: Array) -> Array:
        """The death rate between the steps."""
        falling = -self._slope(a) / np.maximum(self.survival(a), 1e-300) if self.survival else 0
        return (self.mortality(a) + falling)[None]

    def kept(self, a: Array) -> Array:
        """The share of those who reach these ages that pass them."""
        share = self.survival(a * (1 + BESIDE)) / self.survival(a * (1 - BESIDE)) if self.survival else 1.0
        return np.where(a < self.limit, share, 0)[None]


class LinkedLives:
    """The same for compartments joined by flows, whose survival is a matrix.

    Each panel is short enough for its own fundamental matrix to be inverted safely. Products over
    1, 2, 4, ... whole panels take a cohort the rest of the way.
    """

    def __init__(self, members: Sequence[Compartment], flows: Sequence[Flow], top: float) -> None:
        self.lives = [Life(c, top) for c in members]
        self.limit = min(life.limit for life in self.lives)
        if max(life.limit for life in self.lives) > self.limit * (1 + 1e-9):
            raise ModelError('method="fde" needs one oldest age in all patches; use method="characteristics"')
        names = [c.name for c in members]
        moves = profile([flow.rate for flow in flows], 0, self.limit)
        incidence = np.zeros((len(flows), len(names), len(names)))
        for k, flow in enumerate(flows):
            source = names.index(flow.source)
            incidence[k, [names.index(flow.target), source], source] = 1, -1

        def generator(a: Array) -> Array:
            dying = np.moveaxis(self.hazard(a), 0, -1)[..., None] * np.eye(len(names))
            return np.tensordot(moves.function(a), incidence, (0, 0)) - dying

        self.breaks, self.mesh, self.steps = (
            distinct(np.concatenate([getattr(x, key) for x in parts]), 0, self.limit)
            for key, parts in (
                ("breaks", [moves, *self.lives]),
                ("mesh", [moves, *self.lives]),
                ("steps", self.lives),
            )
        )
        self.steps = self.steps[1:]
        edges = fit(lambda a: np.moveaxis(generator(a), (-2, -1), (0, 1)), self.mesh, 1e-12, 1e-13).edges
        speeds = (
            np.abs(generator(edges[:-1, None] + np.diff(edges)[:, None] * NODES)).sum(axis=2).max(axis=(1, 2))
        )
        parts = np.ceil(speeds * np.diff(edges) / 3).clip(1)
        if not parts.sum() <= _MOST_PANELS:
            raise ModelError(
                'the rates of these patches are too high at some ages for method="fde"; '
                'set a lower max_age, or use method="characteristics"'
            )
        self.edges = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), edges)
        self._lay_panels(generator(self.edges[:-1, None] + np.diff(self.edges)[:, None] * NODES))

    def _lay_panels(self, rates: Array) -> None:
        """Solve Y' = rates Y from the identity on every panel, by collocation."""
        size, widths = rates.shape[-1], np.diff(self.edges)
        rise = Curve(np.array([0.0, 1.0]), np.eye(ORDER)[:, None]).integrated().values[:, 0].T
        start = np.tile(np.eye(size), (ORDER, 1))
        local = np.array(
            [
                np.linalg.solve(
                    np.eye(size * ORDER)
                    - width * np.einsum("pq,qij->piqj", rise, rate).reshape(size * ORDER, -1),
                    start,
                )
                for width, rate in zip(widths, rates, strict=True)
            ]
        ).reshape(rates.shape)
        self.forward = Curve(self.edges, local.transpose(2, 3, 0, 1))
        self.backward = Curve(self.edges, np.linalg.inv(local).transpose(2, 3, 0, 1))
        ends = self.edges[1:]
        passing = np.where(np.isin(ends, self.steps), self.kept(ends), 1)
        self.strides = [passing[:, None] * self.forward(np.nextafter(ends, 0))]
        while (stride := 2 ** (len(self.strides) - 1)) < self.strides[-1].shape[-1]:
            last = self.strides[-1]
            self.strides.append(np.einsum("ijp,jkp->ikp", last[..., stride:], last[..., :-stride]))

    def carry(self, density: Array, entry: Array, age: Array) -> Array:
        entry, age = np.broadcast_arrays(entry, age)
        shape = np.broadcast_shapes(density.shape, age.shape)
        result = (
            np.broadcast_to(density, shape).reshape(len(density), math.prod(shape[1 : -age.ndim]), -1).copy()
        )
        entry, age, chunk = entry.ravel(), age.ravel(), 1 + 100_000 // len(density) ** 2
        for part in (slice(i, i + chunk) for i in range(0, age.size, chunk)):
            at, goal = (self.edges[1:-1].searchsorted(x[part], side="right") for x in (entry, age))
            z = np.einsum("ijp,jrp->irp", self.backward(entry[part]), result[..., part])
            for k, matrices in reversed(list(enumerate(self.strides))):
                (far,) = np.nonzero(goal - at >= 2**k)
                z[..., far] = np.einsum("ijp,jrp->irp", matrices[..., at[far]], z[..., far])
                at[far] += 2**k
            result[..., part] = np.einsum("ijp,jrp->irp", self.forward(age[part]), z)
        return result.reshape(shape)

    def hazard(self, a: Array) -> Array:
        return np.concatenate([life.hazard(a) for life in self.lives])

    def kept(self, a: Array) -> Array:
        return np.concatenate([life.kept(a) for life in self.lives]) * (a < self.limit)
