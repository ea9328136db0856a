"""Richardson extrapolation to step zero, at any point of the pieces on which the solution is smooth.

A lattice's result is taken to be ``sum(d_k(x) * N_k(h))``, where the Newton basis N_k vanishes at the k
finest steps. So d_0 is the finest result, and each coarser lattice adds a smaller term, known at fewer
points. No coarse lattice has to interpolate more than its own small term.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fde.numerics.arrays import Array, Index
from fde.populations.lattice.compiled import stencils

_CHUNK = 2**22  # values that are interpolated at once


@dataclass(frozen=True)
class Scheme:
    """The lattices to combine, finest first, and the form of their error.

    The error runs in ``powers`` of the step. ``fast`` is an exit rate, per piece, that the steps do not
    resolve: it acts late by a known time, which takes the place of the first power.
    """

    ns: tuple[int, ...]
    powers: tuple[float, ...] = ()
    degree: int = 7
    fast: float = 0.0

    def newton(self) -> Array:
        """N_k at each step, and in the last row at step zero."""
        h = np.append(self.ns[0] / np.array(self.ns), 0)
        basis = h[:, None] ** np.array((0, *self.powers)[: len(self.ns)])
        if self.fast and len(self.ns) > 1:
            z = self.fast / np.array(self.ns)
            basis[:-1, 1] = h[:-1] * (1 / np.tanh(z / 2) - 2 / z)
        for k in range(len(self.ns)):
            basis[:, k] /= basis[k, k]
            basis[:, k + 1 :] -= np.outer(basis[:, k], basis[k, k + 1 :])
        return basis

    def limit(self, values: Sequence[Array]) -> Array:
        """The limit of values that every lattice gives at the same points."""
        basis = self.newton()
        return np.tensordot(np.linalg.solve(basis[:-1].T, basis[-1]), np.array(values), 1)

    def clearances(self, dimensions: int) -> tuple[int, int]:
        """The cells to leave out beside diagonals and lower faces, where entrants and jumps blend in."""
        gap, margin = (1 if dimensions < 3 else 2), int(dimensions > 1)
        if self.fast and dimensions < 3:  # a fast flow's layer after each break lasts two steps
            margin = 2
        if self.ns[0] < 3 + gap * (dimensions - 1) + margin:
            return int(self.ns[0] >= dimensions), 0
        return gap, margin


class Interpolant:
    """The limit on some cubes, from each lattice's values at the cell centres, shaped (cubes, n, ..., n)."""

    def __init__(self, scheme: Scheme, blocks: Sequence[Array]) -> None:
        self.dimensions = d = blocks[0].ndim - 1
        self.degree = scheme.degree - (d > 2)
        self.gap, self.margin = scheme.clearances(d)
        self.terms: list[tuple[int, Array]] = []
        basis = scheme.newton()
        self.weights = basis[-1]
        for k, (n, block) in enumerate(zip(scheme.ns, blocks, strict=True)):
            if self._room(n) < 0:
                break
            rest = block.reshape(len(block), -1).copy()
            centres = (np.indices((n,) * d).reshape(d, -1).T + 0.5) / n
            for chunk in _chunks(len(centres), len(block) * 8 ** min(d, 3)):
                for weight, (m, term) in zip(basis[k], self.terms, strict=False):
                    cells, weights = self._stencils(m, centres[chunk])
                    rest[:, chunk] -= weight * np.einsum("cqs,qs->cq", term[:, cells], weights)
            self.terms.append((n, rest))

    def __call__(self, cubes: Index, points: Array) -> Array:
        """The values at ``points``, each given within the unit cube of its own entry in ``cubes``."""
        result = np.zeros(len(points))
        for chunk in _chunks(len(points), 8 ** min(self.dimensions, 3)):
            for weight, (n, term) in zip(self.weights, self.terms, strict=False):
                cells, weights = self._stencils(n, points[chunk])
                result[chunk] += weight * np.einsum("qs,qs->q", term[cubes[chunk, None], cells], weights)
        return result

    def everywhere(self, points: Array) -> Array:
        """The values at the same points of every cube."""
        result = np.zeros((len(self.terms[0][1]), len(points)))
        for weight, (n, term) in zip(self.weights, self.terms, strict=False):
            cells, weights = self._stencils(n, points)
            result += weight * np.einsum("cqs,qs->cq", term[:, cells], weights)
        return result

    def _room(self, n: int) -> int:
        return n - 1 - self.gap * (self.dimensions - 1) - self.margin

    def _stencils(self, n: int, points: Array) -> tuple[Index, Array]:
        powers = _powers(self.dimensions, min(self.degree, self._room(n)))
        return stencils(np.ascontiguousarray(points), n, self.gap, self.margin, powers)


@cache
def _powers(dimensions: int, degree: int) -> Index:
    heads = [x for x in product(range(degree + 1), repeat=dimensions) if sum(x) <= degree]
    return np.array([(*x, degree - sum(x)) for x in heads], np.intp)


def _chunks(count: int, each: int) -> list[slice]:
    size = max(1, _CHUNK // each)
    return [slice(i, i + size) for i in range(0, count, size)]
