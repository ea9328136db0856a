"""Dormand and Prince's explicit pairs, of order 5 and 8, with their interpolants, as scipy tabulates them."""

import math
from functools import cache

import numpy as np
from scipy.integrate import DOP853, RK45

from fde.numerics.jit import c_function, inlined, inner
from fde.solvers.compiled.native import shifted
from fde.solvers.compiled.past import ahead, evaluate, piece, polynomial, resolution, slope, tolerance, worse
from fde.solvers.compiled.sight import CLEAR
from fde.solvers.compiled.workspace import WORKSPACE, Doubles, Workspace

# A table has rows of this length: the nodes, then from these rows on two error estimates, the stages and
# the interpolant's powers. ``w.work`` has a row for each stage's slope, and one more for its state.
_ROW = 16
_ERRORS, _STAGES, _DENSE = 1, 3, 3 + _ROW
_LAST5, _LAST8 = 6, 12  # the stage that gives the end of the step
WORK_ROWS = _ROW + 1
_MOST_PASSES = 8  # over a step that looks into itself
_SETTLED = 0.1  # the change from one pass to the next, in tolerances, at which they stop
# Through a neutral delay the passes converge slowly, and what they leave adds up from step to step.
_NEUTRAL_PASSES, _NEUTRAL_CARE = 4, 10
# Where in a step the defect is measured, and the interpolant's error as a share of the defect times the step.
_PROBE, _DEFECT_SHARE = 0.55, 0.15


def prepare(order: int, w: Workspace) -> None:
    """Install the pair of this order."""
    w.table, w.threshold = _table(order), order / 5


@cache
def _table(order: int) -> Doubles:
    pair = RK45 if order == 5 else DOP853
    last = pair.n_stages
    rows = np.zeros((_DENSE + 7, _ROW))
    nodes, errors, stages, dense = rows[0], rows[_ERRORS:_STAGES], rows[_STAGES:_DENSE], rows[_DENSE:]
    nodes[: last + 1] = [*pair.C, 1]
    stages[:last, : pair.A.shape[1]], stages[last, :last] = pair.A, pair.B
    if order == 5:
        errors[0, : last + 1], dense[:4, : last + 1] = pair.E, pair.P.T
        return rows
    nodes[last + 1 :], stages[last + 1 :] = pair.C_EXTRA, pair.A_EXTRA
    errors[:, : last + 1] = pair.E5, pair.E3
    first, end, change = np.eye(_ROW)[0], np.eye(_ROW)[last], stages[last]
    basis = np.ones(1)  # x, x(1 - x), x²(1 - x), x²(1 - x)², ...
    for j, weights in enumerate([change, first - change, 2 * change - first - end, *pair.D]):
        basis = np.convolve(basis, [1, -1] if j % 2 else [0, 1])
        dense[: j + 1] += np.outer(basis[1:], weights)
    return rows


@inlined
def _stage(w: Workspace, s: int, y: Doubles) -> None:
    """Callers name each stage by a literal, so that the sum is unrolled."""
    n, k, h, start, row = w.n, w.work, w.h, w.y, shifted(w.table, (_STAGES + s) * _ROW)
    for i in range(n):
        total = row[0] * k[i]
        for j in range(1, s):
            if s < 7 or j > 2:  # the other weights are zero
                total += row[j] * k[j * n + i]
        y[i] = start[i] + h * total
    evaluate(w, w.t + w.table[s] * h, y, shifted(k, s * n))


@inlined
def _attempt(w: Workspace, last: int) -> float:
    n, k, scratch = w.n, w.work, shifted(w.work, _ROW * w.n)
    _stage(w, 1, scratch)
    _stage(w, 2, scratch)
    _stage(w, 3, scratch)
    _stage(w, 4, scratch)
    _stage(w, 5, scratch)
    if last == _LAST8:
        _stage(w, 6, scratch)
        _stage(w, 7, scratch)
        _stage(w, 8, scratch)
        _stage(w, 9, scratch)
        _stage(w, 10, scratch)
        _stage(w, 11, scratch)
    _stage(w, last, w.y_new)
    error = coarse = rise = run = 0.0
    for i in range(n):
        scale, high, low = 1 / tolerance(w, i), 0.0, 0.0
        for j in range(last + 1):
            high += w.table[_ERRORS * _ROW + j] * k[j * n + i]
            low += w.table[(_ERRORS + 1) * _ROW + j] * k[j * n + i]
        error, coarse = worse(error, abs(high) * scale), max(coarse, abs(low) * scale)
        w.f_new[i] = k[last * n + i]
        # The last two stages are both at the end of the step, so they measure the Jacobian.
        rise = max(rise, abs(w.f_new[i] - k[(last - 1) * n + i]) * scale)
        run = max(run, abs(w.y_new[i] - scratch[i]) * scale)
    w.stiffness = w.h * rise / (run + 1e-300)
    if last == _LAST8 and coarse > 0:  # the blend of two estimates in Hairer's DOP853
        error *= error / math.hypot(error, 0.1 * coarse + 1e-300)
    return w.h * error


@inlined
def _draft(w: Workspace, last: int) -> None:
    n, k, h, scratch = w.n, w.work, w.h, shifted(w.work, _ROW * w.n)
    used, degree = (7, 4) if last == _LAST5 else (_ROW, 7)
    if last == _LAST8:
        _stage(w, 13, scratch)
        _stage(w, 14, scratch)
        _stage(w, 15, scratch)
    for i in range(n):
        c = piece(w, w.count, i)
        c[0], c[1] = w.y[i], h * k[i]
        for power in range(2, degree + 1):
            total = 0.0
            for j in range(2 if last == _LAST5 else 5, used):
                total += w.table[(_DENSE + power - 1) * _ROW + j] * (k[j * n + i] - k[i])
            c[power] = h * total
        if w.width > degree + 1:  # the implicit stepper has one more
            c[degree + 1] = 0.0
    w.rates[w.count], w.drafted = 1 / h, 1


@inner
def _interpolation_error(w: Workspace) -> float:
    """The defect shows the interpolant's error, and kinks; the eighth-order estimate misses both."""
    y, f, error = shifted(w.work, _ROW * w.n), shifted(w.work, w.n), 0.0
    for i in range(w.n):
        y[i] = polynomial(piece(w, w.count, i), 8, _PROBE)
    evaluate(w, w.t + _PROBE * w.h, y, f)
    for i in range(w.n):
        error = worse(error, abs(w.h * f[i] - slope(piece(w, w.count, i), 8, _PROBE)) / tolerance(w, i))
    return _DEFECT_SHARE * error / (1 + _DEFECT_SHARE * w.stiffness)


@inlined
def _step(w: Workspace, last: int) -> float:
    """A step that looks into itself is repeated on its own interpolant until that no longer changes."""
    for i in range(w.n):
        w.work[i] = w.f[i]
    before = math.inf
    for passes in range(_MOST_PASSES * (_NEUTRAL_PASSES if w.vanishing else 1)):
        w.overlap = 0
        error, change = _attempt(w, last), 0.0
        if w.overlap:
            for i in range(w.n):
                change = worse(change, abs(w.y_new[i] - ahead(w, i, w.t + w.h, 0)) / tolerance(w, i))
            change *= _NEUTRAL_CARE if w.vanishing else 1
        elif error > 1 and not w.signal_count and w.h > CLEAR * resolution(w, w.t):
            return error
        _draft(w, last)
        if passes > 2:  # the stiffness is behind a short delay
            w.stiffness = max(w.stiffness, w.threshold)
        # At their present rate, all further passes would change it by change**2 / (before - change).
        if change < _SETTLED or (passes > 1 and change * change < _SETTLED / 5 * (before - change)):
            return worse(error, _interpolation_error(w)) if last == _LAST8 else error
        if not change < before or (passes and error > 10):
            break
        before = change
    w.evidence += 3
    return worse(8.0, error)  # which cuts the step by a third or more


@c_function(WORKSPACE)
def step5(w: Workspace) -> float:
    """Try a step of order 5, and return its error in units of the tolerance."""
    error = _step(w, _LAST5)
    # Across a jump the estimate can be a hundred times too small. A gross failure gives warning of one.
    if error > 100 and not w.kinked and w.t >= w.suspect:
        w.suspect = w.t + w.h
    return 30 * error if w.t < w.suspect else error


@c_function(WORKSPACE)
def step8(w: Workspace) -> float:
    """The same, of order 8."""
    return _step(w, _LAST8)
