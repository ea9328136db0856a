"""Queries on a run, at any time and age."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fde.errors import AccuracyWarning
from fde.formulas import AGE, vectorized
from fde.populations.characteristics.lattice.accuracy import DEPTH
from fde.populations.characteristics.lattice.extrapolation import Interpolant, Scheme
from fde.populations.characteristics.lattice.fields import AXES, SNAP
from fde.populations.characteristics.lattice.kernels import Array, Indices
from fde.populations.characteristics.lattice.march import Failure, Level, March
from fde.populations.characteristics.lattice.plan import BUDGET, Plan, finer
from fde.populations.integrals import over_ages
from fde.populations.run import Trajectory

_JOINT = 30  # a joint density is refined to this many times the run's error or rtol, relative to its peak


class LatticeTrajectory(Trajectory):
    """The limit of several lattices. Time, age and duration are cut into cubes whose side is the spacing."""

    def __init__(self, plan: Plan, levels: Sequence[Level], scheme: Scheme, error: float) -> None:
        self.plan, self.scheme, self.error = plan, scheme, error
        self.levels = [level for n in scheme.ns for level in levels if level.n == n]
        self.names = plan.structure.names
        self.start = scheme.limit([level.start for level in self.levels])
        self._series: dict[int, Interpolant] = {}

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        c = self.names.index(compartment)
        if lower == 0 and upper > self.plan.oldest:
            return self._column(c, t)
        result = self._older(c, t, lower) - (self._older(c, t, upper) if upper <= self.plan.oldest else 0)
        member = self.plan.structure.compartments[c]
        if (first := t == self.plan.span[0]).any() and member.initial.free_symbols <= {AGE}:
            result[first] = over_ages(
                member.initial, lower, min(upper, float(member.max_age)), t[:1], "initial"
            )
        return self._clipped(result)

    def births(self, compartment: str, t: Array) -> Array:
        return self._column(len(self.names) + self.names.index(compartment), t)

    def deaths(self, compartment: str, t: Array) -> Array:
        c = self.names.index(compartment)
        result, survival = self._column(2 * len(self.names) + c, t), self.plan.survivals[c]
        for age, share in survival.jumps() if survival else ():
            result += share * self.density(compartment, np.full(t.size, age), t)
        return result

    def flow(self, index: int, t: Array) -> Array:
        return self._column(3 * len(self.names) + index, t)

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        c, plan = self.names.index(compartment), self.plan
        member, survival = plan.structure.compartments[c], plan.survivals[c]
        tables = [self._table(level, c) * (level.n / plan.spacing) for level in self.levels]
        factor = (a < float(member.max_age)) * 1.0
        if survival and len(set(plan.survivals)) == 1:  # what is left is smooth, however survival ends
            factor = survival(a)
            for level, table in zip(self.levels, tables, strict=True):
                mean = survival.on_cells(plan.spacing / level.n).mean[1:]
                living = np.minimum(np.arange(table.shape[1]), np.count_nonzero(mean) - 1)
                table[:] = table[:, living] / mean[living]
        result = factor * self._surface(tables, t, a)
        first = (t == plan.span[0]) & (a > 0) & (a < float(member.max_age))
        if first.any() and member.initial.free_symbols <= {AGE}:
            result[first] = vectorized(member.initial, [AGE])(a[first])
        return self._clipped(result)

    def joint_density(self, compartment: str, a: Array, t: Array, **others: Array) -> Array:
        """Runs the lattices again, with the axes asked for, keeping only the cubes that hold the points."""
        c, plan = self.names.index(compartment), self.plan
        asked = (True, *(axis.name in others for axis in AXES[1:]))
        axes = list(plan.axes)
        axes[c] = tuple(x or y for x, y in zip(asked, axes[c], strict=True))
        cubes, which, points = self._locate(t, a, *(others[x.name] for x in AXES if x.name in others))
        n = max(4, min(self.scheme.ns[-1], 8))
        blocks: dict[int, Array] = {}
        result, change, spent = np.zeros(t.size), math.inf, 0.0
        allowed = _JOINT * max(plan.rtol, self.error)
        while True:
            clock = time.process_time()
            try:
                blocks[n], peak = _cubes(March(plan, n, {c: axes[c]}), c, asked, cubes)
            except Failure:
                n = finer(n)
                continue
            ns = tuple(sorted(blocks, reverse=True))[: min(DEPTH, len(self.scheme.ns) + 1)]
            before, result = (
                result,
                Interpolant(replace(self.scheme, ns=ns), [blocks[m] for m in ns])(which, points),
            )
            if len(blocks) > 1:
                change = np.abs(result - before).max() / max(peak, 1e-300)
            took = time.process_time() - clock
            spent += took
            ahead = took * plan.seconds(plan.spacing / finer(n), axes) / plan.seconds(plan.spacing / n, axes)
            if change <= allowed or spent + ahead > BUDGET / 2:
                break
            n = finer(n)
        if change > allowed:
            message = f"the density by {' and '.join(others)} reached an error of {change:.1e} of its peak"
            warnings.warn(message, AccuracyWarning, stacklevel=5)
        return self._clipped(result * (a < float(plan.structure.compartments[c].max_age)))

    def _clipped(self, values: Array) -> Array:
        return values if self.plan.signed else np.maximum(values, 0)

    def _locate(self, t: Array, *others: Array) -> tuple[Indices, Indices, Array]:
        """The distinct cubes that hold the points, and each point's cube and place in it."""
        x = np.minimum(np.column_stack([t - self.plan.span[0], *others]) / self.plan.spacing, 1e9)
        corner = np.floor(x + 1e-11)
        corner[:, 0] = np.minimum(corner[:, 0], self.plan.pieces - 1)
        cubes, which = np.unique(corner.astype(np.int64), axis=0, return_inverse=True)
        return cubes, which.ravel(), np.round((x - corner) * 2.0**40) / 2.0**40

    def _curve(self, series: Sequence[Array]) -> Interpolant:
        return Interpolant(self.scheme, [x.reshape(self.plan.pieces, -1) for x in series])

    def _at(self, curve: Interpolant, t: Array) -> Array:
        cubes, which, points = self._locate(t)
        return curve(cubes[which, 0], points)

    def _column(self, column: int, t: Array) -> Array:
        if column not in self._series:
            self._series[column] = self._curve([level.series[:, column] for level in self.levels])
        values = self._at(self._series[column], np.append(t, self.plan.span[0]))
        since = (t - self.plan.span[0]) / self.plan.spacing
        # An unresolved flow acts at once on the lattice; in truth the initial values relax at its rate.
        layer = np.exp(-self.scheme.fast * since) if self.scheme.fast else since == 0
        return self._clipped(
            values[:-1] * (since > 0) + (self.start[column] - values[-1] * (since > 0)) * layer
        )

    def _table(self, level: Level, c: int) -> Array:
        """The number in each age cell at each step, out to a whole number of cubes with an empty one last."""
        table = np.zeros((len(level.numbers), (level.numbers[-1].shape[1] // level.n + 2) * level.n))
        for row, numbers in zip(table, level.numbers, strict=True):
            row[: numbers.shape[1]] = numbers[c]
        return table

    def _surface(self, tables: Sequence[Array], t: Array, a: Array) -> Array:
        cubes, which, points = self._locate(t, a)
        blocks = []
        for level, table in zip(self.levels, tables, strict=True):
            tiles = table.reshape(self.plan.pieces, level.n, -1, level.n)
            blocks.append(tiles[cubes[:, 0], :, np.minimum(cubes[:, 1], tiles.shape[2] - 1)])
        return Interpolant(self.scheme, blocks)(which, points)

    def _older(self, c: int, t: Array, age: float) -> Array:
        tables = [self._table(level, c) for level in self.levels]
        x = age / self.plan.spacing
        if abs(x - round(x)) < SNAP:
            tails = [
                table[:, round(x) * level.n :].sum(1)
                for level, table in zip(self.levels, tables, strict=True)
            ]
            return self._at(self._curve(tails), t)
        return self._surface([x[:, ::-1].cumsum(1)[:, ::-1] - x / 2 for x in tables], t, np.full(t.size, age))


def _cubes(march: March, c: int, asked: tuple[bool, ...], cubes: Indices) -> tuple[Array, float]:
    """The joint density of compartment ``c`` on the cells of some cubes, and its peak at their times."""
    n, stock, dimensions = march.n, march.law.stocks[c], sum(asked)
    blocks, peak = np.zeros((len(cubes), *(n,) * (1 + dimensions))), 0.0
    with np.errstate(all="ignore"):
        for k in march.stepping():
            (now,) = np.nonzero(cubes[:, 0] == k // n)
            if k // n > cubes[:, 0].max():
                break
            if not now.size:
                continue
            exposure = stock.exposure.copy()
            exposure[..., 0] += march.law.entrants(c) * stock.entry_time
            cells = exposure.sum(tuple(axis for axis in range(3) if not asked[axis]))
            for axis in range(dimensions):
                cells = np.add.reduceat(cells, np.delete(np.arange(cells.shape[axis]), 1), axis)
            cells = np.pad(cells, [(0, -size % n) for size in cells.shape]) / march.step ** (1 + dimensions)
            peak = max(peak, np.quantile(np.abs(cells[cells != 0]), 0.98) if cells.any() else 0.0)
            now = now[(cubes[now, 1:] * n < cells.shape).all(1)]
            tiles = cells.reshape([x for size in cells.shape for x in (size // n, n)])
            blocks[now, k % n] = tiles[tuple(x for index in cubes[now, 1:].T for x in (index, slice(None)))]
    return blocks, peak
