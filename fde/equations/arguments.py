"""The forms in which `System` and `Renewal` take a history, a method, events, and values by name."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.equations.events import FormulaEvent
from fde.errors import ModelError
from fde.formulas import (
    TIME,
    External,
    Rate,
    Series,
    as_piecewise,
    bind,
    breaks,
    formula,
    names_in,
    vectorized,
)
from fde.inputs import Span, numbers, require_known, span
from fde.solvers.solution import Solution

ByName = ArrayLike | Mapping[Any, float]
"""A number for all the states, one for each in order, or a dict of them by name."""
HistoryLike = Rate | ArrayLike | Sequence[Rate] | Mapping[Any, Rate] | Solution
"""A history: for all the states, for each in order or by name, or an earlier solution."""
Event: TypeAlias = str | sp.Expr | Callable[..., float]

ATOL = 1e-9  # the default, also of the states that a dict leaves out
_AT_THE_START = 1e-9  # a lookup this share of the times' size before the start is one at it, but for rounding


def method_named(method: object, known: Sequence[str]) -> str:
    """The known spelling of a method that is given in any case, or as one of scipy's classes."""
    given = str(getattr(method, "__name__", method))
    name = {other.lower(): other for other in known}.get(given.lower(), given)
    require_known([name], known, "there is no method")
    return name


def by_name(value: Any, names: Sequence[str], what: str, defaults: Any = None) -> Any:
    """A dict as a list in the order of ``names``. Anything else is returned as it is."""
    if not isinstance(value, Mapping):
        return value
    given = {str(name): item for name, item in value.items()}
    require_known(given, names, f"{what}: there is no state")
    if defaults is None and (missing := [name for name in names if name not in given]):
        raise ModelError(f"{what} has no value for {', '.join(missing)}; give one for every state")
    return [given[name] if name in given else defaults[i] for i, name in enumerate(names)]


def impulses_of(impulses: Any, names: Sequence[str]) -> Any:
    """The impulses, with each change by name as a list."""
    if not isinstance(impulses, Mapping):
        return impulses
    return {t: by_name(change, names, f"impulses[{t}]", [0.0] * len(names)) for t, change in impulses.items()}


def events_of(events: Any, names: Sequence[str], params: Mapping[str, float]) -> Any:
    """The events, with each formula among them as a function of (t, y, past)."""
    if isinstance(events, list | tuple):
        return [events_of(event, names, params) for event in events]
    if not isinstance(events, str | sp.Expr):
        return events
    return FormulaEvent(bind(formula(events, "events", states=names), params), names)


def absent_history(t_span: Span, y0: Any, looks_back: bool) -> Any:
    """The history of a run that was given none: ``y0``, and an error at any earlier time."""
    missing = "history is missing: give the state before the start, as in history=1.0"
    if y0 is None:
        raise ModelError(missing)
    if not looks_back:
        return y0
    first, (t0, t1) = numbers(y0, "y0"), span(t_span)

    def history(t: Any) -> Any:
        if np.min(t) < t0 - _AT_THE_START * max(abs(t0), abs(t1)):
            raise ModelError(f"{missing}; the equations look back to t = {np.min(t):g}")
        return first

    return history


def history_of(
    history: Any, names: Sequence[str], params: Mapping[str, float]
) -> tuple[Any, list[float], set[str]]:
    """The history as the solvers take it, the times at which its formulas break, and the names in them."""
    parts = by_name(history, names, "history")
    if isinstance(parts, str | sp.Expr | Series):
        parts = [parts] * len(names)
    if not isinstance(parts, list | tuple) or not any(isinstance(part, str | sp.Expr) for part in parts):
        return parts, [], set()
    exprs = [formula(part, "history") if isinstance(part, str | sp.Expr) else part for part in parts]
    past = FormulaHistory([bind(x, params) if isinstance(x, sp.Expr) else x for x in exprs])
    rough = [t for expr in past.formulas for t in _in_time(expr)[1]]
    used = names_in(*(x for x in exprs if isinstance(x, sp.Expr)))
    return past if any(map(callable, past.functions)) else past.functions, rough, used


class FormulaHistory:
    """A history whose ``parts``, one for each state, are formulas in time, functions or numbers."""

    def __init__(self, parts: list[Any]) -> None:
        self.parts, self.formulas = parts, [part for part in parts if isinstance(part, sp.Expr)]
        self.functions = [_in_time(part)[0] if isinstance(part, sp.Expr) else part for part in parts]
        self.all_formulas = all(isinstance(part, sp.Expr) or not callable(part) for part in parts)

    def __call__(self, t: Any) -> Any:
        values = [part(t) if callable(part) else part for part in self.functions]
        if len(values) == 1:
            return values[0]
        return values if isinstance(t, float) else np.array(np.broadcast_arrays(*values))

    @cached_property
    def slopes(self) -> "FormulaHistory | None":
        """The exact derivative, if all parts are formulas that have one."""
        if not self.all_formulas or any(
            x.has(sp.floor, sp.ceiling, sp.Mod, sp.gamma, sp.loggamma, sp.Integral) for x in self.formulas
        ):
            return None
        return FormulaHistory(
            [as_piecewise(x).diff(TIME) if isinstance(x, sp.Expr) else 0.0 for x in self.parts]
        )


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
