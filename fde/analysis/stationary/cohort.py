"""The life of a cohort under rates that do not vary in time, on an age axis refined until it is resolved."""

import math
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
import sympy as sp

from fde.analysis.stationary.axis import Axis, over_stay
from fde.analysis.stationary.horizon import FAR, horizon
from fde.analysis.stationary.march import March, Pulse, Term
from fde.analysis.stationary.rates import ENDLESS, TINY, Rates
from fde.errors import AccuracyWarning, ModelError, NotReducible
from fde.formulas import AGE, DURATION
from fde.formulas.algebra import separate
from fde.formulas.external import is_opaque
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, merged, refine
from fde.populations.indexed import Weights
from fde.populations.structure import ONE, ZERO

_RTOL = 1e-11  # for each panel's share of an output
_NOISE = 1e-8  # an error below this that halving most panels does not lessen is noise in the rates
DOUBTFUL = 1e-7  # an error that is worth a warning
_STIFF = 30  # a panel with more than so many e-foldings does not resolve a decay
_MOST_PANELS, _MOST_PANELS_WITH_DURATION = 2000, 160  # the second makes matrices of 50 MB


class CohortEquations:
    """The rates on one axis, with ``shift`` added to every mortality.

    Densities are held divided by `Rates.alive`, so that jumps in survival and maximum ages are exact.
    A compartment in ``lasting`` has a duration, so its points are those of `Stays` and not the axis's ages.
    Only those ``closed`` go on into the axis's tail.
    """

    def __init__(self, rates: Rates, axis: Axis, shift: float, lasting: set[int], closed: set[int]) -> None:
        self.rates, self.axis, self.shift, self.lasting, self.closed = rates, axis, shift, lasting, closed
        self.alive = np.array([rates.alive(c, axis.ages) for c in range(rates.count)])
        if axis.far is not None:
            self.alive[[c not in closed for c in range(rates.count)], -1] = 0
        self.pooled = [c not in lasting for c in range(rates.count)]
        self.staying = {c: np.exp(-self.hazard(c, axis.stays.age, axis.stays.duration)) for c in lasting}

    def by_age(self, c: int, expr: sp.Expr) -> Array:
        return np.where(self.alive[c] > 0, np.minimum(self.rates(expr, self.axis.ages), ENDLESS), 0.0)

    def at_points(self, c: int, values: Array) -> Array:
        """A function of age at a compartment's points."""
        return values.reshape(-1, 1)[self.axis.stays.row] if c in self.lasting else values

    def value(self, c: int, expr: sp.Expr) -> Array:
        """An expression at a compartment's points."""
        if c not in self.lasting:
            return self.by_age(c, expr)
        values = np.minimum(self.rates(expr, self.axis.stays.age, self.axis.stays.duration), ENDLESS)
        return np.where(self.at_points(c, self.alive[c]) > 0, values, 0.0)

    def hazard(self, c: int, age: Array, duration: Array) -> Array:
        """The integral of the rate of loss over a stay."""
        by_age, by_duration, mixed = _separated(self.rates.loss[c])
        stay = Axis(self.axis.durations)
        total = stay.curve(self.rates(by_duration, 0.0, stay.ages) + self.shift).integrated()(duration)
        if by_age != 0:
            since_birth = self.axis.curve(self.by_age(c, by_age)).integrated()
            total += since_birth(age) - since_birth(age - duration)
        if mixed != 0:
            cuts = self.rates.breaks([mixed], AGE)
            total += over_stay(lambda x, a: self.rates(mixed, a, x), stay.edges, cuts, duration, age)
        return np.nan_to_num(total, nan=np.inf)

    def entering(self, target: int) -> Array:
        """The factor on all that enters a compartment."""
        alive = self.alive[target]
        return np.divide(1, alive, out=np.zeros_like(alive), where=alive > 0)

    def reading(self, target: int, c: int, expr: sp.Expr) -> Term:
        factor = self.alive[c] * self.entering(target) if target < self.rates.count else self.alive[c]
        return target, c, self.value(c, expr) * self.at_points(c, factor)

    def readings(self, outputs: Sequence[Weights]) -> list[Term]:
        """All flows, then the weights of some outputs, each at its compartment's points."""
        return [self.reading(*term) for term in passed_on(self.rates, outputs)]

    def terms(self, readings: Sequence[Term]) -> list[Term]:
        """What the compartments lose, and what they pass on."""
        terms = []
        for c in set(range(self.rates.count)) - self.lasting:
            loss = np.where(self.alive[c] > 0, self.by_age(c, self.rates.loss[c]) + self.shift, 0.0)
            if self.axis.far is not None and not self.alive[c, -1, 0]:
                loss[-1] = ENDLESS
            terms.append((c, c, -loss))
        for target, c, rate in readings:
            operator = self.axis.stays.matrix(rate * self.staying[c]) if c in self.lasting else rate
            terms.append((target, c, operator))
        return terms

    def arrivals(self, column: int, source: Weights, readings: Sequence[Term]) -> list[Term]:
        """The terms of an input that adds people by age, and perhaps by duration."""
        terms = []
        for c, expr in source.items():
            if expr.has(DURATION):
                density, integral = self._still_staying(c, expr), self.axis.stays.integral
                terms += [
                    (target, column, integral(rate * density)) for target, j, rate in readings if j == c
                ]
            else:
                arriving = self.by_age(c, expr) * self.entering(c)
                arriving[self.axis.panels :] = 0
                terms.append((c, column, arriving))
        return terms

    def _still_staying(self, c: int, source: sp.Expr) -> Array:
        """The density of those who were added in the middle of a stay, and have not yet left."""
        stays, cuts = self.axis.stays, self.rates.breaks([source], AGE)
        whole = self.hazard(c, stays.age, stays.duration)[..., None]

        def carried(duration: Array, age: Array) -> Array:
            number = self.rates(source, age, duration) / self.rates.alive(c, age)
            return np.nan_to_num(number * np.exp(self.hazard(c, age, duration) - whole), posinf=0)

        return over_stay(carried, self.axis.durations, cuts, stays.duration, stays.age)

    def forward(self, outputs: Sequence[Weights], sources: Sequence[Weights]) -> March:
        """The equations with each source as an input."""
        readings = self.readings(outputs)
        terms = self.terms(readings)
        for k, source in enumerate(sources):
            terms += self.arrivals(self.rates.count + k, source, readings)
        return March(self.axis, self.pooled, terms, len(sources), len(outputs))


def passed_on(rates: Rates, outputs: Sequence[Weights]) -> list[tuple[int, int, sp.Expr]]:
    """(target, compartment, rate) for every flow and weight."""
    weights = [(rates.count + k, c, expr) for k, output in enumerate(outputs) for c, expr in output.items()]
    return [(flow.target, flow.source, flow.rate) for flow in rates.flows] + weights


@lru_cache(maxsize=512)
def _separated(loss: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A rate as the sum of a function of age, one of duration, and one that needs both."""

    def kind(part: sp.Basic) -> int | None:
        return 1 if not part.has(AGE) else None if part.has(DURATION) else 0

    sums = {0: ZERO, 1: ZERO, None: ZERO}
    for term in sp.Add.make_args(loss):
        try:
            parts = [sp.Mul(*product) for product in separate(term, kind, 2)]
        except NotReducible:
            parts = [term]
        for part in [term] if None in map(kind, parts) else parts:
            sums[kind(part)] += part
    return sums[0], sums[1], sums[None]


@lru_cache(maxsize=8)
def _axis(edges: bytes, far: float | None, durations: bytes) -> Axis:
    """An axis that the cohorts of a search can share, since its `Stays` are costly."""
    return Axis(np.frombuffer(edges), far, np.frombuffer(durations))


def _octaves(first: float, end: float) -> Array:
    return 2.0 ** np.arange(math.floor(math.log2(first)), math.log2(end))


class Cohort:
    """What becomes of people who enter as single ``pulses``, or by age as ``sources``.

    Each pulse and then each source is a column. Everything is discounted at the rate ``shift``.
    The axis goes at least to the age ``reach`` and at most to ``stop``. Those in ``lasting`` keep a duration
    even if no rate needs it.

    Attributes
    ----------
    values
        Each output for each column: the integral over age of weight times density. It may be infinite.
    integrands
        The same before integration, at the axis's ages.
    error
        The largest relative error that any panel adds to them.
    """

    def __init__(
        self,
        rates: Rates,
        outputs: Sequence[Weights],
        pulses: Sequence[Pulse],
        sources: Sequence[Weights] = (),
        shift: float = 0.0,
        reach: float = 0.0,
        stop: float = math.inf,
        lasting: Collection[int] = (),
    ) -> None:
        self.rates, self.outputs, self.pulses, self.shift = rates, outputs, pulses, shift
        given = [(c, expr) for weights in (*outputs, *sources) for c, expr in weights.items()]
        exprs, starts = [expr for _, expr in given], [age for age, _ in pulses]
        self.lasting = {*lasting, *(c for c, expr in (*given, *enumerate(rates.loss)) if expr.has(DURATION))}
        self.most = _MOST_PANELS_WITH_DURATION if self.lasting else _MOST_PANELS
        self.horizon = horizon(rates, shift, outputs, sources, max([reach, *starts]), bool(self.lasting))
        self.horizon.end = min(self.horizon.end, stop)
        self._cuts = merged(0, rates.breaks(exprs, AGE), starts)
        self._opaque = [expr for expr in {*exprs, *rates.loss, *rates.survival} if is_opaque(expr)]
        entered = [{c} for _, c in pulses] + [set(source) for source in sources]
        self._finite = np.ones((len(outputs), len(entered)), bool)
        for output, group in self.horizon.infinite:
            self._finite[output] &= [some.isdisjoint(rates.indexed.groups[group]) for some in entered]
        self.error = math.inf
        with np.errstate(all="ignore"):
            durations, resolved = self._durations(exprs) if self.lasting else (np.zeros(0), True)
            refine(self._first_edges(exprs), partial(self._solve, sources, durations), self.most)
            self.error = self.error if resolved else 1.0
            self.integrands *= self._per_head[:, None, None]
            self.values = np.where(
                self._finite, (self.integrands * self.axis.weights).sum(axis=(2, 3)), np.inf
            )

    def _first_edges(self, exprs: list[sp.Expr]) -> Array:
        """The breaks, and edges that double from the age at which the first thing happens."""
        rates, early, end = self.rates, self.horizon.early, self.horizon.end
        fastest = max((float(rates(flow.rate, early / 8)) for flow in rates.flows), default=0.0)
        first = min(early, end, 2 / fastest if 0 < fastest < FAR else math.inf)
        edges = merged(self._cuts, _octaves(first, end), rates.features(exprs, AGE, end))
        if self.lasting:
            edges = merged(edges, self._cuts[:, None] + rates.breaks(exprs, DURATION))
        return distinct(edges, 0.0, end)

    def _durations(self, exprs: list[sp.Expr]) -> tuple[Array, bool]:
        """Edges that follow the rates along duration and the decay of a stay; and whether they suffice."""
        rates, early, end = self.rates, self.horizon.early, self.horizon.end
        losses = [rates.loss[c] for c in self.lasting]
        exprs = [expr for expr in {*exprs, *losses} if expr.has(DURATION)] or [ONE]
        ages = np.minimum(early * 2.0 ** np.arange(-1, 5), 0.9 * end)[:, None, None]
        fastest = max(np.nan_to_num(rates(loss, ages, early / 64), posinf=0).max() for loss in losses)
        first = min(2 * early, 4 / max(fastest, 1 / end))

        def where(edges: Array) -> Array:
            # A cell is judged beside the first three, which every stay passes, and not by itself as in `fit`.
            axis = Axis(edges)
            values = np.nan_to_num(np.concatenate([rates(expr, ages, axis.ages) for expr in exprs]), posinf=0)
            size = np.abs(values).max(axis=2) * axis.widths
            allowed = 10 * _RTOL * (size + size[:, :3].sum(axis=1, keepdims=True)) + TINY
            return (axis.roughness(values) * axis.widths > allowed).any(axis=0) / 2

        marks = [*rates.breaks(exprs, DURATION), *rates.features(exprs, DURATION, end)]
        edges = distinct([*_octaves(first, end), *marks], 0.0, end)
        return refine(edges, where, _MOST_PANELS)

    def _solve(self, sources: Sequence[Weights], durations: Array, edges: Array) -> Array:
        """Follow the cohort on these panels, and say where to split them."""
        closed = self.horizon.closed
        self.axis = _axis(edges.tobytes(), FAR if closed else None, durations.tobytes())
        equations = CohortEquations(self.rates, self.axis, self.shift, self.lasting, closed)
        self._march = equations.forward(self.outputs, sources)
        states, self.integrands = self._march.profile(self.pulses)
        errors = self._errors(states * equations.alive[:, None])
        # An unresolved fast decay leaves an echo in the next panels, which goes when its source does.
        echo = (self._march.stiffness > _STIFF) & (errors < np.append(0, errors[:-1]) / 10)
        rough = (errors > _RTOL) & ~echo
        before, self.error = self.error, float(errors.max())
        if rough.sum() > max(8, self.axis.panels / 2) and before / 4 < self.error < _NOISE:
            return np.zeros(rough.size)
        return rough / 2

    @cached_property
    def _per_head(self) -> Array:
        """The factor on each column that makes its pulse one person alive at that age."""
        scale = np.ones(self._finite.shape[1])
        for k, (age, c) in enumerate(self.pulses):
            alive = float(self.rates.alive(c, np.array(age)))
            scale[k] = 1 / alive if alive else 0.0
        return scale

    def _errors(self, states: Array) -> Array:
        """Each panel's share in the relative error of any output: in its integrand, or carried on from it."""
        axis, count = self.axis, self.axis.panels
        states = states[:, :, :count]
        for c in self.lasting:  # from a rate of entry to a number of people
            states[c] *= np.minimum(axis.widths, self.horizon.early)[:, None]
        # An output that almost nobody reaches is rounding, so it is judged by what everyone would give.
        everyone = np.abs(states).sum(axis=0) * axis.weights[:count]
        floor = np.zeros(self._finite.shape)
        for k, output in enumerate(self.outputs):
            for weight in set(output.values()):
                floor[k] += np.nansum(everyone * np.abs(self.rates(weight, axis.ages[:count])), axis=(1, 2))
        mass = (np.abs(self.integrands) * axis.weights).sum(axis=3)
        scale = np.where(self._finite, 1 / (mass.sum(axis=2) + 1e-3 * floor + TINY), 0.0)[..., None]
        direct = axis.roughness(self.integrands[:, :, :count]) * axis.widths * scale
        ahead = np.fmax.reduce(np.cumsum(mass[..., ::-1], axis=2)[..., ::-1] * scale)[:, :count]
        carried = axis.roughness(states).sum(axis=0) / (np.abs(states).max(axis=(0, 3)) + TINY) * ahead
        errors = np.fmax(np.fmax.reduce(direct, axis=(0, 1)), np.fmax.reduce(carried))
        for expr in self._opaque:  # a jump between an edge and the nearest age shows only from the other side
            values = self.rates(expr, axis.ages[:count])
            gap = np.abs(values[1:] @ axis.rule.start - values[:-1] @ axis.rule.end) / np.abs(values).max()
            gap = np.pad(np.where(np.isin(axis.edges[1:-1], self._cuts), 0, gap), 1)
            hidden = axis.rule.nodes[0] * axis.widths / self.horizon.early * np.fmax.reduce(ahead)
            errors = np.fmax(errors, np.fmax(gap[1:], gap[:-1]) * hidden)
        # A very stiff panel magnifies rounding, which must not be taken for roughness.
        return np.nan_to_num(errors) / np.clip(1e-4 * self._march.stiffness, 1, 1e3)

    def checked(self) -> "Cohort":
        """Itself, after raising if it is undefined and warning if it is not resolved."""
        if np.isnan(self.values).any():
            raise ModelError(
                "a rate is NaN or overflows at an age that people reach; correct it or set max_age"
            )
        if self.error > DOUBTFUL:
            message = f"the rates could be followed along age only to about {self.error:.0e}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self

    def moment(self) -> Array:
        """As `values`, weighted by the time since entering: minus their slope in ``shift``."""
        step = 1e-20 / self.horizon.end  # an imaginary step loses no digits (Squire and Trapp, 1998)
        with np.errstate(all="ignore"):
            slope = self._march.transform(np.array([1j * step]), self.pulses)[0].imag / step
        return np.where(self._finite, -slope * self._per_head, np.inf)
