"""Formulas as arrays over the cells of a lattice."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, External, breaks, switches, vectorized
from fde.inputs import Span
from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import middles

AXES = (AGE, PARTNER_AGE, DURATION)
SNAP = 1e-8  # a break this near a node, in steps, is on it
_HUGE = 1e100  # stands for an infinite rate
# Shifts, in steps, for the axes and for time. They differ, so that they move a centre off any diagonal.
_NUDGES = 1e-10 * np.array([2.0, 5.0, 11.0, 1.0])


class Axes(NamedTuple):
    """Which of the `AXES` a formula names, or an array keeps."""

    age: bool
    partner: bool
    duration: bool


class Formula:
    """An expression prepared for every lattice: its breaks, and its parts that never change.

    ``terms`` gives a plain symbol for each total and lagged total. ``cuts`` and ``times`` divide the cells
    over which it is averaged: they are its breaks, and whatever a `Layout` adds.
    """

    def __init__(self, expr: sp.Expr, what: str, terms: Mapping[sp.Expr, sp.Symbol], span: Span) -> None:
        self.what, self.expr = what, expr.xreplace(terms)
        names = self.expr.free_symbols
        self.has = Axes(*(axis in names for axis in AXES))
        self.timed = TIME in names
        self.totals = sorted(names - {*AXES, TIME}, key=str)
        self.breaks = [breaks(self.expr, axis) if axis in names else np.empty(0) for axis in AXES]
        self.cuts = list(self.breaks)
        self.times = breaks(self.expr, TIME, *span) if self.timed else np.empty(0)
        mixed = [g for g in switches(self.expr) if len(g.free_symbols) > 1 or g.has(*self.totals)]
        self.diagonals = [_offset(g.xreplace({TIME: TIME + span[0]})) for g in mixed]
        self.wanders = not all(map(math.isfinite, self.diagonals))
        fixed: dict[sp.Expr, sp.Symbol] = {}
        rest = self._hoist(self.expr, fixed)
        self.parts = [vectorized(part, AXES, what) for part in fixed]
        self.axes = [i for i, axis in enumerate(AXES) if rest.has(axis)]
        arguments = [TIME, *self.totals, *(AXES[i] for i in self.axes), *fixed.values()]
        self.function = vectorized(rest, arguments, what)

    def _hoist(self, expr: sp.Expr, fixed: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
        """Put a symbol in place of each part that depends on the axes alone."""
        if not expr.has(*AXES):
            return expr
        if not expr.has(TIME, *self.totals):
            return fixed.setdefault(expr, sp.Symbol(f"part {len(fixed)}"))
        if expr.is_Add or expr.is_Mul:
            still, moving = expr.as_independent(TIME, *self.totals, as_Add=expr.is_Add)
            return expr.func(*(self._hoist(x, fixed) for x in (still, *expr.func.make_args(moving))))
        if isinstance(expr, sp.Piecewise | sp.Integral | External):
            return expr
        return expr.func(*(self._hoist(x, fixed) for x in expr.args))


def _offset(switch: sp.Expr) -> float:
    """The constant of a switch such as ``a - duration - 1``, which is a diagonal of the lattice; else NaN."""
    constant, rest = switch.expand().as_independent(*switch.free_symbols, as_Add=True)
    slopes = rest.as_coefficients_dict()
    if len(slopes) == 2 and slopes.keys() <= {*AXES, TIME} and sp.Add(*slopes.values()).is_zero:
        return abs(float(constant / max(slopes.values())))
    return math.nan


class Lattice:
    """The lattice as a run finds it: the step, the cells in use, the time and the totals.

    Along each axis entry 0 holds those who enter during the step, and entry i + 1 those who cross cell i.
    """

    def __init__(self, step: float, ages: int, durations: int) -> None:
        self.step, self.shape = step, (ages + 1, ages + 1, durations + 1)
        self.interval = (0.0, 0.0)
        self.totals: dict[sp.Symbol, float] = {}
        self.fast = (math.inf, 0.0)  # the least and greatest exit rates that the step does not resolve

    def note_exits(self, rates: Array) -> None:
        if rates.max() * self.step > 1:
            fast = rates[rates * self.step > 1]
            self.fast = (min(self.fast[0], fast.min()), max(self.fast[1], fast.max()))


def divided(cells: int, step: float, cuts: Array) -> tuple[Array, Index]:
    """The edges of the cells and of the parts into which ``cuts`` divide them, and each cell's first part."""
    x = cuts[(cuts > 0) & (cuts < cells * step)] / step
    edges = np.union1d(np.arange(cells + 1.0), x[abs(x - x.round()) > SNAP])
    return edges * step, np.searchsorted(edges, np.arange(cells))


class Field:
    """A formula at the centres of the cells, or its mean over a cell that a break cuts.

    Calling it gives an array with three axes, of length one where it does not vary; it is the same object
    for as long as its values stand. Values that a rate cannot take are set to zero and marked in ``bad``:
    they are an error only if someone meets them.
    """

    def __init__(self, formula: Formula, lattice: Lattice, oldest: float, signed: bool) -> None:
        self.formula, self.lattice, self.oldest, self.signed = formula, lattice, oldest, signed
        self.exits = False  # whether the lattice is told of values that are too fast for its step
        self.bad: Array | None = None
        self._shape: list[int] = []
        self._key: tuple[Any, ...] = ()

    def __call__(self) -> Array:
        formula, lattice = self.formula, self.lattice
        totals = [lattice.totals[name] for name in formula.totals]
        key = (lattice.shape, formula.timed and lattice.interval, totals)
        if key != self._key:
            shape = [n if has else 0 for n, has in zip(lattice.shape, formula.has, strict=True)]
            moved = shape != self._shape
            if moved:
                self._lay(shape)
            if moved or key[1:] != self._key[1:]:
                self._value = self._checked(self._evaluate(totals))
            self._key = key
        return self._value

    def _lay(self, shape: list[int]) -> None:
        """Choose the points of evaluation, and find there the parts that never change."""
        step, points = self.lattice.step, []
        self._shape, self._means = shape, []
        for axis, size in enumerate(shape):
            cuts = self.formula.cuts[axis]
            edges, first = divided(max(size - 1, 1), step, np.append(cuts, self.oldest if axis == 0 else []))
            centres, shares = middles(edges), np.diff(edges) / step
            if axis == 0:  # beyond the maximum age a formula need not mean anything
                centres = np.minimum(centres, centres[centres < self.oldest].max())
            head = int(first[1]) if first.size > 1 else centres.size  # the entrants share the first cell
            picks = np.append(np.arange(head), np.arange(centres.size)) if size else np.array([0])
            along = [-1 if i == axis else 1 for i in range(3)]
            points.append(centres[picks].reshape(along))
            if size and centres.size > first.size:
                self._means.append((axis, shares[picks].reshape(along), np.append(0, first + head)))
        self._sides = []
        for side in (-step, step) if self.formula.diagonals else (0.0,):  # these run through the centres
            at = [x + side * nudge for x, nudge in zip(points, _NUDGES, strict=False)]
            parts = [part(*at) for part in self.formula.parts]
            self._sides.append((side * _NUDGES[3], [*(at[i] for i in self.formula.axes), *parts]))

    def _evaluate(self, totals: list[float]) -> Array:
        start, end = self.lattice.interval
        moments = [((start + end) / 2, 1.0)]
        if self.formula.times.size and end > start:
            edges = start + divided(1, end - start, self.formula.times - start)[0]
            moments = list(zip(middles(edges), np.diff(edges) / (end - start), strict=True))
        terms = [
            (self.formula.function(t + nudge, *totals, *arrays), share / len(self._sides))
            for t, share in moments
            for nudge, arrays in self._sides
        ]
        value: Any = terms[0][0] if len(terms) == 1 else sum(x * share for x, share in terms)
        for axis, shares, first in self._means:
            value = np.add.reduceat(value * shares, first, axis)
        return value if np.ndim(value) else np.full((1, 1, 1), value)

    def _checked(self, value: Array) -> Array:
        self.bad = None
        least = -_HUGE if self.signed else 0.0
        if not (value.min() >= least and value.max() <= _HUGE):
            bad = ~(value >= least - 1e-13 * np.max(value, initial=0, where=value < _HUGE))
            if self.formula.has.duration:  # nobody has a duration above their age
                for axis in (axis for axis in (0, 1) if self.formula.has[axis]):
                    bad &= np.arange(bad.shape[2]) <= np.indices(bad.shape, sparse=True)[axis]
            self.bad, self.raw = bad.astype(np.float64), value
            value = np.where(value >= least, np.minimum(value, _HUGE), 0.0)
        if self.exits:
            self.lattice.note_exits(value)
        return value
