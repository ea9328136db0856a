"""The part of survival that depends on age alone, which the lattice takes exactly."""

import math
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from fde.formulas import AGE, breaks, vectorized
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.mesh import middles
from fde.populations.lattice.fields import SNAP

GAUSS = rule(10)  # exact to rounding on a cell that the lattice resolves


class CellSurvival(NamedTuple):
    """Survival over the age axis of a lattice, from the entrants' entry on."""

    mean: Array
    ratio: Array  # the share that passes into the entry from the one before
    hazard: Array  # the loss within it, jumps aside
    curve: "Survival"


class Survival:
    """``survival * exp(-integral of hazard)`` up to ``max_age``, for ages up to ``reach``."""

    def __init__(self, survival: sp.Expr, hazard: sp.Expr, max_age: float, reach: float) -> None:
        self.max_age, self.top = max_age, min(max_age, reach)
        self.given, self.hazard = (vectorized(x, [AGE], "survival") for x in (survival, hazard))
        self.breaks = breaks([survival, hazard], AGE, 0, self.top)
        self.edges = np.union1d(self.breaks, [0, self.top])
        if hazard != 0:  # it is unbounded at one end, or both
            graded = [2.0 ** -np.arange(100), 1 - 2.0 ** -np.arange(44), np.linspace(0, 1, 257)]
            self.edges = np.union1d(self.edges, self.top * np.concatenate(graded))
        self.lost = np.append(0, GAUSS.integrate(self.hazard, self.edges[:-2], self.edges[1:-1]).cumsum())
        nearer, near = self(self.top * (1 - np.array([1e-8, 1e-7])))
        # Survival is like (max_age - a)**order as it ends; a jump has order zero.
        self.order = math.log10(near / nearer) if nearer > 0 else math.inf
        self.vanishes = self.order > 1e-3

    def __call__(self, a: Array) -> Array:
        x = np.clip(a, 1e-300, self.top * (1 - 1e-13))
        i = np.searchsorted(self.edges, x) - 1
        value = self.given(x) * np.exp(-self.lost[i] - GAUSS.integrate(self.hazard, self.edges[i], x))
        return np.where(a < self.max_age, np.maximum(np.nan_to_num(value), 0), 0.0)

    def jumps(self) -> list[tuple[float, float]]:
        """An age just short of each jump, with the share lost there."""
        ages = np.append(self.breaks, [] if self.vanishes or self.top < self.max_age else self.top)
        before, after = self(ages * (1 - 1e-12)), self(ages * (1 + 1e-12))
        sides = zip(ages * (1 - 1e-9), before, after, strict=True)
        return [(a, 1 - y / x) for a, x, y in sides if y < x * (1 - 1e-9)]

    def on_cells(self, step: float) -> CellSurvival:
        """Its last entry, beyond the top, stands for all later ones."""
        count = math.ceil(self.top / step - SNAP)
        edges: Array = np.union1d(np.arange(count) * step, self.edges)
        left, right = edges[:-1], edges[1:]
        cell = np.minimum(middles(edges) // step, count - 1).astype(int)
        mean: Any = np.bincount(cell, GAUSS.integrate(self, left, right), count + 1) / step
        inset = 1e-11 * (right - left) + 1e-15 * right
        ends = self(right - inset)
        ends[-1] *= not self.vanishes
        loss: Any = np.bincount(
            cell, np.where(right - left > 4 * inset, self(left + inset) - ends, 0), count + 1
        )
        mean, loss = np.append(mean[0], mean), np.append(loss[0], loss) / step
        alive = mean > 1e-290
        ratio = np.divide(mean[1:], mean[:-1], out=np.zeros(count + 1), where=alive[:-1])
        hazard = np.divide(loss, mean, out=np.zeros(count + 2), where=alive)
        return CellSurvival(mean * alive, np.append(1, ratio), hazard, self)
