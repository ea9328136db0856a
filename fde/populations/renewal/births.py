"""The renewal equation B = h * B + g of a linear structure, and its solution."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from fde.errors import ModelError
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.breaking import propagate
from fde.numerics.mesh import distinct
from fde.numerics.panels import NODES, WEIGHTS
from fde.numerics.piecewise import Curve
from fde.populations.renewal.cohorts import Cohorts, Weight
from fde.populations.renewal.profiles import FLOOR, differences, profile
from fde.populations.structure import Birth, Structure
from fde.solvers.volterra.memories import Convolution
from fde.solvers.volterra.stepper import Equation, Past, Stepper

_MOST_BREAKS = 600


class Births:
    """The births into each of ``targets``, with time counted from ``start``."""

    def __init__(self, structure: Structure, start: float, span: float, rtol: float) -> None:
        self.span, self.rtol = span, rtol
        self.targets = list(dict.fromkeys(birth.target for birth in structure.births))
        links = np.eye(len(structure.names))
        for flow in structure.flows:
            links[structure.names.index(flow.source), structure.names.index(flow.target)] = 1
        labels = connected_components(links, directed=False)[1] if structure.flows else np.arange(len(links))
        self.groups = []
        for label in np.unique(labels):
            members = [c for c, own in zip(structure.compartments, labels, strict=True) if own == label]
            flows = [flow for flow in structure.flows if flow.source in [c.name for c in members]]
            self.groups.append(Cohorts(members, flows, start, span, rtol))
        mothers = [
            (g, [b for b in structure.births if b.source in g.names and b.rate != 0]) for g in self.groups
        ]
        self.fertility = {group: self._fertility(group, births) for group, births in mothers if births}

    def _fertility(self, group: Cohorts, births: Sequence[Birth]) -> Weight:
        rates = profile([birth.rate for birth in births], 0, group.life.limit)
        values = rates.function(rates.mesh[:-1, None] + np.diff(rates.mesh)[:, None] * NODES)
        if not (fine := (values >= -1e-13).all(axis=(0, 2))).all():
            raise ModelError(
                f"fertility is negative or NaN near age {rates.mesh[fine.argmin()]:g}; correct its formula"
            )
        fertile = np.flatnonzero(values.any(axis=(0, 2)))
        lower, upper = rates.mesh[[fertile[0], fertile[-1] + 1] if fertile.size else [0, 1]]
        pairs = [(self.targets.index(birth.target), group.names.index(birth.source)) for birth in births]

        def function(a: Array, density: Array) -> Array:
            result = np.zeros((len(self.targets), *density.shape[1:]))
            for (target, source), rate in zip(pairs, rates.function(a), strict=True):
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
                found += [
                    (differences(weight.breaks, initial.breaks, self.span), 1),
                    (group.delays(weight, initial.breaks), 2),
                ]
            if group.migration:
                changes, ages = group.migration.times.breaks[:-1] - group.start, group.migration.ages.breaks
                found += [(changes, 1), (differences(weight.breaks, ages, self.span)[:, None] + changes, 2)]
                found.append((group.delays(weight, ages)[:, None] + changes, 3))
        found.sort(key=lambda item: -item[1])
        return {t: order for times, order in found for t in times.ravel().tolist()}

    def kernels(self) -> dict[tuple[int, int], tuple[Curve, Array]]:
        """h, the net maternity, with its breaks: by (the children's target, the mother's own)."""
        found = {}
        for group, weight in self.fertility.items():
            lower, upper = weight.breaks[0], min(weight.breaks[-1], max(self.span, weight.mesh[1]))
            mesh = distinct(np.append(weight.mesh, group.life.mesh), lower, upper)
            cuts = distinct(np.append(weight.breaks, group.life.breaks), lower, upper)
            for name in set(group.names) & set(self.targets):
                newborn = np.array([[[float(name == other)]] for other in group.names])

                def maternity(a: Array, group: Cohorts = group, newborn: Array = newborn) -> Array:
                    return self.fertility[group].function(a, group.life.carry(newborn, np.zeros(1), a))

                curve = fit(maternity, mesh, self.rtol / 10, FLOOR, pooled=bool(group.flows))
                for i, values in enumerate(curve.values):
                    sizes = np.abs(values).max(axis=1) * curve.widths
                    if sizes.any():
                        end = np.flatnonzero(sizes >= FLOOR * sizes.max())[-1] + 1
                        edges = curve.edges[: end + 1]
                        hard = cuts[(cuts <= edges[-1]) & (cuts < self.span)]
                        found[i, self.targets.index(name)] = Curve(edges, values[:end]), hard
        return dict(sorted(found.items()))

    def solve(self, past: Past, progress: Callable[[float], None] | None) -> float:
        """Fill ``past`` with the births, and return an estimate of their relative error."""
        size, kernels = len(self.targets), self.kernels()
        slopes = np.zeros((size, size + len(kernels), 1))
        memories = []
        for k, ((child, mother), (kernel, cuts)) in enumerate(kernels.items()):
            slopes[child, size + k] = 1
            memories.append(
                Convolution(kernel, kernel.edges, cuts, partial(_component, mother), 0.0, linear=True)
            )

        def right(t: Array, x: Array, terms: Array) -> tuple[Array, Array]:
            return self.forcing(t) + slopes[:, size:, 0] @ terms, slopes

        seeds, lags = self.forcing_breaks(), [lag for _, cuts in kernels.values() for lag in cuts]
        stops = np.empty(0)
        for order in range(1, 9):  # the step size control deals with what is left
            more = propagate(seeds, lags, 0, self.span, order)[0]
            if order > 1 and more.size > max(_MOST_BREAKS, stops.size):
                break
            stops = more
        typical = np.abs(np.nan_to_num(self.forcing(self.span * NODES), posinf=0)).max()
        stepper = Stepper(Equation(right, memories, True), past, 100 * self.rtol, 1e4 * FLOOR * typical)
        stepper.run(
            differences(stops, np.zeros(1), self.span)[1:],
            np.zeros(size),
            self.span / 8,
            self.span / 4,
            progress,
        )
        generations = max([_generations(kernel, self.span) for kernel, _ in kernels.values()], default=0)
        return min(stepper.error, stepper.rtol) + (0.1 * stepper.mean_error + self.rtol) * (1 + generations)


def _component(index: int, t: Array, x: Array) -> tuple[Array, Array]:
    return x[index], np.eye(len(x))[:, index, None]


def _generations(kernel: Curve, span: float) -> float:
    """About how many generations a local error is handed down through."""
    masses = np.abs(kernel.values) * WEIGHTS * kernel.widths[:, None]
    ages = kernel.edges[:-1, None] + kernel.widths[:, None] * NODES
    return float(span * max(masses.sum(), 1) * masses.sum() / (masses * ages).sum())
