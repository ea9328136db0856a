"""The age axis for one order and tolerance: its mesh, and the starting density on it."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array, Mask
from fde.numerics.gauss import nodes_between, roughness, rule
from fde.numerics.mesh import merged, middles, refine
from fde.numerics.piecewise import Curve
from fde.populations.slabs.layout import MOMENTS, Layout, resolved

_MOST_CELLS = 40_000
_NODES = 24
# As shares of the span and of their age, the narrowest cells that keep their width in rounding as they age.
_THIN = 1e-9, 2e-8
_SPARSE = 0.03  # rates are sampled at the starting totals, and at this share of them
_GONE = 36.0  # a cumulative loss that leaves nobody, in double precision
_THINNED = 5.0  # below this cumulative mortality, every age counts as fully peopled
_STEEP = 2.0  # the most that the first cell after a break may lose; later ones, with fewer left, lose more
_BEYOND = 64 * np.geomspace(1, 2.0**60, 21)  # the first cuts of an endless axis, in units of the span


class Density(NamedTuple):
    """Legendre coefficients by age segment, compartment and degree."""

    edges: Array
    coefficients: Array

    def counts(self) -> Array:
        return (self.edges[1:] - self.edges[:-1]) @ self.coefficients[:, :, 0]


class AgeAxis(NamedTuple):
    mesh: Array
    steps: Array  # the rates' step factors, by period, rate and cell
    first: Density
    signed: bool  # whether some initial migrants are emigrants
    error: float  # the share of the starting density that no cells could hold to the tolerance
    complete: bool  # whether there were cells enough for the rates


@lru_cache(maxsize=8)
def age_axis(layout: Layout, order: int, tol: float) -> AgeAxis:
    """Cells within which every rate is a polynomial, and no fast loss leaves a steep layer."""
    demand = _Demand(layout, order, tol)
    mesh, complete = refine(demand.first_edges, demand.cuts, _MOST_CELLS)
    steps = layout.encoding.rates.steps(middles(mesh), layout.start + middles(layout.periods))
    cuts = np.union1d(layout.segments, mesh[mesh < layout.segments[-1]])
    fit = resolved(layout.initial, cuts, order, tol / 3, close_poles=True)
    edges, thin, means = _without_thin_cells(fit, layout.span)
    ages = nodes_between(edges, 2 * order)
    values = np.where(ages < layout.lived, layout.initial(ages), 0)
    values[:, thin] = means[..., None]
    signed = False
    for c, row in zip(layout.encoding.compartments, values, strict=True):
        least = -math.inf if c.migrant else -1e-12 * np.abs(row).max()
        if (bad := ~(row >= least) | np.isinf(row)).any():
            raise ModelError(f"the initial density of {c.name} is {row[bad][0]:g} at age {ages[bad][0]:.4g}")
        signed |= bool(c.migrant and row.min() < 0)
    coefficients = values @ rule(2 * order).coefficients[:order].T
    first = Density(edges, np.ascontiguousarray(coefficients.transpose(1, 0, 2)))
    return AgeAxis(mesh, steps, first, signed, fit.error, complete)


def _without_thin_cells(fit: Curve, span: float) -> tuple[Array, Mask, Array]:
    """Edges with each run of thin cells, as at a pole, made one; which those are; and their mean values."""
    thin = fit.widths < np.maximum(_THIN[0] * span, _THIN[1] * fit.edges[1:])
    first = np.flatnonzero(~(thin & np.append(False, thin[:-1])))
    edges = np.append(fit.edges[first], fit.edges[-1])
    people = np.add.reduceat(fit.values @ rule(fit.values.shape[-1]).weights * fit.widths, first, axis=1)
    return edges, thin[first], (people / np.diff(edges))[:, thin[first]]


class _Demand:
    """Where a mesh must be cut. A rate matters only as far as people live to meet it."""

    def __init__(self, layout: Layout, order: int, tol: float) -> None:
        self.layout, self.encoding, self.order, self.tol = layout, layout.encoding, order, tol
        inner = layout.age_breaks[layout.age_breaks < layout.oldest]
        self.walls = np.concatenate([[0], inner, [layout.oldest]])
        wide = self.walls[-2] + _BEYOND * max(layout.span, self.walls[-2])
        self.first_edges = merged(self.walls, layout.age_marks, wide[wide < layout.oldest])
        times = layout.start + layout.span * (MOMENTS if layout.envelope.timed else MOMENTS[:1])
        levels = [1.0, _SPARSE] if self.encoding.acting else [1.0]
        self.times, self.levels = (x.reshape(-1, 1, 1) for x in np.meshgrid(times, levels))
        self.hazards = np.zeros((self.encoding.count, len(self.encoding.rates.rows)))  # from rates to losses
        for k, row in enumerate(self.hazards):
            np.add.at(row, self.encoding.loss_rows(k), 1)

    def cuts(self, edges: Array) -> Array:
        """The share of its width at which to cut each cell, or zero."""
        layout, shape_of, width = self.layout, self.layout.envelope.shape_of, np.diff(edges)
        nodes = nodes_between(edges, _NODES)
        shapes, steps = layout.sampled(nodes, self.times, self.levels), layout.step_sizes(middles(edges))
        means = (np.abs(shapes) @ rule(nodes.shape[-1]).weights)[shape_of]
        # By rate and cell: the most and the least of its integral, and how much of that no polynomial holds.
        most = means.max(axis=1) * steps.max(axis=0) * width
        least = means.min(axis=1) * steps.min(axis=0) * width
        misfit = roughness(shapes, self.order).max(axis=1)[shape_of] * steps.max(axis=0) * width
        misfit -= most * (1e-12 + 1e-15 * edges[1:] / width)  # rounding, of values and of ages

        mortality = np.vstack([least, np.zeros(width.size)])[self.encoding.mortality].min(axis=0)
        present = self._presence(edges, nodes, mortality)
        older = np.cumsum((present * width)[::-1])[::-1]  # an error in survival reaches all of these
        affected = np.minimum(present, 10 * older / older[0])
        is_hazard = self.hazards.sum(axis=0)[:, None] > 0
        weight = np.where(is_hazard, affected, present)
        weight[self.encoding.migration_rows] = edges[:-1] < layout.reach  # it acts whoever is there
        scale = np.where(is_hazard, 1, (most * weight).sum(axis=1, keepdims=True))
        rough = (misfit * weight > self.tol * scale).any(axis=0)

        on_entry = np.abs(shapes[..., 0]).max(axis=1)[shape_of] * steps.max(axis=0)
        layers = self._layers(edges, self.hazards @ most, self.hazards @ on_entry * width)
        return np.where(rough, 0.5, layers * (affected > self.tol))

    def _layers(self, edges: Array, loss: Array, initial_loss: Array) -> Array:
        """Where to cut cells that lose people too fast. ``initial_loss`` is at the rate of a cell's start."""
        loss = np.minimum(loss, 1e3)  # so that differences of its sums keep their digits
        before = np.cumsum(loss, axis=1) - loss
        last_wall = self.walls[self.walls.searchsorted(edges[:-1], side="right") - 1]
        before -= before[:, edges.searchsorted(last_wall)]
        steep = (loss > _STEEP + before / 2) & (before < min(_GONE, _THINNED - math.log(self.tol)))
        share = np.where(steep, (0.9 * _STEEP + before / 2) / np.maximum(initial_loss, 1e-9), 1).min(axis=0)
        return np.clip(share, 1e-9, 0.5) * steep.any(axis=0)

    def _presence(self, edges: Array, nodes: Array, mortality: Array) -> Array:
        """A bound on the density in each cell, as a share of the largest."""
        if mortality.sum() < _THINNED:
            return np.ones(mortality.size)
        layout, ages = self.layout, nodes[:, :: nodes.shape[1] // 6]
        present = np.zeros(mortality.size)
        for density, extent in ((layout.initial, layout.lived), (layout.migration, layout.reach)):
            if extent:
                sizes = np.abs(np.nan_to_num(density(ages), posinf=0)).max(axis=2) * (edges[:-1] < extent)
                shares = sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)
                present = np.maximum(present, shares.max(axis=0))
        present[0] = 1
        for i in range(1, present.size):
            present[i] = max(present[i], present[i - 1] * math.exp(-mortality[i - 1]))
        return present
