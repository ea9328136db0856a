"""Densities by several axes. They are too large to keep, so the lattices run again for the points asked."""

import math
from dataclasses import replace

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array, Index
from fde.populations.guards import require_memory
from fde.populations.lattice.accuracy import DEPTH
from fde.populations.lattice.extrapolation import Interpolant, Scheme
from fde.populations.lattice.fields import Axes
from fde.populations.lattice.layout import BUDGET, Layout, finer
from fde.populations.lattice.march import Failure, March


def joint_density(
    layout: Layout, scheme: Scheme, c: int, asked: Axes, places: tuple[Index, Index, Array], goal: float
) -> tuple[Array, float]:
    """The density of compartment ``c`` by the axes ``asked``, and its error relative to its peak."""
    cubes, which, points = places
    axes = list(layout.axes)
    axes[c] = Axes(*(x or y for x, y in zip(asked, axes[c], strict=True)))
    n = 4 if layout.work(layout.spacing / 6, axes) < BUDGET / 4 else 1
    blocks: dict[int, Array] = {}
    result, change, spent = np.zeros(len(points)), math.inf, 0.0
    while True:
        try:
            march = March(layout, n, axes)
            blocks[n], peak = _cubes(march, c, asked, cubes)
        except Failure as failure:
            if n >= scheme.ns[0]:
                raise failure.error from None
            spent, n = spent + march.work, finer(n)
            continue
        except ModelError:  # too large for memory
            if not blocks:
                raise
            return result, change
        ns = tuple(sorted(blocks, reverse=True))[: min(DEPTH, len(scheme.ns) + 1)]
        before, result = result, Interpolant(replace(scheme, ns=ns), [blocks[m] for m in ns])(which, points)
        if len(blocks) > 1:
            change = np.abs(result - before).max() / max(peak, 1e-300)
        spent += march.work
        growth = layout.work(layout.spacing / finer(n), axes) / layout.work(layout.spacing / n, axes)
        due = spent + march.work * growth
        if change <= goal * (3 if due < BUDGET / 20 else 100) or due > BUDGET / 2:
            return result, change
        n = finer(n)


def _cubes(march: March, c: int, asked: Axes, cubes: Index) -> tuple[Array, float]:
    """The joint density of compartment ``c`` on the cells of some cubes, and its peak at their times."""
    n, members, dimensions = march.n, march.exchange.masses[c], sum(asked)
    require_memory(32.0 * len(cubes) * n ** (1 + dimensions), "a density at so many points")
    blocks, peak = np.zeros((len(cubes), *(n,) * (1 + dimensions))), 0.0
    with np.errstate(all="ignore"):
        for k in march.stepping():
            (now,) = np.nonzero(cubes[:, 0] == k // n)
            if k // n > cubes[:, 0].max():
                break
            if not now.size:
                continue
            exposure = members.exposure.copy()
            exposure[..., 0] += march.exchange.entrants(c) * members.entry_time
            cells = exposure.sum(tuple(axis for axis in range(3) if not asked[axis]))
            for axis in range(dimensions):
                cells = np.add.reduceat(cells, np.delete(np.arange(cells.shape[axis]), 1), axis)
            cells = np.pad(cells, [(0, -size % n) for size in cells.shape]) / march.step ** (1 + dimensions)
            peak = max(peak, np.quantile(np.abs(cells[cells != 0]), 0.98) if cells.any() else 0.0)
            now = now[(cubes[now, 1:] * n < cells.shape).all(1)]
            tiles = cells.reshape([x for size in cells.shape for x in (size // n, n)])
            blocks[now, k % n] = tiles[tuple(x for index in cubes[now, 1:].T for x in (index, slice(None)))]
    return blocks, peak
