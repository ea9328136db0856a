"""The equilibria of populations, with their age distributions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache

import numpy as np

from fde.analysis.spectrum.roots import Linearization
from fde.analysis.stationary.ages import AgeStructure, SustainedDensities
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.linear import Characteristic
from fde.analysis.stationary.rates import ENDLESS, Rates, bound_structure, held_at, require_steady
from fde.analysis.stationary.search import Search, growth_factor
from fde.analysis.stationary.sizes import AGES, onsets, scanned
from fde.analysis.steady.problem import Bounds, Equilibrium, SteadyProblem, Values, round_unit
from fde.errors import ModelError
from fde.formulas import Params
from fde.numerics.arrays import Array
from fde.populations.models.base import Model
from fde.populations.structure import Structure

_ROOM = 1e4  # a rate's slope in a total, about one over the unit, must stay this far below ENDLESS
_BELOW_REPLACEMENT = 1 - 1e-10  # a net reproduction that differs from one by more than its error
_MOST_DIFFERENCES = 3  # with more totals than this, the characteristic matrix is the cheaper Jacobian


@dataclass(frozen=True, eq=False, repr=False)
class StationaryPopulation(Equilibrium, AgeStructure):
    """An equilibrium of a population, which also answers ``births``, ``total``, ``natives``, ``migrants``,
    ``mean_age``, ``count(ages)`` and ``density(a)``, as a whole or as ``equilibrium[part]``."""

    _problem: "StationaryProblem"

    @cached_property
    def stable(self) -> bool:
        """Whether all small disturbances die out, which they cannot if some people never do."""
        if self.essential == 0:
            totals = self._x[self._problem.born :]
            if self._problem.response(totals, self.params).max() >= ENDLESS:
                return False
        return super().stable

    @cached_property
    def _densities(self) -> SustainedDensities:
        births, totals = np.split(self._x, [self._problem.born])
        return SustainedDensities(self._problem.rates(self.params, totals), births, migration=True)

    def __getstate__(self) -> dict[str, object]:
        """Without what has been computed since, which holds factored matrices that cannot be stored."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


class StationaryProblem(SteadyProblem):
    """The unknowns are the births of each kind, then the totals that act on the rates."""

    def __init__(self, structure: Structure, params: Values) -> None:
        require_steady(structure, migration=True)
        self.structure, self.params = structure, dict(params)
        self.known = frozenset(structure.unknowns() | set(params))
        self.names, self.acting = tuple(structure.parts) or ("P",), structure.acting
        self.born = len({birth.target for birth in structure.births})
        self.migrates = any(c.migration != 0 for c in structure.compartments)
        self.lower = np.append(np.zeros(self.born), np.full(len(self.acting), -np.inf))
        self.formulas, self._unit = structure.expressions(), 1.0

    def choose_units(self, params: Values) -> float:
        sizes = self._own_sizes(params)
        self._unit = float(round_unit(np.exp(np.log(sizes).mean()))) if sizes else 1.0
        if self._unit * ENDLESS < _ROOM:
            raise ModelError(
                f"the totals act on the rates at sizes near {self._unit:.0e}, which are too small to "
                "analyse; count the population in a smaller unit"
            )
        return self._unit

    def _own_sizes(self, params: Values) -> list[float]:
        """The sizes at which totals begin to act, and those that migration brings."""
        empty = np.zeros(len(self.acting))
        rates = self.rates(params, empty)
        held_at(self.structure.bound(params), None, migration=True)
        sizes = onsets(rates)
        if self.migrates:
            with np.errstate(all="ignore"):
                brought = np.abs(self.response(empty + min(sizes, default=0.0), params)[self.born :, -1])
            sizes += brought[(brought > 0) & (brought < ENDLESS)].tolist()
        return sizes

    def rates(self, params: Values, totals: Iterable[float]) -> Rates:
        return _rates(self, tuple(params.items())).at(totals)

    def response(self, totals: Array, params: Values) -> Array:
        """The births, totals and parts (rows) that each kind of newborn and migration (columns) give."""
        return _response(self, tuple(params.items()), tuple(totals.tolist()))

    def net_reproduction(self, params: Values) -> float:
        """That of a model on which no total acts."""
        return growth_factor(self.response(np.zeros(0), params)[: self.born, :-1])

    def _made(self, x: Array, params: Values) -> Array:
        """The births, totals and parts that come of the unknowns."""
        sizes = np.append(x[: self.born], float(self.migrates))
        if not sizes.any():
            return np.zeros(len(x) + len(self.names))
        return self.response(x[self.born :], params)[:, sizes != 0] @ sizes[sizes != 0]

    def residual(self, x: Array, params: Values) -> Array:
        return x - self._made(x, params)[: len(x)]

    def jacobian(self, x: Array, params: Values) -> Array:
        if len(self.acting) > _MOST_DIFFERENCES and x.any():
            slope = self.linearize(x, params).matrix(np.zeros(1, complex))[0].real
            if np.isfinite(slope).all():
                return slope
        slope, here = np.eye(len(x)), self._made(x, params)[: len(x)]
        slope[:, : self.born] -= self.response(x[self.born :], params)[: len(x), :-1]
        for k in range(self.born, len(x)):  # by differences of second order that never step downwards
            step = (
                np.eye(len(x))[k]
                * 1e-5
                * (abs(x[k]) + 1e-3 * np.abs(x[self.born :]).max() or 1e-2 * self._unit)
            )
            one, two = (self._made(x + i * step, params)[: len(x)] for i in (1, 2))
            slope[:, k] -= (4 * one - two - 3 * here) / (2 * step[k])
        return slope

    def seeds(self, params: Values, bounds: Bounds) -> Iterable[Array]:
        rates = self.rates(params, np.zeros(len(self.acting)))
        own = self._own_sizes(params)
        free = (-math.inf, math.inf)
        limits = np.array([bounds.get(name.removeprefix("P_"), free) for name in self.acting]).reshape(-1, 2)
        signed = np.array([any((rates(w, AGES) < 0).any() for w in total.values()) for total in rates.totals])
        rows = self.born + len(self.acting)
        with np.errstate(all="ignore"):
            search = Search(
                lambda totals: self.response(totals, params)[:rows],
                self.born,
                limits,
                signed,
                scanned(rates, own),
            )
            return [x for x in search.points() if self._plausible(x, params, max(own, default=1.0))]

    def _plausible(self, x: Array, params: Values, size: float) -> bool:
        """Whether a point nearly reproduces itself, with parts that are finite and not negative."""
        made = self._made(x, params)
        close = np.abs(made[: len(x)] - x) <= 1e-3 * (np.abs(x) + 1e-6 * np.abs(x).max())
        finite = np.abs(made) < 1e-10 * ENDLESS * max(size / 1e10, 1.0)
        return bool(close.all() and finite.all() and np.all(made[len(x) :] >= 0))

    def state(self, x: Array, params: Values) -> dict[str, float]:
        return dict(zip(self.names, self._made(x, params)[len(x) :].tolist(), strict=True))

    def linearize(self, x: Array, params: Values) -> Linearization:
        return Characteristic(self.rates(params, x[self.born :]), x[: self.born])

    def equilibrium(self, x: Array, params: Values) -> StationaryPopulation:
        x = np.where(np.abs(x) > 1e-14 * np.abs(x).max(), x, 0.0)  # the rest is rounding
        result = StationaryPopulation(self.state(x, params), dict(params), self, x)
        result._densities.check()
        return result

    def why_none(self, params: Values) -> str:
        if not self.migrates:
            return ""
        if self.acting:
            return "At no size do deaths balance births and migration."
        if self.response(np.zeros(0), params).max() >= ENDLESS:
            return "Some never die, so migrants accumulate without limit."
        if (factor := self.net_reproduction(params)) >= _BELOW_REPLACEMENT:
            return (
                f"Its net reproduction is {factor:.6g}, not below one, so with immigration it grows without "
                "limit; stable_population gives its growth rate."
            )
        return "Net emigration exceeds what a population below replacement can supply."


@lru_cache(maxsize=64)
def _rates(problem: StationaryProblem, params: tuple[tuple[str, float], ...]) -> Rates:
    structure = problem.structure.bound(dict(params))
    structure.require_values()
    return Rates(structure, problem.acting)


@lru_cache(maxsize=2000)
def _response(
    problem: StationaryProblem, params: tuple[tuple[str, float], ...], totals: tuple[float, ...]
) -> Array:
    rates = _rates(problem, params).at(totals)
    outputs = [*rates.births, *rates.totals, *(rates.parts or [rates.everyone])]
    try:
        return np.minimum(Cohort(rates, outputs, rates.newborns, [rates.migration]).values, ENDLESS)
    except np.linalg.LinAlgError:  # a rate is NaN at these totals
        return np.full((len(outputs), problem.born + 1), np.nan)


def stationary_population(
    model: Model, *, at: float | None = None, params: Params | None = None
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
    structure = held_at(bound_structure(model, params), at, migration=True)
    if structure.feedbacks():
        raise ModelError("the rates depend on the totals, so there may be several states; use equilibria")
    problem = StationaryProblem(structure, model.with_params(params).params)
    if not problem.migrates:
        raise ModelError("the model has no migration to sustain it; give migration, or use stable_population")
    points = list(problem.seeds(problem.params, {}))
    if points and problem.net_reproduction(problem.params) < _BELOW_REPLACEMENT:
        return problem.equilibrium(points[0], problem.params)
    raise ModelError(f"the model has no stationary population. {problem.why_none(problem.params)}")
