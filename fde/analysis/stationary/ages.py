"""Age distributions that keep their shape, and the questions that they answer."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.rates import Rates, Weights
from fde.errors import ModelError, suggestion
from fde.formulas import AGE
from fde.numerics.arrays import AnyArray
from fde.populations.run import UnknownPart
from fde.populations.structure import Structure


def numbers(values: ArrayLike, what: str, least: float = -math.inf) -> AnyArray:
    """Checked input as an array."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a number or an array of numbers, not {values!r}") from None
    if not np.all(np.isfinite(array) & (array >= least)):
        raise ModelError(f"{what} must be finite{', and not negative' if least == 0 else ''}")
    return array


def age_group(ages: Any) -> tuple[float, float]:
    """A checked pair of ages, in which None stands for no upper limit."""
    try:
        lower, upper = (math.inf if age is None else float(age) for age in ages)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not 0 <= lower <= upper:
        raise ModelError(
            f"ages must be two numbers that rise from zero or above, as in (0, 15), not {ages!r}"
        )
    return lower, upper


class Shape(Protocol):
    """Densities by compartment. ``births`` is by compartment too, and weights are functions of age."""

    structure: Structure
    births: AnyArray

    def integral(self, weights: Weights) -> float: ...

    def density(self, weights: Weights, ages: AnyArray) -> AnyArray: ...


class Profile:
    """The densities that some births, and perhaps migration, sustain when all grow at the rate ``shift``."""

    def __init__(
        self, rates: Rates, births: AnyArray, *, migration: bool = False, shift: float = 0.0
    ) -> None:
        self.rates, self.structure, self.shift = rates, rates.structure, shift
        self.births: AnyArray = np.bincount(rates.newborn, births, rates.count)
        self._sources = [rates.migration] if migration and rates.migration else []
        self._pulses = [(0.0, int(c)) for c in np.flatnonzero(self.births)]
        self._sizes = np.append(self.births[self.births != 0], np.ones(len(self._sources)))

    def _cohort(self, outputs: Sequence[Weights], reach: float = 0.0) -> Cohort:
        return Cohort(self.rates, outputs, self._pulses, self._sources, self.shift, reach).checked()

    def integral(self, weights: Weights) -> float:
        return float(self._cohort([weights]).values[0] @ self._sizes) if self._sizes.size else 0.0

    def density(self, weights: Weights, ages: AnyArray) -> AnyArray:
        if not (self._sizes.size and ages.size):
            return np.zeros(ages.shape)
        # Asking for the number in ever older groups keeps the error relative where few are left.
        oldest = ages.max()
        groups = [
            (0.0, 1.001 * oldest + 1e-9),
            *((k * oldest / 4, (k + 1.001) * oldest / 4) for k in (1, 2, 3)),
        ]
        groups.append((0.99 * oldest, groups[0][1]))
        cohort = self._cohort([within(weights, *group) for group in groups], oldest)
        return cohort.axis.interpolate(np.tensordot(self._sizes, cohort.integrands[0], 1), ages)

    def negative_age(self) -> float | None:
        """An age at which emigration has made a part's density negative."""
        if not self._sizes.size:
            return None
        peopled = self._cohort(list(self.rates.parts.values()) or [self.rates.everyone])
        density = np.tensordot(self._sizes, peopled.integrands, (0, 1))
        below = (density < -1e-9 * np.abs(density).max()).any(axis=0)
        return min(float(peopled.axis.ages[below][0]), peopled.horizon.end) if below.any() else None


def within(weights: Weights, lower: float, upper: float) -> Weights:
    """The weights at the ages of one group, and zero at others."""
    inside = sp.And(sp.Ge(AGE, lower) if lower else True, sp.Lt(AGE, upper) if upper < math.inf else True)
    return {c: sp.Piecewise((weight, inside), (0, True)) for c, weight in weights.items()}


class AgeStructure:
    """Questions about an age distribution. A sex, species or patch answers them as ``self[name]``."""

    _part: str | None = None

    @property
    def _profile(self) -> Shape:
        raise NotImplementedError

    def _weights(self, migrant: bool | None = None) -> Weights:
        structure = self._profile.structure
        names = structure.parts[self._part] if self._part else structure.names
        return {
            i: sp.Integer(1 if self._part else c.people)
            for i, c in enumerate(structure.compartments)
            if c.name in names and migrant in (None, c.migrant)
        }

    def __getitem__(self, part: str) -> "AgeStructure":
        parts = () if self._part else self._profile.structure.parts
        if part not in parts:
            raise UnknownPart(f"there is no part {part!r}.{suggestion(part, parts)}")
        return _Part(self, part)

    @property
    def births(self) -> float:
        """Births in unit time."""
        return float(sum(self._profile.births[c] * int(people) for c, people in self._weights().items()))

    @property
    def total(self) -> float:
        """The number alive. In the whole a pair counts as two."""
        return self.count()

    @property
    def natives(self) -> float:
        """The number who have never migrated."""
        return self._profile.integral(self._weights(False))

    @property
    def migrants(self) -> float:
        """The number who have migrated."""
        return self._profile.integral(self._weights(True))

    @property
    def mean_age(self) -> float:
        """The mean age of those alive, or NaN if there are none. A pair has the female's age."""
        total = self.total
        return self._profile.integral({c: w * AGE for c, w in self._weights().items()}) / (total or math.nan)

    def count(self, ages: tuple[float, float] = (0, math.inf)) -> float:
        """The number with ages in ``[ages[0], ages[1])``."""
        return self._profile.integral(within(self._weights(), *age_group(ages)))

    def density(self, a: ArrayLike) -> Any:
        """The density at an age or an array of ages."""
        values = self._profile.density(self._weights(), numbers(a, "an age", 0))
        return values if values.ndim else float(values)


class _Part(AgeStructure):
    def __init__(self, whole: AgeStructure, part: str) -> None:
        self._whole, self._part = whole, part

    @property
    def _profile(self) -> Shape:
        return self._whole._profile

    def __repr__(self) -> str:
        return f"<{self._part!r}: total {self.total:.10g}>"
