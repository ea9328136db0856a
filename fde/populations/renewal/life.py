"""What becomes of a cohort between two ages."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fde.errors import ModelError
from fde.formulas import AGE, as_piecewise, breaks, vectorized
from fde.formulas.external import is_opaque
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array, Mask
from fde.numerics.gauss import nodes_between
from fde.numerics.mesh import distinct, merged
from fde.numerics.panels import GAUSS, ORDER
from fde.numerics.piecewise import Curve
from fde.populations.indexed import Link
from fde.populations.renewal.profiles import ROUNDING, profile
from fde.populations.structure import Compartment

BESIDE = 1e-11  # the relative distance at which a one-sided limit is taken
_RTOL = 1e-13  # every integral of the route rests on survival, so it is held to near rounding
_DEADLY, _EXTINCT = 1e100, 1e-290  # nobody outlives such a mortality, or such a survival
# Shares of the oldest age at which to look for an earlier end of life: evenly, and ever closer to birth.
_SEARCHED = np.append(np.linspace(0, 1, 1001), np.geomspace(1e-18, 1, 400))
_SHORT_OF_END = 1 - np.array([1e-10, 1e-8])  # a hazard that still changes between these shares is unbounded
_LARGEST_EXPONENT = 3  # of rate times width on a panel, whose matrix then loses under three digits
_MOST_PANELS = 4_000
_MOST_ENTRIES = 100_000  # of the matrices that are gathered at once


class Life:
    """Survival in one compartment, for ages below ``limit``: ``top``, or the age that nobody passes.

    ``breaks``, ``mesh`` and ``error`` are as a `Profile`'s. Survival may jump at the ``steps``.
    """

    def __init__(self, compartment: Compartment, top: float) -> None:
        self.given = compartment
        self.mortality = vectorized(compartment.mortality, [AGE])
        self.survival = None if compartment.survival == 1 else vectorized(compartment.survival, [AGE])
        self.limit = self._last_age(min(top, float(compartment.max_age)))
        shape = profile([compartment.mortality, compartment.survival], 0, self.limit)
        self.breaks, self.mesh = shape.breaks, shape.mesh
        self.steps = self.breaks[1:] if self.survival else self.breaks[-1:]
        rate = fit(self.mortality, self.mesh, _RTOL)
        lowest = rate.values.min(axis=1)
        if not (fine := lowest >= -ROUNDING).all():
            fault = "NaN" if np.isnan(lowest[fine.argmin()]) else "negative"
            raise ModelError(
                f"mortality is {fault} near age {rate.edges[fine.argmin()]:g}; correct it, or set max_age"
            )
        self.cumulative = rate.integrated()
        reaching = np.exp(-np.abs(self.cumulative.values[:, 0]))  # an error counts only for those who meet it
        self.error = float(np.sum(rate.errors * rate.widths * reaching))

    def _is_alive(self, a: Array) -> Mask:
        return ~(self.mortality(a) > _DEADLY) & (self.survival(a) > _EXTINCT if self.survival else True)

    def _last_age(self, top: float) -> float:
        """Stop just short of an age at which the hazard is unbounded; the few left die there."""
        cuts = breaks([self.given.mortality, self.given.survival], AGE, 0, top)
        ages = np.union1d(top * _SEARCHED, cuts)[1:] * (1 - 1e-14)  # just below any break
        living = self._is_alive(ages)
        if not living.all():
            low, high = np.append(0, ages)[living.argmin() :][:2]
            for _ in range(12):  # each turn gains six bits
                ages = np.linspace(low, high, 65)
                first_dead = max(int(self._is_alive(ages).argmin()), 1)
                low, high = ages[first_dead - 1], ages[first_dead]
            top = float(high)
        near = top * _SHORT_OF_END
        mortality = self.mortality(near)
        survival = self.survival(near) if self.survival else (1, 1)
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
            return fit(self.survival, self.mesh, _RTOL, _RTOL / 100).differentiated()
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
    1, 2, 4, ... whole panels take a cohort the rest of the way. ``flows`` give places among ``members``.
    """

    def __init__(self, members: Sequence[Compartment], flows: Sequence[Link], top: float) -> None:
        self.lives = lives = [Life(c, top) for c in members]
        self.limit = min(life.limit for life in lives)
        if max(life.limit for life in lives) > self.limit * (1 + 1e-9):
            raise ModelError('method="fde" needs one oldest age in all patches; use method="characteristics"')
        self._moves = moves = profile([flow.rate for flow in flows], 0, self.limit)
        self._incidence = np.zeros((len(flows), len(members), len(members)))
        for k, flow in enumerate(flows):
            self._incidence[k, [flow.target, flow.source], flow.source] = 1, -1
        self.breaks = distinct(merged(moves.breaks, *(life.breaks for life in lives)), 0, self.limit)
        self.mesh = distinct(merged(moves.mesh, *(life.mesh for life in lives)), 0, self.limit)
        self.steps = distinct(merged(*(life.steps for life in lives)), 0, self.limit)[1:]
        rates = fit(self._rates, self.mesh, 10 * _RTOL, _RTOL)
        self.error = max(rates.error, *(life.error for life in lives))
        self.edges = self._short_panels(rates)
        self._solve_panels()

    def _rates(self, a: Array) -> Array:
        """The matrix in Y' = rates Y, on the first two axes."""
        rates = np.tensordot(self._incidence, self._moves.function(a), (0, 0))
        own = np.arange(len(rates))
        rates[own, own] -= self.hazard(a)
        return rates

    def _short_panels(self, rates: Curve) -> Array:
        speeds = np.abs(rates.values).sum(axis=0).max(axis=(0, 2))
        parts = np.ceil(speeds * rates.widths / _LARGEST_EXPONENT).clip(1)
        if not parts.sum() <= _MOST_PANELS:
            raise ModelError(
                'the rates of these patches are too high at some ages for method="fde"; '
                'set a lower max_age, or use method="characteristics"'
            )
        return np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), rates.edges)

    def _solve_panels(self) -> None:
        """Solve Y' = rates Y from the identity on every panel, by collocation at its Gauss nodes."""
        size = len(self.lives)
        rates = self._rates(nodes_between(self.edges, ORDER)).transpose(2, 3, 0, 1)
        start, local = np.tile(np.eye(size), (ORDER, 1)), np.empty(rates.shape)
        for i, width in enumerate(np.diff(self.edges)):
            rise = width * np.einsum("pq,qij->piqj", GAUSS.integral, rates[i]).reshape(size * ORDER, -1)
            local[i] = np.linalg.solve(np.eye(size * ORDER) - rise, start).reshape(ORDER, size, size)
        self.forward = Curve(self.edges, local.transpose(2, 3, 0, 1))
        self.backward = Curve(self.edges, np.linalg.inv(local).astype(float).transpose(2, 3, 0, 1))
        ends = self.edges[1:]
        passing = np.where(np.isin(ends, self.steps), self.kept(ends), 1)
        self.strides = [passing[:, None] * self.forward(np.nextafter(ends, 0))]
        while (stride := 2 ** (len(self.strides) - 1)) < self.strides[-1].shape[-1]:
            last = self.strides[-1]
            self.strides.append(np.einsum("ijp,jkp->ikp", last[..., stride:], last[..., :-stride]))

    def carry(self, density: Array, entry: Array, age: Array) -> Array:
        entry, age = np.broadcast_arrays(entry, age)
        shape = np.broadcast_shapes(density.shape, age.shape)
        columns = math.prod(shape[1 : -age.ndim])
        result = np.broadcast_to(density, shape).reshape(len(density), columns, -1).copy()
        entry, age, chunk = entry.ravel(), age.ravel(), 1 + _MOST_ENTRIES // len(density) ** 2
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
