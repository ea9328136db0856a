"""The one table of the functions that formulas may hold.

The parser, the tracer of Python functions, NumPy evaluation and the code generator all read it, so a
function that is added here works everywhere. Branches (``Piecewise``, ``Min``, ``Heaviside`` and the like)
need more than a name in machine code, and the code generator writes those out itself.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp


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


BUILTINS = (
    Builtin("exp", sp.exp, np.exp, "llvm.exp.f64"),
    Builtin("log ln", sp.log, np.log, "llvm.log.f64"),
    Builtin("sin", sp.sin, np.sin, "llvm.sin.f64"),
    Builtin("cos", sp.cos, np.cos, "llvm.cos.f64"),
    Builtin("tan", sp.tan, np.tan, "tan"),
    Builtin("asin arcsin", sp.asin, np.arcsin, "asin"),
    Builtin("acos arccos", sp.acos, np.arccos, "acos"),
    Builtin("atan arctan", sp.atan, np.arctan, "atan"),
    Builtin("atan2 arctan2", sp.atan2, np.arctan2, "atan2"),
    Builtin("sinh", sp.sinh, np.sinh, "sinh"),
    Builtin("cosh", sp.cosh, np.cosh, "cosh"),
    Builtin("tanh", sp.tanh, np.tanh, "tanh"),
    Builtin("asinh arcsinh", sp.asinh, np.arcsinh, "asinh"),
    Builtin("acosh arccosh", sp.acosh, np.arccosh, "acosh"),
    Builtin("atanh arctanh", sp.atanh, np.arctanh, "atanh"),
    Builtin("erf", sp.erf, "erf", "erf"),
    Builtin("erfc", sp.erfc, "erfc", "erfc"),
    Builtin("Gamma", sp.gamma, "gamma", "tgamma", python="gamma"),
    Builtin("loggamma", sp.loggamma, "gammaln", "lgamma", python="lgamma gammaln"),
    Builtin("Abs abs", sp.Abs, np.abs, "llvm.fabs.f64", python="absolute fabs"),
    Builtin("floor", sp.floor, np.floor, "llvm.floor.f64"),
    Builtin("ceiling ceil", sp.ceiling, np.ceil, "llvm.ceil.f64"),
    # Branches
    Builtin("sign", sp.sign, np.sign),
    Builtin("Heaviside", sp.Heaviside, lambda x, *_: np.heaviside(x, 1.0)),
    Builtin("Mod", sp.Mod, np.mod, python="remainder"),
    Builtin("Min min", sp.Min, lambda *args: reduce(np.minimum, args), python="minimum fmin"),
    Builtin("Max max", sp.Max, lambda *args: reduce(np.maximum, args), python="maximum fmax"),
    # Classes of sympy's that are computed through others
    Builtin("cot", sp.cot, definition=lambda x: sp.cos(x) / sp.sin(x)),
    Builtin("sec", sp.sec, definition=lambda x: 1 / sp.cos(x)),
    Builtin("csc", sp.csc, definition=lambda x: 1 / sp.sin(x)),
    Builtin("coth", sp.coth, definition=lambda x: 1 / sp.tanh(x)),
    Builtin("sech", sp.sech, definition=lambda x: 1 / sp.cosh(x)),
    Builtin("csch", sp.csch, definition=lambda x: 1 / sp.sinh(x)),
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
