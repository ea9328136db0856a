"""One crossing of a slab: transport, the births that it implies, and the sums over age."""

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.gauss import Rule
from fde.numerics.jit import compiled, inner, summing
from fde.populations.slabs.compiled.paths import Pieces
from fde.populations.slabs.compiled.transport import follow
from fde.populations.slabs.compiled.work import Graph, Sums, Work, losses, workspace

_MOST_GENERATIONS = 60  # of births within one slab; if they have not settled by then, it is too long
ROUNDING = 4e-15  # the least relative change that an iteration can be asked for


@summing
def _project(
    count: int, sums: Sums, rates: Array, work: Work, tests: Array, out: Array, lo: int, hi: int
) -> None:
    """Add the pieces ``lo`` to ``hi`` to the Legendre coefficients in time of the first ``count`` sums."""
    value, density = work.gain, work.density
    for slot in range(count):
        if sums.start[slot] == sums.start[slot + 1]:
            continue
        for n in range(value.shape[0]):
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


@compiled
def _test_functions(rule: Rule, pieces: Pieces, basis: Array, weight: Array) -> Array:
    """What each node adds to each Legendre coefficient in time, and then to the values at the slab's ends."""
    order, size = rule.nodes.size, pieces.length.size
    tests, area = np.empty((order + 2, order, size)), np.empty(size)
    for m in range(size):
        area[m] = weight[pieces.path[m]] * pieces.length[m]
    for j in range(order):
        for n in range(order):
            for m in range(size):
                tests[j, n, m] = (2 * j + 1) * rule.weights[n] * area[m] * basis[j, n, m]
    for m in range(size):
        centre = 0.5 * (basis[1, 0, m] + basis[1, order - 1, m])
        reach = (basis[1, order - 1, m] - centre) / (1 - 2 * rule.nodes[0])
        opens, closes = centre - reach < 1e-12 - 1, centre + reach > 1 - 1e-12
        for n in range(order):
            tests[order, n, m] = opens * weight[pieces.path[m]] * rule.end[order - 1 - n]
            tests[order + 1, n, m] = closes * weight[pieces.path[m]] * rule.end[n]
    return tests


@inner
def _settled(births: Array, guess: Array, family: Array, tol: float) -> bool:
    """Whether the births repeat: far within ``tol``, since what is left adds up over the generations."""
    for k in range(births.shape[0]):
        scale = 0.0
        for other in range(births.shape[0]):
            scale += family[k, other] * abs(births[other, 0])
        for j in range(births.shape[1]):
            if not abs(births[k, j] - guess[k, j]) <= max(0.01 * tol, ROUNDING) * scale + 1e-300:
                return False
    return True


@compiled
def cross(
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
    buffers: Array,
    tol: float,
) -> tuple[Array, bool]:
    """Carry ``state`` (by compartment and path) across the slab, and find the births within it.

    ``basis`` holds the polynomials in time at the nodes, ``birth_basis`` those at the births of the first
    paths, ``weight`` each path's quadrature weight over the slab's length, and ``births`` a first guess.
    Returns the sums' Legendre coefficients in time, followed by their values at the slab's two ends over
    its length, and whether the iterations converged.
    Without any sums it only follows the paths.
    """
    count, slots, order = state.shape[0], sums.start.size - 1, rule.nodes.size
    size, middle, last = pieces.length.size, pieces.batches[pieces.newborn], pieces.batches.size - 1
    work = workspace(graph, rule, pieces, rates, state, buffers)
    for k in range(count):
        losses(k, work, pieces.batches[0], size)
    out = np.zeros((slots, order + 2))
    if not follow(pieces.batches[0], pieces.newborn if slots else last, work, tol):
        return out, False
    if not slots:
        return out, True
    tests = _test_functions(rule, pieces, basis, weight)
    _project(slots, sums, rates, work, tests, out, pieces.batches[0], middle)
    for _ in range(_MOST_GENERATIONS):
        for k in range(count):
            for i in range(birth_basis.shape[1]):
                state[k, i] = 0.0
                for j in range(order):
                    state[k, i] += births[k, j] * birth_basis[j, i]
        if not follow(pieces.newborn, last, work, tol):
            break
        guess, births = births, out[:count, :order].copy()
        _project(count, sums, rates, work, tests, births, middle, size)
        if _settled(births, guess, graph.family, tol):
            _project(slots, sums, rates, work, tests, out, middle, size)
            return out, True
    return out, False
