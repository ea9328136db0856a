"""The one table of the functions that formulas may hold.

The parser, the tracer of Python functions, NumPy evaluation and the code generator all read it, so a
function that is added here works everywhere. Branches (``Piecewise``, ``Min``, ``Heaviside`` and the like)
need more than a name in machine code, and the code generator writes those out itself.
"""

from collections.abc import Callable
from enum import Enum
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

Shape = Enum("Shape", "MONOTONE EVEN SINE COSINE TANGENT GAMMA")
"""How the graph runs, from which `bounds` follow. An even one rises away from zero."""

Pace = Enum("Pace", "EXPONENTIAL STEP POWER")
"""How a function can make a narrow feature of a smooth argument, for `features`."""


class Builtin(NamedTuple):
    """One function.

    Attributes
    ----------
    names
        Its spellings in a formula. The tracer knows a NumPy, scipy or ``math`` function by any of them, or
        by one of the ``python`` names.
    symbolic
        Its sympy class, or a function that writes it with other builtins.
    numeric
        The NumPy function, or the name of the one in ``scipy.special``.
    native
        The name of the C function or LLVM intrinsic.
    definition
        For a sympy class that has no code of its own, the same in other builtins.
    """

    names: str
    symbolic: Any
    numeric: Callable[..., Any] | str | None = None
    native: str | None = None
    definition: Callable[..., sp.Expr] | None = None
    python: str = ""
    shape: Shape | None = None
    domain: tuple[float, float] = (-np.inf, np.inf)
    pace: Pace | None = None


BUILTINS = (
    Builtin("exp", sp.exp, np.exp, "llvm.exp.f64", shape=Shape.MONOTONE, pace=Pace.EXPONENTIAL),
    Builtin("log ln", sp.log, np.log, "llvm.log.f64", shape=Shape.MONOTONE, domain=(0, np.inf)),
    Builtin("sin", sp.sin, np.sin, "llvm.sin.f64", shape=Shape.SINE),
    Builtin("cos", sp.cos, np.cos, "llvm.cos.f64", shape=Shape.COSINE),
    Builtin("tan", sp.tan, np.tan, "tan", shape=Shape.TANGENT),
    Builtin("asin arcsin", sp.asin, np.arcsin, "asin", shape=Shape.MONOTONE, domain=(-1, 1)),
    Builtin("acos arccos", sp.acos, np.arccos, "acos", shape=Shape.MONOTONE, domain=(-1, 1)),
    Builtin("atan arctan", sp.atan, np.arctan, "atan", shape=Shape.MONOTONE, pace=Pace.STEP),
    Builtin("atan2 arctan2", sp.atan2, np.arctan2, "atan2"),
    Builtin("sinh", sp.sinh, np.sinh, "sinh", shape=Shape.MONOTONE, pace=Pace.EXPONENTIAL),
    Builtin("cosh", sp.cosh, np.cosh, "cosh", shape=Shape.EVEN, pace=Pace.EXPONENTIAL),
    Builtin("tanh", sp.tanh, np.tanh, "tanh", shape=Shape.MONOTONE, pace=Pace.STEP),
    Builtin("asinh arcsinh", sp.asinh, np.arcsinh, "asinh", shape=Shape.MONOTONE, pace=Pace.STEP),
    Builtin("acosh arccosh", sp.acosh, np.arccosh, "acosh", shape=Shape.MONOTONE, domain=(1, np.inf)),
    Builtin("atanh arctanh", sp.atanh, np.arctanh, "atanh", shape=Shape.MONOTONE, domain=(-1, 1)),
    Builtin("erf", sp.erf, "erf", "erf", shape=Shape.MONOTONE, pace=Pace.STEP),
    Builtin("erfc", sp.erfc, "erfc", "erfc", shape=Shape.MONOTONE, pace=Pace.STEP),
    Builtin("Gamma", sp.gamma, "gamma", "tgamma", python="gamma", shape=Shape.GAMMA, pace=Pace.EXPONENTIAL),
    Builtin("loggamma", sp.loggamma, "gammaln", "lgamma", python="lgamma gammaln", shape=Shape.GAMMA),
    Builtin("Abs abs", sp.Abs, np.abs, "llvm.fabs.f64", python="absolute fabs", shape=Shape.EVEN),
    Builtin("floor", sp.floor, np.floor, "llvm.floor.f64", shape=Shape.MONOTONE),
    Builtin("ceiling ceil", sp.ceiling, np.ceil, "llvm.ceil.f64", shape=Shape.MONOTONE),
    # Branches
    Builtin("sign", sp.sign, np.sign, shape=Shape.MONOTONE),
    Builtin("Heaviside", sp.Heaviside, lambda x, *_: np.heaviside(x, 1.0), shape=Shape.MONOTONE),
    Builtin("Mod", sp.Mod, np.mod, python="remainder"),
    Builtin("Min min", sp.Min, lambda *args: reduce(np.minimum, args), python="minimum fmin"),
    Builtin("Max max", sp.Max, lambda *args: reduce(np.maximum, args), python="maximum fmax"),
    # Classes of sympy's that are computed through others
    Builtin("cot", sp.cot, definition=lambda x: sp.cos(x) / sp.sin(x), pace=Pace.POWER),
    Builtin("sec", sp.sec, definition=lambda x: 1 / sp.cos(x), pace=Pace.POWER),
    Builtin("csc", sp.csc, definition=lambda x: 1 / sp.sin(x), pace=Pace.POWER),
    Builtin("coth", sp.coth, definition=lambda x: 1 / sp.tanh(x), pace=Pace.POWER),
    Builtin("sech", sp.sech, definition=lambda x: 1 / sp.cosh(x), pace=Pace.POWER),
    Builtin("csch", sp.csch, definition=lambda x: 1 / sp.sinh(x), pace=Pace.POWER),
    # Shorthands
    Builtin("sqrt", sp.sqrt),
    Builtin("log10", lambda x: sp.log(x, 10)),
    Builtin("log2", lambda x: sp.log(x, 2)),
    Builtin("hypot", lambda x, y: sp.sqrt(x**2 + y**2)),
    Builtin("expit", lambda x: 1 / (1 + sp.exp(-x))),
    Builtin("factorial", lambda n: sp.gamma(n + 1)),
    Builtin("Rational", lambda p, q=1: p / q),
    # Written out, these lose the digits that are their purpose. Only the tracer, which checks, may use them.
    Builtin("", lambda x: sp.exp(x) - 1, python="expm1"),
    Builtin("", lambda x: sp.log(1 + x), python="log1p"),
)

BY_NAME = {name: builtin for builtin in BUILTINS for name in builtin.names.split()}
BY_PYTHON_NAME = BY_NAME | {name: builtin for builtin in BUILTINS for name in builtin.python.split()}
BY_CLASS = {builtin.symbolic: builtin for builtin in BUILTINS}
