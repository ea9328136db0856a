"""Compiled transport: the linear equations along each path, given the rates at its nodes.

Where the loss over a piece is small, an integrating factor makes survival exact and positive. Where it is
large, the discontinuous Galerkin method damps the fast mode and still conserves people. The unknown along
a path is density divided by `Compartment.survival`, which is continuous where survival jumps.
"""

from typing import NamedTuple

import numpy as np

from fde.populations.characteristics.slabs.jit import kernel, summing
from fde.populations.characteristics.slabs.paths import Index, Pieces
from fde.populations.legendre import Array, Rule

_LARGEST_BLOCK = 400
_MOST_ITERATIONS = 60


class Graph(NamedTuple):
    """Who exchanges people with whom. Rates are named by their row; row 0 is all ones, and -1 is none."""

    migration: Index
    survival: Index
    loss_start: Index  # compartment k is left at the rates loss_row[loss_start[k]:loss_start[k + 1]]
    loss_row: Index
    inflow_start: Index
    inflow_source: Index
    inflow_row: Index
    group_start: Index  # groups that exchange both ways, each after those that feed it
    member: Index
    place: Index  # the inverse of member
    family: Array  # how much each compartment counts towards the scale of another


class Sums(NamedTuple):
    """Integrals over age, each a sum of rate times density. The first are each compartment's births."""

    start: Index
    compartment: Index  # -1 for a rate alone
    row: Index


class _Work(NamedTuple):
    density: Array  # by compartment, node and piece
    loss: Array
    kept: Array  # the share that survives to each node, and then to the end
    gain: Array
    scratch: Array
    start: Array


@kernel
def _workspace(count: int, order: int, size: int) -> _Work:
    return _Work(
        np.zeros((count, order, size)),
        np.empty((count, order, size)),
        np.empty((count, order + 1, size)),
        np.empty((order, size)),
        np.empty((order + 1, size)),
        np.empty((count, size)),
    )


@kernel
def _integrate(values: Array, rule: Rule, out: Array, lo: int, hi: int) -> None:
    """Integrate to each node, and in the last row to the end."""
    order = rule.nodes.size
    for n in range(order + 1):
        for m in range(np.uint64(lo), np.uint64(hi)):
            out[n, m] = 0.0
        for i in range(order):
            weight = rule.integral[n, i] if n < order else rule.weights[i]
            for m in range(np.uint64(lo), np.uint64(hi)):
                out[n, m] += weight * values[i, m]


@kernel
def _losses(
    k: int, graph: Graph, rule: Rule, length: Array, rates: Array, work: _Work, lo: int, hi: int
) -> None:
    """Fill in ``loss`` (times length) and ``kept``, which is meaningful only where the loss is small."""
    loss, kept = work.loss[k], work.kept[k]
    for n in range(rule.nodes.size):
        for m in range(np.uint64(lo), np.uint64(hi)):
            loss[n, m] = 0.0
        for i in range(graph.loss_start[k], graph.loss_start[k + 1]):
            row = graph.loss_row[i]
            for m in range(np.uint64(lo), np.uint64(hi)):
                loss[n, m] += length[m] * (1e100 if rates[row, n, m] > 1e100 else rates[row, n, m])
    _integrate(loss, rule, kept, lo, hi)
    for n in range(rule.nodes.size + 1):
        for m in range(np.uint64(lo), np.uint64(hi)):  # exp, in a form that vectorises; exact up to 4
            x = -0.125 * (8.0 if kept[n, m] > 8.0 else kept[n, m])
            y = 1 / 40320 + x * (1 / 362880 + x * (1 / 3628800 + x * (1 / 39916800 + x * (1 / 479001600))))
            y = 1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * y))))
            y = 1 + x * (1 + x * (0.5 + x * y))
            y *= y
            y *= y
            kept[n, m] = y * y


@kernel
def _gains(
    k: int, skip: int, until: int, graph: Graph, length: Array, rates: Array, work: _Work, lo: int, hi: int
) -> None:
    """Fill in ``gain`` (times length), leaving out flows from the members ``skip`` to ``until``."""
    gain, density = work.gain, work.density
    for n in range(gain.shape[0]):
        row = graph.migration[k]
        for m in range(np.uint64(lo), np.uint64(hi)):
            gain[n, m] = 0.0
        if row >= 0:
            for m in range(np.uint64(lo), np.uint64(hi)):
                gain[n, m] = rates[row, n, m] * length[m]
        for i in range(graph.inflow_start[k], graph.inflow_start[k + 1]):
            row, source = graph.inflow_row[i], graph.inflow_source[i]
            if not skip <= graph.place[source] < until:
                for m in range(np.uint64(lo), np.uint64(hi)):
                    gain[n, m] += rates[row, n, m] * density[source, n, m] * length[m]
        row = graph.survival[k]
        if row >= 0:
            for m in range(np.uint64(lo), np.uint64(hi)):
                gain[n, m] = gain[n, m] / rates[row, n, m] if rates[row, n, m] > 0 else 0.0


@kernel
def _solve(matrix: Array, x: Array) -> None:
    """Gaussian elimination with pivoting, in place."""
    size = x.size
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


@kernel
def _implicit(
    first: int,
    last: int,
    graph: Graph,
    rule: Rule,
    pieces: Pieces,
    rates: Array,
    work: _Work,
    state: Array,
    chosen: Index,
) -> None:
    """Solve the members ``first`` to ``last`` together on the chosen pieces.

    On entry their ``density`` holds the gains from outside that group.
    """
    order = rule.nodes.size
    size = (last - first) * order
    matrix, x = np.empty((size, size)), np.empty(size)
    for m in chosen:
        matrix[:] = 0.0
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
        _solve(matrix, x)
        for g in range(last - first):
            k, end = graph.member[first + g], 0.0
            for n in range(order):
                end += rule.end[n] * x[g * order + n]
                work.density[k, n, m] = x[g * order + n] * rates[max(graph.survival[k], 0), n, m]
            state[k, pieces.path[m]] = end


@kernel
def _single(
    at: int,
    graph: Graph,
    rule: Rule,
    pieces: Pieces,
    rates: Array,
    work: _Work,
    state: Array,
    lo: int,
    hi: int,
) -> None:
    """Solve one member, with the densities of those that feed it as they stand."""
    k, order = graph.member[at], rule.nodes.size
    density, kept, gain, added = work.density[k], work.kept[k], work.gain, work.scratch
    fed = graph.migration[k] >= 0 or graph.inflow_start[k] < graph.inflow_start[k + 1]
    if fed:  # solve for the change from the start, so that a balance of fast flows is kept exactly
        _gains(k, at, at, graph, pieces.length, rates, work, lo, hi)
        for n in range(order):
            for m in range(np.uint64(lo), np.uint64(hi)):
                density[n, m] = (gain[n, m] - work.loss[k, n, m] * work.start[k, m]) / kept[n, m]
        _integrate(density, rule, added, lo, hi)
    row = max(graph.survival[k], 0)
    for n in range(order):
        if fed:
            for m in range(np.uint64(lo), np.uint64(hi)):
                density[n, m] = (work.start[k, m] + added[n, m] * kept[n, m]) * rates[row, n, m]
        else:
            for m in range(np.uint64(lo), np.uint64(hi)):
                density[n, m] = work.start[k, m] * kept[n, m] * rates[row, n, m]
    stiff, count = np.empty(hi - lo, np.int64), 0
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
        _implicit(at, at + 1, graph, rule, pieces, rates, work, state, stiff[:count])


@kernel
def _cycle(
    first: int,
    last: int,
    graph: Graph,
    rule: Rule,
    pieces: Pieces,
    rates: Array,
    work: _Work,
    state: Array,
    lo: int,
    hi: int,
    tol: float,
) -> bool:
    """Solve members that feed each other: in turns, or all at once where turns converge slowly."""
    order = rule.nodes.size
    direct = (last - first) * order <= _LARGEST_BLOCK
    before = np.empty(hi - lo)
    previous, fast = np.inf, 0
    for at in range(first, last):
        fast += work.kept[graph.member[at], order, lo:hi].min() < 1e-3
    for iteration in range(0 if direct and fast > 1 and last - first <= 8 else _MOST_ITERATIONS):
        change, largest = 0.0, 0.0
        for at in range(first, last):
            k = graph.member[at]
            for m in range(lo, hi):
                before[m - lo] = work.density[k, order - 1, m]
            _single(at, graph, rule, pieces, rates, work, state, lo, hi)
            for m in range(lo, hi):
                change = max(change, abs(work.density[k, order - 1, m] - before[m - lo]))
                largest = max(largest, abs(work.density[k, order - 1, m]))
        if change <= tol * largest and (change <= 0.5 * previous or change <= 1e-15 * largest) and iteration:
            return True
        if direct and iteration >= 2 + (last - first) // 2 and change > 0.3 * previous:
            break
        previous = change
    if direct:
        for at in range(first, last):
            k = graph.member[at]
            _gains(k, first, last, graph, pieces.length, rates, work, lo, hi)
            for n in range(order):
                for m in range(lo, hi):
                    work.density[k, n, m] = work.gain[n, m]
        _implicit(first, last, graph, rule, pieces, rates, work, state, np.arange(lo, hi))
    return direct


@kernel
def _rounds(
    begin: int,
    end: int,
    graph: Graph,
    rule: Rule,
    pieces: Pieces,
    rates: Array,
    work: _Work,
    state: Array,
    tol: float,
) -> bool:
    for r in range(begin, end):
        lo, hi = pieces.rounds[r], pieces.rounds[r + 1]
        for k in range(state.shape[0]):
            for m in range(lo, hi):
                work.start[k, m] = state[k, pieces.path[m]]
        for g in range(graph.group_start.size - 1):
            first, last = graph.group_start[g], graph.group_start[g + 1]
            if last == first + 1:
                _single(first, graph, rule, pieces, rates, work, state, lo, hi)
            elif not _cycle(first, last, graph, rule, pieces, rates, work, state, lo, hi, tol):
                return False
    return True


@summing
def _project(
    count: int, sums: Sums, rates: Array, work: _Work, tests: Array, out: Array, lo: int, hi: int
) -> None:
    """Add the pieces ``lo`` to ``hi`` to the Legendre coefficients in time of the first ``count`` sums."""
    value, density = work.gain, work.density
    for slot in range(count):
        for n in range(value.shape[0] if sums.start[slot] < sums.start[slot + 1] else 0):
            for m in range(np.uint64(lo), np.uint64(hi)):
                value[n, m] = 0.0
            for i in range(sums.start[slot], sums.start[slot + 1]):
                row, k = sums.row[i], sums.compartment[i]
                if k < 0:
                    for m in range(np.uint64(lo), np.uint64(hi)):
                        value[n, m] += rates[row, n, m]
                else:
                    for m in range(np.uint64(lo), np.uint64(hi)):
                        value[n, m] += rates[row, n, m] * density[k, n, m]
            for j in range(out.shape[1]):
                total = 0.0
                for m in range(np.uint64(lo), np.uint64(hi)):
                    total += value[n, m] * tests[j, n, m]
                out[slot, j] += total


@kernel
def sweep(
    graph: Graph,
    sums: Sums,
    rule: Rule,
    pieces: Pieces,
    rates: Array,
    basis: Array,
    weight: Array,
    birth_basis: Array,
    births: Array,
    state: Array,
    tol: float,
) -> tuple[Array, bool]:
    """Carry ``state`` (by compartment and path) across the slab, and find the births within it.

    ``basis`` holds the polynomials in time at the nodes, ``birth_basis`` those at the births of the first
    paths, ``weight`` each path's quadrature weight over the slab's length, and ``births`` a first guess.
    Returns the sums' Legendre coefficients in time, and whether the iterations converged.
    Without any sums it only follows the paths.
    """
    count, slots, order = state.shape[0], sums.start.size - 1, rule.nodes.size
    size, middle, last = pieces.length.size, pieces.rounds[pieces.newborn], pieces.rounds.size - 1
    work = _workspace(count, order, size)
    for k in range(count):
        _losses(k, graph, rule, pieces.length, rates, work, np.int64(0), size)
    out = np.zeros((slots, order))
    if not _rounds(
        np.int64(0), pieces.newborn if slots else last, graph, rule, pieces, rates, work, state, tol
    ):
        return out, False
    if not slots:
        return out, True
    tests, area = np.empty((order, order, size)), np.empty(size)
    for m in range(size):
        area[m] = weight[pieces.path[m]] * pieces.length[m]
    for j in range(order):
        for n in range(order):
            for m in range(size):
                tests[j, n, m] = (2 * j + 1) * rule.weights[n] * area[m] * basis[j, n, m]
    _project(slots, sums, rates, work, tests, out, np.int64(0), middle)
    for _ in range(_MOST_ITERATIONS):
        for k in range(count):
            for i in range(birth_basis.shape[1]):
                state[k, i] = 0.0
                for j in range(order):
                    state[k, i] += births[k, j] * birth_basis[j, i]
        if not _rounds(pieces.newborn, last, graph, rule, pieces, rates, work, state, tol):
            break
        guess, births = births, out[:count].copy()
        _project(count, sums, rates, work, tests, births, middle, size)
        settled = True
        for k in range(count):
            scale = 0.0
            for other in range(count):
                scale += graph.family[k, other] * abs(births[other, 0])
            for j in range(order):
                settled &= abs(births[k, j] - guess[k, j]) <= tol * scale + 1e-300
        if settled:
            _project(slots, sums, rates, work, tests, out, middle, size)
            return out, True
    return out, False
