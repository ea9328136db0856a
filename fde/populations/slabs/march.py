"""Choosing the slabs: as long as the tolerance allows, and ending where the solution is not smooth."""

import math

import numpy as np

from fde.errors import ModelError, SolverError
from fde.inputs import Progress
from fde.numerics.arrays import Array
from fde.populations.guards import require_memory
from fde.populations.slabs.ages import Density
from fde.populations.slabs.compiled.work import Buffers
from fde.populations.slabs.kinks import NEAR
from fde.populations.slabs.layout import Layout
from fde.populations.slabs.step import Step
from fde.populations.slabs.trajectory import Slabs

BRIEF = 1e-7  # as a share of the span: slabs this short may cross a jump that no formula declared
_SHORTEST = 1e-13  # the same, for a slab whose length is little more than rounding
_MOST_SLABS = 3_000_000  # some tens of minutes
_SURE = 4_000  # before so many slabs, the pace may be that of a transient
_NOBODY = 1e-30  # a share of a compartment that no later growth is likely to make matter
_STRONG = 2  # a kink up to this order can spoil a slab that it lies in
_LABOURED = 14  # after so many iterations, a longer slab would not converge
_CALM = 12  # slabs without a refusal, after which the weakest kinks are passed over again


def march(layout: Layout, order: int, tol: float, guide: Array | None, report: Progress) -> Slabs:
    """Run over the span. ``guide`` holds the slabs of an earlier run, which are tried first."""
    run = Slabs(layout, order, tol)
    chooser, buffers = _Chooser(layout, guide), Buffers()
    splits, stored = np.zeros(0), 0
    while (t := float(run.times[-1])) < layout.span:
        step = Step(run, splits, chooser.propose(t), buffers)
        error = step.error * min(1.0, step.h / (BRIEF * layout.span)) ** 2
        if not error <= 1:
            if step.h < _SHORTEST * layout.span:
                raise _failure(run, step)
            chooser.reject(t, step.end, error, order)
            continue
        step.check_rates()
        density, splits = step.density()
        run.accept(step.end, step.sums, _trimmed(density, layout.reach) if run.size % 8 == 7 else density)
        chooser.accept(step.h, error, order, step.iterations)
        stored += density.coefficients.nbytes + 2 * step.sums.nbytes + 500
        if run.size % 256 == 0 or stored > 2**28:
            _review(run, step, stored)
        report(step.end / layout.span)
    return run


def _trimmed(density: Density, reach: float) -> Density:
    """Drop the oldest segments once they hold next to nobody."""
    if density.edges[-2] < reach:
        return density
    people = np.abs(density.coefficients[:, :, 0]) * np.diff(density.edges)[:, None]
    (held,) = np.nonzero((people > _NOBODY * people.sum(axis=0)).any(axis=1) | (density.edges[:-1] <= reach))
    return Density(density.edges[: held[-1] + 2], density.coefficients[: held[-1] + 1])


def _review(run: Slabs, step: Step, stored: int) -> None:
    """Stop a run that, at its recent pace, will not fit in memory or end in any reasonable time."""
    recent = run.size // 2
    left = (run.layout.span - step.end) / (step.end - run.times[-1 - recent]) * recent if recent > 100 else 0
    left *= min(1, run.size / _SURE) ** 2
    if left > _MOST_SLABS and step.h < 1e-5 * step.end:
        raise _failure(run, step)
    require_memory(stored * (1 + left / run.size), "this run")
    if left > _MOST_SLABS:
        raise ModelError(f"this run would need over {left:.1g} steps; loosen rtol, or shorten t_span")


def _failure(run: Slabs, step: Step) -> SolverError:
    people, first = (np.abs(run.densities[i].counts()).sum() for i in (-1, 0))
    if people > 1e250:
        cause = "the population is too large for floating point"
    elif people > 1e3 * first:
        cause = f"the population blows up (it has reached {people:.3g})"
    else:
        step.check_rates()
        cause = "a rate is unbounded there, or switches back and forth with a total"
    time = run.layout.start + step.begin
    return SolverError(f"the run cannot go on past t = {time:.7g}: {cause}", run, time)


class _Chooser:
    """The length of the next slab.

    Most times at which the solution might have a kink do not matter at the tolerance. So a slab ends on
    one only if it is near, or if kinks as weak as that one have lately spoilt a slab.
    """

    def __init__(self, layout: Layout, guide: Array | None) -> None:
        self.layout, self.guide = layout, guide
        self.times, self.orders = layout.kinks
        self.near = NEAR * layout.span
        self.h = min(layout.span / 8, layout.encoding.top / 4) if guide is None else math.inf
        self.refused = math.inf, math.inf  # the length and the error of the last slab refused
        self.forced: float | None = None  # a kink on which the next slab must end
        self.respected = 0.0  # slabs end on every kink up to this order
        self.calm, self.rejections = 0, 0  # the slabs accepted, and refused, in a row

    def _between(self, begin: float, end: float) -> tuple[Array, Array]:
        i, j = self.times.searchsorted((begin + self.near, end - self.near))
        return self.times[i:j], self.orders[i:j]

    def propose(self, t: float) -> float:
        if self.forced is not None:
            return self.forced
        stops = self.layout.stops if self.guide is None else self.guide
        stop = float(stops[stops[:-1].searchsorted(t + self.near, side="right")])
        if self.guide is not None and (not self.rejections and stop - t <= 2 * self.h):
            return stop
        end = stop if stop - t <= 1.1 * self.h else t + min(self.h, (stop - t) / 2)
        times, orders = self._between(t, end)
        near_an_end = abs(times - (t + end) / 2) > 0.45 * (end - t)
        (urgent,) = np.nonzero((orders <= self.respected) | ((orders <= _STRONG) & near_an_end))
        if urgent.size:
            return float(times[urgent[0]])
        if end < stop:  # end on the strongest kink that costs little of the length
            times, orders = self._between(t + 0.6 * (end - t), t + 1.1 * (end - t))
            if times.size:
                return float(times[orders == orders.min()][-1])
        return end

    def reject(self, t: float, end: float, error: float, order: int) -> None:
        h = end - t
        self.rejections += 1
        self.calm, self.forced = 0, None
        power = order - 1.0
        if self.rejections > 1 and error < self.refused[1] < math.inf:  # at a singular point it is lower
            power = min(power, max(1.0, math.log(self.refused[1] / error) / math.log(self.refused[0] / h)))
        self.refused = h, error
        shorter = h * (max(0.02, 0.8 * error ** (-1 / power)) if error < math.inf else 0.3)
        times, orders = self._between(t, end if self.rejections < 3 else t + shorter)
        if times.size and error < math.inf:
            strongest = times[orders == orders.min()]
            self.forced = float(strongest[max(0, np.searchsorted(strongest, t + shorter) - 1)])
            self.respected = min(orders.min(), _STRONG) if self.forced == strongest[0] else self.respected
            self.h = min(h, max(shorter, 2 * (self.forced - t)))
        else:
            self.h = min(shorter, 0.8 * h)

    def accept(self, h: float, error: float, order: int, iterations: int) -> None:
        most = 1.0 if iterations > _LABOURED or self.rejections else 4.0
        growth = min(most, 0.85 * max(error, 1e-12) ** (-1 / (order - 1)))
        self.h = max(h * growth, self.h if growth >= 1 and h < self.h < math.inf else 0)
        if self.guide is not None and not self.rejections and error < 0.3:
            self.h = math.inf
        self.forced, self.rejections, self.calm = None, 0, self.calm + 1
        if self.calm >= _CALM:
            self.respected, self.calm = max(0, self.respected - 1), 0
