"""A run's queries, from the births that the method of steps found."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fde.errors import ModelError, SolverError
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Curve
from fde.populations.guards import warn_negative
from fde.populations.integrals import over_ages
from fde.populations.renewal.births import Births
from fde.populations.renewal.cohorts import Cohorts, Weight
from fde.populations.renewal.life import BESIDE
from fde.populations.renewal.profiles import profile
from fde.populations.run import Trajectory
from fde.populations.structure import Structure
from fde.solvers.volterra.stepper import Past


def solve(
    structure: Structure,
    t_span: tuple[float, float],
    rtol: float,
    progress: Callable[[float], None] | None = None,
) -> Trajectory:
    """Solve for the births by the method of steps; everything else is an integral of them."""
    start, span = t_span[0], t_span[1] - t_span[0]
    tolerance = max(1e-3 * rtol, 1e-13)
    while True:
        births = Births(structure, start, span, tolerance)
        past = Past(0.0, len(births.targets), np.zeros_like)
        try:
            error = births.solve(past, progress)
        except SolverError as stopped:
            time = start + float(past.edges[past.steps])
            partial_run = _Retarded(structure, births, past.curve(), math.nan) if past.steps else None
            message = (
                f"the births cannot be followed past t = {time:.9g}: they overflow, or a formula is NaN there"
            )
            raise SolverError(message, partial_run, time) from stopped
        if error <= rtol or tolerance <= 1e-13:
            break
        tolerance = max(0.3 * tolerance * rtol / error, 1e-13)
    trajectory = _Retarded(structure, births, past.curve(), error)
    trajectory.check_sign()
    return trajectory


class _Retarded(Trajectory):
    def __init__(self, structure: Structure, equation: Births, curve: Curve, error: float) -> None:
        self.structure, self.curve, self.targets = structure, curve, equation.targets
        self.start, self.span = equation.groups[0].start, float(curve.edges[-1])
        self.homes = {name: (group, i) for group in equation.groups for i, name in enumerate(group.names)}
        self.weights: dict[tuple[object, ...], Weight] = {}
        self.error = error + max(group.error for group in equation.groups)
        for group in equation.groups:
            choice = np.array([[float(name == target) for target in self.targets] for name in group.names])
            if choice.any():
                group.births = Curve(curve.edges, np.tensordot(choice, curve.values, 1))
                group.birth_edges = curve.edges

    def _weighted(self, group: Cohorts, key: tuple[object, ...], weight: Weight, t: Array) -> Array:
        """Keep each weight, since it holds what later queries of the same kind need."""
        values = group.weighted(self.weights.setdefault((group.names[0], *key), weight), t - self.start)
        if np.isnan(values).any():
            raise ModelError(
                f"a rate or a density is NaN at some age at t = {t[np.isnan(values).any(axis=0)][0]:g}"
            )
        return values

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        group, i = self.homes[compartment]
        ages = np.minimum([lower, upper], group.life.limit)
        if not ages[0] < ages[1]:
            return np.zeros(t.size)
        return self._weighted(group, ("count", *ages), Weight(lambda a, z: z, ages, ages), t)[i]

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        group, i = self.homes[compartment]
        return group.density(a, t - self.start)[i]

    def births(self, compartment: str, t: Array) -> Array:
        if compartment not in self.targets:
            return np.zeros(t.size)
        return self.curve(t - self.start)[self.targets.index(compartment)]

    def deaths(self, compartment: str, t: Array) -> Array:
        group, i = self.homes[compartment]
        life = group.life
        weight = Weight(partial(_times, life.hazard), life.breaks, life.mesh)
        ages, times = np.meshgrid(life.steps * (1 - BESIDE / 10), t - self.start)
        reaching = group.density(ages.ravel(), times.ravel())[i].reshape(ages.shape)
        total = self._weighted(group, ("deaths",), weight, t)[i] + reaching @ (1 - life.kept(life.steps)[i])
        c = group.members[i]
        if c.migration != 0 and life.limit < c.max_age:  # arrivals too old to survive at all
            total += over_ages(c.migration, life.limit, float(c.max_age), t, "migration")
        return total

    def flow(self, index: int, t: Array) -> Array:
        flow = self.structure.flows[index]
        group, i = self.homes[flow.source]
        rate = profile([flow.rate], 0, group.life.limit)
        return self._weighted(
            group, ("flow", index), Weight(partial(_times, rate.function), rate.breaks, rate.mesh), t
        )[i]

    def check_sign(self) -> None:
        """Warn of the earliest negative density on a grid that holds every piece of the migration."""
        for part, names in (self.structure.parts or {"": self.structure.names}).items():
            groups = list(dict.fromkeys(self.homes[name][0] for name in names))
            flows = [g.migration for g in groups if g.migration and g.migration.takes_away()]
            given = [initial for g in groups for initial in g.initial]
            owing = [x for x in given if (x.function(_within(x.mesh, 4)) < 0).any()]
            if not flows and not owing:
                continue
            limit = max(g.life.limit for g in groups)
            marks = distinct([a for x in [*(f.ages for f in flows), *given] for a in x.mesh], 0, limit)
            marks = np.append(marks[:-1][:: 1 + marks.size // 200], limit)
            ages = _within(marks, 1 + 200 // marks.size)
            changes = distinct([t - self.start for flow in flows for t in flow.times.mesh], 0, self.span)
            for t in np.union1d(changes[:: 1 + changes.size // 100], np.linspace(0, self.span, 33)):
                found = {g: g.density(ages, np.full(ages.size, t)) for g in groups}
                each = np.array([found[g][i] for g, i in map(self.homes.__getitem__, names)])
                density = each.sum(axis=0)
                if density.min() < -max(self.error, 1e-8) * np.abs(each).max():
                    warn_negative(part, ages[density.argmin()], self.start + t)
                    return


def _times(rate: Callable[[Array], Array], a: Array, density: Array) -> Array:
    """A rate by compartment, or one for all, times a density that may have an axis of profiles."""
    rates = rate(a)
    return (rates if rates.ndim == density.ndim else rates[:, None]) * density


def _within(edges: Array, count: int) -> Array:
    """Points through each panel, the last of them just short of its end."""
    return (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(1, count + 1) / count - 1e-6)).ravel()
