"""The times onto which a run steps so as to miss nothing, though the solution is smooth there."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from fde.equations.arguments import FormulaHistory
from fde.equations.events import formulas_among
from fde.formulas import TIME, bind, breaks, features
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged, middles
from fde.solvers.compiled.sight import HISTORY_CELL
from fde.solvers.history import History
from fde.solvers.options import Options

Values = tuple[tuple[str, float], ...]

_FOUND_WITHIN = 1e-12  # of its time: how well the search of a history locates a jump


@lru_cache(maxsize=64)
def landmarks(exprs: frozenset[sp.Expr], variable: sp.Symbol, values: Values, a: float, b: float) -> Array:
    """The features of formulas between two points, and their breaks."""
    bound = [bind(expr, dict(values)) for expr in exprs]
    return merged(features(bound, variable, a, b), breaks(bound, variable, a, b))


def between_zeros(functions: Iterable[sp.Expr], values: Mapping[str, float], t0: float, t1: float) -> Array:
    """A time between each two at which one of these functions of time changes sign."""
    switches = (sp.Heaviside(bind(g, values), evaluate=False) for g in functions)
    return merged([], *(middles(breaks(switch, TIME, t0, t1)) for switch in switches))


def waves(exprs: Iterable[sp.Expr]) -> set[sp.Expr]:
    """The sines and cosines in some formulas."""
    return {wave for expr in exprs for wave in expr.atoms(sp.sin, sp.cos)}


def event_stops(options: Options) -> Array:
    """Stops between which the part of an event's formula that depends on time alone does one thing."""
    t0, t1, exprs = options.t0, options.t1, [event.expr for event in formulas_among(options.events)]
    if not exprs:
        return np.empty(0)
    crests = between_zeros([*exprs, *waves(exprs)], {}, t0, t1)
    return merged(landmarks(frozenset(exprs), TIME, (), t0, t1), crests)


def history_stops(history: History, start: float, end: float) -> Array:
    """Rising times between ``start`` and ``end``, between which a formula or an earlier run hides nothing."""
    if start < end and isinstance(history.function, FormulaHistory):
        return landmarks(frozenset(history.function.formulas), TIME, (), start, end)
    if start < end and history.solution is not None:
        steps = history.mesh(start)
        return steps[(steps > start) & (steps < end)][::HISTORY_CELL]
    return np.empty(0)


def search_history(history: History, start: float) -> bool:
    """Look for the breaks of a history that is not all formulas; tell whether any are new."""
    known = isinstance(history.function, FormulaHistory) and history.function.all_formulas
    found = {} if known else history.search(start)
    for t in [t for t, order in found.items() if order == 0 and history.solution is None]:
        del history.breaks[t]
        history.breaks[_exact_jump(history, t)] = 0
    return bool(found)


def _exact_jump(history: History, t: float) -> float:
    """A jump near ``t``, to the last digit: a step that starts on its wrong side misjudges its error."""
    reach = _FOUND_WITHIN * max(abs(t), history.t0 - t)
    a, b = t - reach, min(t + reach, history.t0)
    before, after = history(a), history(b)
    while a < (middle := (a + b) / 2) < b:
        value = history(middle)
        a, b = (middle, b) if abs(value - before).max() < abs(value - after).max() else (a, middle)
    return b
