"""The members of one compartment, as masses on the nodes of the axes that it keeps."""

from collections.abc import Callable, Hashable
from functools import reduce
from operator import is_
from typing import Any

import numpy as np

from fde.errors import ModelError
from fde.formulas import AGE, vectorized
from fde.numerics.arrays import Array
from fde.populations.lattice.compiled import exponentials
from fde.populations.lattice.fields import Axes, Field, Formula, Lattice, divided
from fde.populations.lattice.survival import GAUSS, CellSurvival

EVERYONE = np.ones((1, 1, 1))


class Memo(dict[Hashable, tuple[tuple[Any, ...], Any]]):
    """Results that stand for as long as their arguments are the same objects."""

    def __call__(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
        known = self.get(key)
        if known is None or not all(map(is_, known[0], arguments)):
            known = self[key] = arguments, function(*arguments)
        return known[1]


class Masses:
    """Masses by age, partner's age and duration; an axis that is not kept has length one.

    Within a step each mass decays exactly at its cell's exit rate, and entrants arrive evenly. Deaths,
    births, moves and totals are all rates times the time so spent at risk, the exposure.
    """

    def __init__(self, lattice: Lattice, has: Axes, survival: CellSurvival | None = None) -> None:
        self.lattice, self.has, self.survival = lattice, has, survival
        self.axes = [axis for axis in range(3) if has[axis]]
        self.mass = np.zeros(self.shape)
        self._memo = Memo()
        self._sums: dict[Hashable, Any] = {}
        self._factors: tuple[Array, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n if has else 1 for n, has in zip(self.lattice.shape, self.has, strict=True))

    def load(self, initial: Formula, reach: tuple[int, int], oldest: float) -> None:
        """Share each cell's initial members between its nodes, and expose them for one step as they are."""
        step, (ages, durations) = self.lattice.step, reach
        self.exposure, self.entry_time = np.zeros(self.shape), np.zeros((1, 1))
        if initial.expr == 0:
            return
        if initial.has.partner or initial.has.duration:
            cells, later = self._by_several_axes(initial, ages, durations, oldest)
        else:
            cells, later = self._by_age_alone(initial, ages, oldest)
        if not np.isfinite(cells).all():
            raise ModelError(f"{initial.what} is NaN or infinite somewhere; correct its formula or table")
        dropped = tuple(axis for axis in range(3) if not self.has[axis])
        cells, later = cells.sum(dropped, keepdims=True), later.sum(dropped, keepdims=True)
        where = tuple(slice(int(has), int(has) + n) for has, n in zip(self.has, cells.shape, strict=True))
        self.exposure[where] = cells * step
        if self.has.age:
            self.mass[(slice(2, ages + 2), *where[1:])] = later
            self._survive(self.mass)
            cells = cells - later
        self.mass[where] += cells
        for axis in self.axes:
            if axis and initial.has[axis]:
                self.mass = (self.mass + np.roll(self.mass, 1, axis)) / 2

    def _by_several_axes(
        self, initial: Formula, ages: int, durations: int, oldest: float
    ) -> tuple[Array, Array]:
        """The members of each cell, and those of them who go to its older node: here half."""
        step = self.lattice.step
        field = Field(initial, Lattice(step, ages, durations), oldest, signed=True)
        cells = field()[tuple(slice(int(has), None) for has in initial.has)] * step ** sum(initial.has)
        if not initial.has.age:
            cells = cells * np.full((ages, 1, 1), step)
        cells *= np.clip(oldest / step - np.arange(ages), 0, 1)[:, None, None]
        if field.bad is not None and field.bad.any():
            cells = cells * np.nan
        return cells, cells / 2

    def _by_age_alone(self, initial: Formula, ages: int, oldest: float) -> tuple[Array, Array]:
        """The same, shared so that the members keep their mean age."""
        step, density = self.lattice.step, vectorized(initial.expr, [AGE], initial.what)
        edges, first = divided(ages, step, np.append(initial.cuts[0], oldest))

        def moments(a: Array) -> Array:
            u = np.where(a < oldest, density(a), 0)
            v = u / np.maximum(self.survival.curve(a), 1e-200) if self.survival else u
            return np.array([u, abs(v), abs(v) * (a / step % 1)])

        by_part = GAUSS.integrate(moments, edges[:-1], edges[1:])
        cells, whole, moment = np.add.reduceat(by_part, first, 1)[..., None, None]
        return cells, cells * (moment / np.maximum(whole, 1e-300))

    def expose(self, *exits: Array) -> None:
        """Find the exposure of those present at the start of the step, under the sum of the rates."""
        factors = self._memo("decay", self._decay, self.lattice.shape, *exits)
        if factors is not self._factors:
            self._factors = factors
            self._keep, time, self._entry_keep, self.entry_time = factors
            self.exposure = self.mass * time
            self._sums = {}

    def _decay(self, shape: tuple[int, ...], *exits: Array) -> tuple[Array, ...]:
        step = self.lattice.step
        z = reduce(np.add, sorted(exits, key=np.size)) * step
        keep, first, second = exponentials(z.ravel()).reshape(3, *z.shape)
        return keep, first * step, first[..., 0], second[..., 0] * step

    def tally(self, rate: Array, axis: int = 0) -> Array:
        """Rate times exposure along one axis, leaving out the entrants."""
        known = self._sums.get((id(rate), axis))
        if known is None:
            flat = tuple(k for k in self.axes if k != axis and rate.shape[k] == 1)
            if flat not in self._sums:
                self._sums[flat] = self.exposure.sum(flat, keepdims=True) if flat else self.exposure
            exposure = self._sums[flat]
            if exposure.size == exposure.shape[axis]:
                result = (exposure * rate).ravel()
            else:
                result = np.einsum("ijk,ijk->" + "ij"[axis], exposure, rate)
            known = self._sums[id(rate), axis] = rate, result
        return known[1]

    def advance(self, entrants: Array) -> float:
        """Move each mass on by one node along each axis, into an array one longer, which `fit` cuts or pads.

        What entered an axis during the step is shared between its first two nodes. Returns the mean of the
        numbers at the step's two ends, which moves conserve to rounding, as the exposure does not.
        """
        self._next = np.zeros([n + has for n, has in zip(self.mass.shape, self.has, strict=True)])
        moved = self._next[tuple(slice(int(has), None) for has in self.has)]
        np.multiply(self.mass, self._keep, out=moved)
        moved[..., 0] += entrants * self._entry_keep
        number = (self.mass.sum() + self._next.sum()) / 2
        for axis in self.axes:
            along = self._next.swapaxes(0, axis)
            along[1] /= 2
            along[2] += along[1]
        self._survive(self._next)
        return number

    def overflows(self, axis: int, share: float) -> bool:
        """Whether more than ``share`` of the members have passed the end of an axis."""
        if not self.has[axis]:
            return False
        beyond, step = np.abs(self._next.swapaxes(0, axis)[-1]).sum(), self.lattice.step
        return beyond > 0 and beyond * step > share * np.abs(self.tally(EVERYONE, self.axes[0])).sum()

    def fit(self) -> None:
        """Take the lattice's shape, and begin the next step."""
        shape = self.shape
        self.mass = self._next[tuple(map(slice, shape))]
        if self.mass.shape != shape:
            self.mass = np.pad(self.mass, [(0, n - m) for n, m in zip(shape, self.mass.shape, strict=True)])
        self._factors = None

    def by_age(self, values: Array) -> Array:
        """One of the survival's arrays, cut or continued to the ages in use."""
        return values.take(np.arange(self.lattice.shape[0]), mode="clip")

    def _survive(self, mass: Array) -> None:
        if self.survival:
            mass *= self.survival.ratio.take(np.arange(len(mass)), mode="clip")[:, None, None]
