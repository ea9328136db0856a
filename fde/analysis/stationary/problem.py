"""The equilibria of populations, with their age distributions."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fde.analysis.spectrum.roots import Linearization
from fde.analysis.stationary.ages import AgeStructure, Profile
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.linear import Characteristic
from fde.analysis.stationary.rates import Rates, held_at, numeric_structure, require_steady
from fde.analysis.stationary.search import Search, growth_factor
from fde.analysis.steady.problem import Bounds, Equilibrium, Params, SteadyProblem, Vector
from fde.errors import ModelError, NegativeDensityWarning
from fde.formulas import DURATION
from fde.numerics.arrays import AnyArray
from fde.populations.structure import Structure

_SIZES = np.geomspace(1e-7, 1e13, 51) * 1.0137
_ENDLESS = 1e30  # stands for the totals of a cohort that never dies, so that none of it is still none


@dataclass(frozen=True, eq=False, repr=False)
class StationaryPopulation(Equilibrium, AgeStructure):
    """An equilibrium of a population, which also answers ``births``, ``total``, ``natives``, ``migrants``,
    ``mean_age``, ``count(ages)`` and ``density(a)``, as a whole or as ``equilibrium[part]``."""

    _problem: "_Stationary"

    @cached_property
    def stable(self) -> bool:
        """Whether all small disturbances die out, which they cannot if some people never do."""
        if self.essential == 0:
            totals = self._x[self._problem.born :]
            if self._problem.response(totals, self.params).max() >= _ENDLESS:
                return False
        return super().stable

    @cached_property
    def _profile(self) -> Profile:
        return self._problem.profile(self._x, self.params)


class _Stationary(SteadyProblem):
    """The unknowns are the births of each kind, then the totals that act on the rates."""

    def __init__(self, structure: Structure, params: Params) -> None:
        require_steady(structure, migration=True)
        self.structure, self.params = structure, dict(params)
        self.known = frozenset(structure.unknowns() | set(params))
        self.names = tuple(structure.parts) or ("P",)
        self.acting = list(dict.fromkeys(name for name, _ in structure.feedbacks().values()))
        self.born = len({birth.target for birth in structure.births})
        self.lower = np.append(np.zeros(self.born), np.full(len(self.acting), -np.inf))
        self._rates: dict[Any, Rates] = {}
        self._responses: dict[Any, AnyArray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rates": {}, "_responses": {}}

    def rates(self, params: Params, totals: Iterable[float]) -> Rates:
        key = tuple(params.items())
        if key not in self._rates:
            structure = self.structure.bound(params)
            structure.require_values()
            _remember(self._rates, key, Rates(structure, self.acting))
        return self._rates[key].at(totals)

    def response(self, totals: Vector, params: Params) -> AnyArray:
        """The births, totals and parts (rows) that each kind of newborn and migration (columns) give."""
        key = (totals.tobytes(), *params.items())
        if key not in self._responses:
            rates = self.rates(params, totals)
            outputs = [*rates.births, *rates.totals, *(rates.parts.values() or [rates.everyone])]
            try:
                values = Cohort(rates, outputs, [(0.0, c) for c in rates.newborn], [rates.migration]).values
            except np.linalg.LinAlgError:  # a rate is NaN at these totals
                values = np.full((len(outputs), self.born + 1), np.nan)
            _remember(self._responses, key, np.minimum(values, _ENDLESS))
        return self._responses[key]

    def _made(self, x: Vector, params: Params) -> Vector:
        sizes = np.append(x[: self.born], float(any(c.migration != 0 for c in self.structure.compartments)))
        if not sizes.any():
            return np.zeros(len(x) + len(self.names))
        return self.response(x[self.born :], params)[:, sizes != 0] @ sizes[sizes != 0]

    def residual(self, x: Vector, params: Params) -> Vector:
        return x - self._made(x, params)[: len(x)]

    def jacobian(self, x: Vector, params: Params) -> Vector:
        if len(self.acting) > 3 and x.any():
            slope = self.linearize(x, params).matrix(np.zeros(1, complex))[0].real
            if np.isfinite(slope).all():
                return slope
        slope, here = np.eye(len(x)), self._made(x, params)[: len(x)]
        slope[:, : self.born] -= self.response(x[self.born :], params)[: len(x), :-1]
        for k in range(self.born, len(x)):
            step = np.eye(len(x))[k] * 1e-5 * (abs(x[k]) + 1e-3 * np.abs(x[self.born :]).max() or 1e-2)
            one, two = (self._made(x + i * step, params)[: len(x)] for i in (1, 2))
            slope[:, k] -= (4 * one - two - 3 * here) / (2 * step[k])
        return slope

    def seeds(self, params: Params, bounds: Bounds) -> Iterable[Vector]:
        rates = self.rates(params, np.zeros(len(self.acting)))
        held_at(self.structure.bound(params), None, migration=True)
        free = (-math.inf, math.inf)
        limits = np.array([bounds.get(name.removeprefix("P_"), free) for name in self.acting]).reshape(-1, 2)
        ages = np.geomspace(1e-3, 1e3, 61)
        signed = np.array([any((rates(w, ages) < 0).any() for w in total.values()) for total in rates.totals])
        rows = self.born + len(self.acting)
        with np.errstate(all="ignore"):
            search = Search(
                lambda totals: self.response(totals, params)[:rows], self.born, limits, signed, _sizes(rates)
            )
            return [x for x in search.points() if self._plausible(x, params)]

    def _plausible(self, x: Vector, params: Params) -> bool:
        made = self._made(x, params)
        close = np.abs(made[: len(x)] - x) <= 1e-3 * (np.abs(x) + 1e-6 * np.abs(x).max())
        return bool(close.all() and np.all(np.abs(made) < 1e-10 * _ENDLESS) and np.all(made[len(x) :] >= 0))

    def state(self, x: Vector, params: Params) -> dict[str, float]:
        return dict(zip(self.names, self._made(x, params)[len(x) :].tolist(), strict=True))

    def linearize(self, x: Vector, params: Params) -> Linearization:
        return Characteristic(self.rates(params, x[self.born :]), x[: self.born])

    def profile(self, x: Vector, params: Params) -> Profile:
        return Profile(self.rates(params, x[self.born :]), x[: self.born], migration=True)

    def equilibrium(self, x: Vector, params: Params) -> StationaryPopulation:
        x = np.where(np.abs(x) > 1e-14 * np.abs(x).max(), x, 0.0)
        result = StationaryPopulation(self.state(x, params), dict(params), self, x)
        if (age := result._profile.negative_age()) is not None:
            message = f"net emigration makes the density of an equilibrium negative at age {age:.4g}"
            warnings.warn(message, NegativeDensityWarning, stacklevel=3)
        return result

    def why_none(self, params: Params) -> str:
        if all(c.migration == 0 for c in self.structure.compartments):
            return ""
        if self.acting:
            return "At no size do deaths balance births and migration."
        response = self.response(np.zeros(0), params)
        factor = growth_factor(response[: self.born, :-1])
        if response.max() >= _ENDLESS:
            return "Some never die, so migrants accumulate without limit."
        if factor >= 1 - 1e-10:
            return (
                f"Its net reproduction is {factor:.6g}, not below one, so with immigration it grows without "
                "limit; stable_population gives its growth rate."
            )
        return "Net emigration exceeds what a population below replacement can supply."


def _sizes(rates: Rates) -> AnyArray:
    """The totals to scan. With durations they end where stays become too short to compute."""
    if not any(rate.has(DURATION) for _, rate in rates.structure.rates()):
        return _SIZES
    held = [rates.at([size] * len(rates.acting)) for size in _SIZES]
    age = min(1.0, min(rates.max_age) / 2)
    fastest = np.array([max(float(at(loss, age, age)) for loss in rates.loss) for at in held])
    usable = ~(fastest > 1e4 * max(fastest[0], 1 / age))
    return _SIZES[usable]


def _remember(cache: dict[Any, Any], key: Any, value: Any) -> None:
    if len(cache) >= 2000:
        del cache[next(iter(cache))]
    cache[key] = value


def population_problem(model: Any) -> SteadyProblem:
    """The equilibria of any population class, as a problem for `equilibria`, `hopf` and `branches`."""
    if model.structure.mating:
        from fde.analysis.demography.pairs import HarmonicProblem

        return HarmonicProblem(model.structure, model.params)
    return _Stationary(model.structure, model.params)


def stationary_population(
    model: Any, *, at: float | None = None, params: Params | None = None
) -> StationaryPopulation:
    """The population that constant immigration sustains when fertility is below replacement.

    Its births are those to migrants divided by one less the net reproduction.

    Parameters
    ----------
    model
        A population with migration, whose rates do not depend on its totals. For others use `equilibria`.
    at
        Hold rates and migration that vary in time as they are at this time.
    params
        Values that replace the model's own.

    Raises
    ------
    ModelError
        If there is none, saying why.

    Examples
    --------
    >>> round(stationary_population(Population(0.1, 0.3, migration="exp(-a)")).total, 8)
    5.0
    """
    structure = held_at(numeric_structure(model, params), at, migration=True)
    if structure.feedbacks():
        raise ModelError("the rates depend on the totals, so there may be several states; use equilibria")
    if all(c.migration == 0 for c in structure.compartments):
        raise ModelError("the model has no migration to sustain it; give migration, or use stable_population")
    problem = _Stationary(structure, model.with_params(params).params)
    for x in problem.seeds(problem.params, {}):
        if growth_factor(problem.response(np.zeros(0), problem.params)[: len(x), :-1]) < 1 - 1e-10:
            return problem.equilibrium(x, problem.params)
    raise ModelError(f"the model has no stationary population. {problem.why_none(problem.params)}")
