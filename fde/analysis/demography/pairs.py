"""The long run of harmonic mating, which is not linear, but whose solutions can be scaled."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde.analysis.demography.mating import Market, Sex, lifetimes, persistent
from fde.analysis.demography.stable import StablePopulation
from fde.analysis.spectrum.roots import Linearization
from fde.analysis.stationary.ages import Shape
from fde.analysis.stationary.axis import Axis
from fde.analysis.stationary.horizon import old_age
from fde.analysis.stationary.rates import Weights, held_at, require_steady
from fde.analysis.steady.problem import Bounds, Params, SteadyProblem, Vector
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, breaks, vectorized
from fde.numerics.arrays import AnyArray
from fde.numerics.contours import Complex
from fde.numerics.mesh import merged
from fde.populations.models.arguments import SEXES
from fde.populations.models.base import Model
from fde.populations.structure import Structure

_SETTLED = 1e-4


class _MarketShape:
    """The singles of each sex and the pairs by the female's age, scaled to one person in all."""

    def __init__(self, structure: Structure, market: Market) -> None:
        self.structure, self._axis = structure, market.axis
        lives = market.lives.reshape(2, 3, *market.axis.ages.shape)
        densities = np.array([lives[0, 0], lives[1, 0] * market.ratio, lives[0, 2]])
        total = (densities * market.axis.weights).sum(axis=(1, 2)) @ [1, 1, 2]
        self._densities, self.births = densities / total, np.array([1, market.ratio, 0]) / total

    def density(self, weights: Weights, ages: AnyArray) -> AnyArray:
        parts = [
            vectorized(w, [AGE])(ages) * self._axis.interpolate(self._densities[c], ages)
            for c, w in weights.items()
        ]
        return np.sum([np.zeros(ages.shape), *parts], axis=0)

    def integral(self, weights: Weights) -> float:
        axis = Axis(merged(self._axis.edges, breaks(weights.values(), AGE, 0, self._axis.edges[-1])))
        return float((self.density(weights, axis.ages) * axis.weights).sum())


class HarmonicPopulation(StablePopulation):
    """The persistent solution of harmonic mating. A life is that of someone born into it."""

    @cached_property
    def _market(self) -> Market:
        alone = [Sex(self._structure, name).alone() for name in SEXES]
        floor, guesses = -min(old_age(rates)[0] for rates in alone), []
        for rates in alone:
            try:
                guesses.append(StablePopulation(rates.structure, 0.0).growth_rate)
            except ModelError:
                guesses.append(0.0)
        guess = float(np.nan_to_num(np.mean(guesses), neginf=0))
        return persistent(
            self._structure, max(guess, floor + 0.25 * abs(floor) + 1e-9) if floor > -math.inf else guess
        )

    @cached_property
    def growth_rate(self) -> float:
        return float(self._market.rate)

    @cached_property
    def _lives(self) -> AnyArray:
        return lifetimes(self._structure, self._market)

    @cached_property
    def net_reproduction(self) -> float:
        return float(self._lives[0, 1])

    @cached_property
    def life_expectancy(self) -> Any:
        return self._by_kind(self._lives[:, 0] + self._lives[:, 2])

    @property
    def mean_age_at_birth(self) -> float:
        axis = self._market.axis
        return float(self._market.lives[0, 1] @ (axis.ages * axis.weights).ravel())

    @cached_property
    def _profile(self) -> Shape:
        return _MarketShape(self._structure, self._market)

    def reproductive_value(self, a: ArrayLike, part: str | None = None) -> Any:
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
    def _amplitudes(self) -> AnyArray:
        return self._limit() * np.array([1, self._market.ratio])

    @cached_property
    def momentum(self) -> float:
        # The market at zero growth does not depend on the level of fertility, so that level follows from it.
        factor = persistent(self._structure, 0.0, level=True).renewal
        births = tuple(replace(birth, rate=birth.rate / factor) for birth in self._structure.births)
        level = HarmonicPopulation(replace(self._structure, births=births), self.start)
        first = Model(level._structure, None).simulate(
            (self.start, self.start + 1e-3 * self.mean_age_at_birth)
        )
        return level.total_amplitude / float(first.total(self.start))


@dataclass(frozen=True)
class _Growth:
    """Near the empty state a population grows at the persistent solution's rate, its only root."""

    rate: float
    essential: float = -math.inf
    memory: float = 0.0

    def matrix(self, z: Complex) -> Complex:
        return (z - self.rate)[:, None, None]

    def radius(self, real: float) -> float:
        return abs(self.rate)


class HarmonicProblem(SteadyProblem):
    """Harmonic mating whose rates ignore the totals: only the empty state is isolated."""

    def __init__(self, structure: Structure, params: Params) -> None:
        require_steady(structure, migration=True)
        if structure.feedbacks():
            raise ModelError(
                "equilibria are not computed for harmonic mating whose rates depend on the totals; "
                "simulate it, or use same-age mating or the system that reduce() gives"
            )
        self.structure, self.params, self.lower = structure, dict(params), 0.0
        self.names, self.known = tuple(structure.parts), frozenset(structure.unknowns() | set(params))

    def residual(self, x: Vector, params: Params) -> Vector:
        return x

    def seeds(self, params: Params, bounds: Bounds) -> Iterable[Vector]:
        self.structure.bound(params).require_values()
        return [np.zeros(1)]

    def state(self, x: Vector, params: Params) -> dict[str, float]:
        return dict.fromkeys(self.names, 0.0)

    def linearize(self, x: Vector, params: Params) -> Linearization:
        structure = held_at(self.structure.bound(params), None, migration=True)
        return _Growth(HarmonicPopulation(structure, 0.0).growth_rate)
