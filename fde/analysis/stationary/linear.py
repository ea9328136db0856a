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

from fde.analysis.stationary.axis import Axis
from fde.analysis.stationary.cohort import DOUBTFUL, Cohort, CohortEquations, passed_on
from fde.analysis.stationary.effects import effects, fading_rate, variation_weight
from fde.analysis.stationary.horizon import FAR, old_age
from fde.analysis.stationary.march import March
from fde.analysis.stationary.rates import Rates
from fde.errors import AccuracyWarning
from fde.formulas import DURATION, switches
from fde.numerics.arrays import AnyArray, Array, ComplexArray
from fde.numerics.laplace import CurveTransform
from fde.numerics.mesh import merged

_TURN = 12.0  # the most that |λ| times a panel's width may be, for its nodes to follow exp(-λa)
_MOST_PANELS_LEFT = 800  # for roots that decay, which do not decide stability
_FEW_PANELS = 24  # a bound that needs no more than these is not worth sharpening
_BULK = 0.98  # the share of each kernel that lies within the longest lag that matters
# So many exponents repay a march of their own: on a shorter axis, and on wider panels.
_WORTH_AN_AXIS, _WORTH_A_WIDTH = 64, 200
_MEASURED = np.geomspace(0.7, 2.5, 48)  # the multiples of a trial radius at which |λK| is measured


class Characteristic:
    """A `Linearization` about the state with the given ``births`` and the totals held in ``rates``.

    K is computed with a column for each kind of newborn and each feedback, and then gathered by total.
    """

    def __init__(self, rates: Rates, births: Array) -> None:
        self.rates, self.births, self.born = rates, births, len(rates.newborns)
        self.sources = [rates.migration] if rates.migration else []
        self.feedbacks = rates.feedbacks if births.any() or self.sources else {}
        self._lags = [float(feedback.lag) for feedback in self.feedbacks.values()]
        self.outputs = rates.births + rates.totals if self.feedbacks else rates.births
        self.shape = (len(self.outputs), self.born + len(self.feedbacks))
        decay, self._turning = old_age(rates)
        self.essential = -decay
        # Every rate through which a total acts must be resolved along age, like an output.
        acted = [*((c, rate) for _, c, rate in passed_on(rates, self.outputs)), *enumerate(rates.loss)]
        slopes: dict[sp.Expr, dict[int, sp.Expr]] = {}
        for (c, rate), symbol in product(acted, self.feedbacks):
            if (slope := rates.slope(rate, symbol)) != 0:
                slopes.setdefault(slope, {})[c] = slope
        self._resolved = [*self.outputs, *slopes.values()]
        self._planes: dict[float, _HalfPlane | None] = {}
        self._measured: dict[float, float] = {}
        self.marches: dict[tuple[float, float], March] = {}  # of all half-planes, the latest used last
        losses = [rates.slope(loss, symbol) for loss, symbol in product(rates.loss, self.feedbacks)]
        self.acts_by_duration = any(slope.has(DURATION) for slope in losses)
        if self.acts_by_duration and any(g.has(DURATION) for slope in losses for g in switches(slope)):
            message = "roots are good to about 1e-3 only where a total's effect on a loss jumps with duration"
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _cohort(self, shift: float, stop: float = math.inf) -> Cohort:
        return Cohort(self.rates, self._resolved, self.rates.newborns, self.sources, shift, stop=stop)

    @cached_property
    def steady(self) -> Cohort:
        return self._cohort(0.0)

    @cached_property
    def longest_lag(self) -> float:
        cohort = self.steady if self.essential < 0 else self._cohort(2 * self.essential + 1e-3)
        axis = cohort.axis
        mass = np.abs(cohort.integrands * axis.weights).sum(axis=3)[..., : axis.panels].cumsum(axis=2)
        panel = np.count_nonzero((mass < _BULK * mass[..., -1:]).any(axis=(0, 1)))
        return float(axis.edges[panel + 1]) + max(self._lags, default=0.0)

    def _plane(self, real: float) -> "_HalfPlane | None":
        """The equations to the right of a real part, if they can be resolved there."""
        if real not in self._planes:
            fading = None
            nears_essential = math.isfinite(self.essential) and real < 0.1 * self.essential
            if nears_essential and self.feedbacks and self.steady.lasting:
                cohort = self._cohort(real, self.steady.horizon.end)
                fading = fading_rate(cohort)
            if fading is None:
                cohort = self._cohort(real)
            usable = np.isfinite(cohort.values).all() and cohort.error < DOUBTFUL
            self._planes[real] = _HalfPlane(self, cohort, fading) if usable else None
        return self._planes[real]

    def _gathered(self, columns: AnyArray, z: AnyArray | float) -> AnyArray:
        """Add up the columns of each total's lags."""
        result = np.zeros((*columns.shape[:-1], len(self.outputs)), columns.dtype)
        result[..., : self.born] = columns[..., : self.born]
        for k, feedback in enumerate(self.feedbacks.values()):
            lagged = columns[..., self.born + k] * np.exp(-self._lags[k] * z)[..., None]
            result[..., self.born + self.rates.acting.index(feedback.total)] += lagged
        return result

    def matrix(self, z: ComplexArray) -> ComplexArray:
        if not any(plane and real <= z.real.min() for real, plane in self._planes.items()):
            self._plane(float(z.real.min()))
        columns, left = np.full((len(z), *self.shape), np.nan, complex), np.ones(len(z), bool)
        planes = {real: plane for real, plane in self._planes.items() if plane}
        for real in sorted(planes, reverse=True):
            chosen = left & (z.real >= real)
            if chosen.any() and (chosen.sum() >= min(_WORTH_AN_AXIS, left.sum()) or real == min(planes)):
                columns[chosen] = planes[real].transform(z[chosen])
                left &= ~chosen
        return np.eye(len(self.outputs), dtype=complex) - self._gathered(columns, z)

    def radius(self, real: float) -> float:
        """From |K(λ)| <= C + V/|λ|, with V the variation of the kernels weighted by exp(-real * time)."""
        plane = self._plane(real) if real > self.essential else None
        if plane is None or plane.panels(abs(real)) > plane.most:
            return math.inf
        with np.errstate(all="ignore"):
            constant, variation = plane.majorants(real)
            if not np.isfinite(self._gathered(np.abs(constant) + variation, real)).all():
                return math.inf
        rest = np.eye(len(self.outputs)) - self._gathered(np.abs(constant), real)
        least = 2 * (max(-real, 0) + self._turning) if plane.closed or plane.fading else 0.0

        def bound(variation: Array) -> float:
            matrix = np.linalg.solve(rest, self._gathered(variation, real))
            return max(float(np.abs(np.linalg.eigvals(matrix)).max()), least)

        radius, decaying = bound(variation), real * self.longest_lag < -0.1
        if plane.panels(radius) <= (_FEW_PANELS if decaying else plane.most / 4):
            return radius
        # Far to the left, or with fast flows, V is much too large in the totals' columns. Their kernels are
        # smoothed by the ages of those present, so |λK| is measured instead, to well beyond the answer.
        most = min(0.6 * plane.most, _MOST_PANELS_LEFT) if decaying else plane.most
        trial = max(2 / self.longest_lag, abs(real), *(x for at, x in self._measured.items() if at >= real))
        while plane.panels(min(_MEASURED[-1] * trial, 1.2 * radius)) <= most:
            if _MEASURED[-1] * trial >= radius:
                return radius
            z = real + 1j * trial * _MEASURED
            seen = 1.5 * (np.abs(plane.transform(z) - constant) * np.abs(z)[:, None, None]).max(axis=0)
            seen[:, : self.born] = np.maximum(seen[:, : self.born], plane.birth_variation)
            needed = bound(np.minimum(seen, variation))
            if needed <= trial:
                self._measured[real] = trial
                return trial
            trial = min(1.2 * needed, 2 * trial)
        return math.inf


class _HalfPlane:
    """The disturbed equations for λ to the right of some real part, on panels narrowed as |λ| needs."""

    def __init__(self, owner: Characteristic, cohort: Cohort, fading: float | None) -> None:
        both = [cohort, owner.steady] if owner.feedbacks and cohort.shift > 0 else [cohort]
        self.owner, self._cohort, self.fading, self.most = owner, cohort, fading, cohort.most
        self.closed = set.intersection(*(c.horizon.closed for c in both))
        self.edges = merged(*(c.axis.edges for c in both))
        self.durations = merged(*(c.axis.durations for c in both))
        if owner.acts_by_duration:
            self.edges = _narrowed(self.edges, 4 * self.durations[1])
        self._kernels = cohort.axis.curve(cohort.integrands[: len(owner.outputs), : owner.born])
        kernels = self._kernels.values.reshape(len(owner.outputs), owner.born, -1)
        # The samples miss a little of the variation, at each crest.
        self.birth_variation = 1.05 * np.abs(np.diff(kernels, prepend=0, append=0)).sum(axis=2)
        if fading:
            self.birth_variation += np.abs(kernels[..., -1])
        self._plain = not (owner.feedbacks or self.closed)  # then K is the transform of known kernels

    @cached_property
    def _laplace(self) -> CurveTransform:
        return CurveTransform(self._kernels)

    def _width(self, size: Array | float) -> Array:
        """The widest panel allowed, from a few values so that their equations can be kept."""
        widest = np.diff(self.edges).max()
        return widest / 2 ** (np.ceil(2 * np.log2(np.maximum(size * widest / _TURN, 1))) / 2)

    def panels(self, size: float) -> float:
        """How many panels an exponent of this modulus needs."""
        return 0.0 if self._plain else float(np.ceil(np.diff(self.edges) / self._width(size)).sum())

    def transform(self, z: ComplexArray) -> ComplexArray:
        """K by column, or NaN where it would need too many panels."""
        if self._plain:
            return self._laplace(z - self._cohort.shift)
        sizes = np.maximum(np.abs(z.imag), 1.5 * np.abs(z.real))
        result, left = np.full((len(z), *self.owner.shape), np.nan, complex), np.ones(len(z), bool)
        while left.any():
            size = sizes[left].max()
            if self.panels(size) > 1.5 * self.most:
                left &= self._width(sizes) > self._width(size)
                continue
            lower = left & (sizes < size / 2)
            chosen = left & ~lower if lower.sum() > _WORTH_A_WIDTH else left
            result[chosen] = self._march(float(self._width(size))).transform(z[chosen], self._cohort.pulses)
            left &= ~chosen
        return result

    def _march(self, width: float) -> March:
        kept, key = self.owner.marches, (self._cohort.shift, width)
        kept[key] = kept.pop(key) if key in kept else self._disturbed(width, None)[0]
        while sum(march.axis.panels for march in kept.values()) > 1.5 * self.most and len(kept) > 1:
            del kept[next(iter(kept))]
        return kept[key]

    def majorants(self, real: float) -> tuple[Array, Array]:
        """C and V, by column, at the real part for which the half-plane was made."""
        exact, born = self.birth_variation, self.owner.born
        if self._plain:
            return np.zeros_like(exact), exact
        march, constant = self._disturbed(float(self._width(abs(real))), real)
        parts = np.abs(march.profile(self._cohort.pulses, float(real))[1] * march.axis.weights).sum(axis=3)
        variation, in_tail = parts.sum(axis=2), parts[:, :born, march.axis.panels :].sum(axis=2)
        variation[:, :born] = np.fmin(variation[:, :born], exact + in_tail)
        return constant, variation

    @np.errstate(all="ignore")
    def _disturbed(self, width: float, real: float | None) -> tuple[March, Array]:
        """The equations with each feedback as an input, and the part of K that does not fall with |λ|.

        With ``real`` they are instead the majorant whose outputs at that λ bound the rest of K times |λ|.
        """
        owner, count, bound = self.owner, self.owner.rates.count, real is not None
        axis = Axis(_narrowed(self.edges, width), FAR if self.closed else None, self.durations)
        equations = CohortEquations(owner.rates, axis, 0.0, self._cohort.lasting, self.closed)
        readings = equations.readings(owner.outputs)
        if real is not None:
            for i, (target, c, weight) in enumerate(readings):
                size = np.abs(weight) if target < count else variation_weight(equations, c, weight, real)
                readings[i] = (target, c, size)
        terms, constant = equations.terms(readings), np.zeros(owner.shape)
        density = self._stationary(equations) if owner.feedbacks else []
        for k in range(len(owner.feedbacks)):
            for target, source, operator in effects(equations, owner.outputs, k, density, readings, bound):
                if bound and target >= count and operator.shape == axis.ages.shape:
                    constant[target - count, owner.born + k] += (operator * axis.weights).sum()
                else:
                    terms.append((target, source, operator))
        march = March(axis, equations.pooled, terms, len(owner.feedbacks), len(owner.outputs), self.fading)
        return march, constant

    def _stationary(self, equations: CohortEquations) -> list[Array]:
        """Each compartment's undisturbed density, at its points."""
        states = equations.forward([], self.owner.sources).profile(self._cohort.pulses)[0]
        sizes = np.append(self.owner.births, np.ones(len(self.owner.sources)))
        density = list(np.tensordot(sizes[sizes != 0], states[:, sizes != 0], (0, 1)))
        for c in equations.lasting:
            density[c] = equations.axis.stays.at_entry(density[c]) * equations.staying[c]
        return density


def _narrowed(edges: Array, width: float) -> Array:
    """The edges with every cell cut into equal parts no wider than ``width``."""
    parts = np.ceil(np.diff(edges) / width).clip(1).astype(int)
    return np.interp(np.cumsum([0, *np.repeat(1 / parts, parts)]).round(9), np.arange(len(edges)), edges)
