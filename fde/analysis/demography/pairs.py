"""The long run of harmonic mating, which is not linear, but whose solutions can be scaled."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fde.analysis.demography.lotka import StablePopulation
from fde.analysis.demography.mating import (
    BIRTHS,
    PAIRED,
    SINGLE,
    Persistent,
    both_sexes,
    lifetimes,
    persistent,
)
from fde.analysis.spectrum.roots import Linearization
from fde.analysis.stationary.ages import Densities
from fde.analysis.stationary.axis import Axis
from fde.analysis.stationary.rates import held_at, require_steady
from fde.analysis.steady.problem import Bounds, SteadyProblem, Values
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, breaks, vectorized
from fde.numerics.arrays import Array, ComplexArray
from fde.numerics.mesh import merged
from fde.populations.indexed import Weights
from fde.populations.models.base import Model
from fde.populations.structure import Structure

_SETTLED = 1e-4  # how level a run's discounted births must be, over two generations, to be their limit


class _PersistentDensities:
    """The singles of each sex and the pairs by the female's age, scaled to one person in all."""

    def __init__(self, structure: Structure, solution: Persistent) -> None:
        self.structure, self._axis = structure, solution.axis
        hers, his = solution.lives.reshape(2, 3, *self._axis.ages.shape)
        values = np.array([hers[SINGLE], his[SINGLE] * solution.ratio, hers[PAIRED]])
        total = (values * self._axis.weights).sum(axis=(1, 2)) @ [c.people for c in structure.compartments]
        self._values, self.births = values / total, np.array([1, solution.ratio, 0]) / total

    def density(self, weights: Weights, ages: Array) -> Array:
        values = self._axis.interpolate(self._values, ages)
        return sum((vectorized(w, [AGE])(ages) * values[c] for c, w in weights.items()), np.zeros(ages.shape))

    def integral(self, weights: Weights) -> float:
        axis = Axis(merged(self._axis.edges, breaks(weights.values(), AGE, 0, self._axis.edges[-1])))
        return float((self.density(weights, axis.ages) * axis.weights).sum())


class HarmonicPopulation(StablePopulation):
    """The persistent solution of harmonic mating. A life is that of someone born into it."""

    @cached_property
    def _solution(self) -> Persistent:
        sexes, guesses = both_sexes(self._structure), []
        for sex in sexes:
            try:
                guesses.append(StablePopulation(sex.alone.structure, 0.0).growth_rate)
            except ModelError:
                guesses.append(0.0)
        guess, floor = float(np.nan_to_num(np.mean(guesses), neginf=0)), -min(sex.decay for sex in sexes)
        if floor > -math.inf:  # stay well above the growth rate at which the totals diverge
            guess = max(guess, floor + abs(floor) / 4 + 1e-9)
        return persistent(sexes, guess)

    @cached_property
    def growth_rate(self) -> float:
        return float(self._solution.rate)

    @cached_property
    def _lives(self) -> Array:
        return lifetimes(self._solution)

    @cached_property
    def net_reproduction(self) -> float:
        return float(self._lives[0, BIRTHS])

    @cached_property
    def life_expectancy(self) -> float | dict[str, float]:
        return self._by_kind(self._lives[:, SINGLE] + self._lives[:, PAIRED])

    @property
    def mean_age_at_birth(self) -> float:
        return self._solution.mean_age

    @cached_property
    def _densities(self) -> Densities:
        return _PersistentDensities(self._structure, self._solution)

    def reproductive_value(self, a: ArrayLike, part: str | None = None) -> float | Array:
        raise ModelError("with harmonic mating the value of one person depends on all the others")

    def _limit(self) -> float:
        """The limit of a run's female births times exp(-rt). Without linearity no formula gives it."""
        structure = self._structure
        if all(c.initial == 0 for c in structure.compartments):
            raise ModelError("with harmonic mating the amplitude and the momentum need initial data")
        age, r = self.mean_age_at_birth, self.growth_rate
        for generations in (6, 12, 24, 48):
            times = age * np.linspace(generations - 2, generations, 17)
            run = Model(structure, None).simulate((self.start, self.start + times[-1]), rtol=_SETTLED)
            scaled = run["female"].births(self.start + times) * np.exp(-r * times)
            if np.ptp(scaled) <= _SETTLED * scaled[-1]:
                break
        else:
            message = f"the run still moves by {np.ptp(scaled) / scaled[-1]:.0e} about its exponential growth"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return float(scaled[-1])

    @cached_property
    def _amplitudes(self) -> Array:
        return self._limit() * np.array([1, self._solution.ratio])

    @cached_property
    def momentum(self) -> float:
        # At zero growth the singles' ages do not depend on the level of fertility, which follows from them.
        factor = persistent(both_sexes(self._structure), 0.0, level=True).renewal
        births = tuple(replace(birth, rate=birth.rate / factor) for birth in self._structure.births)
        level = HarmonicPopulation(replace(self._structure, births=births), self.start)
        moment = (self.start, self.start + self.mean_age_at_birth / 1000)
        first = Model(level._structure, None).simulate(moment)
        return level.total_amplitude / float(first.total(self.start))


@dataclass(frozen=True)
class _Growth:
    """Near the empty state a population grows at the persistent solution's rate, its only root."""

    rate: float
    essential: float = -math.inf
    longest_lag: float = 0.0

    def matrix(self, z: ComplexArray) -> ComplexArray:
        return (z - self.rate)[:, None, None]

    def radius(self, real: float) -> float:
        return abs(self.rate)


class HarmonicProblem(SteadyProblem):
    """Harmonic mating whose rates ignore the totals: only the empty state is isolated."""

    def __init__(self, structure: Structure, params: Values) -> None:
        require_steady(structure, migration=True)
        if structure.feedbacks():
            raise ModelError(
                "equilibria are not computed for harmonic mating whose rates depend on the totals; "
                "simulate it, or use same-age mating or the system that reduce() gives"
            )
        self.structure, self.params, self.lower = structure, dict(params), 0.0
        self.names, self.known = tuple(structure.parts), frozenset(structure.unknowns() | set(params))

    def residual(self, x: Array, params: Values) -> Array:
        return x

    def seeds(self, params: Values, bounds: Bounds) -> Iterable[Array]:
        self.structure.bound(params).require_values()
        return [np.zeros(1)]

    def state(self, x: Array, params: Values) -> dict[str, float]:
        return dict.fromkeys(self.names, 0.0)

    def linearize(self, x: Array, params: Values) -> Linearization:
        structure = held_at(self.structure.bound(params), None, migration=True)
        return _Growth(HarmonicPopulation(structure, 0.0).growth_rate)
