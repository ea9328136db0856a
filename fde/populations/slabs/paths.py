"""Compiled geometry: cohorts' paths through a slab of time, cut into pieces at the age mesh.

A path is named by its age at the slab's start, which is negative for those born within the slab. Pieces
are stored in rounds: first every path's first piece, then every second piece, and so on. The pieces of a
round are independent and adjacent in memory, so that loops over them vectorise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fde.numerics.arrays import Array
from fde.numerics.jit import compiled

Index = NDArray[np.int64]


class Pieces(NamedTuple):
    rounds: Index  # where each round starts, and then the end
    newborn: int  # the first round of those born within the slab
    path: Index
    cell: Index
    length: Array
    time: Array  # since the slab's start, by node and piece
    age: Array


@compiled
def trace(x: Array, h: Array, crossings: Array, mesh: Array, nodes: Array) -> Pieces:
    """The pieces of the paths that start at ages ``x`` and last for times ``h``.

    Each row of ``crossings`` holds further times, in order, at which to cut one path.
    """
    first, count = np.empty(x.size, np.int64), np.empty(x.size, np.int64)
    longest = np.zeros(2, np.int64)
    for i in range(x.size):
        first[i] = np.searchsorted(mesh, max(x[i], 0.0), side="right") - 1
        count[i] = max(0, min(np.searchsorted(mesh, x[i] + h[i]), mesh.size - 1) - first[i])
        for extra in crossings[i]:
            count[i] += count[i] > 0 and extra < min(h[i], mesh[-1] - x[i])
        longest[int(x[i] < 0)] = max(longest[int(x[i] < 0)], count[i])
    rounds = np.zeros(longest[0] + longest[1] + 1, np.int64)
    for i in range(x.size):
        for r in range(count[i]):
            rounds[1 + r + (longest[0] if x[i] < 0 else 0)] += 1
    for r in range(1, rounds.size):
        rounds[r] += rounds[r - 1]
    size, free = rounds[-1], rounds.copy()
    path, cell, length = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    time, age = np.empty((nodes.size, size)), np.empty((nodes.size, size))
    for i in range(x.size):
        j, cut, begin = first[i], 0, max(-x[i], 0.0)
        for r in range(count[i]):
            slot = r + (longest[0] if x[i] < 0 else 0)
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
    return Pieces(rounds, longest[0], path, cell, length, time, age)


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
    """Evaluate Legendre series, given by interval, row and degree. Outside ``edges`` they are zero."""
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
