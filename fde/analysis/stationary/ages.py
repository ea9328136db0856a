"""Age distributions that keep their shape, and the questions that they answer."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde import inputs
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.rates import Rates
from fde.errors import suggestion
from fde.formulas import AGE
from fde.numerics.arrays import Array
from fde.pickling import Picklable
from fde.populations.guards import Snapshot, warn_if_negative
from fde.populations.indexed import Weights
from fde.populations.run import UnknownPart
from fde.populations.structure import ONE, Structure

# Asking for the number in these ever older shares of a range keeps the error relative where few are left.
_GROUPS = ((0.0, 1.001), (0.25, 0.5), (0.5, 0.75), (0.75, 1.001), (0.99, 1.001))


def checked_ages(a: ArrayLike) -> Array:
    """Finite ages, in any shape."""
    ages = inputs.non_negative(a, "an age")
    return inputs.numbers(ages.ravel(), "ages").reshape(ages.shape)


class Densities(Protocol):
    """Densities by compartment. ``births`` is by compartment too, and weights are functions of age."""

    structure: Structure
    births: Array

    def integral(self, weights: Weights) -> float: ...

    def density(self, weights: Weights, ages: Array) -> Array: ...


class SustainedDensities:
    """The densities that some births, and perhaps migration, sustain when all grow at the rate ``shift``."""

    def __init__(self, rates: Rates, births: Array, *, migration: bool = False, shift: float = 0.0) -> None:
        self.rates, self.structure, self.shift = rates, rates.structure, shift
        self.births: Array = np.bincount(rates.indexed.newborn, births, rates.count).astype(float)
        self._sources = [rates.migration] if migration and rates.migration else []
        self._pulses = [(0.0, int(c)) for c in np.flatnonzero(self.births)]
        self._sizes = np.append(self.births[self.births != 0], np.ones(len(self._sources)))

    def _cohort(self, outputs: Sequence[Weights], reach: float = 0.0) -> Cohort:
        return Cohort(self.rates, outputs, self._pulses, self._sources, self.shift, reach).checked()

    def integral(self, weights: Weights) -> float:
        return float(self._cohort([weights]).values[0] @ self._sizes) if self._sizes.size else 0.0

    def density(self, weights: Weights, ages: Array) -> Array:
        if not (self._sizes.size and ages.size):
            return np.zeros(ages.shape)
        oldest = ages.max() + 1e-9  # so that the groups have some width
        groups = [_within(weights, lower * oldest, upper * oldest) for lower, upper in _GROUPS]
        cohort = self._cohort(groups, ages.max())
        return cohort.axis.interpolate(np.tensordot(self._sizes, cohort.integrands[0], 1), ages)

    def check(self) -> None:
        """Warn if the densities cannot be resolved, or emigration has made one negative."""
        if self._sizes.size:
            cohort = self._cohort([{c: ONE} for c in range(self.rates.count)])
            densities = np.tensordot(self._sizes, cohort.integrands, (0, 1)).reshape(self.rates.count, -1)
            ages = np.minimum(cohort.axis.ages.ravel(), cohort.horizon.end)
            if self._sources:
                warn_if_negative(self.structure, [Snapshot(None, ages, densities)], cohort.error)


def _within(weights: Weights, lower: float, upper: float) -> Weights:
    """The weights at the ages of one group, and zero at others."""
    inside = sp.And(sp.Ge(AGE, lower) if lower else True, sp.Lt(AGE, upper) if upper < math.inf else True)
    return {c: sp.Piecewise((weight, inside), (0, True)) for c, weight in weights.items()}


class AgeStructure(Picklable):
    """Questions about an age distribution. A sex, species or patch answers them as ``self[name]``."""

    _part: str | None = None

    @property
    def _densities(self) -> Densities:
        raise NotImplementedError

    def _weights(self, migrant: bool | None = None) -> Weights:
        structure = self._densities.structure
        names = structure.parts[self._part] if self._part else structure.names
        return {
            i: sp.Integer(1 if self._part else c.people)
            for i, c in enumerate(structure.compartments)
            if c.name in names and migrant in (None, c.migrant)
        }

    def __getitem__(self, part: str) -> "AgeStructure":
        parts = () if self._part else self._densities.structure.parts
        if part not in parts:
            raise UnknownPart(f"there is no part {part!r}.{suggestion(part, parts)}")
        return _Part(self, part)

    @property
    def births(self) -> float:
        """Births in unit time."""
        return float(sum(self._densities.births[c] * int(people) for c, people in self._weights().items()))

    @property
    def total(self) -> float:
        """The number alive. In the whole a pair counts as two."""
        return self.count()

    @property
    def natives(self) -> float:
        """The number who have never migrated."""
        return self._densities.integral(self._weights(False))

    @property
    def migrants(self) -> float:
        """The number who have migrated."""
        return self._densities.integral(self._weights(True))

    @property
    def mean_age(self) -> float:
        """The mean age of those alive, or NaN if there are none. A pair has the female's age."""
        years = self._densities.integral({c: weight * AGE for c, weight in self._weights().items()})
        return years / (self.total or math.nan)

    def count(self, ages: tuple[float, float | None] = (0, math.inf)) -> float:
        """The number with ages in ``[ages[0], ages[1])``."""
        return self._densities.integral(_within(self._weights(), *inputs.age_range(ages)))

    def density(self, a: ArrayLike) -> float | Array:
        """The density at an age or an array of ages."""
        values = self._densities.density(self._weights(), checked_ages(a))
        return values if values.ndim else float(values)


class _Part(AgeStructure):
    def __init__(self, whole: AgeStructure, part: str) -> None:
        self._whole, self._part = whole, part

    @property
    def _densities(self) -> Densities:
        return self._whole._densities

    def __repr__(self) -> str:
        return f"<{self._part!r}: total {self.total:.10g}>"
