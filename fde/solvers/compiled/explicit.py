"""Dormand and Prince's explicit pairs, of order 5 and 8, with their interpolants."""

import math
from functools import cache

import numpy as np

from fde.solvers.compiled.native import helper, kernel, shifted
from fde.solvers.compiled.past import ahead, evaluate, piece, tolerance, worse
from fde.solvers.compiled.workspace import WORKSPACE, Doubles, Workspace

# A table has rows of this length: the nodes, two error estimates, the stages, then the interpolant.
_ROW = 16
_MOST_PASSES = 8


@cache
def table(order: int) -> Doubles:
    """The coefficients of the pair of this order, laid out for `step`."""
    from scipy.integrate import DOP853, RK45

    pair = RK45 if order == 5 else DOP853
    last = pair.n_stages
    rows = np.zeros((3 + _ROW + 7, _ROW))
    nodes, errors, stages, dense = rows[0], rows[1:3], rows[3 : 3 + _ROW], rows[3 + _ROW :]
    nodes[: last + 1] = [*pair.C, 1]
    stages[:last, : pair.A.shape[1]], stages[last, :last] = pair.A, pair.B
    if order == 5:
        errors[0, : last + 1], dense[:4, : last + 1] = pair.E, pair.P.T
        return rows
    nodes[last + 1 :], stages[last + 1 :], errors[:, : last + 1] = pair.C_EXTRA, pair.A_EXTRA, [pair.E5, pair.E3]
    first, end, change = np.eye(_ROW)[0], np.eye(_ROW)[last], stages[last]
    basis = np.ones(1)  # x, x(1 - x), x²(1 - x), x²(1 - x)², ...
    for j, weights in enumerate([change, first - change, 2 * change - first - end, *pair.D]):
        basis = np.convolve(basis, [1, -1] if j % 2 else [0, 1])
        dense[: j + 1] += np.outer(basis[1:], weights)
    return rows


@helper
def _stages(w: Workspace, first: int, end: int, y: Doubles) -> None:
    n, k = w.n, w.work
    for s in range(first, end):
        row = shifted(w.table, (3 + s) * _ROW)
        for i in range(n):
            total = 0.0
            for j in range(s):
                total += row[j] * k[j * n + i]
            y[i] = w.y[i] + w.h * total
        evaluate(w, w.t + w.table[s] * w.h, y, shifted(k, s * n))


@helper
def _attempt(w: Workspace) -> float:
    n, k, last = w.n, w.work, w.stages
    scratch = shifted(k, _ROW * n)
    _stages(w, 1, last, scratch)
    _stages(w, last, last + 1, w.y_new)
    error = coarse = rise = run = 0.0
    for i in range(n):
        scale, high, low = 1 / tolerance(w, i), 0.0, 0.0
        for j in range(last + 1):
            high += w.table[_ROW + j] * k[j * n + i]
            low += w.table[2 * _ROW + j] * k[j * n + i]
        error, coarse = worse(error, abs(high) * scale), max(coarse, abs(low) * scale)
        w.f_new[i] = k[last * n + i]
        # The last two stages are both at the end of the step, so they measure the Jacobian.
        rise = max(rise, abs(w.f_new[i] - k[(last - 1) * n + i]) * scale)
        run = max(run, abs(w.y_new[i] - scratch[i]) * scale)
    w.stiffness = w.h * rise / (run + 1e-300)
    if coarse > 0:
        error *= error / math.hypot(error, 0.1 * coarse)
    return w.h * error


@helper
def _draft(w: Workspace) -> None:
    n, k = w.n, w.work
    used, degree = (7, 4) if w.stages == 6 else (_ROW, 7)
    _stages(w, w.stages + 1, used, shifted(k, _ROW * n))
    for i in range(n):
        c = piece(w, w.count, i)
        c[0], c[1] = w.y[i], w.h * k[i]
        for power in range(2, w.width):
            total = 0.0
            if power <= degree:
                for j in range(1, used):
                    total += w.table[(2 + _ROW + power) * _ROW + j] * (k[j * n + i] - k[i])
            c[power] = w.h * total
    w.rates[w.count], w.drafted = 1 / w.h, 1


@kernel(WORKSPACE)
def step(w: Workspace) -> float:
    """Try a step, and return its error in units of the tolerance.

    A step that looks into itself is repeated on its own interpolant until that no longer changes.
    """
    for i in range(w.n):
        w.work[i] = w.f[i]
    before = math.inf
    for passes in range(_MOST_PASSES):
        w.overlap = 0
        error = _attempt(w)
        if not w.overlap:
            if error <= 1 or w.signal_count:
                _draft(w)
            if not w.overlap:
                return error
        change = 0.0
        for i in range(w.n):
            change = worse(change, abs(w.y_new[i] - ahead(w, i, w.t + w.h, 0)) / tolerance(w, i))
        _draft(w)
        if change < 0.1 or (passes > 1 and change * change < 0.02 * (before - change)):
            return error
        if not change < before or (passes and error > 10):
            break
        before = change
    return worse(8.0, error)
