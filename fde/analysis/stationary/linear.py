"""The characteristic matrix of a population at an equilibrium.

Disturbances of the births b and of the totals p that grow like exp(λt) satisfy (b, p) = K(λ)(b, p), where
K follows the disturbed density along age. Its determinant is Gurtin and MacCamy's (3.15) and
Gopalsamy's (3.25). Nothing is differentiated in time, so it has no root that the model lacks.
"""

import math
import warnings
from functools import cached_property
from itertools import product

import numpy as np
import sympy as sp

from fde.analysis.stationary.axis import Axis, narrowed
from fde.analysis.stationary.cohort import MOST_PANELS, MOST_PANELS_WITH_DURATION, Cohort, Equations, terms
from fde.analysis.stationary.effects import effects, fading_rate, variation_weight
from fde.analysis.stationary.horizon import FAR, old_age
from fde.analysis.stationary.rates import Rates
from fde.analysis.stationary.sweep import Sweep
from fde.errors import AccuracyWarning
from fde.formulas import DURATION, switches
from fde.numerics.arrays import AnyArray
from fde.numerics.contours import Complex
from fde.numerics.laplace import Transform
from fde.numerics.mesh import merged

_TURN = 12.0  # the most that |λ| times a panel's width may be
_MOST_PANELS_LEFT = 800  # for roots that decay, which do not decide stability


class Characteristic:
    """A `Linearization` about the state with the given ``births`` and the totals held in ``rates``."""

    def __init__(self, rates: Rates, births: AnyArray) -> None:
        self.rates, self.births = rates, births
        self.pulses = [(0.0, c) for c in rates.newborn]
        self.sources = [rates.migration] if rates.migration else []
        self.feedbacks = rates.feedbacks if births.any() or self.sources else []
        self.outputs = [*rates.births, *(rates.totals if self.feedbacks else ())]
        decay, self._turning = old_age(rates)
        self.essential = -decay
        # Every rate through which a total acts must be resolved along age, like an output.
        acted = [*((c, rate) for _, c, rate in terms(rates, self.outputs)), *enumerate(rates.loss)]
        slopes: dict[sp.Expr, dict[int, sp.Expr]] = {}
        for (c, rate), feedback in product(acted, self.feedbacks):
            slope = rates.slope(rate, feedback.symbol)
            slopes.setdefault(slope, {})[c] = slope
        self._slopes = [weights for slope, weights in slopes.items() if slope != 0]
        self._meshes: dict[float, _Mesh | None] = {}
        self._measured: dict[float, float] = {}
        self.sweeps: dict[tuple[float, float], Sweep] = {}
        tangled = [rates.slope(loss, f.symbol) for loss in rates.loss for f in self.feedbacks]
        self.tangled = [slope for slope in tangled if slope.has(DURATION)]
        if any(g.has(DURATION) for slope in self.tangled for g in switches(slope)):
            message = "roots are good to about 1e-3 only where a total's effect on a loss jumps with duration"
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def cohort(self, shift: float, stop: float = math.inf) -> Cohort:
        outputs = [*self.outputs, *self._slopes]
        return Cohort(self.rates, outputs, self.pulses, self.sources, shift, stop=stop)

    @cached_property
    def steady(self) -> Cohort:
        return self.cohort(0.0)

    @cached_property
    def memory(self) -> float:
        cohort = self.steady if self.essential < 0 else self.cohort(2 * self.essential + 1e-3)
        mass = np.cumsum(
            np.abs(cohort.integrands * cohort.axis.weights).sum(axis=3)[..., : cohort.axis.panels], 2
        )
        panel = np.count_nonzero((mass < 0.98 * mass[..., -1:]).any(axis=(0, 1)))
        return float(cohort.axis.edges[panel + 1]) + max((f.lag for f in self.feedbacks), default=0.0)

    def _mesh(self, real: float) -> "_Mesh | None":
        if real not in self._meshes:
            fading = None
            if (
                real < 0.1 * self.essential
                and self.feedbacks
                and self.steady.lasting
                and math.isfinite(self.essential)
            ):
                cohort = self.cohort(real, self.steady.horizon.end)
                fading = fading_rate(cohort)
            if fading is None:
                cohort = self.cohort(real)
            usable = np.isfinite(cohort.values).all() and cohort.error < 1e-7
            self._meshes[real] = _Mesh(self, cohort, fading) if usable else None
        return self._meshes[real]

    def _gathered(self, columns: Complex, z: Complex) -> Complex:
        """Add up the columns of each total's lags."""
        born = len(self.pulses)
        result = np.zeros((len(z), len(self.outputs), len(self.outputs)), columns.dtype)
        result[..., :born] = columns[..., :born]
        for k, feedback in enumerate(self.feedbacks):
            lagged = columns[..., born + k] * np.exp(-feedback.lag * z)[:, None]
            result[..., born + self.rates.acting.index(feedback.total)] += lagged
        return result

    def matrix(self, z: Complex) -> Complex:
        if not any(mesh and real <= z.real.min() for real, mesh in self._meshes.items()):
            self._mesh(float(z.real.min()))
        columns = np.full(
            (len(z), len(self.outputs), len(self.pulses) + len(self.feedbacks)), np.nan, complex
        )
        left = np.ones(len(z), bool)
        for real in sorted(self._meshes, reverse=True):
            mesh, chosen = self._meshes[real], left & (z.real >= real)
            if mesh and chosen.sum() >= min(64, max(left.sum(), 1)):
                columns[chosen], left = mesh.transform(z[chosen]), left & ~chosen
        usable = [real for real, mesh in self._meshes.items() if mesh]
        if left.any() and usable and (deepest := self._meshes[min(usable)]):
            left &= z.real >= min(usable)
            columns[left] = deepest.transform(z[left]) if left.any() else 0
        return np.eye(len(self.outputs)) - self._gathered(columns, z)

    def radius(self, real: float) -> float:
        """From |K(λ)| <= C + V/|λ|, with V the variation of the kernels weighted by exp(-real * time)."""
        mesh = self._mesh(real) if real > self.essential else None
        if mesh is None or mesh.panels(abs(real)) > mesh.most:
            return math.inf
        with np.errstate(all="ignore"):
            columns = mesh.majorants(real)
            direct, variation = (self._gathered(np.abs(x)[None], np.array([real]))[0] for x in columns)
            if not np.isfinite(direct + variation).all():
                return math.inf
        least = 2 * (max(-real, 0) + self._turning) if mesh.closed or mesh.fading else 0.0

        def bound(variation: AnyArray) -> float:
            matrix = np.linalg.solve(np.eye(len(direct)) - direct, variation)
            return max(float(np.abs(np.linalg.eigvals(matrix)).max()), least)

        radius, decaying = bound(variation), real * self.memory < -0.1
        most = min(0.6 * mesh.most, _MOST_PANELS_LEFT) if decaying else mesh.most
        if mesh.panels(radius) <= (24 if decaying else mesh.most / 4):
            return radius
        # Far to the left, or with fast flows, V is much too large in the totals' columns. Their kernels are
        # smoothed by the ages of those present, so |λK| is measured instead, to well beyond the answer.
        trial = max(2 / self.memory, abs(real), *(x for at, x in self._measured.items() if at >= real))
        while mesh.panels(min(2.5 * trial, 1.2 * radius)) <= most:
            if 2.5 * trial >= radius:
                return radius
            z = real + 1j * trial * np.geomspace(0.7, 2.5, 48)
            seen = 1.5 * (np.abs(mesh.transform(z) - columns[0]) * np.abs(z)[:, None, None]).max(axis=0)
            seen[:, : len(self.pulses)] = np.maximum(seen[:, : len(self.pulses)], mesh.birth_variation)
            needed = bound(self._gathered(np.minimum(seen, columns[1])[None], np.array([real]))[0])
            if needed <= trial:
                self._measured[real] = trial
                return trial
            trial = min(1.2 * needed, 2 * trial)
        return math.inf


class _Mesh:
    """The disturbed equations for λ to the right of some real part, on panels narrowed as |λ| needs."""

    def __init__(self, owner: Characteristic, cohort: Cohort, fading: float | None) -> None:
        both = [cohort, owner.steady] if owner.feedbacks and cohort.shift > 0 else [cohort]
        self.owner, self.lasting, self.fading = owner, cohort.lasting, fading
        self.closed = set.intersection(*(c.horizon.closed for c in both))
        self.edges = merged(*(c.axis.edges for c in both))
        self.durations = merged(*(c.axis.durations for c in both))
        self.most = MOST_PANELS_WITH_DURATION if self.lasting else MOST_PANELS
        if owner.tangled:
            self.edges = narrowed(self.edges, 4 * self.durations[1])
        self._cohort, self._axis = cohort, cohort.axis
        self._kernels = cohort.integrands[: len(owner.outputs), : len(owner.pulses)]
        kernels = self._kernels[:, :, : self._axis.panels].reshape(*self._kernels.shape[:2], -1)
        self.birth_variation = 1.05 * np.abs(np.diff(kernels, prepend=0, append=0)).sum(axis=2)
        self.birth_variation += np.abs(kernels[..., -1]) * bool(fading)
        self._plain = not (owner.feedbacks or self.closed)  # then K is the transform of known kernels

    @cached_property
    def _laplace(self) -> Transform:
        def kernels(ages: AnyArray) -> AnyArray:
            panel, x = self._axis.locate(ages)
            return np.einsum("ijkn,kn->kij", self._kernels[:, :, panel], self._axis.rule.basis(x))

        return Transform(kernels, self._axis.edges)

    def _width(self, size: AnyArray | float) -> AnyArray:
        """The widest panel allowed, from a few values so that their equations can be kept."""
        widest = np.diff(self.edges).max()
        return widest / 2 ** (np.ceil(2 * np.log2(np.maximum(size * widest / _TURN, 1))) / 2)

    def panels(self, size: float) -> float:
        return 0.0 if self._plain else float(np.ceil(np.diff(self.edges) / self._width(size)).sum())

    def transform(self, z: Complex) -> Complex:
        if self._plain:
            return self._laplace(z - self._cohort.shift)
        owner, sizes = self.owner, np.maximum(np.abs(z.imag), 1.5 * np.abs(z.real))
        result = np.full(
            (len(z), len(owner.outputs), len(owner.pulses) + len(owner.feedbacks)), np.nan, complex
        )
        left = np.ones(len(z), bool)
        while left.any():
            size = sizes[left].max()
            if self.panels(size) > 1.5 * self.most:
                left &= self._width(sizes) > self._width(size)
                continue
            lower = left & (sizes < size / 2)
            chosen = left & ~lower if lower.sum() > 200 else left
            result[chosen] = self._sweep(float(self._width(size))).transform(z[chosen], owner.pulses)
            left &= ~chosen
        return result

    def _sweep(self, width: float) -> Sweep:
        kept, key = self.owner.sweeps, (self._cohort.shift, width)
        kept[key] = kept.pop(key) if key in kept else self._disturbed(width, None)[0]
        while sum(sweep.axis.panels for sweep in kept.values()) > 1.5 * self.most and len(kept) > 1:
            del kept[next(iter(kept))]
        return kept[key]

    def majorants(self, real: float) -> tuple[AnyArray, AnyArray]:
        """C and V, by column, at the real part for which the mesh was made."""
        exact = self.birth_variation
        if self._plain:
            return 0 * exact, exact
        sweep, direct = self._disturbed(float(self._width(abs(real))), real)
        parts = np.abs(sweep.profile(self.owner.pulses, float(real))[1] * sweep.axis.weights).sum(axis=3)
        variation, born = parts.sum(axis=2), exact.shape[1]
        variation[:, :born] = np.fmin(
            variation[:, :born], exact + parts[:, :born, sweep.axis.panels :].sum(axis=2)
        )
        return direct, variation

    @np.errstate(all="ignore")
    def _disturbed(self, width: float, real: float | None) -> tuple[Sweep, AnyArray]:
        """The equations with each feedback as an input, and the part of K that does not fall with |λ|.

        With ``real`` they are instead the majorant whose outputs at that λ bound the rest of K times |λ|.
        """
        owner, rates, count = self.owner, self.owner.rates, self.owner.rates.count
        axis = Axis(narrowed(self.edges, width), FAR if self.closed else None, self.durations)
        grid = Equations(rates, axis, 0.0, self.lasting, self.closed)
        readings = grid.readings(owner.outputs)
        if real is not None:
            readings = [
                (i, c, np.abs(w) if i < count else variation_weight(grid, c, w, real)) for i, c, w in readings
            ]
        links = grid.links(readings)
        direct = np.zeros((len(owner.outputs), len(owner.pulses) + len(owner.feedbacks)))
        if owner.feedbacks:
            states = grid.forward([], owner.sources).profile(owner.pulses)[0]
            sizes = np.append(owner.births, np.ones(len(owner.sources)))
            density = list(np.tensordot(sizes[sizes != 0], states[:, sizes != 0], (0, 1)))
            for c in self.lasting:
                density[c] = axis.stays.at_entry(density[c]) * grid.staying[c]
        for k in range(len(owner.feedbacks)):
            for target, source, operator in effects(
                grid, owner.outputs, k, density, readings, real is not None
            ):
                if real is not None and target >= count and operator.shape == axis.ages.shape:
                    direct[target - count, len(owner.pulses) + k] += (operator * axis.weights).sum()
                else:
                    links.append((target, source, operator))
        sweep = grid.sweep(links, len(owner.feedbacks), len(owner.outputs))
        sweep.fading = self.fading
        return sweep, direct
