"""Queries on a run, at any time and age."""

import warnings
from collections.abc import Sequence

import numpy as np

from fde.errors import AccuracyWarning
from fde.formulas import AGE, vectorized
from fde.numerics.arrays import Array
from fde.populations.integrals import over_ages
from fde.populations.lattice.extrapolation import Interpolant, Scheme
from fde.populations.lattice.fields import AXES, SNAP
from fde.populations.lattice.joint import joint_density
from fde.populations.lattice.kernels import Indices
from fde.populations.lattice.march import Level
from fde.populations.lattice.plan import Plan
from fde.populations.run import Trajectory

_JOINT = 100  # a joint density warns if its error, relative to its peak, is this many times the run's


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
            result += share * self.density(compartment, np.full(t.size, age), t + 2e-9 * age)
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
        first = (t == plan.span[0]) & (a < float(member.max_age))
        if first.any() and member.initial.free_symbols <= {AGE}:
            result[first] = vectorized(member.initial, [AGE])(a[first])
        return self._clipped(result)

    def joint_density(self, compartment: str, a: Array, t: Array, **others: Array) -> Array:
        c = self.names.index(compartment)
        asked = (True, *(axis.name in others for axis in AXES[1:]))
        places = self._locate(t, a, *(others[axis.name] for axis in AXES if axis.name in others))
        goal = max(self.plan.rtol, self.error)
        result, error = joint_density(self.plan, self.scheme, c, asked, places, goal)
        if error > _JOINT * goal:
            message = f"the density by {' and '.join(others)} reached an error of {error:.1e} of its peak"
            warnings.warn(message, AccuracyWarning, stacklevel=5)
        return self._clipped(result * (a < float(self.plan.structure.compartments[c].max_age)))

    def _clipped(self, values: Array) -> Array:
        return values if self.plan.signed else np.maximum(values, 0)

    def _locate(self, t: Array, *others: Array) -> tuple[Indices, Indices, Array]:
        """The distinct cubes that hold the points, and each point's cube and place in it."""
        x = np.minimum(np.column_stack([t - self.plan.span[0], *others]) / self.plan.spacing, 1e9)
        corner = np.floor(x + 1e-11)
        for cut in () if self.plan.exact else self.plan.lengths / self.plan.spacing:
            node = round(cut)  # between a break and its node, a point belongs to the cube beyond the node
            corner[(node <= x) & (x < cut - 1e-11) & (node > 0)] = node - 1
            corner[(cut - 1e-11 <= x) & (x < node)] = node
        corner[:, 0] = np.minimum(corner[:, 0], self.plan.pieces - 1)
        cubes, which = np.unique(corner.astype(np.int64), axis=0, return_inverse=True)
        return cubes, which.ravel(), np.round((x - corner) * 2.0**40) / 2.0**40

    def _curve(self, series: Sequence[Array]) -> Interpolant:
        return Interpolant(self.scheme, [x.reshape(self.plan.pieces, -1) for x in series])

    def _column(self, column: int, t: Array) -> Array:
        if column not in self._series:
            self._series[column] = self._curve([level.series[:, column] for level in self.levels])
        curve, (cubes, which, points) = self._series[column], self._locate(t)
        piece, since = cubes[which, 0], points[:, 0]
        values = curve(piece, points)
        # Each piece goes on from where the last one ended: counts always, the rest at the start alone.
        # An unresolved flow acts at once on the lattice, where in truth the gap closes at its rate.
        first, last = curve.everywhere(np.array([[0.0], [1.0]])).T
        before = np.append(self.start[column], last[:-1] if column < len(self.names) else first[1:])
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
            cubes, which, points = self._locate(t)
            return self._curve(tails)(cubes[which, 0], points)
        return self._surface([x[:, ::-1].cumsum(1)[:, ::-1] - x / 2 for x in tables], t, np.full(t.size, age))
