"""The sizes that a model's own constants suggest for its variables.

Terms that are added should be alike in size, and the argument of a function near one. In logarithms those
wishes are linear in the sizes. They conflict, so the sum of the misfits is made least: then one tiny term
does not drag the rest along.
"""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.analysis.steady.integrals import evaluator
from fde.analysis.steady.problem import Values, round_unit
from fde.numerics.arrays import Array

Size = dict[int, float]  # a logarithm, as the coefficient of each unknown one by number

_CONSTANT = -1  # the number of the term without an unknown
_TAME = math.log(1e4)  # a model whose constants are all this near one needs no units
_PREFER_ONE = 1e-3  # the weight of the wish for no unit, which decides what the formulas leave open
_REWEIGHTINGS = 20  # of least squares, which then tends to the least sum of misfits


def natural_units(
    exprs: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], params: Values
) -> tuple[Array, float]:
    """A unit for each of ``symbols``, and the largest factor by which a term then misses its fellows."""
    wishes = _Wishes(symbols, params)
    for expr in exprs:
        wishes.size(expr)
    target = -np.array([row.get(_CONSTANT, 0.0) for row in wishes.rows])
    if np.all(np.abs(target) < _TAME):
        return np.ones(len(symbols)), 1.0
    matrix = np.array([[row.get(k, 0.0) for k in range(wishes.count)] for row in wishes.rows])
    matrix = np.vstack([matrix, _PREFER_ONE * np.eye(len(symbols), wishes.count)])
    target = np.append(target, np.zeros(len(symbols)))
    misfits = np.ones(len(target))
    for _ in range(_REWEIGHTINGS):
        weights = 1 / np.sqrt(misfits + 0.1)
        logarithms = np.linalg.lstsq(matrix * weights[:, None], target * weights, rcond=None)[0]
        misfits = np.abs(matrix @ logarithms - target)
    return round_unit(np.exp(logarithms[: len(symbols)].clip(-300, 300))), math.exp(min(misfits.max(), 100))


class _Wishes:
    """Collects ``rows``, the sizes that should be one. The unknowns are the variables, then each sum."""

    def __init__(self, symbols: Sequence[sp.Symbol], params: Values) -> None:
        self.symbols, self.params, self.count = list(symbols), params, len(symbols)
        self.rows: list[Size] = []

    def _value(self, expr: sp.Expr) -> float:
        """Of a formula without variables; NaN if it holds an integral's variable."""
        names = sorted(expr.free_symbols, key=str)
        if not all(name.name in self.params and not name.is_Dummy for name in names):
            return math.nan
        return float(evaluator(expr, names)(*(self.params[name.name] for name in names)))

    def size(self, expr: sp.Basic) -> Size | None:
        """None for a formula that is zero, or whose size is not known."""
        if expr in self.symbols:
            return {self.symbols.index(expr): 1.0}
        if not expr.has(*self.symbols):
            value = abs(self._value(expr)) if isinstance(expr, sp.Expr) else 0.0
            return {_CONSTANT: math.log(value)} if 0 < value < math.inf else None
        if expr.is_Mul:
            return self._product(*expr.as_independent(*self.symbols, as_Add=False))
        if isinstance(expr, sp.Integral):
            _, lower, upper = expr.limits[-1]
            if sp.Tuple(*expr.limits).has(*self.symbols):
                return self._product(sp.S.One, expr.function * (upper - lower))
            kernel, rest = expr.function.as_independent(*self.symbols, as_Add=False)
            return self._product(sp.Integral(kernel, *expr.limits), rest)
        if expr.is_Pow and not expr.exp.has(*self.symbols):
            base, power = self.size(expr.base), self._value(expr.exp)
            return None if base is None or not math.isfinite(power) else _combined((power, base))
        if isinstance(expr, sp.Piecewise):
            for _, condition in expr.args:
                self.size(condition)
            return self._alike([value for value, _ in expr.args])
        if expr.is_Add or expr.is_Relational or isinstance(expr, sp.Min | sp.Max | sp.Abs):
            return self._alike(expr.args)
        arguments = [self.size(part) for part in expr.args if part.has(*self.symbols)]
        self.rows += [size for size in arguments if size is not None]
        return {}

    def _product(self, constant: sp.Expr, rest: sp.Expr) -> Size | None:
        sizes = [self.size(factor) for factor in (constant, *sp.Mul.make_args(rest))]
        known = [(1.0, size) for size in sizes if size is not None]
        return _combined(*known) if len(known) == len(sizes) else None

    def _alike(self, terms: Sequence[sp.Basic]) -> Size | None:
        sizes = [size for size in map(self.size, terms) if size is not None]
        if len(sizes) < 2:
            return sizes[0] if sizes else None
        level, self.count = {self.count: 1.0}, self.count + 1
        self.rows += [_combined((1.0, size), (-1.0, level)) for size in sizes]
        return level


def _combined(*terms: tuple[float, Size]) -> Size:
    """A sum of multiples."""
    total: Size = {}
    for factor, size in terms:
        for unknown, coefficient in size.items():
            total[unknown] = total.get(unknown, 0.0) + factor * coefficient
    return total
