"""Events that are written as formulas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from fde.equations.gauges import every_gauge
from fde.errors import ModelError
from fde.formulas import TIME, switches, vectorized
from fde.formulas.lags import read_by
from fde.numerics.arrays import Array
from fde.numerics.mesh import middles
from fde.solvers.options import Event

# The shares of a step at which a formula is first sampled. Those beside the ends show a turn there.
_SAMPLES = np.union1d(np.linspace(0, 1, 25), [1e-6, 1 - 1e-6])
_PARTS = np.linspace(0, 1, 9)[1:-1, None]  # at which a doubtful cell is cut
_ROUNDS, _MOST_SAMPLES = 16, 100_000  # so many rounds of cuts reach rounding
_ROUNDING = 1e-12  # of the largest value in a step: a turn that is shallower is noise


class FormulaEvent:
    """A function of (t, y, past) that changes sign with a formula. A condition fires as it becomes true."""

    def __init__(self, expr: sp.Expr, names: Sequence[str], direction: int = 0) -> None:
        condition = _condition_in(expr)
        self.direction = direction if condition is None else 1
        self.expr = expr = expr if condition is None else _margin(condition)
        present = [TIME, *map(sp.Symbol, names)]
        pasts = [past for past in expr.atoms(AppliedUndef) if read_by(past, names)[0] in names]
        self._lookups = [
            (names.index(name), order, vectorized(past.args[0], present, "events"))
            for past in pasts
            for name, order in [read_by(past, names)]
        ]
        arguments = [*present, *pasts]
        # A pulse needs a gauge or a switch to be near zero, and shows there when it does not in the formula.
        hints = [g for g in (*every_gauge(expr), *switches(expr)) if g.has(*arguments[1:])]
        self._watched = [vectorized(g, arguments, "events") for g in (expr, *hints)]
        self._phases = [vectorized(wave.args[0], arguments) for wave in expr.atoms(sp.sin, sp.cos)]

    def __call__(self, t: float, y: Array, past: Any) -> Any:
        earlier = (
            (past.derivative if order else past)(float(when(t, *y)))[i] for i, order, when in self._lookups
        )
        return self._watched[0](t, *y, *earlier)

    def partings(self, start: float, end: float, read: Callable[[Array, bool], Array]) -> Array:
        """Times in a step that part its crossings. ``read`` gives the state, or its derivative, at times."""
        t = start + (end - start) * _SAMPLES
        for _ in range(_ROUNDS):
            y = read(t, False)
            earlier = [read(np.minimum(when(t, *y), t), bool(order))[i] for i, order, when in self._lookups]
            values = np.array([g(t, *y, *earlier) for g in self._watched])
            doubtful = _may_hide_zeros(values)
            for phase in self._phases:
                doubtful |= np.abs(np.diff(phase(t, *y, *earlier))) > 1
            positive = values[0] > 0
            changes = middles(t)[positive[1:] != positive[:-1]]
            parted = t[t.searchsorted(middles(changes))]
            if not doubtful.any() or t.size > _MOST_SAMPLES:
                break
            t = np.union1d(t, t[:-1][doubtful] + np.diff(t)[doubtful] * _PARTS)
        return parted


def formulas_among(events: Sequence[Event] | None) -> list[FormulaEvent]:
    """The events that were written as formulas."""
    return [event.call for event in events or () if isinstance(event.call, FormulaEvent)]


def _may_hide_zeros(values: Array) -> Any:
    """The cells in which the first row may have two zeros unseen, or another row may come near zero."""
    with np.errstate(invalid="ignore"):
        sizes, rises = np.abs(values), np.diff(values)
        depth = np.abs(rises[:, 1:]) + np.abs(rises[:, :-1])
        turns = (rises[:, 1:] * rises[:, :-1] <= 0) & (values[:, 1:-1] * (rises[:, 1:] - rises[:, :-1]) > 0)
        turns &= (sizes[:, 1:-1] < 4 * depth) & (depth > _ROUNDING * sizes.max(axis=1, keepdims=True))
        crossings = (values[1:, 1:] * values[1:, :-1] <= 0) & (np.abs(rises[1:]) > 1)
    cells = np.asarray(crossings.any(axis=0))
    cells[1:] |= turns.any(axis=0)
    cells[:-1] |= turns.any(axis=0)
    return cells


def _condition_in(expr: sp.Expr) -> Any:
    """The condition, if the formula is one where that holds and else zero."""
    if isinstance(expr, sp.Piecewise) and len(expr.args) == 2 and expr.args[1].cond == sp.true:
        (first, condition), (second, _) = expr.args
        return {(1, 0): condition, (0, 1): sp.Not(condition)}.get((first, second))
    return expr.args[0] >= 0 if isinstance(expr, sp.Heaviside) else None


def _margin(condition: Any) -> sp.Expr:
    """A continuous formula that is positive where a condition holds."""
    if isinstance(condition, sp.Eq | sp.Ne):
        raise ModelError(f"events: write {condition.lhs - condition.rhs} to find where that is zero")
    if isinstance(condition, Relational):
        return condition.gts - condition.lts
    if isinstance(condition, sp.And | sp.Or):
        return (sp.Min if isinstance(condition, sp.And) else sp.Max)(*map(_margin, condition.args))
    return -_margin(condition.args[0]) if isinstance(condition, sp.Not) else _margin(condition.to_nnf())
