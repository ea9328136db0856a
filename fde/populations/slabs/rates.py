"""A model's rates at a slab's nodes, with as little as possible evaluated more than once."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.formulas import AGE, TIME, External, Table, vectorized
from fde.numerics.arrays import Array
from fde.numerics.jit import compiled
from fde.populations.slabs.paths import Index


class Rates:
    """Each rate is a step factor, constant on every cell and period, times a shape.

    The shapes' parts that are free of totals are evaluated once a slab, and the rest once an iteration.
    """

    def __init__(self, rows: Sequence[sp.Expr], feedbacks: Sequence[sp.Expr]) -> None:
        self.rows, self.feedbacks = rows, feedbacks
        self._terms = {term: sp.Dummy() for term in feedbacks}
        self._slots = {dummy: i for i, dummy in enumerate(self._terms.values())}
        shapes: dict[sp.Expr, int] = {}
        self._steps, shape_of = [], []
        for row in rows:
            step = [factor for factor in sp.Mul.make_args(row) if is_step(factor)]
            shape = sp.Mul(*(factor for factor in sp.Mul.make_args(row) if factor not in step))
            self._steps.append(sp.Mul(*step))
            shape_of.append(shapes.setdefault(shape.xreplace(self._terms), len(shapes)))
        self.shape_of = np.array(shape_of)
        self.shapes = list(shapes)
        self._hoisted: dict[sp.Expr, sp.Dummy] = {}
        fed = {
            i: self._hoist(shape) for shape, i in shapes.items() if shape.free_symbols & self._slots.keys()
        }
        self._fixed = [
            (i, vectorized(shape, [AGE, TIME])) for shape, i in shapes.items() if i and i not in fed
        ]
        self._parts = [vectorized(part, [AGE, TIME]) for part in self._hoisted]
        slots = {AGE: 0, TIME: 1} | {x: 2 + i for i, x in enumerate([*self._hoisted.values(), *self._slots])}
        self._fed = []
        for i, shape in fed.items():
            names = sorted(shape.free_symbols, key=slots.__getitem__)
            self._fed.append((i, vectorized(shape, names), [slots[name] for name in names]))
        self.fed_rows = np.isin(self.shape_of, list(fed))

    def _hoist(self, expr: sp.Basic) -> sp.Basic:
        if not expr.free_symbols & self._slots.keys():
            simple = expr.is_Atom or expr.is_number or not isinstance(expr, sp.Expr)
            return expr if simple else self._hoisted.setdefault(expr, sp.Dummy())
        if expr.is_Add or expr.is_Mul:
            fixed, rest = expr.as_independent(*(expr.free_symbols & self._slots.keys()))
            return expr.func(self._hoist(fixed), *map(self._hoist, expr.func.make_args(rest)))
        return expr

    def steps(self, ages: Array, times: Array) -> Array:
        """The step factors by time, rate and age."""
        return np.stack([vectorized(step, [AGE, TIME])(ages, times[:, None]) for step in self._steps], axis=1)

    def fixed(self, age: Array, time: Array) -> tuple[Array, list[Array]]:
        """The shapes, with those that need totals left open, and what `fill` needs to finish them."""
        shapes = np.empty((len(self.shapes), *np.broadcast(age, time).shape))
        shapes[0] = 1
        for i, function in self._fixed:
            shapes[i] = function(age, time)
        return shapes, [age, time, *(part(age, time) for part in self._parts)]

    def fill(self, shapes: Array, known: list[Array], feedbacks: Sequence[Array]) -> None:
        values = [*known, *feedbacks]
        for i, function, slots in self._fed:
            shapes[i] = function(*(values[slot] for slot in slots))

    def scaled(self, shapes: Array, steps: Array, cell: Index) -> Array:
        """The rates, from shapes by node and piece, step factors by cell, and each piece's cell."""
        return _scaled(shapes, self.shape_of, steps, cell)


@compiled
def _scaled(shapes: Array, shape_of: Index, steps: Array, cell: Index) -> Array:
    rates, factor = np.empty((shape_of.size, shapes.shape[1], cell.size)), np.empty(cell.size)
    for row in range(shape_of.size):
        for m in range(cell.size):
            factor[m] = steps[row, cell[m]]
        shape = shape_of[row]
        for n in range(shapes.shape[1]):
            for m in range(cell.size):
                rates[row, n, m] = shapes[shape, n, m] * factor[m]
    return rates


def is_step(expr: sp.Basic) -> bool:
    if isinstance(expr, External):
        plain = all(x.is_number or x in (AGE, TIME) for x in expr.arguments)
        return isinstance(expr.function, Table) and plain and not expr.function.slopes.any()
    return bool(
        expr.is_number or ((expr.is_Add or expr.is_Mul or expr.is_Pow) and all(map(is_step, expr.args)))
    )
