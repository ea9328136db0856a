"""Cohorts followed through adaptive slabs of time, for models whose only axis is age.

The density is a polynomial on each of a set of age segments that move with the cohorts. Within a slab,
the cohorts at the segments' Gauss nodes are followed exactly across every age at which a rate jumps, and
births and totals are projected on polynomials in time. No integral straddles a jump, wherever it lies,
so the order is high without a common grid. A second run of higher order measures the error.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fde.errors import SolverError
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between
from fde.populations.slabs.layout import Layout
from fde.populations.slabs.march import BRIEF, march
from fde.populations.slabs.plan import Plan
from fde.populations.slabs.solution import Slabs
from fde.populations.structure import Structure

_MOST_RUNS = 5
_TIGHTEST = 2e-13


def solve(
    structure: Structure, t_span: tuple[float, float], rtol: float, progress: Callable[[float], None] | None
) -> Slabs:
    layout = _layout(structure, t_span)
    tol = max(min(rtol, 1e-3), _TIGHTEST)
    order = 4 if tol > 3e-4 else 5 if tol > 3e-5 else 6 if tol > 3e-7 else 8 if tol > 1e-10 else 10
    coarse, done, best = None, 0.0, math.inf

    def report(share: float) -> None:
        if progress:
            progress(done + (1 - done) * share * (0.4 if coarse is None else 0.95))

    for attempt in range(_MOST_RUNS):
        failure = None
        try:
            run = march(
                layout,
                order,
                tol,
                coarse.times[1:] if attempt % 2 and coarse and coarse.whole else None,
                report,
            )
        except SolverError as error:
            run, failure = error.solution, error
        if coarse is not None:
            times, errors = _differences(coarse, run)
            if failure:
                raise _trusted(failure, times, errors, rtol) from None
            run.error = max(errors.max(initial=0), 1e-14) if coarse.whole else math.inf
            stuck = (attempt > 2 and run.error > best / 2) or run.size > max(500, 2 * coarse.size)
            if run.error <= rtol or tol <= _TIGHTEST or stuck:
                break
            best = run.error
        coarse, done = run, done + (1 - done) * (0.4 if coarse is None else 0.95)
        order, tol = min(order + (1 if attempt else 2), 12), max(tol / (20 if attempt else 2), _TIGHTEST)
    run.warn_if_negative()
    if progress:
        progress(1.0)
    return run


@lru_cache(maxsize=4)
def _layout(structure: Structure, t_span: tuple[float, float]) -> Layout:
    return Layout(Plan(structure), t_span)


def _differences(coarse: Slabs, fine: Slabs) -> tuple[Array, Array]:
    """The largest relative difference in any part's total or births, at times throughout the finer run."""
    plan, span = fine.plan, fine.layout.span
    times = nodes_between(fine.times, 5)[np.diff(fine.times) > 10 * BRIEF * span]
    errors, floor = np.zeros(times.shape), np.full((len(plan.index), *times.shape), 1e-290)
    shared = times < coarse.times[-1]
    for block in (plan.counts, plan.births) if shared.any() else ():
        first, second = coarse.sums(block, times), fine.sums(block, times)
        size = np.maximum(np.abs(second), 0.1 * np.abs(second).max(axis=2, keepdims=True))
        scale = np.tensordot(plan.family, size, 1) + floor
        errors = np.maximum(errors, (np.abs(first - second) / scale).max(axis=0))
        floor = floor + 1e-12 * scale / span
    return times[shared], errors[shared]


def _trusted(failure: SolverError, times: Array, errors: Array, rtol: float) -> SolverError:
    """Keep of a failed run the part on which the two runs agree."""
    run = failure.solution
    good = np.logical_and.accumulate(errors <= max(100 * rtol, 1e-4))
    if not good.any():
        return SolverError(str(failure), None, failure.time)
    run.error = errors[good].max()
    return SolverError(str(failure), run, run.layout.start + times[good][-1])
