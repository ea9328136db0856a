"""The linear equations along each path, given the rates at its nodes.

Where the loss over a piece is small, an integrating factor makes survival exact and positive. Where it is
large, the discontinuous Galerkin method damps the fast mode and still conserves people. The unknown along
a path is density divided by `Compartment.survival`, which is continuous where survival jumps.
"""

import numpy as np

from fde.numerics.arrays import Array, Index
from fde.numerics.jit import inner
from fde.populations.slabs.compiled.work import Work, gains, integrate

_MOST_ITERATIONS = 60  # enough to reach rounding if each halves the change
_FAST = 1e-3  # a member that keeps less than this share over a piece is too fast for turns to converge
_SMALL_CIRCUIT = 8  # members; so few are cheaper to solve at once than to try in turns
_SLOW = 0.3  # turns that shrink the change by less than this factor are given up


@inner
def _solve(matrix: Array, x: Array, size: int) -> None:
    """Gaussian elimination with pivoting, in place."""
    for i in range(size):
        best = i
        for j in range(i + 1, size):
            if abs(matrix[j, i]) > abs(matrix[best, i]):
                best = j
        x[i], x[best] = x[best], x[i]
        for n in range(i, size):
            matrix[i, n], matrix[best, n] = matrix[best, n], matrix[i, n]
        for j in range(i + 1, size):
            factor = matrix[j, i] / matrix[i, i]
            if factor != 0:
                x[j] -= factor * x[i]
                for n in range(np.uint64(i + 1), np.uint64(size)):
                    matrix[j, n] -= factor * matrix[i, n]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= matrix[i, j] * x[j]
        x[i] /= matrix[i, i]


@inner
def _implicit(first: int, last: int, work: Work, chosen: Index) -> None:
    """Solve the members ``first`` to ``last`` together on the chosen pieces.

    On entry their ``density`` holds the gains from outside that circuit.
    """
    graph, rule, pieces, rates, state = work.graph, work.rule, work.pieces, work.rates, work.state
    order = rule.nodes.size
    size = (last - first) * order
    matrix, x = work.matrix, work.unknowns
    for m in chosen:
        for i in range(size):
            for j in range(size):
                matrix[i, j] = 0.0
        for g in range(last - first):
            k = graph.member[first + g]
            for n in range(order):
                at = g * order + n
                x[at] = work.start[k, m]
                matrix[at, at] = 1.0
                for j in range(order):
                    x[at] += rule.galerkin[n, j] * work.density[k, j, m]
                    matrix[at, g * order + j] += rule.galerkin[n, j] * work.loss[k, j, m]
            for i in range(graph.inflow_start[k], graph.inflow_start[k + 1]):
                source = graph.inflow_source[i]
                if first <= graph.place[source] < last:
                    for j in range(order):
                        own = rates[max(graph.survival[k], 0), j, m]
                        rate = rates[graph.inflow_row[i], j, m] * rates[max(graph.survival[source], 0), j, m]
                        rate = rate * pieces.length[m] / own if own > 0 else 0.0
                        for n in range(order):
                            matrix[g * order + n, (graph.place[source] - first) * order + j] -= (
                                rule.galerkin[n, j] * rate
                            )
        _solve(matrix, x, size)
        for g in range(last - first):
            k, end = graph.member[first + g], 0.0
            for n in range(order):
                end += rule.end[n] * x[g * order + n]
                work.density[k, n, m] = x[g * order + n] * rates[max(graph.survival[k], 0), n, m]
            state[k, pieces.path[m]] = end


@inner
def _single(at: int, work: Work, lo: int, hi: int) -> None:
    """Solve one member, with the densities of those that feed it as they stand."""
    graph, rule, pieces, rates, state = work.graph, work.rule, work.pieces, work.rates, work.state
    k, order = graph.member[at], rule.nodes.size
    density, kept, gain, added = work.density[k], work.kept[k], work.gain, work.scratch
    fed = graph.migration[k] >= 0 or graph.inflow_start[k] < graph.inflow_start[k + 1]
    if fed:  # solve for the change from the start, so that a balance of fast flows is kept exactly
        gains(k, at, at, work, lo, hi)
        for n in range(order):
            for m in range(np.uint64(lo), np.uint64(hi)):
                density[n, m] = (gain[n, m] - work.loss[k, n, m] * work.start[k, m]) / kept[n, m]
        integrate(density, rule, added, lo, hi)
    row = max(graph.survival[k], 0)
    for n in range(order):
        if fed:
            for m in range(np.uint64(lo), np.uint64(hi)):
                density[n, m] = (work.start[k, m] + added[n, m] * kept[n, m]) * rates[row, n, m]
        else:
            for m in range(np.uint64(lo), np.uint64(hi)):
                density[n, m] = work.start[k, m] * kept[n, m] * rates[row, n, m]
    stiff, count = work.chosen, 0
    # A piece that loses more is solved implicitly; sooner if others feed it, to keep a fast balance exact.
    limit = np.exp(-1.0 if graph.inflow_start[k] < graph.inflow_start[k + 1] else -min(order / 2, 4.0))
    for m in range(lo, hi):
        start = work.start[k, m]
        state[k, pieces.path[m]] = start + added[order, m] * kept[order, m] if fed else start * kept[order, m]
        if kept[order, m] < limit:
            stiff[count] = m
            count += 1
            for n in range(order):
                density[n, m] = gain[n, m] if fed else 0.0
    if count:
        _implicit(at, at + 1, work, stiff[:count])


@inner
def _circuit(first: int, last: int, work: Work, lo: int, hi: int, tol: float) -> bool:
    """Solve members that feed each other: in turns, or all at once where turns converge slowly."""
    graph, rule = work.graph, work.rule
    order = rule.nodes.size
    direct = (last - first) * order <= work.unknowns.size
    before = work.before
    previous, fast = np.inf, 0
    for at in range(first, last):
        least = 1.0
        for m in range(lo, hi):
            least = min(least, work.kept[graph.member[at], order, m])
        fast += least < _FAST
    turns = 0 if direct and fast > 1 and last - first <= _SMALL_CIRCUIT else _MOST_ITERATIONS
    for iteration in range(turns):
        change, largest = 0.0, 0.0
        for at in range(first, last):
            k = graph.member[at]
            for m in range(lo, hi):
                before[m - lo] = work.density[k, order - 1, m]
            _single(at, work, lo, hi)
            for m in range(lo, hi):
                change = max(change, abs(work.density[k, order - 1, m] - before[m - lo]))
                largest = max(largest, abs(work.density[k, order - 1, m]))
        if change <= tol * largest and (change <= 0.5 * previous or change <= 1e-15 * largest) and iteration:
            return True
        if direct and iteration >= 2 + (last - first) // 2 and change > _SLOW * previous:
            break
        previous = change
    if direct:
        for at in range(first, last):
            k = graph.member[at]
            gains(k, first, last, work, lo, hi)
            for n in range(order):
                for m in range(lo, hi):
                    work.density[k, n, m] = work.gain[n, m]
        for m in range(lo, hi):
            work.chosen[m - lo] = m
        _implicit(first, last, work, work.chosen[: hi - lo])
    return direct


@inner
def follow(begin: int, end: int, work: Work, tol: float) -> bool:
    """Carry the state through some batches of pieces. Returns whether every circuit converged."""
    graph, pieces, state = work.graph, work.pieces, work.state
    for r in range(begin, end):
        lo, hi = pieces.batches[r], pieces.batches[r + 1]
        for k in range(state.shape[0]):
            for m in range(lo, hi):
                work.start[k, m] = state[k, pieces.path[m]]
        for g in range(graph.circuit_start.size - 1):
            first, last = graph.circuit_start[g], graph.circuit_start[g + 1]
            if last == first + 1:
                _single(first, work, lo, hi)
            elif not _circuit(first, last, work, lo, hi, tol):
                return False
    return True
