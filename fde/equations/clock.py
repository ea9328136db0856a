"""Runs that start so late that the rounding of their times would show. They count time from their start."""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.arguments import FormulaHistory
from fde.equations.events import FormulaEvent, formulas_among
from fde.formulas import TIME, External, Series, bind
from fde.formulas.lags import in_lags
from fde.numerics.mesh import resolution
from fde.numerics.piecewise import Piecewise
from fde.solvers.history import History
from fde.solvers.options import Event, Options

START = sp.Symbol("the start")  # a parameter, with a name that no user's can have
_LATE = 100  # lengths of the run: counting from the start must gain two digits to be worth a compilation


def starts_late(options: Options, delays: list[float]) -> bool:
    """Whether the run should count from its start. Python functions among the events need the true time."""
    length = options.t1 - options.t0
    scale = min([length, *(delay for delay in delays if delay > 0)])
    if abs(options.t0) < _LATE * length or resolution(options.t0) < options.rtol * scale:
        return False
    return len(formulas_among(options.events)) == len(options.events or ())


def shifted_equations(equations: Mapping[str, sp.Expr], start: float) -> dict[str, sp.Expr]:
    """The equations in the time since `START`."""
    return {name: _shifted(right, start) for name, right in equations.items()}


def shifted_options(options: Options, names: tuple[str, ...]) -> Options:
    """The options in the time since their start."""
    t0, past, length = options.t0, options.history, options.t1 - options.t0

    def bound(expr: sp.Expr) -> sp.Expr:
        return bind(_shifted(expr, t0), {START.name: t0})

    def later(part: Any) -> Any:
        if isinstance(part, sp.Expr):
            return bound(part)
        return (lambda t: part(t + t0)) if callable(part) else part

    given = past.function if past.constant is None else past.constant
    given = FormulaHistory([*map(later, given.parts)]) if isinstance(given, FormulaHistory) else later(given)
    history = History(given, 0.0, past.size, names, length)
    history.breaks.update({t - t0: order for t, order in past.breaks.items()})
    events = [Event(FormulaEvent(bound(x.expr), names, x.direction)) for x in formulas_among(options.events)]
    return dataclasses.replace(
        options,
        t0=0.0,
        t1=length,
        history=history,
        jumps=options.jumps - t0,
        t_eval=None if options.t_eval is None else options.t_eval - t0,
        events=None if options.events is None else events,
        impulses={t - t0: partial(_impulse, options, t) for t in options.impulses},
    )


def _impulse(options: Options, t: float, _: float, y: np.ndarray) -> np.ndarray:
    return options.after_impulse(t, y)


@lru_cache(maxsize=256)
def _shifted(expr: sp.Basic, start: float) -> Any:
    if expr == TIME:
        return TIME + START
    if isinstance(expr, sp.Integral):
        expr = in_lags(expr).integral
    if not expr.args:
        return expr
    args = [_shifted(part, start) for part in expr.args]
    if isinstance(expr, AppliedUndef):
        return expr.func(sp.expand_mul(args[0] - START))
    if isinstance(expr, External) and isinstance(data := expr.function, Series) and expr.has(TIME):
        pieces = Piecewise(data.pieces.edges - start, data.pieces.powers)
        moved = Series(data.times - start, data.values, data.kind, data.name, pieces)
        return External.of(moved, data.name, sp.expand_mul(args[1] - START))
    return expr.func(*args)
