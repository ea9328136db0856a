"""A model's rates at a slab's nodes, with as little as possible evaluated more than once."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.formulas import AGE, TIME, External, Table, vectorized
from fde.numerics.arrays import Array


class Rates:
    """Each rate is a step factor, constant on every cell and period, times a shape.

    The shapes' parts that are free of totals are evaluated once a slab, and the rest once an iteration.
    """

    def __init__(self, rows: Sequence[sp.Expr], feedbacks: Sequence[sp.Expr]) -> None:
        self.rows = rows
        symbols = {term: sp.Dummy() for term in feedbacks}
        self._totals = set(symbols.values())
        shapes: dict[sp.Expr, int] = {}
        self._steps, shape_of = [], []
        for row in rows:
            step, shape = sp.sift(sp.Mul.make_args(row), is_step, binary=True)
            self._steps.append(sp.Mul(*step))
            shape_of.append(shapes.setdefault(sp.Mul(*shape).xreplace(symbols), len(shapes)))
        self.shapes, self.shape_of = list(shapes), np.array(shape_of)
        self.timed = any(shape.has(TIME) for shape in shapes)
        self._hoisted: dict[sp.Expr, sp.Dummy] = {}
        fed = {i: self._hoist(shape) for shape, i in shapes.items() if shape.free_symbols & self._totals}
        self.fed_rows = np.isin(self.shape_of, list(fed))  # those on which totals act
        self._fixed = {i: vectorized(x, [AGE, TIME]) for x, i in shapes.items() if i and i not in fed}
        self._parts = [vectorized(part, [AGE, TIME]) for part in self._hoisted]
        slots = {x: i for i, x in enumerate([AGE, TIME, *self._hoisted.values(), *symbols.values()])}
        self._fed = []
        for i, shape in fed.items():
            names = sorted(shape.free_symbols, key=slots.__getitem__)
            self._fed.append((i, vectorized(shape, names), [slots[name] for name in names]))

    def _hoist(self, expr: sp.Basic) -> sp.Basic:
        """Put a symbol in place of each term or factor that is free of totals."""
        if not expr.free_symbols & self._totals:
            simple = expr.is_Atom or expr.is_number or not isinstance(expr, sp.Expr)
            return expr if simple else self._hoisted.setdefault(expr, sp.Dummy())
        if expr.is_Add or expr.is_Mul:
            fixed, rest = expr.as_independent(*(expr.free_symbols & self._totals))
            return expr.func(self._hoist(fixed), *map(self._hoist, expr.func.make_args(rest)))
        return expr

    def steps(self, ages: Array, times: Array) -> Array:
        """The step factors by time, rate and age."""
        return np.stack([vectorized(step, [AGE, TIME])(ages, times[:, None]) for step in self._steps], axis=1)

    def fixed(self, age: Array, time: Array) -> tuple[Array, list[Array]]:
        """The shapes, with those that need totals left open, and what `fill` needs to finish them."""
        shapes = np.empty((len(self.shapes), *np.broadcast(age, time).shape))
        shapes[0] = 1
        for i, function in self._fixed.items():
            shapes[i] = function(age, time)
        return shapes, [age, time, *(part(age, time) for part in self._parts)]

    def fill(self, shapes: Array, known: list[Array], feedbacks: Sequence[Array]) -> None:
        """Finish the shapes, given the value of each term through which a total acts."""
        values = [*known, *feedbacks]
        for i, function, slots in self._fed:
            shapes[i] = function(*(values[slot] for slot in slots))


def is_step(expr: sp.Basic) -> bool:
    """Whether an expression is made of numbers and of tables that are constant between their breaks."""
    if isinstance(expr, External):
        plain = all(x.is_number or x in (AGE, TIME) for x in expr.arguments)
        return isinstance(expr.function, Table) and plain and not expr.function.slopes.any()
    if expr.is_number:
        return True
    return isinstance(expr, sp.Add | sp.Mul | sp.Pow) and all(map(is_step, expr.args))
