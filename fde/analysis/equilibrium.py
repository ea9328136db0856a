"""The equilibria of any model."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from fde.analysis.steady.newton import balanced, converge, distinct
from fde.analysis.steady.problem import Bounds, Equilibrium, Params, SteadyProblem, Vector
from fde.errors import ModelError, suggestion
from fde.formulas import check_params

Pattern = tuple[bool, ...]

_MOST = 100


def equilibria(model: Any, bounds: Any = None, *, params: Params | None = None) -> list[Equilibrium]:
    """Find the states in which a model can stay for ever.

    Parameters
    ----------
    model
        A `System`, a `Renewal` equation or any population class.
    bounds
        Where to search: ``{name: (low, high)}``, or one pair for every name. By default a population's
        totals are sought from zero up, and an equation's variables at all sizes and both signs.
    params
        Values that replace the model's own.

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


def prepare(model: Any, bounds: Any, params: Params | None) -> tuple[SteadyProblem, dict[str, float], Bounds]:
    """The problem that a model poses, the values of its parameters, and the checked bounds."""
    problem = _problem(model)
    return problem, {**problem.params, **check_params(params, problem.known)}, _bounds(bounds, problem.names)


def _problem(model: Any) -> SteadyProblem:
    if hasattr(model, "simulate"):
        from fde.analysis.stationary.problem import population_problem

        return population_problem(model)
    from fde.analysis.steady.delayed import DelayProblem
    from fde.equations.renewal import Renewal
    from fde.equations.system import System

    if not isinstance(model, System | Renewal):
        raise ModelError(f"model must be a System, a Renewal or a population, not {type(model).__name__}")
    return DelayProblem(model.equations, model.params, order=int(isinstance(model, System)))


def check_parameter(name: Any, problem: SteadyProblem) -> None:
    if str(name) not in problem.known:
        raise ModelError(f"the model has no parameter {name!r}.{suggestion(name, sorted(problem.known))}")


def interval(value: Any, what: str) -> tuple[float, float]:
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
    for name in bounds:
        if name not in names:
            raise ModelError(f"bounds: the model has no variable {name!r}.{suggestion(name, names)}")
    return {name: interval(pair, f"bounds[{name!r}]") for name, pair in bounds.items()}


def none_found(problem: SteadyProblem, params: Params, bounds: Bounds) -> ModelError:
    where = " within the bounds." if bounds else "."
    reason = problem.why_none(params) or "If one is expected, give bounds close around it."
    return ModelError(f"the model has no equilibrium{where} {reason}")


def settle(problem: SteadyProblem, starts: Vector, params: Params) -> Vector:
    """The equilibrium that Newton's method reaches from each row, or NaN."""
    return converge(
        lambda points: np.array([problem.residual(x, params) for x in points], float),
        lambda points: np.array([problem.jacobian(x, params) for x in points], float),
        starts,
    )


def admits(problem: SteadyProblem, x: Vector, params: Params, bounds: Bounds) -> bool:
    """Whether a zero is meaningful and within the bounds, up to rounding."""
    if np.any(x < problem.lower - 1e-10 * np.abs(x).max()):
        return False
    state = problem.state(x, params) if bounds else {}
    slack = 1e-10 * max(map(abs, state.values()), default=0)
    return all(low - slack <= state[name] <= high + slack for name, (low, high) in bounds.items())


def zeros(problem: SteadyProblem, params: Params, bounds: Bounds, quiet: bool = False) -> list[Vector]:
    """The unknowns at each equilibrium, by rising state. One point stands for a continuum."""
    seeds = np.array(list(problem.seeds(params, bounds)), float)
    if not len(seeds):
        return []
    found = distinct(settle(problem, seeds, params), 1e-6)
    points = sorted((x for x in found if admits(problem, x, params, bounds)), key=np.linalg.norm)
    kept, notes = _isolated(problem, points, params)
    if len(kept) > _MOST and not all(
        math.isfinite(np.ptp(bounds.get(n, (0, np.inf)))) for n in problem.names
    ):
        kept = kept[:_MOST]
        notes.append(f"the model has more than {_MOST} equilibria and only some are listed; give bounds")
    for note in () if quiet else notes:
        warnings.warn(note, stacklevel=3)
    return sorted(kept, key=lambda x: [float(f"{value:.9g}") for value in problem.state(x, params).values()])


def _isolated(problem: SteadyProblem, points: list[Vector], params: Params) -> tuple[list[Vector], list[str]]:
    """Keep one point of each continuum, and one of each blur that rounding makes of a multiple zero."""
    kept: list[Vector] = []
    families: set[Pattern] = set()
    for x in points:
        family = _family(problem, x, params, families)
        if family in families or any(_blurred(problem, x, other, params) for other in kept[-3:]):
            continue
        kept.append(x)
        if family:
            families.add(family)
    note = (
        "the equilibria are not isolated, as when a total is conserved; one point stands for each continuum"
    )
    return kept, [note] if families else []


def _family(problem: SteadyProblem, x: Vector, params: Params, known: set[Pattern]) -> Pattern | None:
    """If equilibria continue from ``x`` along a null vector, which unknowns are zero all along them."""
    slope = problem.jacobian(x, params)
    if not np.isfinite(slope).all():
        return None
    scaled, _, columns = balanced(slope)
    _, singular, vectors = np.linalg.svd(scaled)
    null = singular < 1e-8
    if not null.any():
        return None
    reach = 1e-2 * (np.abs(x).max() or 1.0)
    vanishing = np.abs(x) < 1e-6 * reach
    for pattern in known:
        if vanishing[list(pattern)].all():
            return pattern
    direction = np.sqrt(np.arange(2, null.sum() + 2)) @ vectors[null] / columns[0]
    for moved in settle(problem, x + np.outer([reach, -reach], direction / np.abs(direction).max()), params):
        if 0.7 * reach < np.abs(moved - x).max() < 1.3 * reach:
            return tuple(vanishing & (np.abs(moved) < 1e-6 * reach))
    return None


def _blurred(problem: SteadyProblem, x: Vector, other: Vector, params: Params) -> bool:
    """Whether two nearby zeros cannot be told apart, because the residual between them is rounding."""
    gap = np.abs(x - other).max()
    if gap > 1e-4 * max(np.abs(x).max(), 1e-3):
        return False
    between = np.abs(problem.residual((x + other) / 2, params))
    far = np.abs(problem.residual(x + (x - other) / gap * 0.1 * max(np.abs(x).max(), 1e-3), params))
    return bool(between.max() <= 1e-12 * far.max())
