"""Python callables as formulas."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from fde.errors import ModelError
from fde.formulas.external import External


def from_callable(function: Callable[..., Any], what: str, default: sp.Symbol) -> sp.Expr:
    """The expression for a callable whose argument names say what it wants.

    One without argument names of its own, such as ``numpy.exp``, is a function of ``default``.
    """
    try:
        arguments = inspect.signature(function).parameters.values()
        names = [p.name for p in arguments if p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    except (TypeError, ValueError):
        names = []
    if not inspect.isfunction(function) and len(names) <= 1:
        names = [default.name]
    if not names:
        raise ModelError(f"{what}: a callable's arguments say what it wants, as in lambda a, P: ...")
    return External.of(_Pointwise(function), what, *map(sp.Symbol, names))


class _Pointwise:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: ArrayLike) -> NDArray[np.float64]:
        return np.vectorize(self.function, otypes=[float])(*args)
