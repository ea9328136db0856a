"""The life of a cohort under rates that do not vary in time, on an age axis refined until it is resolved."""

import math
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from fde.analysis.stationary.axis import Axis, along, bisected, resolved
from fde.analysis.stationary.horizon import FAR, horizon
from fde.analysis.stationary.rates import Rates, Weights
from fde.analysis.stationary.sweep import Link, Pulse, Sweep
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, DURATION
from fde.formulas.external import is_opaque
from fde.numerics.arrays import AnyArray
from fde.numerics.mesh import merged

Reading = tuple[int, int, AnyArray]
"""(target, compartment, rate): a flow, or a weight in an output, on the compartment's own grid."""

TOLERANCE = 1e-11
MOST_PANELS = 2000
MOST_PANELS_WITH_DURATION = 160


class Equations:
    """The rates on one axis, with ``shift`` added to every mortality.

    Densities are held divided by `Rates.alive`, so that jumps in survival and maximum ages are exact.
    A compartment in ``lasting`` has a duration. Only those ``closed`` go on into the axis's tail.
    """

    def __init__(self, rates: Rates, axis: Axis, shift: float, lasting: set[int], closed: set[int]) -> None:
        self.rates, self.axis, self.shift, self.lasting, self.closed = rates, axis, shift, lasting, closed
        self.alive = np.array([rates.alive(c, axis.ages) for c in range(rates.count)])
        if axis.far is not None:
            self.alive[[c not in closed for c in range(rates.count)], -1] = 0
        self.staying = {c: np.exp(-self.hazard(c, axis.stays.age, axis.stays.duration)) for c in lasting}

    def by_age(self, c: int, expr: sp.Expr) -> AnyArray:
        return np.where(self.alive[c] > 0, np.minimum(self.rates(expr, self.axis.ages), 1e30), 0.0)

    def on_grid(self, c: int, values: AnyArray) -> AnyArray:
        """A function of age on a compartment's own grid."""
        return values.reshape(-1, 1)[self.axis.stays.row] if c in self.lasting else values

    def value(self, c: int, expr: sp.Expr) -> AnyArray:
        """An expression on a compartment's own grid."""
        if c not in self.lasting:
            return self.by_age(c, expr)
        values = np.minimum(self.rates(expr, self.axis.stays.age, self.axis.stays.duration), 1e30)
        return np.where(self.on_grid(c, self.alive[c]) > 0, values, 0.0)

    def hazard(self, c: int, age: AnyArray, duration: AnyArray) -> AnyArray:
        """The integral of the rate of loss over a stay."""
        by_age, by_duration, mixed = _separated(self.rates.loss[c])
        stay = Axis(self.axis.durations)
        total = stay.antiderivative(self.rates(by_duration, 0.0, stay.ages) + self.shift, duration)
        if by_age != 0:
            rate = self.by_age(c, by_age)
            total += self.axis.antiderivative(rate, age) - self.axis.antiderivative(rate, age - duration)
        if mixed != 0:
            cuts = self.rates.breaks([mixed], AGE)
            total += along(lambda x, a: self.rates(mixed, a, x), self.axis, cuts, duration, age)
        return np.nan_to_num(total, nan=np.inf)

    def entering(self, target: int) -> AnyArray:
        """The factor on all that enters a compartment."""
        alive = self.alive[target]
        return np.divide(1, alive, out=np.zeros_like(alive), where=alive > 0)

    def reading(self, target: int, c: int, expr: sp.Expr) -> Reading:
        factor = self.alive[c] * self.entering(target) if target < self.rates.count else self.alive[c]
        return target, c, self.value(c, expr) * self.on_grid(c, factor)

    def readings(self, outputs: Sequence[Weights]) -> list[Reading]:
        """All flows, then the weights of some outputs."""
        return [self.reading(*term) for term in terms(self.rates, outputs)]

    def links(self, readings: Sequence[Reading]) -> list[Link]:
        """What the compartments lose, and what they pass on."""
        links = []
        for c in set(range(self.rates.count)) - self.lasting:
            loss = self.by_age(c, self.rates.loss[c]) + self.shift
            links.append((c, c, -np.where(self.alive[c] > 0, loss, 0.0)))
            if self.axis.far is not None and not self.alive[c, -1, 0]:
                links[-1][2][-1] = -1e30
        for target, c, rate in readings:
            links.append(
                (target, c, self.axis.stays.matrix(rate * self.staying[c]) if c in self.lasting else rate)
            )
        return links

    def arrivals(self, column: int, source: Weights, readings: Sequence[Reading]) -> list[Link]:
        """The links of an input that adds people by age, and perhaps by duration."""
        links = []
        for c, expr in source.items():
            if not expr.has(DURATION):
                links.append((c, column, self.by_age(c, expr) * self.entering(c)))
                links[-1][2][self.axis.panels :] = 0
                continue
            stays = self.axis.stays
            whole = self.hazard(c, stays.age, stays.duration)[..., None]

            def carried(
                x: AnyArray, a: AnyArray, c: int = c, expr: sp.Expr = expr, whole: AnyArray = whole
            ) -> AnyArray:
                number = self.rates(expr, a, x) / self.rates.alive(c, a)
                return np.nan_to_num(number * np.exp(self.hazard(c, a, x) - whole), posinf=0)

            density = along(carried, self.axis, self.rates.breaks([expr], AGE), stays.duration, stays.age)
            links += [
                (target, column, stays.integral(rate * density)) for target, j, rate in readings if j == c
            ]
        return links

    def sweep(self, links: Sequence[Link], inputs: int, outputs: int) -> Sweep:
        return Sweep(
            self.axis, [c not in self.lasting for c in range(self.rates.count)], links, inputs, outputs
        )

    def forward(self, outputs: Sequence[Weights], sources: Sequence[Weights]) -> Sweep:
        """The equations with each source as an input."""
        readings = self.readings(outputs)
        links = self.links(readings)
        for k, source in enumerate(sources):
            links += self.arrivals(self.rates.count + k, source, readings)
        return self.sweep(links, len(sources), len(outputs))


def terms(rates: Rates, outputs: Sequence[Weights]) -> list[tuple[int, int, sp.Expr]]:
    """(target, compartment, rate) for every flow and weight."""
    weights = [(rates.count + k, c, expr) for k, output in enumerate(outputs) for c, expr in output.items()]
    return rates.flows + weights


@lru_cache(maxsize=512)
def _separated(loss: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    by_duration, rest = sp.expand_mul(loss, deep=False).as_independent(AGE, as_Add=True)
    by_age, mixed = rest.as_independent(DURATION, as_Add=True)
    return by_age, by_duration, mixed


@lru_cache(maxsize=8)
def _axis(edges: bytes, far: float | None, durations: bytes) -> Axis:
    return Axis(np.frombuffer(edges), far, np.frombuffer(durations))


def _durations(rates: Rates, lasting: set[int], exprs: list[sp.Expr], early: float, end: float) -> AnyArray:
    """Edges that follow the rates along duration, and the decay of a stay."""
    exprs = [expr for expr in {*exprs, *(rates.loss[c] for c in lasting)} if expr.has(DURATION)] or [sp.S.One]
    ages = np.minimum(early * 2.0 ** np.arange(-1, 5), 0.9 * end)[:, None, None]
    with np.errstate(all="ignore"):
        fastest = max(np.nan_to_num(rates(rates.loss[c], ages, early / 64), posinf=0).max() for c in lasting)
    least = min(2 * early, 4 / max(fastest, 1 / end))
    edges = merged(
        0, 2.0 ** np.arange(math.floor(math.log2(least)), math.log2(end)), rates.breaks(exprs, DURATION)
    )

    def error(axis: Axis) -> AnyArray:
        values = np.nan_to_num(np.concatenate([rates(expr, ages, axis.ages) for expr in exprs]), posinf=0)
        size = np.abs(values).max(axis=2) * axis.widths
        rough = axis.rule.roughness(values) * axis.widths
        return (rough / (10 * TOLERANCE * (size + size[:, :3].sum(axis=1, keepdims=True)) + 1e-300)).max(
            axis=0
        )

    return resolved(error, merged(edges[edges < end], end))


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
        self.rates, self.pulses, self.shift = rates, pulses, shift
        given = [(c, expr) for weights in (*outputs, *sources) for c, expr in weights.items()]
        self.lasting = {c for c, expr in (*given, *enumerate(rates.loss)) if expr.has(DURATION)}
        self.lasting |= set(lasting)
        exprs, starts = [expr for _, expr in given], [age for age, _ in pulses]
        self.horizon = span = horizon(
            rates, shift, outputs, sources, max([reach, *starts]), bool(self.lasting)
        )
        span.end = min(span.end, stop)
        self.cuts = merged(0, rates.breaks(exprs, AGE), starts)
        self._opaque = [expr for expr in {*exprs, *rates.loss, *rates.survival} if is_opaque(expr)]
        fastest = max((float(rates(rate, span.early / 8)) for _, _, rate in rates.flows), default=0.0)
        first = min(span.early, span.end, 2 / fastest if 0 < fastest < 1e12 else math.inf)
        steps = 2.0 ** np.arange(math.floor(math.log2(first)), math.log2(span.end))
        edges, durations = merged(self.cuts, steps), np.zeros(0)
        if self.lasting:
            durations = _durations(rates, self.lasting, exprs, span.early, span.end)
            edges = merged(edges, self.cuts[:, None] + rates.breaks(exprs, DURATION))
        edges = merged(edges[edges < span.end * (1 - 1e-12)], span.end)
        entered = [{c} for _, c in pulses] + [set(source) for source in sources]
        self.finite = np.ones((len(outputs), len(entered)), bool)
        for output, group in span.infinite:
            self.finite[output] &= [some.isdisjoint(rates.groups[group]) for some in entered]
        most = MOST_PANELS_WITH_DURATION if self.lasting else MOST_PANELS
        self.error = math.inf
        with np.errstate(all="ignore"):
            while True:
                self.axis = _axis(edges.tobytes(), FAR if span.closed else None, durations.tobytes())
                self.equations = Equations(rates, self.axis, shift, self.lasting, span.closed)
                self.sweep = self.equations.forward(outputs, sources)
                self._states, self.integrands = self.sweep.profile(pulses)
                error = self._error(outputs)
                # An unresolved fast decay leaves an echo in the next panels, which goes when its source does.
                echo = (self.sweep.stiffness > 30) & (error < np.append(0, error[:-1]) / 10)
                edges = bisected(edges, (error > TOLERANCE) & ~echo)
                added, before, self.error = len(edges) - 1 - self.axis.panels, self.error, float(error.max())
                noise = added > max(8, self.axis.panels / 2) and before / 4 < self.error < 1e-8
                if not added or noise or len(edges) > most:
                    break
            self.integrands *= self._per_head[:, None, None]
            self.values = np.where(
                self.finite, (self.integrands * self.axis.weights).sum(axis=(2, 3)), np.inf
            )

    @cached_property
    def _per_head(self) -> AnyArray:
        scale = np.ones(self.finite.shape[1])
        for k, (age, c) in enumerate(self.pulses):
            alive = float(self.rates.alive(c, np.array(age)))
            scale[k] = 1 / alive if alive else 0.0
        return scale

    def _error(self, outputs: Sequence[Weights]) -> AnyArray:
        """Each panel's share in the relative error of any output."""
        axis, count = self.axis, self.axis.panels
        states = (self._states * self.equations.alive[:, None])[:, :, :count]
        for c in self.lasting:
            states[c] *= np.minimum(axis.widths, self.horizon.early)[:, None]
        # An output that almost nobody reaches is rounding, so it is judged by what everyone would give.
        everyone = np.abs(states).sum(axis=0) * axis.weights[:count]
        floor = np.zeros(self.finite.shape)
        for k, output in enumerate(outputs):
            for weight in set(output.values()):
                floor[k] += np.nansum(everyone * np.abs(self.rates(weight, axis.ages[:count])), axis=(1, 2))
        mass = (np.abs(self.integrands) * axis.weights).sum(axis=3)
        scale = np.where(self.finite, 1 / (mass.sum(axis=2) + 1e-3 * floor + 1e-300), 0.0)[..., None]
        direct = axis.rule.roughness(self.integrands[:, :, :count]) * axis.widths * scale
        ahead = np.fmax.reduce(np.cumsum(mass[..., ::-1], axis=2)[..., ::-1] * scale)[:, :count]
        carried = axis.rule.roughness(states).sum(axis=0) / (np.abs(states).max(axis=(0, 3)) + 1e-300) * ahead
        error = np.fmax(np.fmax.reduce(direct, axis=(0, 1)), np.fmax.reduce(carried))
        for expr in self._opaque:  # a jump between an edge and the nearest age shows only from the other side
            values = self.rates(expr, axis.ages[:count])
            gap = np.abs(values[1:] @ axis.rule.start - values[:-1] @ axis.rule.end) / np.abs(values).max()
            gap = np.pad(np.where(np.isin(axis.edges[1:-1], self.cuts), 0, gap), 1)
            hidden = axis.rule.x[0] * axis.widths / self.horizon.early * np.fmax.reduce(ahead)
            error = np.fmax(error, np.fmax(gap[1:], gap[:-1]) * hidden)
        return np.nan_to_num(error) / np.clip(1e-4 * self.sweep.stiffness, 1, 1e3)

    def checked(self) -> "Cohort":
        """Itself, after raising if it is undefined and warning if it is not resolved."""
        if np.isnan(self.values).any():
            raise ModelError(
                "a rate is NaN or overflows at an age that people reach; correct it or set max_age"
            )
        if self.error > 1e-7:
            message = f"the rates could be followed along age only to about {self.error:.0e}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self

    def moment(self) -> AnyArray:
        """As `values`, weighted by the time since entering: minus their slope in ``shift``."""
        step = 1e-20 / self.horizon.end
        with np.errstate(all="ignore"):
            slope = self.sweep.transform(np.array([1j * step]), self.pulses)[0].imag / step
        return np.where(self.finite, -slope * self._per_head, np.inf)
