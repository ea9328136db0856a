"""A run's queries, from the births that the method of steps found."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import numpy as np

from fde.errors import ModelError, SolverError
from fde.inputs import Progress, Span
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, merged
from fde.numerics.piecewise import Curve
from fde.populations.guards import Snapshot, warn_if_negative
from fde.populations.integrals import UNDERSTATED, over_ages, warn_if_inexact
from fde.populations.renewal.births import Births
from fde.populations.renewal.cohorts import Cohorts, Weight
from fde.populations.renewal.life import BESIDE
from fde.populations.renewal.profiles import profile
from fde.populations.run import Trajectory
from fde.populations.structure import Structure
from fde.solvers.volterra.stepper import Past

_FIRST_SHARE = 1e-3  # of rtol, for the integrals: enough for a few hundred generations
_FINEST = 1e-13
_SCANNED_AGES, _SCANNED_CHANGES, _SCANNED_TIMES = 200, 100, 33  # about, in the search for negative density


def solve(structure: Structure, t_span: Span, rtol: float, progress: Progress | None = None) -> Trajectory:
    """Solve for the births by the method of steps; everything else is an integral of them."""
    start, span = t_span[0], t_span[1] - t_span[0]
    tolerance = max(_FIRST_SHARE * rtol, _FINEST)
    while True:
        births = Births(structure, start, span, tolerance)
        past = Past(0.0, len(births.targets), np.zeros_like)
        try:
            error = births.solve(past, progress)
        except SolverError as stopped:
            time = start + float(past.edges[past.steps])
            partial_run = _Retarded(births, past.curve(), math.nan, rtol) if past.steps else None
            message = (
                f"the births cannot be followed past t = {time:.9g}: they overflow, or a formula is NaN there"
            )
            raise SolverError(message, partial_run, time) from stopped
        if error <= rtol or tolerance <= _FINEST:
            break
        tolerance = max(0.3 * tolerance * rtol / error, _FINEST)
    trajectory = _Retarded(births, past.curve(), error + UNDERSTATED * births.missed, rtol)
    warn_if_negative(structure, trajectory.snapshots(), trajectory.error)
    return trajectory


class _Retarded(Trajectory):
    def __init__(self, equation: Births, curve: Curve, error: float, rtol: float) -> None:
        self.view, self.groups, self.targets = equation.view, equation.groups, equation.targets
        self.curve, self.start, self.error, self.rtol = curve, equation.start, error, rtol
        self.homes = {c.name: (group, i) for group in self.groups for i, c in enumerate(group.members)}
        self.weights: dict[Hashable, Weight] = {}
        for group in self.groups:
            choice = np.equal.outer(group.numbers, self.targets).astype(float)
            if choice.any():
                group.births = Curve(curve.edges, np.tensordot(choice, curve.values, 1))

    def _weighted(self, group: Cohorts, key: Hashable, weight: Weight, t: Array) -> Array:
        """Keep each weight, since it holds what later queries of the same kind need."""
        group.error = 0.0
        values = group.weighted(self.weights.setdefault((group, key), weight), t - self.start)
        if (undefined := np.isnan(values).any(axis=0)).any():
            raise ModelError(f"a rate or a density is NaN at some age at t = {t[undefined][0]:g}")
        warn_if_inexact("an integral of the density", group.error, max(self.rtol, self.error))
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
        number = self.view.index[compartment]
        if number not in self.targets:
            return np.zeros(t.size)
        return self.curve(t - self.start)[self.targets.index(number)]

    def deaths(self, compartment: str, t: Array) -> Array:
        group, i = self.homes[compartment]
        life, c = group.life, group.members[i]
        dying = Weight(partial(_times, life.hazard), life.breaks, life.mesh)
        ages, times = np.meshgrid(life.steps * (1 - BESIDE / 10), t - self.start)
        reaching = group.density(ages.ravel(), times.ravel())[i].reshape(ages.shape)
        total = self._weighted(group, "deaths", dying, t)[i] + reaching @ (1 - life.kept(life.steps)[i])
        if c.migration != 0 and life.limit < c.max_age:  # arrivals too old to survive at all
            total += over_ages(c.migration, life.limit, float(c.max_age), t, "migration")
        return total

    def flow(self, index: int, t: Array) -> Array:
        flow = self.view.structure.flows[index]
        group, i = self.homes[flow.source]
        rate = profile([flow.rate], 0, group.life.limit)
        moving = Weight(partial(_times, rate.function), rate.breaks, rate.mesh)
        return self._weighted(group, ("flow", index), moving, t)[i]

    def snapshots(self) -> Iterator[Snapshot]:
        """The densities in every piece of the migration, if anything can make them negative."""
        leaving = [g.migration for g in self.groups if g.migration and g.migration.takes_away()]
        given = [initial for group in self.groups for initial in group.initial]
        if not leaving and not any((x.function(_within(x.mesh, 4)) < 0).any() for x in given):
            return
        limit, span = max(group.life.limit for group in self.groups), self.curve.edges[-1]
        mesh = distinct(merged(*(x.ages.mesh for x in leaving), *(x.mesh for x in given)), 0, limit)
        mesh = np.append(mesh[:-1][:: 1 + mesh.size // _SCANNED_AGES], limit)
        ages = _within(mesh, 1 + _SCANNED_AGES // mesh.size)
        changes = distinct([t for x in leaving for t in x.times.mesh], 0, span)
        changes = changes[:: 1 + changes.size // _SCANNED_CHANGES]
        for t in np.union1d(changes, np.linspace(0, span, _SCANNED_TIMES)):
            densities = np.empty((self.view.count, ages.size))
            for group in self.groups:
                densities[group.numbers] = group.density(ages, np.full(ages.size, t))
            yield Snapshot(self.start + t, ages, densities)


def _times(rate: Callable[[Array], Array], a: Array, density: Array) -> Array:
    """A rate by compartment, or one for all, times a density that may have an axis of profiles."""
    rates = rate(a)
    return (rates if rates.ndim == density.ndim else rates[:, None]) * density


def _within(edges: Array, count: int) -> Array:
    """Points through each cell, the last of them just short of its end."""
    return (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(1, count + 1) / count - 1e-6)).ravel()
