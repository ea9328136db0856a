"""Refines the lattice until the extrapolation meets the tolerance, or the work allowed is spent."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fde.errors import AccuracyWarning, ModelError, SolverError
from fde.inputs import Progress, Span
from fde.populations.guards import Snapshot, require_memory, warn_if_negative
from fde.populations.lattice.accuracy import DEPTH, Judge
from fde.populations.lattice.layout import BUDGET, MASS_BYTES, Layout, finer
from fde.populations.lattice.march import Failure, Level, March
from fde.populations.lattice.trajectory import LatticeTrajectory
from fde.populations.structure import Structure

# While it is cheap, refinement goes on at least so far: coarser lattices may all miss a narrow feature, and
# densities are interpolated within triangles, which need more points than totals do.
_FEWEST_STEPS, _FEWEST_TO_A_PIECE = 48, 12
_SURE_STEPS = 150  # a failure after so many steps is the model's, if it stays put
_HOPELESS = 10 * BUDGET  # for the coarsest lattice that is of any use
_UNRESOLVED = 0.1  # the least error that is owned to, where a feature is narrower than the step
_NOISE = 1e-7  # of one lattice's densities, from what its iterations leave


def solve(structure: Structure, t_span: Span, rtol: float, progress: Progress | None) -> LatticeTrajectory:
    """Follow a structure over ``t_span``; its ``error`` says how near to ``rtol`` the result came."""
    report = progress or (lambda share: None)
    layout = _laid_out(structure, t_span, rtol)
    try:
        try:
            trajectory = _cheapest(layout, report)
        except Failure as failure:
            if failure.time - t_span[0] <= (t_span[1] - t_span[0]) * (1 + 1e-9):
                raise
            trajectory = _cheapest(Layout(structure, t_span, rtol, stop=True), report)
    except Failure as failure:
        if isinstance(failure.error, SolverError):
            _attach_part(failure.error, layout, min(failure.time, t_span[1]))
        raise failure.error from None
    step = trajectory.layout.spacing / max(level.n for level in trajectory.levels)
    if step > layout.narrowest:
        trajectory.error = max(trajectory.error, _UNRESOLVED)
        message = (
            f"a formula has a feature about {layout.narrowest:.1g} wide, and the finest lattice that can be "
            f"afforded has the step {step:.1g}, so the result may be far off; widen the feature, write it as "
            "a step between round numbers, or shorten t_span"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if any(c.migration != 0 for c in structure.compartments):
        warn_if_negative(structure, _snapshots(trajectory, t_span[1]), _NOISE)
    report(1.0)
    return trajectory


def _laid_out(structure: Structure, t_span: Span, rtol: float) -> Layout:
    """A run much shorter than the ages present would need a tiny step on every axis: a longer costs less."""
    layout = Layout(structure, t_span, rtol)
    longer = layout.age_reach / 20
    if layout.length < longer and layout.work(layout.length / 24) > BUDGET / 20:
        layout = Layout(structure, (t_span[0], t_span[0] + longer), rtol)
    if layout.age_reach:
        require_memory(
            MASS_BYTES * layout.size(layout.age_reach / 2), "a lattice that resolves the initial ages"
        )
    step = layout.spacing / (2 if rtol >= 1e-3 else 4)  # no coarser lattice could show that rtol is met
    require_memory(MASS_BYTES * layout.size(step), f"a lattice with the step {step:.3g}")
    if layout.work(layout.spacing / 2) > _HOPELESS:
        raise ModelError(
            "the coarsest useful lattice would take about ten minutes or more; loosen rtol, or shorten t_span"
        )
    return layout


def _cheapest(layout: Layout, report: Progress) -> LatticeTrajectory:
    """Where the breaks need a fine spacing, first see whether a rough fit to them will do."""
    rough = layout.within(BUDGET / 20)
    if rough.spacing < 2 * layout.spacing or math.isfinite(layout.narrowest):
        return _refine(layout, BUDGET, report)
    results = []
    with suppress(Failure):
        results.append(_refine(rough, BUDGET / 15, _part(report, 0.0, 0.1)))
    if not results or results[0].error > layout.rtol:
        results.append(_refine(layout, BUDGET, _part(report, 0.1, 1.0)))
    return min(results, key=lambda result: result.error)


def _part(report: Progress, begin: float, end: float) -> Progress:
    return lambda share: report(begin + (end - begin) * share)


def _refine(layout: Layout, budget: float, report: Progress) -> LatticeTrajectory:
    levels: list[Level] = []
    failures: list[Failure] = []
    results: list[LatticeTrajectory] = []
    spent, shown = 0.0, 0.0
    n = 1 if layout.work(layout.spacing / 4) > budget / 20 else 2
    resolved = layout.resolves(layout.narrowest)  # coarser lattices might then agree in missing a feature
    if not resolved:
        budget = min(budget, BUDGET / 30)  # more would not meet the tolerance either
    while n * layout.pieces < 8 or (resolved and layout.spacing / n > layout.narrowest):
        n = finer(n)
    while True:
        step = layout.spacing / n
        goal = shown + (1 - shown) * min(0.6, max(0.05, 4 * layout.work(step) / budget))
        try:
            march = March(layout, n)
            level = march.run(_part(report, shown, goal))
        except Failure as failure:
            levels, results, failures = [], [], [*failures, failure]
            if _is_final(layout, failures, step):
                raise
        except ModelError:  # too large for memory
            if len(levels) < 2:
                raise
            break
        else:
            levels, failures = [*levels[-DEPTH - 1 :], level], []
            results.append(LatticeTrajectory(layout, levels, *Judge(layout, levels).best()))
        spent, shown = spent + march.work, goal
        fine = n >= _FEWEST_TO_A_PIECE and n * layout.pieces >= _FEWEST_STEPS
        if len(results) > 2 and (fine or spent > budget / 30):
            if results[-1].error <= layout.rtol:
                return results[-1]
            if _has_stalled(results, spent, budget):
                break
        if spent + march.work * layout.work(layout.spacing / finer(n)) / layout.work(step) > budget:
            if failures:
                raise failures[-1]
            if len(results) > 1:
                break
        n = finer(n)
    return min(results[-3:], key=lambda result: result.error) if results[-1].scheme.fast else results[-1]


def _is_final(layout: Layout, failures: list[Failure], step: float) -> bool:
    """Whether finer lattices would fail in the same way."""
    last = failures[-1]
    reached = last.time - layout.span[0]
    if isinstance(last.error, ModelError):
        return len(failures) > 3 and layout.length / step >= _FEWEST_STEPS
    settled = len(failures) > 1 and abs(last.time - failures[-2].time) < 0.02 * reached
    return (settled and reached / step > _SURE_STEPS) or len(failures) > 30


def _has_stalled(results: list[LatticeTrajectory], spent: float, budget: float) -> bool:
    """Whether the error has reached a floor: rounding, a flow too fast to resolve, or no convergence."""
    errors = [result.error for result in results]
    if spent > budget / 6 and len(errors) > 6 and min(errors[-4:]) > 0.6 * min(errors[:-4]):
        return True
    floor = min(errors[-3:]) < 1e-10 or (results[-1].scheme.fast and spent > budget / 20)
    return bool(floor) and len(errors) > 4 and min(errors[-2:]) > 0.6 * min(errors[:-2])


def _attach_part(error: SolverError, failed: Layout, end: float) -> None:
    """Give the error a run that stops short of the failure."""
    start = failed.span[0]
    unit = failed.spacing / math.ceil(30 * failed.spacing / (end - start))  # keeps the breaks on the lattice
    for share in (0.985, 0.9, 0.5):
        span = (start, start + unit * math.floor(share * (end - start) / unit))
        layout = Layout(failed.structure, span, failed.rtol, stop=True).within(BUDGET / 15)
        try:
            error.solution = _refine(layout, BUDGET / 30, lambda share: None)
        except Failure:
            continue
        error.time = span[1]
        return


def _snapshots(trajectory: LatticeTrajectory, end: float) -> Iterator[Snapshot]:
    """The finest lattice's densities, in the middle of each step up to the ``end``."""
    start, level = trajectory.layout.span[0], trajectory.levels[0]
    step = trajectory.layout.spacing / level.n
    for k, numbers in enumerate(level.numbers[: math.ceil((end - start) / step)]):
        yield Snapshot(start + (k + 0.5) * step, (np.arange(numbers.shape[1]) + 0.5) * step, numbers / step)
