"""Densities by several axes. They are too large to keep, so the lattices run again for the points asked."""

import math
import time
from dataclasses import replace

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.populations.guards import require_memory
from fde.populations.lattice.accuracy import DEPTH
from fde.populations.lattice.extrapolation import Interpolant, Scheme
from fde.populations.lattice.kernels import Indices
from fde.populations.lattice.march import Failure, March
from fde.populations.lattice.plan import BUDGET, Plan, finer


def joint_density(
    plan: Plan,
    scheme: Scheme,
    c: int,
    asked: tuple[bool, ...],
    places: tuple[Indices, Indices, Array],
    goal: float,
) -> tuple[Array, float]:
    """The density of compartment ``c`` by the axes ``asked``, and its error relative to its peak."""
    cubes, which, points = places
    axes = list(plan.axes)
    axes[c] = tuple(x or y for x, y in zip(asked, axes[c], strict=True))
    n = 4 if plan.seconds(plan.spacing / 6, axes) < BUDGET / 4 else 1
    blocks: dict[int, Array] = {}
    result, change, began = np.zeros(len(points)), math.inf, time.process_time()
    while True:
        clock = time.process_time()
        try:
            blocks[n], peak = _cubes(March(plan, n, {c: axes[c]}), c, asked, cubes)
        except Failure as failure:
            if n >= scheme.ns[0]:
                raise failure.error from None
            n = finer(n)
            continue
        except ModelError:  # too large for memory
            if not blocks:
                raise
            return result, change
        ns = tuple(sorted(blocks, reverse=True))[: min(DEPTH, len(scheme.ns) + 1)]
        before, result = result, Interpolant(replace(scheme, ns=ns), [blocks[m] for m in ns])(which, points)
        if len(blocks) > 1:
            change = np.abs(result - before).max() / max(peak, 1e-300)
        now = time.process_time()
        growth = plan.seconds(plan.spacing / finer(n), axes) / plan.seconds(plan.spacing / n, axes)
        due = now - began + (now - clock) * growth
        if change <= goal * (3 if due < BUDGET / 20 else 100) or due > BUDGET / 2:
            return result, change
        n = finer(n)


def _cubes(march: March, c: int, asked: tuple[bool, ...], cubes: Indices) -> tuple[Array, float]:
    """The joint density of compartment ``c`` on the cells of some cubes, and its peak at their times."""
    n, stock, dimensions = march.n, march.law.stocks[c], sum(asked)
    require_memory(32.0 * len(cubes) * n ** (1 + dimensions), "a density at so many points")
    blocks, peak = np.zeros((len(cubes), *(n,) * (1 + dimensions))), 0.0
    with np.errstate(all="ignore"):
        for k in march.stepping():
            (now,) = np.nonzero(cubes[:, 0] == k // n)
            if k // n > cubes[:, 0].max():
                break
            if not now.size:
                continue
            exposure = stock.exposure.copy()
            exposure[..., 0] += march.law.entrants(c) * stock.entry_time
            cells = exposure.sum(tuple(axis for axis in range(3) if not asked[axis]))
            for axis in range(dimensions):
                cells = np.add.reduceat(cells, np.delete(np.arange(cells.shape[axis]), 1), axis)
            cells = np.pad(cells, [(0, -size % n) for size in cells.shape]) / march.step ** (1 + dimensions)
            peak = max(peak, np.quantile(np.abs(cells[cells != 0]), 0.98) if cells.any() else 0.0)
            now = now[(cubes[now, 1:] * n < cells.shape).all(1)]
            tiles = cells.reshape([x for size in cells.shape for x in (size // n, n)])
            blocks[now, k % n] = tiles[tuple(x for index in cubes[now, 1:].T for x in (index, slice(None)))]
    return blocks, peak
