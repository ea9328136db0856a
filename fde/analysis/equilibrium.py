"""The equilibria of any model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde import inputs
from fde.analysis.demography.pairs import HarmonicProblem
from fde.analysis.models import AnyModel, parameter_names
from fde.analysis.stationary.problem import StationaryProblem
from fde.analysis.steady.conserved import ConservedProblem
from fde.analysis.steady.delayed import DelayProblem
from fde.analysis.steady.newton import balanced, converge, distinct
from fde.analysis.steady.problem import (
    MOST_LISTED,
    Bounds,
    Equilibrium,
    IncompleteSearch,
    InUnits,
    SteadyProblem,
    Values,
)
from fde.equations.renewal import Renewal
from fde.equations.system import System
from fde.errors import ModelError, SolverError
from fde.formulas import TIME, Params, formula
from fde.formulas.lags import read_by
from fde.numerics.arrays import Array
from fde.populations.models.base import Model
from fde.recording import collected_warnings

Interval = tuple[float | None, float | None]
Where = Interval | Sequence[Interval] | Mapping[str, Interval] | None
Conserved = Mapping[Any, Any] | None
Pattern = tuple[bool, ...]

_SAME = 1e-6  # the relative distance within which Newton's method has found one point twice
_ROUNDING = 1e-10  # how far outside its bounds a point may lie, as a share of its size
_SINGULAR = 1e-8  # a singular value of the balanced Jacobian that may be zero, given its error


def equilibria(
    model: AnyModel, bounds: Where = None, *, params: Params | None = None, conserved: Conserved = None
) -> list[Equilibrium]:
    """Find the states in which a model can stay for ever.

    Parameters
    ----------
    model
        A `System`, a `Renewal` equation or any population class.
    bounds
        Where to search: ``{name: (low, high)}``, or one pair for every name. By default a population's
        totals are sought from zero up, and an equation's variables at all sizes and both signs.
    params
        Values that replace the model's own: numbers, formulas, tables or functions.
    conserved
        For equations that conserve a quantity, its value: ``{"S + I + R": 1}``. The quantity may hold
        integrals, and the value parameters. Its root at zero then does not count.

    Returns
    -------
    list of Equilibrium
        In rising order of state, each with ``state``, ``stable`` and ``roots(count)``.

    Raises
    ------
    ModelError
        If the model varies in time, has no equilibrium, or does not conserve what is said to be.

    Examples
    --------
    >>> equilibria(System({"x": "x*(1 - x(t - 1))"}))
    [<Equilibrium x=0: not stable>, <Equilibrium x=1: stable>]
    """
    problem, values, limits = prepare(model, bounds, params, conserved)
    survey = Survey(problem, limits)
    points = survey.listed(values)
    survey.report()
    if not points:
        raise none_found(problem, values, limits)
    return [problem.equilibrium(x, values) for x in points]


def prepare(
    model: AnyModel, bounds: Where, params: Params | None, conserved: Conserved, varied: Values | None = None
) -> tuple[InUnits, dict[str, float], Bounds]:
    """The problem that a model poses, the values of its parameters, and the checked bounds.

    ``varied`` has a typical value of each parameter that will be varied.
    """
    problem: SteadyProblem
    parameter_names(model)  # raises for what is no model
    conserved, varied = inputs.mapping(conserved, "conserved"), varied or {}
    if not isinstance(model, Model):
        problem = _of_equations(model, inputs.mapping(params, "params"), conserved, varied)
    elif conserved:
        raise ModelError("conserved applies to a System or a Renewal; for a population give bounds")
    else:
        model = model.with_params(params)
        kind = HarmonicProblem if model.structure.mating else StationaryProblem
        problem = kind(model.structure, model.params)
    inputs.require_known(varied, sorted(problem.known), "the model has no parameter")
    return InUnits(problem, {**problem.params, **varied}), problem.params, _bounds(bounds, problem.names)


def _of_equations(
    model: System | Renewal, changes: Params, conserved: Mapping[Any, Any], varied: Values
) -> DelayProblem:
    # A varied parameter is a number, even if the model gives a formula for it.
    overrides = {**changes, **{name: varied[name] for name in varied if name in model._definitions}}
    equations, values = model._bind(overrides)
    parameters = model._parameters.updated(overrides)

    def read(text: Any) -> sp.Expr:
        return parameters.expand(formula(text, "conserved", states=parameters.hiding, default=TIME))

    quantities = {str(quantity): read(quantity) - read(value) for quantity, value in conserved.items()}
    model._parameters.check_changes(changes, (), [*model.equations.values(), *quantities.values()])
    for name, quantity in quantities.items():
        calls = {read_by(past, model.names)[0] for past in quantity.atoms(AppliedUndef)}
        inputs.require_known(calls, model.names, f"conserved: in {name}, the model has no variable")
    if quantities:
        return ConservedProblem(equations, values, model._differential, quantities)
    return DelayProblem(equations, values, model._differential)


def interval(value: Any, what: str) -> inputs.Span:
    """A checked pair (low, high), in which None stands for no limit."""
    try:
        low, high = value
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a pair of numbers (low, high), not {value!r}") from None
    if not low < high:
        raise ModelError(f"{what} must be (low, high) with low < high, not {value!r}")
    return low, high


def _bounds(bounds: Any, names: tuple[str, ...]) -> Bounds:
    if bounds is None:
        return {}
    if hasattr(bounds, "keys"):  # a pandas Series of pairs, or a DataFrame of two rows
        bounds = dict(bounds)
    if isinstance(bounds, list | tuple) and len(bounds) == len(names) and np.iterable(bounds[0]):
        bounds = dict(zip(names, bounds, strict=True))
    if not isinstance(bounds, Mapping):
        return dict.fromkeys(names, interval(bounds, "bounds"))
    inputs.require_known(bounds, names, "bounds: the model has no variable")
    return {name: interval(pair, f"bounds[{name!r}]") for name, pair in bounds.items()}


def none_found(problem: SteadyProblem, params: Values, bounds: Bounds) -> ModelError:
    where = " within the bounds." if bounds else "."
    reason = problem.why_none(params) or "If one is expected, give bounds close around it."
    return ModelError(f"the model has no equilibrium{where} {reason}")


def settle(problem: SteadyProblem, starts: Array, params: Values) -> Array:
    """The equilibrium that Newton's method reaches from each row, or NaN."""
    return converge(
        lambda points: np.array([problem.residual(x, params) for x in points], float),
        lambda points: np.array([problem.jacobian(x, params) for x in points], float),
        starts,
    )


def admits(problem: InUnits, x: Array, params: Values, bounds: Bounds) -> bool:
    """Whether a zero is meaningful and within the bounds, up to rounding."""
    if np.any(x < problem.lower - _ROUNDING * np.abs(x).max()):
        return False
    if not bounds:
        return True
    state = problem.measured(x, params)
    low, high = (
        np.array([bounds.get(name, (-math.inf, math.inf)) for name in problem.names]).T / problem.sizes
    )
    slack = _ROUNDING * np.abs(state).max()
    return bool(np.all((low - slack <= state) & (state <= high + slack)))


def rank(problem: InUnits, x: Array, params: Values) -> tuple[int, float]:
    """The number of positive parts, and their sum. The equilibrium with the greatest is coexistence."""
    state = problem.measured(x, params)
    return int(np.sum(state > 1e-9 * np.abs(state).max())), float(np.sum(state * problem.sizes))


class Survey:
    """Searches for the equilibria at any values of the parameters, and keeps its doubts for one `report`."""

    def __init__(self, problem: InUnits, bounds: Bounds) -> None:
        self.problem, self.bounds = problem, bounds
        self._doubts: list[str] = []
        self._searches, self._continua = 0, 0

    def zeros(self, params: Values) -> list[Array]:
        """The unknowns at each equilibrium that is found, by rising size. One stands for a continuum."""
        problem = self.problem
        with collected_warnings(IncompleteSearch) as cut_short:
            seeds = np.array(list(problem.seeds(params, self.bounds)), float)
        found = distinct(settle(problem, seeds, params), _SAME) if len(seeds) else seeds
        points = sorted((x for x in found if admits(problem, x, params, self.bounds)), key=np.linalg.norm)
        kept, continua = _isolated(problem, points, params)
        self._searches, self._continua = self._searches + 1, self._continua + bool(continua)
        if not continua:  # no search exhausts one
            self._doubts += map(str, cut_short)
        return kept

    def listed(self, params: Values) -> list[Array]:
        """The `zeros` by rising state. Of very many: the smallest, coexistence, and the stable ones."""
        problem, kept = self.problem, self.zeros(params)
        bounded = all(name in self.bounds and np.isfinite(self.bounds[name]).all() for name in problem.names)
        if len(kept) > MOST_LISTED and not bounded:
            fullest = max(kept, key=lambda x: rank(problem, x, params))
            stable = (x for x in kept[MOST_LISTED:] if x is not fullest and _is_stable(problem, x, params))
            kept = [
                *(x for x in kept[:MOST_LISTED] if x is not fullest),
                fullest,
                *islice(stable, MOST_LISTED),
            ]
            self._doubts = [
                f"the model has more than {MOST_LISTED} equilibria, and the search was cut short: only some "
                "are used, among them coexistence and the stable ones that were found; give bounds"
            ]
        return sorted(kept, key=lambda x: [float(f"{v:.9g}") for v in problem.state(x, params).values()])

    def report(self) -> None:
        """Warn once of each doubt, in the name of the caller's caller."""
        if self._continua > self._searches / 2:  # at a few special values it is only a bifurcation
            warnings.warn(
                "the equilibria are not isolated, as when a total is conserved. One arbitrary point stands "
                "for each continuum, and a root at zero makes it not stable. "
                + self.problem.continuum_remedy,
                stacklevel=3,
            )
        for message in dict.fromkeys(self._doubts):
            warnings.warn(message, IncompleteSearch, stacklevel=3)


def _is_stable(problem: SteadyProblem, x: Array, params: Values) -> bool:
    try:
        return problem.equilibrium(x, params).stable
    except (ModelError, SolverError):  # it has no roots to count
        return False


def _isolated(
    problem: SteadyProblem, points: list[Array], params: Values
) -> tuple[list[Array], set[Pattern]]:
    """Keep one point of each continuum, and one of each blur that rounding makes of a multiple zero."""
    kept: list[Array] = []
    families: set[Pattern] = set()
    for x in points:
        family = _family(problem, x, params, families)
        if family in families or any(_blurred(problem, x, other, params) for other in kept[-3:]):
            continue
        kept.append(x)
        if family:
            families.add(family)
    return kept, families


def _family(problem: SteadyProblem, x: Array, params: Values, known: set[Pattern]) -> Pattern | None:
    """If equilibria continue from ``x`` along a null vector, which unknowns are zero all along them."""
    slope = problem.jacobian(x, params)
    if not np.isfinite(slope).all():
        return None
    scaled, _, columns = balanced(slope)
    _, singular, vectors = np.linalg.svd(scaled)
    null = singular < _SINGULAR
    if not null.any():
        return None
    reach = 1e-2 * (np.abs(x).max() or 1.0)
    vanishing = np.abs(x) < _SAME * reach
    for pattern in known:
        if vanishing[list(pattern)].all():
            return pattern
    direction = np.sqrt(np.arange(2, null.sum() + 2)) @ vectors[null] / columns[0]
    for moved in settle(problem, x + np.outer([reach, -reach], direction / np.abs(direction).max()), params):
        if 0.7 * reach < np.abs(moved - x).max() < 1.3 * reach:
            return tuple(vanishing & (np.abs(moved) < _SAME * reach))
    return None


def _blurred(problem: SteadyProblem, x: Array, other: Array, params: Values) -> bool:
    """Whether two nearby zeros cannot be told apart, because the residual between them is rounding."""
    gap, size = np.abs(x - other).max(), max(np.abs(x).max(), 1e-3)
    if gap > 100 * _SAME * size:
        return False
    between = np.abs(problem.residual((x + other) / 2, params))
    far = np.abs(problem.residual(x + (x - other) / gap * size / 10, params))
    return bool(between.max() <= 1e-12 * far.max())
