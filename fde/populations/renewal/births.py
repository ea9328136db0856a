"""The renewal equation B = h * B + g of a linear structure, and its solution."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fde.errors import ModelError
from fde.inputs import Progress
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.breaking import propagate
from fde.numerics.gauss import nodes_between
from fde.numerics.mesh import distinct
from fde.numerics.panels import GAUSS, NODES, ORDER
from fde.numerics.piecewise import Curve
from fde.populations.indexed import Indexed, Link
from fde.populations.renewal.cohorts import Cohorts, Weight
from fde.populations.renewal.profiles import FLOOR, ROUNDING, differences, profile
from fde.populations.structure import Structure
from fde.populations.survival import with_hazards
from fde.solvers.volterra.functionals import Convolution
from fde.solvers.volterra.stepper import Equation, Past, Stepper

# Breaking points past this order, or past this count, are left to the step size control.
_HIGHEST_ORDER, _MOST_STOPS = 8, 600
_STEP_SLACK = 100  # the steps' tolerance over the integrals', whose errors must not look like roughness


class Kernel(NamedTuple):
    """h, the net maternity: a piecewise polynomial that is zero outside its edges, and its breaks."""

    curve: Curve
    cuts: Array

    def generations(self, span: float) -> float:
        """About how many generations a local error is handed down through."""
        ages, weights = GAUSS.between(self.curve.edges)
        masses = np.abs(self.curve.values) * weights
        mean_age = (masses * ages).sum() / masses.sum()
        return float(span / mean_age * max(masses.sum(), 1))


class Births:
    """The births into each of ``targets``, which are compartments' numbers. Time counts from ``start``."""

    def __init__(self, structure: Structure, start: float, span: float, rtol: float) -> None:
        self.view = view = Indexed(with_hazards(structure))
        self.start, self.span, self.rtol, self.targets = start, span, rtol, view.newborn
        self.groups = [Cohorts(view, numbers, start, span, rtol) for numbers in view.groups]
        self.fertility: dict[Cohorts, Weight] = {}
        for group in self.groups:
            if births := [birth for birth in view.births if birth.source in group.numbers]:
                self.fertility[group] = self._fertility(group, births)

    @property
    def missed(self) -> float:
        """The largest relative error of the fits and integrals so far that missed their tolerance."""
        return max(group.error for group in self.groups)

    def _fertility(self, group: Cohorts, births: Sequence[Link]) -> Weight:
        rates = profile([birth.rate for birth in births], 0, group.life.limit)
        values = rates.function(nodes_between(rates.mesh, ORDER))
        if not (fine := (values >= -ROUNDING).all(axis=(0, 2))).all():
            age = rates.mesh[fine.argmin()]
            raise ModelError(f"fertility is negative or NaN near age {age:g}; correct its formula")
        fertile = np.flatnonzero(values.any(axis=(0, 2)))
        lower, upper = rates.mesh[[fertile[0], fertile[-1] + 1] if fertile.size else [0, 1]]
        places = [(self.targets.index(birth.target), group.numbers.index(birth.source)) for birth in births]

        def function(a: Array, density: Array) -> Array:
            result = np.zeros((len(self.targets), *density.shape[1:]))
            for (target, source), rate in zip(places, rates.function(a), strict=True):
                result[target] += rate * density[source]
            return result

        return Weight(function, distinct(rates.breaks, lower, upper), distinct(rates.mesh, lower, upper))

    def forcing(self, t: Array) -> Array:
        """g: the births to migrants and to those alive at the start. It holds until `solve` returns."""
        parts = [group.weighted(weight, t) for group, weight in self.fertility.items()]
        return sum(parts, np.zeros((len(self.targets), t.size)))

    def forcing_breaks(self) -> dict[float, int]:
        """The times at which g is not smooth, each with the order of the derivative that may jump."""
        found = [(np.zeros(1), 0)]
        for group, weight in self.fertility.items():
            for initial in group.initial:
                found.append((differences(weight.breaks, initial.breaks, self.span), 1))
                found.append((group.delays(weight, initial.breaks), 2))
            if group.migration:
                changes, ages = group.migration.times.breaks[:-1], group.migration.ages.breaks
                found.append((changes, 1))
                found.append((differences(weight.breaks, ages, self.span)[:, None] + changes, 2))
                found.append((group.delays(weight, ages)[:, None] + changes, 3))
        found.sort(key=lambda item: -item[1])  # so that the lowest order of a time is the one kept
        return {t: order for times, order in found for t in times.ravel().tolist()}

    def kernels(self) -> dict[tuple[int, int], Kernel]:
        """The kernels that are not zero, by the places among ``targets`` of the child and of its mother."""
        found = {}
        for group in self.fertility:
            for mother in set(group.numbers) & set(self.targets):
                for child, kernel in self._maternity(group, mother).items():
                    found[child, self.targets.index(mother)] = kernel
        return dict(sorted(found.items()))

    def _maternity(self, group: Cohorts, mother: int) -> dict[int, Kernel]:
        """The children of each target that one newborn has, by its age."""
        weight, life = self.fertility[group], group.life
        lower, upper = weight.breaks[0], min(weight.breaks[-1], max(self.span, weight.mesh[1]))
        mesh = distinct(np.append(weight.mesh, life.mesh), lower, upper)
        cuts = distinct(np.append(weight.breaks, life.breaks), lower, upper)
        newborn = np.equal(group.numbers, mother).astype(float)[:, None, None]

        def maternity(a: Array) -> Array:
            return weight.function(a, life.carry(newborn, np.zeros(1), a))

        curve = fit(maternity, mesh, self.rtol / 10, FLOOR, pooled=bool(group.flows))
        group.note(curve.error)
        found = {}
        for child, values in enumerate(curve.values):
            sizes = np.abs(values).max(axis=1) * curve.widths
            if sizes.any():
                end = np.flatnonzero(sizes >= FLOOR * sizes.max())[-1] + 1
                felt = (cuts <= curve.edges[end]) & (cuts < self.span)
                found[child] = Kernel(Curve(curve.edges[: end + 1], values[:end]), cuts[felt])
        return found

    def _stops(self, lags: list[float]) -> Array:
        """The breaking points that the steps end on. The last is the end of the run."""
        seeds, stops = self.forcing_breaks(), np.empty(0)
        for order in range(1, _HIGHEST_ORDER + 1):
            more = propagate(seeds, lags, 0, self.span, order)[0]
            if order > 1 and more.size > max(_MOST_STOPS, stops.size):
                break
            stops = more
        return differences(stops, np.zeros(1), self.span)[1:]

    def solve(self, past: Past, progress: Progress | None) -> float:
        """Fill ``past`` with the births, and return an estimate of their relative error."""
        size, kernels = len(self.targets), self.kernels()
        slopes = np.zeros(
            (size, size + len(kernels), 1)
        )  # of the right side: by the births, by the integrals
        integrals = []
        for k, ((child, mother), (curve, cuts)) in enumerate(kernels.items()):
            slopes[child, size + k] = 1
            integrals.append(
                Convolution(curve, curve.edges, cuts, partial(_component, mother), 0.0, linear=True)
            )

        def right(t: Array, x: Array, terms: Array) -> tuple[Array, Array]:
            return self.forcing(t) + slopes[:, size:, 0] @ terms, slopes

        typical = np.abs(np.nan_to_num(self.forcing(self.span * NODES), posinf=0)).max()
        atol = _STEP_SLACK**2 * FLOOR * typical
        stepper = Stepper(Equation(right, integrals, True), past, _STEP_SLACK * self.rtol, atol)
        stops = self._stops([lag for kernel in kernels.values() for lag in kernel.cuts])
        stepper.run(stops, np.zeros(size), self.span / 8, self.span / 4, progress)
        # A step's error mostly cancels in the integrals, so only a tenth of it is taken to be handed down.
        handed_down = 0.1 * stepper.mean_error + self.rtol
        generations = max([kernel.generations(self.span) for kernel in kernels.values()], default=0)
        return min(stepper.error, stepper.rtol) + handed_down * (1 + generations)


def _component(index: int, t: Array, x: Array) -> tuple[Array, Array]:
    return x[index], np.eye(len(x))[:, index, None]
