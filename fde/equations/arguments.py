"""The forms in which a `System` takes its history, its inputs and values by name."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError, suggestion
from fde.formulas import TIME, External, as_piecewise, bind, breaks, formula, names_in, vectorized
from fde.inputs import numbers


def by_name(value: Any, names: Sequence[str], what: str, defaults: Any = None) -> Any:
    """A dict as a list in the order of ``names``. Anything else is returned as it is."""
    if not isinstance(value, Mapping):
        return value
    given = {str(name): item for name, item in value.items()}
    for name in given.keys() - set(names):
        raise ModelError(f"{what}: there is no state {name!r}.{suggestion(name, names)}")
    if defaults is None and (missing := [name for name in names if name not in given]):
        raise ModelError(f"{what} has no value for {', '.join(missing)}; give one for every state")
    return [given[name] if name in given else defaults[i] for i, name in enumerate(names)]


def impulses_of(impulses: Any, names: Sequence[str]) -> Any:
    if not isinstance(impulses, Mapping):
        return impulses
    return {t: by_name(change, names, f"impulses[{t}]", [0.0] * len(names)) for t, change in impulses.items()}


def events_of(events: Any, names: Sequence[str], params: Mapping[str, float]) -> Any:
    """The events, with each formula among them as a function of (t, y, past)."""
    if isinstance(events, list | tuple):
        return [events_of(event, names, params) for event in events]
    if not isinstance(events, str | sp.Expr):
        return events
    expr = bind(formula(events, "events", states=names), params)
    present = [TIME, *map(sp.Symbol, names)]
    pasts = [past for past in expr.atoms(AppliedUndef) if past.name in names]
    lookups = [(names.index(past.name), vectorized(past.args[0], present, "events")) for past in pasts]
    function = vectorized(expr, [*present, *pasts], "events")
    return lambda t, y, past: function(t, *y, *(past(float(when(t, *y)))[i] for i, when in lookups))


def absent_history(t_span: Any, y0: Any, looks_back: bool) -> Any:
    """The history of a run that was given none: ``y0``, and an error at any earlier time."""
    missing = "history is missing: give the state before the start, as in history=1.0"
    if y0 is None:
        raise ModelError(missing)
    if not looks_back:
        return y0
    start, span = numbers(y0, "y0"), numbers(t_span, "t_span")

    def history(t: Any) -> Any:
        if np.min(t) < span[0] - 1e-9 * abs(span).max():
            raise ModelError(f"{missing}; the equations look back to t = {np.min(t):g}")
        return start

    return history


def history_of(
    history: Any, names: Sequence[str], params: Mapping[str, float]
) -> tuple[Any, list[float], set[str]]:
    """The history as the solvers take it, the times at which its formulas break, and the names in them."""
    parts = by_name(history, names, "history")
    if isinstance(parts, str | sp.Expr):
        parts = [parts] * len(names)
    if not isinstance(parts, list | tuple) or not any(isinstance(part, str | sp.Expr) for part in parts):
        return parts, [], set()
    functions, rough, used = [], [], set()
    for part in parts:
        if isinstance(part, str | sp.Expr):
            expr = formula(part, "history")
            used |= names_in(expr)
            part, points = _in_time(bind(expr, params))
            rough += points
        functions.append(part)
    return functions[0] if len(functions) == len(names) == 1 else functions, rough, used


@lru_cache(maxsize=256)
def _in_time(expr: sp.Expr) -> tuple[float | Callable[..., Any], list[float]]:
    function = vectorized(expr, [TIME], "history")
    if not expr.has(TIME):
        return float(function(0.0)), []
    plain = function if expr.has(External, sp.Integral) else sp.lambdify(TIME, as_piecewise(expr), "math")

    def at(t: Any) -> Any:
        try:
            return float(plain(t)) if isinstance(t, float) else function(t)  # many times faster for one time
        except (ArithmeticError, NameError, TypeError, ValueError):
            return function(t)

    return at, breaks(expr, TIME, -math.inf, math.inf).tolist()
