"""From what users pass to sympy expressions, and the values of their parameters."""

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas.callables.reading import from_callable
from fde.formulas.data import Series
from fde.formulas.external import External
from fde.formulas.parser import normalize, parse
from fde.formulas.symbols import AGE, TIME
from fde.formulas.table import Table

Rate: TypeAlias = float | str | sp.Expr | Table | Series | Callable[..., ArrayLike]
"""A function as users give it: a number, formula, sympy expression, table, series or Python function."""


def formula(value: Any, what: str, *, states: Collection[str] = (), default: sp.Symbol = AGE) -> sp.Expr:
    """Turn a number, string, sympy expression, table or callable into an expression.

    ``what`` names the argument in errors. ``states`` are names that hide built-in ones.
    ``default`` is the argument of a callable that does not name its own.
    """
    if isinstance(value, str):
        return parse(value, what, states)
    if isinstance(value, sp.Lambda):
        value = value.expr
    if isinstance(value, sp.Expr):
        if value.has(sp.nan, sp.zoo):
            raise ModelError(f"{what} is NaN or undefined")
        return normalize(_plain(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        if math.isnan(value):
            raise ModelError(f"{what} is NaN; give a number or a formula")
        return (
            sp.Integer(math.trunc(value))
            if isinstance(value, Integral) or value == 0
            else sp.Float(float(value))
        )
    if isinstance(value, Table):
        by_age, by_time = value.varies
        if not (by_age or by_time):
            return formula(value.values[0, 0], what)
        return External.of(value, value.name, AGE if by_age else sp.S.Zero, TIME if by_time else sp.S.Zero)
    if isinstance(value, Series):
        return External.of(value, value.name, TIME)
    if callable(value):
        return from_callable(value, what, default)
    raise ModelError(
        f"{what} must be a number, a formula, a sympy expression or a function, not {type(value).__name__}"
    )


def _plain(expr: sp.Expr) -> sp.Expr:
    """Drop assumptions, so that a user's ``Symbol("a", positive=True)`` is the age."""
    expr = expr.xreplace(
        {s: sp.Symbol(s.name) for s in expr.atoms(sp.Symbol) if not s.is_Dummy and len(s.assumptions0) > 1}
    )
    return expr.replace(
        lambda f: isinstance(f, AppliedUndef) and f.func != sp.Function(f.name),
        lambda f: sp.Function(f.name)(*f.args),
    )


def names_in(*exprs: sp.Basic) -> set[str]:
    """The free symbols and undefined functions of some expressions, by name."""
    return {x.name for expr in exprs for x in expr.free_symbols | expr.atoms(AppliedUndef)}


def renamed(expr: sp.Expr, names: Mapping[str, str]) -> sp.Expr:
    """``expr`` with some symbols and functions under new names."""
    if expr.is_Number:
        return expr
    expr = expr.xreplace({s: sp.Symbol(names[s.name]) for s in expr.free_symbols if s.name in names})
    calls = [f for f in expr.atoms(AppliedUndef) if f.name in names]
    return expr.xreplace({f: sp.Function(names[f.name])(*f.args) for f in calls})


def bind(expr: sp.Expr, params: Mapping[str, float]) -> sp.Expr:
    """Put the parameters' values into ``expr``. Names without a value stay."""
    known = {s: params[s.name] for s in expr.free_symbols if s.name in params}
    if not known:
        return expr
    values = {
        s: sp.Integer(int(v)) if abs(v) < 1000 and v == int(v) else sp.Float(v) for s, v in known.items()
    }
    bound = expr.subs(values) if expr.has(sp.Integral) else expr.xreplace(values)
    return normalize(bound)
