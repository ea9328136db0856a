"""Cohorts' paths through a slab of time, cut into pieces at the age mesh.

A path is named by its age at the slab's start, which is negative for those born within the slab. Pieces
are stored in batches: first every path's first piece, then every second piece, and so on. The pieces of a
batch are independent and adjacent in memory, so that loops over them vectorise.
"""

from typing import NamedTuple

import numpy as np

from fde.numerics.arrays import Array, Index
from fde.numerics.jit import compiled


class Pieces(NamedTuple):
    batches: Index  # where each batch starts, and then the end
    newborn: int  # the first batch of those born within the slab
    path: Index
    cell: Index
    length: Array
    time: Array  # since the slab's start, by node and piece
    age: Array


def trace(x: Array, h: Array, crossings: Array, mesh: Array, nodes: Array) -> Pieces:
    """The pieces of the paths that start at ages ``x`` and last for times ``h``.

    Each row of ``crossings`` holds further times, in order, at which to cut one path.
    """
    # numba crashes if Ctrl-C arrives while it hands a named tuple to Python, so the names are added here.
    return Pieces(*_trace(x, h, crossings, mesh, nodes))


@compiled
def _trace(
    x: Array, h: Array, crossings: Array, mesh: Array, nodes: Array
) -> tuple[Index, int, Index, Index, Array, Array, Array]:
    first, count = np.empty(x.size, np.int64), np.empty(x.size, np.int64)
    most_living, most_newborn = 0, 0  # the most pieces in a path of each kind
    for i in range(x.size):
        first[i] = np.searchsorted(mesh, max(x[i], 0.0), side="right") - 1
        count[i] = max(0, min(np.searchsorted(mesh, x[i] + h[i]), mesh.size - 1) - first[i])
        for extra in crossings[i]:
            count[i] += count[i] > 0 and extra < min(h[i], mesh[-1] - x[i])
        if x[i] < 0:
            most_newborn = max(most_newborn, count[i])
        else:
            most_living = max(most_living, count[i])
    batches = np.zeros(most_living + most_newborn + 1, np.int64)
    for i in range(x.size):
        for r in range(count[i]):
            batches[1 + r + (most_living if x[i] < 0 else 0)] += 1
    for r in range(1, batches.size):
        batches[r] += batches[r - 1]
    size, free = batches[-1], batches.copy()
    path, cell, length = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    time, age = np.empty((nodes.size, size)), np.empty((nodes.size, size))
    for i in range(x.size):
        j, cut, begin = first[i], 0, max(-x[i], 0.0)
        for r in range(count[i]):
            slot = r + (most_living if x[i] < 0 else 0)
            m = free[slot]
            free[slot] += 1
            path[m], cell[m] = i, j
            young, end = max(mesh[j], x[i] + begin), min(mesh[j + 1] - x[i], h[i])
            if cut < crossings.shape[1] and crossings[i, cut] < end:
                end, cut = crossings[i, cut], cut + 1
            else:
                j = min(j + 1, mesh.size - 2)
            length[m] = max(end - begin, 0.0)
            for n in range(nodes.size):
                time[n, m] = begin + length[m] * nodes[n]
                age[n, m] = young + length[m] * nodes[n]
            begin = max(begin, end)
    return batches, most_living, path, cell, length, time, age


@compiled
def polynomials(share: Array, order: int) -> Array:
    """The first Legendre polynomials on [0, 1], by degree and point."""
    out = np.ones((order, share.size))
    for m in range(share.size):
        out[1, m] = 2 * share[m] - 1
    for j in range(2, order):
        up, down = (2 * j - 1) / j, (j - 1) / j
        for m in range(share.size):
            out[j, m] = up * out[1, m] * out[j - 1, m] - down * out[j - 2, m]
    return out


@compiled
def piecewise(edges: Array, coefficients: Array, x: Array) -> Array:
    """Evaluate Legendre series, given by interval, row and degree. Outside ``edges`` they are zero.

    It runs in every step, on a few hundred points: `Piecewise` would spend longer in NumPy's overhead.
    """
    _, rows, order = coefficients.shape
    interval, share = np.empty(x.size, np.int64), np.zeros(x.size)
    for m in range(x.size):
        i = min(np.searchsorted(edges, x[m], side="right"), edges.size - 1) - 1
        interval[m] = i if x[m] <= edges[-1] else -1
        if interval[m] >= 0:
            share[m] = (x[m] - edges[i]) / (edges[i + 1] - edges[i])
    basis = polynomials(share, order)
    out = np.zeros((rows, x.size))
    for m in range(x.size):
        if interval[m] >= 0:
            for k in range(rows):
                total = 0.0
                for j in range(order):
                    total += coefficients[interval[m], k, j] * basis[j, m]
                out[k, m] = total
    return out
