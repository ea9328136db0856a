"""Refines the lattice until the extrapolation meets the tolerance, or the work allowed is spent."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fde.errors import ModelError, SolverError
from fde.populations.guards import require_memory, warn_negative
from fde.populations.lattice.accuracy import DEPTH, Judge
from fde.populations.lattice.march import Failure, Level, March
from fde.populations.lattice.plan import BUDGET, MASS_BYTES, Plan, finer
from fde.populations.lattice.trajectory import LatticeTrajectory
from fde.populations.structure import Structure

Progress = Callable[[float], None]
# While it is cheap, refinement goes on at least so far: coarser lattices may all miss a narrow feature, and
# densities are interpolated within triangles, which need more points than totals do.
_FEWEST_STEPS, _FEWEST_TO_A_PIECE = 48, 12
_SURE_STEPS = 150  # a failure after so many steps is the model's, if it stays put


def solve(
    structure: Structure, t_span: tuple[float, float], rtol: float, progress: Progress | None
) -> LatticeTrajectory:
    """Follow a structure over ``t_span``; its ``error`` says how near to ``rtol`` the result came."""
    report = progress or (lambda share: None)
    plan = _planned(structure, t_span, rtol)
    try:
        try:
            trajectory = _cheapest(plan, report)
        except Failure as failure:
            if failure.time - t_span[0] <= (t_span[1] - t_span[0]) * (1 + 1e-9):
                raise
            trajectory = _cheapest(Plan(structure, t_span, rtol, stop=True), report)
    except Failure as failure:
        if isinstance(failure.error, SolverError):
            _attach_part(failure.error, plan, min(failure.time, t_span[1]))
        raise failure.error from None
    if any(c.migration != 0 for c in structure.compartments):
        _check_sign(trajectory.plan, trajectory.levels[0], t_span[1])
    report(1.0)
    return trajectory


def _planned(structure: Structure, t_span: tuple[float, float], rtol: float) -> Plan:
    """A run much shorter than the ages present would need a tiny step on every axis: a longer costs less."""
    plan = Plan(structure, t_span, rtol)
    longer = plan.reach[0] / 20
    if plan.length < longer and plan.seconds(plan.length / 24) > BUDGET / 20:
        plan = Plan(structure, (t_span[0], t_span[0] + longer), rtol)
    if plan.reach[0]:
        require_memory(MASS_BYTES * plan.size(plan.reach[0] / 2), "a lattice that resolves the initial ages")
    step = plan.spacing / (2 if rtol >= 1e-3 else 4)  # no coarser lattice could show that rtol is met
    require_memory(MASS_BYTES * plan.size(step), f"a lattice with the step {step:.3g}")
    if plan.seconds(plan.spacing / 2) > 600:
        raise ModelError(
            "the coarsest useful lattice would take over ten minutes; loosen rtol, or shorten t_span"
        )
    return plan


def _cheapest(plan: Plan, report: Progress) -> LatticeTrajectory:
    """Where the breaks need a fine spacing, first see whether a rough fit to them will do."""
    rough = plan.within(BUDGET / 20)
    if rough.spacing < 2 * plan.spacing:
        return _refine(plan, BUDGET, report)
    results = []
    with suppress(Failure):
        results.append(_refine(rough, BUDGET / 15, lambda share: report(0.1 * share)))
    if not results or results[0].error > plan.rtol:
        results.append(_refine(plan, BUDGET, lambda share: report(0.1 + 0.9 * share)))
    return min(results, key=lambda result: result.error)


def _refine(plan: Plan, budget: float, report: Progress) -> LatticeTrajectory:
    levels: list[Level] = []
    failures: list[Failure] = []
    results: list[LatticeTrajectory] = []
    spent, shown, n = 0.0, 0.0, 1 if plan.seconds(plan.spacing / 4) > budget / 20 else 2
    while n * plan.pieces < 8:
        n = finer(n)
    while True:
        step, clock = plan.spacing / n, time.process_time()
        goal = shown + (1 - shown) * min(0.6, max(0.05, 4 * plan.seconds(step) / budget))
        try:
            march = March(plan, n)
            level = march.run(lambda share: report(shown + (goal - shown) * share))  # noqa: B023
        except Failure as failure:
            levels, results, failures = [], [], [*failures, failure]
            if _is_final(plan, failures, step):
                raise
        except ModelError:  # too large for memory
            if len(levels) < 2:
                raise
            break
        else:
            levels, failures = [*levels[-DEPTH - 1 :], level], []
            results.append(LatticeTrajectory(plan, levels, *Judge(plan, levels).best()))
        took = time.process_time() - clock
        spent, shown = spent + took, goal
        if len(results) > 2 and (
            (n >= _FEWEST_TO_A_PIECE and n * plan.pieces >= _FEWEST_STEPS) or spent > budget / 30
        ):
            if results[-1].error <= plan.rtol:
                return results[-1]
            if _has_stalled(results, spent, budget):
                break
        if spent + took * plan.seconds(plan.spacing / finer(n)) / plan.seconds(step) > budget:
            if failures:
                raise failures[-1]
            if len(results) > 1:
                break
        n = finer(n)
    return min(results[-3:], key=lambda result: result.error) if results[-1].scheme.fast else results[-1]


def _is_final(plan: Plan, failures: list[Failure], step: float) -> bool:
    """Whether finer lattices would fail in the same way."""
    last = failures[-1]
    reached = last.time - plan.span[0]
    if isinstance(last.error, ModelError):
        return len(failures) > 3 and plan.length / step >= _FEWEST_STEPS
    settled = len(failures) > 1 and abs(last.time - failures[-2].time) < 0.02 * reached
    return (settled and reached / step > _SURE_STEPS) or len(failures) > 30


def _has_stalled(results: list[LatticeTrajectory], spent: float, budget: float) -> bool:
    """Whether the error has reached a floor: rounding, a flow too fast to resolve, or no convergence."""
    errors = [result.error for result in results]
    if spent > budget / 6 and len(errors) > 6 and min(errors[-4:]) > 0.6 * min(errors[:-4]):
        return True
    floor = min(errors[-3:]) < 1e-10 or (results[-1].scheme.fast and spent > budget / 20)
    return bool(floor) and len(errors) > 4 and min(errors[-2:]) > 0.6 * min(errors[:-2])


def _attach_part(error: SolverError, failed: Plan, end: float) -> None:
    """Give the error a run that stops short of the failure."""
    start = failed.span[0]
    unit = failed.spacing / math.ceil(30 * failed.spacing / (end - start))  # keeps the breaks on the lattice
    for share in (0.985, 0.9, 0.5):
        span = (start, start + unit * math.floor(share * (end - start) / unit))
        plan = Plan(failed.structure, span, failed.rtol, stop=True).within(BUDGET / 15)
        try:
            error.solution = _refine(plan, BUDGET / 30, lambda share: None)
        except Failure:
            continue
        error.time = span[1]
        return


def _check_sign(plan: Plan, level: Level, end: float) -> None:
    """Warn where emigration, which counts against the migrants, leaves fewer than none with the natives."""
    groups = [c.kind for c in plan.structure.compartments]
    names, step = list(dict.fromkeys(groups)), plan.spacing / level.n
    together = np.array([[group == name for group in groups] for name in names], float)
    for k, numbers in enumerate(level.numbers[: math.ceil((end - plan.span[0]) / step)]):
        cells = together @ numbers
        if cells.min() < -1e-7 * np.abs(cells).max():
            group, cell = np.unravel_index(cells.argmin(), cells.shape)
            warn_negative(names[group], float(cell + 0.5) * step, plan.span[0] + (k + 0.5) * step)
            return
