"""The lattice's compiled loops. They know nothing of the model, so each compiles once and is cached."""

import math

import numpy as np

from fde.numerics.arrays import Array, Index
from fde.numerics.jit import compiled, inner

_SERIES = np.array([1 / math.factorial(k) for k in range(14, 1, -1)])
_SERIES_LIMIT = 0.4  # up to here the series is exact, and beyond it the closed forms lose no digit
_FEW = 6  # compartments, for which elimination is cheaper than any iteration
_MOST_WAVES = 24


@compiled
def exponentials(z: Array) -> Array:
    """The rows exp(-z), (1 - exp(-z)) / z and (exp(-z) - 1 + z) / z**2, without cancellation."""
    out = np.empty((3, z.size))
    for i in range(z.size):
        x, second = z[i], 0.0
        for k in range(_SERIES.size):
            second = _SERIES[k] - x * second
        first = 1 - x * second
        out[0, i], out[1, i], out[2, i] = 1 - x * first, first, second
    for i in range(z.size):
        if z[i] > _SERIES_LIMIT:
            out[0, i] = math.exp(-z[i])
            out[1, i] = (1 - out[0, i]) / z[i]
            out[2, i] = (1 - out[1, i]) / z[i]
    return out


@inner
def _eliminate(matrix: Array, x: Array) -> None:
    """Solve in place. No pivots are needed, since no source's shares sum to more than one."""
    for c in range(x.size):
        for row in range(c + 1, x.size):
            if matrix[row, c] != 0:
                factor = matrix[row, c] / matrix[c, c]
                x[row] -= factor * x[c]
                for k in range(c + 1, x.size):
                    matrix[row, k] -= factor * matrix[c, k]
    for c in range(x.size - 1, -1, -1):
        for k in range(c + 1, x.size):
            x[c] -= matrix[c, k] * x[k]
        x[c] /= matrix[c, c]


@compiled
def pass_on(first: Array, source: Index, target: Index, share: Array) -> Array:
    """All who enter each compartment in a step, when ``share`` of a source's entrants go on to the target.

    A column is a cohort. Passing on one wave after another settles slow flows at a cost linear in their
    number. A cohort with fast flows in a cycle is solved by elimination.
    """
    size, cohorts = first.shape
    total, wave = first.copy(), first.copy()
    unsettled = np.ones(cohorts, np.bool_)
    for _ in range(_MOST_WAVES if size > _FEW else 0):
        onward = np.zeros_like(wave)
        for f in range(source.size):
            for i in range(cohorts):
                onward[target[f], i] += share[f, i] * wave[source[f], i]
        wave = onward
        total += wave
        unsettled[:] = False
        for c in range(size):
            for i in range(cohorts):
                unsettled[i] |= abs(wave[c, i]) > 1e-15 * abs(total[c, i])
        if not unsettled.any():
            break
    matrix, x = np.empty((size, size)), np.empty(size)
    for i in range(cohorts):
        if not unsettled[i] or np.abs(wave[:, i]).sum() <= 1e-16 * np.abs(total[:, i]).sum():
            continue
        matrix[:] = 0.0
        for c in range(size):
            matrix[c, c], x[c] = 1.0, first[c, i]
        for f in range(source.size):
            matrix[target[f], source[f]] -= share[f, i]
        _eliminate(matrix, x)
        for c in range(size):
            total[c, i] = x[c]
    return total


@compiled
def stencils(points: Array, n: int, gap: int, margin: int, powers: Index) -> tuple[Index, Array]:
    """The cells and weights that interpolate at ``points`` of the unit cube, from its n**d cell centres.

    The planes on which two coordinates are equal cut the cube into simplices, and a stencil stays within
    its point's own: ``gap`` cells from those planes and ``margin`` cells from the lower faces. It is a
    simplex itself, whose nodes have the barycentric indices ``powers``.
    """
    count, d = points.shape
    degree, room = powers[0].sum(), n - 1 - gap * (d - 1) - margin
    cells, weights = np.empty((count, len(powers)), np.int64), np.empty((count, len(powers)))
    place, offset, binomial = np.empty(d + 1), np.empty(d + 1, np.int64), np.ones((d + 1, degree + 1))
    order, stride = np.empty(d, np.int64), np.array([n ** (d - 1 - k) for k in range(d)])
    for q in range(count):
        for k in range(d):
            rank = 0
            for j in range(d):
                rank += points[q, j] > points[q, k] or (points[q, j] == points[q, k] and j < k)
            order[rank] = k
        above = float(room)
        for k in range(d):
            y = points[q, order[k]] * n - 0.5 - gap * (d - 1 - k) - margin
            place[k], above = above - y, y
        place[d], offset[:] = above, 0
        for _ in range(room - degree):
            k = int(place.argmax())
            place[k] -= 1
            offset[k] += 1
        for k in range(d + 1):
            for j in range(degree):
                binomial[k, j + 1] = binomial[k, j] * (place[k] - j) / (j + 1)
        for node in range(len(powers)):
            weight, cell, index = binomial[0, powers[node, 0]], 0, margin - gap
            for k in range(d, 0, -1):
                weight *= binomial[k, powers[node, k]]
                index += powers[node, k] + offset[k] + gap
                cell += index * stride[order[k - 1]]
            cells[q, node], weights[q, node] = cell, weight
    return cells, weights
