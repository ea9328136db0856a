"""Cohorts followed through adaptive slabs of time, for models whose only axis is age.

The density is a polynomial on each of a set of age segments that move with the cohorts. Within a slab,
the cohorts at the segments' Gauss nodes are followed exactly across every age at which a rate jumps, and
births and totals are projected on polynomials in time. No integral straddles a jump, wherever it lies,
so the order is high without a common grid. A second run of higher order measures the error.
"""

import math
import warnings
from functools import lru_cache

import numpy as np

from fde.errors import AccuracyWarning, SolverError
from fde.inputs import Progress, Span
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between
from fde.populations.guards import warn_if_negative
from fde.populations.slabs.compiled.error import FEW_BIRTHS
from fde.populations.slabs.encoding import Encoding
from fde.populations.slabs.layout import Layout
from fde.populations.slabs.march import BRIEF, march
from fde.populations.slabs.trajectory import Slabs
from fde.populations.structure import Structure

_MOST_RUNS = 5
_LOOSEST, _TIGHTEST = 1e-3, 2e-13  # beyond these, the estimates of a slab's error mean little
_ORDERS = {3e-4: 4, 3e-5: 5, 3e-7: 6, 1e-10: 8, 0.0: 10}  # the first run's, for a tolerance above each key
_HIGHEST_ORDER = 12
_NOISE = 1e-2  # of the tolerance: a density is held to its own size, so its error is least where it is zero


def solve(structure: Structure, t_span: Span, rtol: float, progress: Progress | None) -> Slabs:
    """Follow a structure over ``t_span``; the result's ``error`` says how near to ``rtol`` it came."""
    layout = _layout(structure, t_span)
    tol = max(min(rtol, _LOOSEST), _TIGHTEST)
    order = next(order for least, order in _ORDERS.items() if tol > least)
    coarse, done, best = None, 0.0, math.inf

    def report(share: float) -> None:
        if progress:
            progress(done + (1 - done) * share * allotted)

    for attempt in range(_MOST_RUNS):
        failure, allotted = None, 0.95 if attempt else 0.4  # this run's share of the progress that is left
        guide = coarse.times[1:] if attempt % 2 and coarse and coarse.whole else None
        try:
            run = march(layout, order, tol, guide, report)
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
        coarse, done = run, done + (1 - done) * allotted
        order = min(order + (1 if attempt else 2), _HIGHEST_ORDER)
        tol = max(tol / (20 if attempt else 2), _TIGHTEST)
    run.error = max(run.error, run.axis.error)  # the two runs may agree on this one
    if not run.axis.complete:
        message = "a rate varies too fast with age to be resolved; smooth it"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if run.signed:
        warn_if_negative(structure, run.snapshots(), _NOISE * run.tol)
    if progress:
        progress(1.0)
    return run


@lru_cache(maxsize=4)
def _layout(structure: Structure, t_span: Span) -> Layout:
    return Layout(Encoding(structure), t_span)


def _differences(coarse: Slabs, fine: Slabs) -> tuple[Array, Array]:
    """The largest relative difference in any part's total or births, at times throughout the finer run."""
    encoding, span = fine.encoding, fine.layout.span
    times = nodes_between(fine.times, 5)[np.diff(fine.times) > 10 * BRIEF * span]
    errors, floor = np.zeros(times.shape), np.full((encoding.count, *times.shape), 1e-290)
    shared = times < coarse.times[-1]
    if not shared.any():
        return times[shared], errors[shared]
    for block in (fine.blocks.counts, fine.blocks.births):
        first, second = coarse.sums(block, times), fine.sums(block, times)
        size = np.maximum(np.abs(second), 0.1 * np.abs(second).max(axis=2, keepdims=True))
        scale = np.tensordot(encoding.family, size, 1) + floor
        errors = np.maximum(errors, (np.abs(first - second) / scale).max(axis=0))
        floor = floor + FEW_BIRTHS * scale / span
    return times[shared], errors[shared]


def _trusted(failure: SolverError, times: Array, errors: Array, rtol: float) -> SolverError:
    """Keep of a failed run the part on which the two runs agree."""
    run = failure.solution
    good = np.logical_and.accumulate(errors <= max(100 * rtol, 1e-4))
    if not good.any():
        return SolverError(str(failure), None, failure.time)
    run.error = errors[good].max()
    return SolverError(str(failure), run, run.layout.start + times[good][-1])
