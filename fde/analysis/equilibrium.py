"""The equilibria of any model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fde import inputs
from fde.analysis.demography.pairs import HarmonicProblem
from fde.analysis.models import AnyModel, parameter_names
from fde.analysis.stationary.problem import StationaryProblem
from fde.analysis.steady.delayed import DelayProblem
from fde.analysis.steady.newton import balanced, converge, distinct
from fde.analysis.steady.problem import Bounds, Equilibrium, SteadyProblem, Values
from fde.equations.system import System
from fde.errors import ModelError
from fde.formulas import Params, check_params
from fde.numerics.arrays import Array
from fde.populations.models.base import Model

Interval = tuple[float | None, float | None]
Where = Interval | Sequence[Interval] | Mapping[str, Interval] | None
Pattern = tuple[bool, ...]

_MOST = 100  # equilibria that are listed from an unbounded search
_SAME = 1e-6  # the relative distance within which Newton's method has found one point twice
_ROUNDING = 1e-10  # how far outside its bounds a point may lie, as a share of its size
_SINGULAR = 1e-8  # a singular value of the balanced Jacobian that may be zero, given its error


def equilibria(model: AnyModel, bounds: Where = None, *, params: Params | None = None) -> list[Equilibrium]:
    """Find the states in which a model can stay for ever.

    Parameters
    ----------
    model
        A `System`, a `Renewal` equation or any population class.
    bounds
        Where to search: ``{name: (low, high)}``, or one pair for every name. By default a population's
        totals are sought from zero up, and an equation's variables at all sizes and both signs.
    params
        Values that replace the model's own. A population's may be formulas, tables or functions.

    Returns
    -------
    list of Equilibrium
        In rising order of state, each with ``state``, ``stable`` and ``roots(count)``.

    Raises
    ------
    ModelError
        If the model varies in time, or has no equilibrium.

    Examples
    --------
    >>> equilibria(System({"x": "x*(1 - x(t - 1))"}))
    [<Equilibrium x=0: not stable>, <Equilibrium x=1: stable>]
    """
    problem, values, limits = prepare(model, bounds, params)
    points = zeros(problem, values, limits)
    if not points:
        raise none_found(problem, values, limits)
    return [problem.equilibrium(x, values) for x in points]


def prepare(
    model: AnyModel, bounds: Where, params: Params | None
) -> tuple[SteadyProblem, dict[str, float], Bounds]:
    """The problem that a model poses, the values of its parameters, and the checked bounds."""
    problem: SteadyProblem
    if isinstance(model, Model):
        model = model.with_params(params)
        kind = HarmonicProblem if model.structure.mating else StationaryProblem
        problem, values = kind(model.structure, model.params), dict(model.params)
    else:
        changes = check_params(params, parameter_names(model))
        problem = DelayProblem(model.equations, model.params, order=int(isinstance(model, System)))
        values = problem.params | changes
    return problem, values, _bounds(bounds, problem.names)


def check_parameter(name: object, problem: SteadyProblem) -> None:
    inputs.require_known([str(name)], sorted(problem.known), "the model has no parameter")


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


def admits(problem: SteadyProblem, x: Array, params: Values, bounds: Bounds) -> bool:
    """Whether a zero is meaningful and within the bounds, up to rounding."""
    if np.any(x < problem.lower - _ROUNDING * np.abs(x).max()):
        return False
    state = problem.state(x, params) if bounds else {}
    slack = _ROUNDING * max(map(abs, state.values()), default=0)
    return all(low - slack <= state[name] <= high + slack for name, (low, high) in bounds.items())


def zeros(problem: SteadyProblem, params: Values, bounds: Bounds, quiet: bool = False) -> list[Array]:
    """The unknowns at each equilibrium, by rising state. One point stands for a continuum."""
    seeds = np.array(list(problem.seeds(params, bounds)), float)
    if not len(seeds):
        return []
    found = distinct(settle(problem, seeds, params), _SAME)
    points = sorted((x for x in found if admits(problem, x, params, bounds)), key=np.linalg.norm)
    kept, continua = _isolated(problem, points, params)
    if continua and not quiet:
        message = "the equilibria are not isolated, as when a total is conserved; "
        warnings.warn(message + "one point stands for each continuum", stacklevel=3)
    bounded = all(name in bounds and np.isfinite(bounds[name]).all() for name in problem.names)
    if len(kept) > _MOST and not bounded:
        kept = kept[:_MOST]
        if not quiet:
            message = f"the model has more than {_MOST} equilibria and only some are listed; give bounds"
            warnings.warn(message, stacklevel=3)
    return sorted(kept, key=lambda x: [float(f"{value:.9g}") for value in problem.state(x, params).values()])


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
