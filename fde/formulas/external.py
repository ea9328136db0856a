"""Tables and Python callables as nodes of a sympy expression."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any
from uuid import uuid4

import sympy as sp

from fde.formulas.data import Series
from fde.formulas.table import Table


class Handle(sp.AtomicExpr):
    """A Python object as a leaf of an expression."""

    is_commutative = True
    is_number = False
    target: Any
    label: str
    key: str

    def __new__(cls, target: Any, label: str, key: str | None = None) -> "Handle":
        self = super().__new__(cls)
        self.target, self.label, self.key = target, label, key or uuid4().hex
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.target, self.label, self.key

    def _hashable_content(self) -> tuple[str, str]:
        return self.label, self.key

    def _sympystr(self, printer: Any) -> str:
        return self.label


class External(sp.Function):
    """``External(handle, *arguments)``: a function known only by its values.

    ``function`` takes arrays that broadcast. If it has ``breaks``, those are, for each argument,
    the values at which it is not smooth. If it has ``between``, only that search of a range finds them all.
    """

    is_number = False
    is_commutative = True

    @classmethod
    def of(cls, function: Callable[..., Any], label: str, *arguments: sp.Expr) -> "External":
        return cls(Handle(function, label), *arguments)

    @property
    def function(self) -> Any:
        return self.args[0].target

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return self.args[1:]

    @property
    def is_searched(self) -> bool:
        return hasattr(self.function, "between")

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if all(argument.is_number for argument in self.arguments):
            return sp.Float(float(self.function(*map(float, self.arguments))))
        return None

    def _eval_is_extended_real(self) -> bool:
        return True

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        """Differentiate between the breaks: exactly for a table or a series, by differences otherwise."""
        i, function = argindex - 2, self.function
        if isinstance(function, Table):
            if i == 1 or not function.slopes.any():
                return sp.S.Zero
            slope = Table(function.ages, function.values * function.slopes, function.periods, function.slopes)
            return External.of(slope, f"d_{self.args[0].label}", *self.arguments)
        if isinstance(function, Series):
            return External.of(function.differentiated(), f"d_{self.args[0].label}", *self.arguments)
        x = self.arguments[i]
        step = sp.Float(2.0**-13) * sp.sqrt(x**2 + sp.Float(0.01))

        def at(k: int) -> sp.Expr:
            return self.func(self.args[0], *self.arguments[:i], x + k * step, *self.arguments[i + 1 :])

        # One-sided, so that a rate is never asked for below zero age or zero population.
        return (-25 * at(0) + 48 * at(1) - 36 * at(2) + 16 * at(3) - 3 * at(4)) / (12 * step)

    def _shown(self) -> list[sp.Expr]:
        return [x for x in self.arguments if not (isinstance(self.function, Table) and x.is_number)]

    def _sympystr(self, printer: Any) -> str:
        return f"{self.args[0].label}({', '.join(map(printer._print, self._shown()))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        label = "".join(c if c.isalnum() else " " for c in self.args[0].label)
        text = rf"\text{{{label}}}\left({', '.join(map(printer._print, self._shown()))}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


def expand_tables(expr: sp.Expr) -> sp.Expr:
    """Write every table in ``expr`` as a ``Piecewise``."""
    tables = [node for node in expr.atoms(External) if isinstance(node.function, Table)]
    return expr.xreplace({node: node.function.symbolic(*node.arguments) for node in tables})


@lru_cache(maxsize=4096)
def is_opaque(*exprs: sp.Expr) -> bool:
    """Whether any holds a Python function, which may hide breaks."""
    return any(
        not isinstance(node.function, Table | Series) for expr in exprs for node in expr.atoms(External)
    )
