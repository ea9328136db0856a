"""From a past of births and migration to the density at the start (McClamroch's equation 25)."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.errors import ModelError
from fde.formulas import AGE, TIME, External, breaks, names_in, vectorized
from fde.formulas.marks import landmarks, marks
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between, rule
from fde.numerics.sampling import thorough_fit
from fde.numerics.tails import NEGLIGIBLE
from fde.populations.structure import ZERO, Compartment, Structure

_ORDER = 14  # of the quadrature along a cohort, on a mesh that holds the rates to `_RTOL`
_RTOL = 1e-10
_OLDEST = 2.0**16  # survivors who still matter at this age are taken to have no finite total
_SHARES = np.array([0.013, 0.11, 0.37, 0.83])  # of one axis, at which the rates are resolved along the other
_NODES_AT_ONCE = 50_000


def started(structure: Structure, start: float) -> Structure:
    """The same model, with the survivors of past births and past migration added to ``initial``."""
    if all(c.past_births == 0 and c.past_migration == 0 for c in structure.compartments):
        return structure
    compartments = []
    for c in structure.compartments:
        if c.past_births != 0 or c.past_migration != 0:
            if names_in(c.mortality) - {"a", "t"} or any(flow.source == c.name for flow in structure.flows):
                raise ModelError(
                    "past_births and past_migration need a mortality in age and time alone, and no moves; "
                    "give initial and initial_migrants instead"
                )
            survivors = External.of(_Survivors(c, start), "survivors", AGE)
            c = replace(c, initial=c.initial + survivors, past_births=ZERO, past_migration=ZERO)
        compartments.append(c)
    return replace(structure, compartments=tuple(compartments))


def _mesh(rates: Callable[[Array], Array], edges: Array) -> Array:
    """Edges between which ``rates``, a function of a flat array, are polynomials."""

    def finite(x: Array) -> Array:
        return np.nan_to_num(rates(x.ravel()), posinf=0, neginf=0).reshape(-1, *x.shape)

    return thorough_fit(finite, edges, _RTOL, 1e-4 * _RTOL).edges


class _Survivors:
    """The density at the start, by quadrature along each cohort's past."""

    def __init__(self, compartment: Compartment, start: float) -> None:
        self.compartment, self.start = compartment, start
        self.oldest = float(compartment.max_age)
        if math.isinf(self.oldest):
            self._find_oldest()
        self._lay_mesh()

    def _find_oldest(self) -> None:
        """Double the oldest age until nobody is left. `tail_end` cannot: each try needs its own mesh."""
        c, peak = self.compartment, 0.0
        given = (c.past_births, c.past_migration)
        ago = self.start - breaks(given, TIME, -math.inf, self.start)
        born = self.start - marks(given, TIME, self.start - _OLDEST / 64, self.start)
        last = max([1.0, *breaks(given, AGE), *ago, *born])
        self.oldest = 1.0
        while self.oldest <= _OLDEST:
            self._lay_mesh()
            sizes = np.abs(self(self.oldest * np.linspace(0.02, 0.99, 32))) * self.oldest
            peak = max(peak, sizes.max())
            if self.oldest > min(last, _OLDEST / 64) and sizes[-8:].max() <= NEGLIGIBLE * peak:
                return
            self.oldest *= 2
        raise ModelError("the survivors of the past have no finite total; set max_age, or give mortality")

    def _lay_mesh(self) -> None:
        c, top, start = self.compartment, self.oldest, self.start
        along = (c.mortality, c.survival, c.past_migration)
        ages = np.array([0.0, *landmarks(along, AGE, 0, top), top])
        born = start - landmarks([c.past_births], TIME, start - top, start)
        met = start - landmarks(along, TIME, start - top, start)[::-1]  # cohorts meet these at every age
        corners = np.union1d(ages[:, None] + np.append(0, met), born)
        self.breaks = (corners[(corners > 0) & (corners <= top)],)
        rates = [vectorized(expr, [AGE, TIME]) for expr in along]
        shares = _SHARES[:, None] * top
        by_age = _mesh(lambda a: np.array([f(a, start - shares) for f in rates]), ages)
        self.ages = np.union1d(by_age, np.linspace(0, top, 9))
        ago = np.concatenate([[0], met, [top]])
        self.ago = _mesh(lambda s: np.array([f(shares, start - s) for f in rates]), ago)

    def __call__(self, a: ArrayLike) -> Array:
        ages = np.asarray(a, float)
        flat, result = ages.ravel(), np.zeros(ages.size)
        (alive,) = np.nonzero((flat >= 0) & (flat < self.oldest))
        for chunk in np.array_split(
            alive, 1 + alive.size * (self.ages.size + self.ago.size) // _NODES_AT_ONCE
        ):
            result[chunk] = self._density(flat[chunk])
        if not np.isfinite(result).all():
            raise ModelError("past_births or past_migration leaves a density that is NaN or infinite")
        return result.reshape(ages.shape)

    def _density(self, a: Array) -> Array:
        c, gauss = self.compartment, rule(_ORDER)
        column = a[:, None]
        edges = np.sort(np.hstack([np.minimum(self.ages, column), np.maximum(column - self.ago, 0)]))
        width, x = np.diff(edges), nodes_between(edges, _ORDER)
        when = self.start - column[..., None] + x
        real = width[..., None] > 0

        def along(expr: sp.Expr) -> Array:
            return np.where(real, vectorized(expr, [AGE, TIME])(x, when), 0) * width[..., None]

        hazard = np.minimum(along(c.mortality), 1e30)  # finite, so that differences of its sums are
        ahead = np.cumsum((hazard @ gauss.weights)[:, ::-1], axis=1)[:, ::-1]
        survival = vectorized(c.survival, [AGE])
        births = vectorized(c.past_births, [TIME])(self.start - a)
        if (births < 0).any():
            raise ModelError(f"past_births is negative at t = {self.start - a[births.argmin()]:g}")
        with np.errstate(all="ignore"):
            density = np.exp(-ahead[:, 0])
            density = np.where(density > 0, births * density, 0)  # births may overflow where none survive
            if c.past_migration != 0:
                left = np.maximum(ahead[..., None] - hazard @ gauss.integral.T, 0)
                then = survival(x)
                arrivals = np.where(then > 0, along(c.past_migration) * np.exp(-left) / then, 0)
                density += (arrivals @ gauss.weights).sum(axis=1)
        return density * survival(a)
