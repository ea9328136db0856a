"""Queries on a run, at any time and age."""

import warnings
from collections.abc import Sequence

import numpy as np

from fde.errors import AccuracyWarning
from fde.formulas import AGE, vectorized
from fde.numerics.arrays import Array, Index
from fde.populations.integrals import over_ages
from fde.populations.lattice.extrapolation import Interpolant, Scheme
from fde.populations.lattice.fields import AXES, SNAP, Axes
from fde.populations.lattice.joint import joint_density
from fde.populations.lattice.layout import Layout
from fde.populations.lattice.march import Level
from fde.populations.run import Trajectory

_JOINT = 100  # a joint density warns if its error, relative to its peak, is this many times the run's


class LatticeTrajectory(Trajectory):
    """The limit of several lattices. Time, age and duration are cut into cubes whose side is the spacing."""

    def __init__(self, layout: Layout, levels: Sequence[Level], scheme: Scheme, error: float) -> None:
        self.layout, self.scheme, self.error = layout, scheme, error
        self.levels = [level for n in scheme.ns for level in levels if level.n == n]
        self.start = scheme.limit([level.start for level in self.levels])
        self._series: dict[int, Interpolant] = {}

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        c = self.layout.index[compartment]
        if lower == 0 and upper > self.layout.oldest:
            return self._column(c, t)
        result = self._older(c, t, lower) - (self._older(c, t, upper) if upper <= self.layout.oldest else 0)
        member = self.layout.compartments[c]
        if (first := t == self.layout.span[0]).any() and member.initial.free_symbols <= {AGE}:
            top = min(upper, self.layout.max_ages[c])
            result[first] = over_ages(member.initial, lower, top, t[:1], "initial")
        return self._clipped(result)

    def births(self, compartment: str, t: Array) -> Array:
        return self._column(self.layout.count + self.layout.index[compartment], t)

    def deaths(self, compartment: str, t: Array) -> Array:
        c = self.layout.index[compartment]
        result, survival = self._column(2 * self.layout.count + c, t), self.layout.survivals[c]
        if survival:
            for age, share in survival.jumps():
                result += share * self.density(compartment, np.full(t.size, age), t + 2e-9 * age)
        return result

    def flow(self, index: int, t: Array) -> Array:
        return self._column(3 * self.layout.count + index, t)

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        c, layout = self.layout.index[compartment], self.layout
        member, survival = layout.compartments[c], layout.survivals[c]
        tables = [self._table(level, c) * (level.n / layout.spacing) for level in self.levels]
        factor = (a < float(member.max_age)) * 1.0
        if survival and len(set(layout.survivals)) == 1:  # what is left is smooth, however survival ends
            factor = survival(a)
            for level, table in zip(self.levels, tables, strict=True):
                mean = survival.on_cells(layout.spacing / level.n).mean[1:]
                living = np.minimum(np.arange(table.shape[1]), np.count_nonzero(mean) - 1)
                table[:] = table[:, living] / mean[living]
        result = factor * self._surface(tables, t, a)
        first = (t == layout.span[0]) & (a < float(member.max_age))
        if first.any() and member.initial.free_symbols <= {AGE}:
            result[first] = vectorized(member.initial, [AGE])(a[first])
        return self._clipped(result)

    def joint_density(self, compartment: str, a: Array, t: Array, **others: Array) -> Array:
        c = self.layout.index[compartment]
        asked = Axes(True, *(axis.name in others for axis in AXES[1:]))
        places = self._locate(t, a, *(others[axis.name] for axis in AXES if axis.name in others))
        goal = max(self.layout.rtol, self.error)
        result, error = joint_density(self.layout, self.scheme, c, asked, places, goal)
        if error > _JOINT * goal:
            message = f"the density by {' and '.join(others)} reached an error of {error:.1e} of its peak"
            warnings.warn(message, AccuracyWarning, stacklevel=5)
        return self._clipped(result * (a < self.layout.max_ages[c]))

    def _clipped(self, values: Array) -> Array:
        return values if self.layout.signed else np.maximum(values, 0)

    def _locate(self, t: Array, *others: Array) -> tuple[Index, Index, Array]:
        """The distinct cubes that hold the points, and each point's cube and place in it."""
        x = np.minimum(np.column_stack([t - self.layout.span[0], *others]) / self.layout.spacing, 1e9)
        corner = np.floor(x + 1e-11)
        if not self.layout.exact:  # between a break and its node, a point belongs to the cube beyond the node
            for cut in self.layout.lengths / self.layout.spacing:
                node = round(cut)
                corner[(node <= x) & (x < cut - 1e-11) & (node > 0)] = node - 1
                corner[(cut - 1e-11 <= x) & (x < node)] = node
        corner[:, 0] = np.minimum(corner[:, 0], self.layout.pieces - 1)
        cubes, which = np.unique(corner.astype(np.intp), axis=0, return_inverse=True)
        return cubes, which.ravel(), np.round((x - corner) * 2.0**40) / 2.0**40

    def _curve(self, series: Sequence[Array]) -> Interpolant:
        return Interpolant(self.scheme, [x.reshape(self.layout.pieces, -1) for x in series])

    def _column(self, column: int, t: Array) -> Array:
        if column not in self._series:
            self._series[column] = self._curve([level.series[:, column] for level in self.levels])
        curve, (cubes, which, points) = self._series[column], self._locate(t)
        piece, since = cubes[which, 0], points[:, 0]
        values = curve(piece, points)
        # Each piece goes on from where the last one ended: counts always, the rest at the start alone.
        # An unresolved flow acts at once on the lattice, where in truth the gap closes at its rate.
        first, last = curve.everywhere(np.array([[0.0], [1.0]])).T
        before = np.append(self.start[column], last[:-1] if column < self.layout.count else first[1:])
        if self.scheme.fast:
            values += (before - first)[piece] * np.exp(-self.scheme.fast * np.maximum(since, 0))
        return self._clipped(np.where(since == 0, before[piece], values))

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
            tiles = table.reshape(self.layout.pieces, level.n, -1, level.n)
            blocks.append(tiles[cubes[:, 0], :, np.minimum(cubes[:, 1], tiles.shape[2] - 1)])
        return Interpolant(self.scheme, blocks)(which, points)

    def _older(self, c: int, t: Array, age: float) -> Array:
        tables = [self._table(level, c) for level in self.levels]
        x = age / self.layout.spacing
        if abs(x - round(x)) < SNAP:
            tails = [
                table[:, round(x) * level.n :].sum(1)
                for level, table in zip(self.levels, tables, strict=True)
            ]
            cubes, which, points = self._locate(t)
            return self._curve(tails)(cubes[which, 0], points)
        return self._surface([x[:, ::-1].cumsum(1)[:, ::-1] - x / 2 for x in tables], t, np.full(t.size, age))
