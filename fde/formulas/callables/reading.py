"""Python callables as formulas."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import ModelError
from fde.formulas.callables.opaque import AGES, Opaque
from fde.formulas.callables.tracing import trace
from fde.formulas.external import External
from fde.formulas.numeric import vectorized
from fde.formulas.parser import normalize
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged, middles
from fde.recording import collected_warnings

_KNOTS_TRIED = 50  # of a series, whose times may lie far from all the other trial values
_AGREEMENT = 1e-9  # sympy may reorder the arithmetic, which cancellation can make this visible


def from_callable(function: Callable[..., Any], what: str, default: sp.Symbol) -> sp.Expr:
    """The expression for a callable whose argument names say what it wants.

    One without argument names of its own, such as ``numpy.exp``, is a function of ``default``. The
    result is a true formula if one can be traced that gives the same numbers, and else an `External`.
    """
    names = _argument_names(function, what, default.name)
    symbols = [sp.Symbol(name) for name in names]
    try:
        with np.errstate(all="ignore"), collected_warnings():
            expr = trace(function, symbols)
            expr = expr if expr.has(AppliedUndef) else normalize(expr)
            if not expr.has(sp.nan, sp.zoo) and _agrees(expr, function, symbols):
                return normalize(expr)
    except Exception:  # code may refuse symbols in any way; a real fault comes up again with numbers
        pass
    return External.of(Opaque(function, names, what), what, *symbols)


def _argument_names(function: Callable[..., Any], what: str, default: str) -> list[str]:
    function = function.pyfunc if isinstance(function, np.vectorize) else function
    try:
        arguments = inspect.signature(function).parameters.values()
        names = [p.name for p in arguments if p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    except (TypeError, ValueError):
        names = []
    meaningful = any(name in (*AGES, "t", "P") or name.startswith("P_") for name in names)
    if not inspect.isfunction(function) and len(names) <= 1 and not meaningful:
        return [default]
    if not names:
        raise ModelError(f"{what}: a callable's arguments say what it wants, as in lambda a, P: ...")
    return names


class _Probe(float):
    """A test value that can also be looked up in the past, as in ``P(t - 1)``."""

    def __call__(self, time: float) -> float:
        return self * (2 + math.sin(time))


def _trial_values(name: str, random: np.random.Generator) -> Array:
    """Values on the scales of textbooks and of human lives, and of calendars or populations."""
    common = [random.uniform(0, 5, 40), random.uniform(0, 110, 80), 10 ** random.uniform(-3, 2.3, 20)]
    if name in AGES:
        return np.concatenate([*common, random.uniform(0, 50, 40)])
    if name == "t":
        return np.concatenate([*common, random.uniform(-100, 0, 20), random.uniform(1900, 2200, 20)])
    return np.concatenate([*common, 10 ** random.uniform(2, 9, 40)])


def _agrees(expr: sp.Expr, function: Callable[..., Any], symbols: Sequence[sp.Symbol]) -> bool:
    """Whether the formula and the function give the same numbers, wherever the function gives one."""
    random = np.random.default_rng(0)
    landmarks = [abs(float(x)) for when in expr.atoms(sp.Rel) for x in when.atoms(sp.Number) if x.is_finite]
    knots = [node.function.times for node in expr.atoms(External)]
    between = middles(merged(landmarks, *(x[:: 1 + x.size // _KNOTS_TRIED] for x in knots)))
    beside = np.append(np.outer(sorted(landmarks), [0.999, 1.001]), between)
    columns = [
        random.permutation(np.append(_trial_values(symbol.name, random), beside)) for symbol in symbols
    ]
    lagged = expr.replace(
        lambda f: isinstance(f, AppliedUndef), lambda f: sp.Symbol(f.name) * (2 + sp.sin(f.args[0]))
    )
    found = vectorized(lagged, symbols)(*columns)
    expected = np.full(found.shape, np.nan)
    kind = _Probe if expr.has(AppliedUndef) else float
    for i, point in enumerate(zip(*columns, strict=True)):
        try:
            expected[i] = function(*map(kind, point))
        except (ArithmeticError, ValueError, TypeError):
            continue
    known = np.isfinite(expected)
    if not known.any():
        return False
    floor = 1e-12 * min(np.median(np.abs(expected[known])), 1.0) + 1e-100
    return np.allclose(found[known], expected[known], rtol=_AGREEMENT, atol=floor)
