"""The arrays of one crossing of a slab, and each compartment's losses and gains on a batch of pieces.

Loops over pieces count in unsigned integers: numba then omits the test for a negative index, and vectorises.
"""

from typing import NamedTuple

import numpy as np

from fde.numerics.arrays import Array, Index
from fde.numerics.gauss import Rule
from fde.numerics.jit import compiled, inner
from fde.populations.slabs.compiled.paths import Pieces

_LARGEST_BLOCK = 400  # unknowns that are solved for at once, at a cost of their number cubed
_INSTANT = 1e100  # a rate of loss that stands for any larger one, infinity included


class Graph(NamedTuple):
    """Who exchanges people with whom. Rates are named by their row; row 0 is all ones, and -1 is none."""

    migration: Index
    survival: Index
    loss_start: Index  # compartment k is left at the rates loss_row[loss_start[k]:loss_start[k + 1]]
    loss_row: Index
    inflow_start: Index
    inflow_source: Index
    inflow_row: Index
    circuit_start: Index  # where each of `Indexed.circuits` begins in member
    member: Index
    place: Index  # the inverse of member
    family: Array  # how much each compartment counts towards the scale of another


class Sums(NamedTuple):
    """Integrals over age, each a sum of rate times density. The first are each compartment's births."""

    start: Index
    compartment: Index  # -1 for a rate alone
    row: Index


class Work(NamedTuple):
    """What one crossing is given, and its arrays."""

    graph: Graph
    rule: Rule
    pieces: Pieces
    rates: Array  # by row, node and piece
    state: Array  # by compartment and path
    density: Array  # by compartment, node and piece
    loss: Array
    kept: Array  # the share that survives to each node, and then to the end
    gain: Array
    scratch: Array
    start: Array
    before: Array
    chosen: Index  # the pieces to solve implicitly
    matrix: Array
    unknowns: Array


class Buffers:
    """Space that every crossing reuses: fresh pages would cost a third of a large model's time."""

    def __init__(self) -> None:
        self._rows = np.empty((3, 0))

    def lend(self, compartments: int, pieces: Pieces) -> Array:
        size = compartments * (pieces.age.size + pieces.length.size)
        if size > self._rows.shape[1]:
            self._rows = np.empty((3, 2 * size))
        return self._rows


@compiled
def scaled_rates(shapes: Array, shape_of: Index, steps: Array, cell: Index) -> Array:
    """The rates, from shapes by node and piece, step factors by cell, and each piece's cell."""
    rates, factor = np.empty((shape_of.size, shapes.shape[1], cell.size)), np.empty(cell.size)
    for row in range(shape_of.size):
        for m in range(cell.size):
            factor[m] = steps[row, cell[m]]
        shape = shape_of[row]
        for n in range(shapes.shape[1]):
            for m in range(cell.size):
                rates[row, n, m] = shapes[shape, n, m] * factor[m]
    return rates


@compiled
def workspace(graph: Graph, rule: Rule, pieces: Pieces, rates: Array, state: Array, buffers: Array) -> Work:
    """The large arrays lie in ``buffers``, which comes from `Buffers.lend`."""
    count, order, size = state.shape[0], rule.nodes.size, pieces.length.size
    nodes, block = count * order * size, min(count * order, _LARGEST_BLOCK)
    for i in range(nodes):
        buffers[0, i] = 0.0
    return Work(
        graph,
        rule,
        pieces,
        rates,
        state,
        buffers[0, :nodes].reshape(count, order, size),
        buffers[1, :nodes].reshape(count, order, size),
        buffers[2, : nodes + count * size].reshape(count, order + 1, size),
        np.empty((order, size)),
        np.empty((order + 1, size)),
        np.empty((count, size)),
        np.empty(size),
        np.empty(size, np.int64),
        np.empty((block, block)),
        np.empty(block),
    )


@inner
def integrate(values: Array, rule: Rule, out: Array, lo: int, hi: int) -> None:
    """Integrate to each node, and in the last row to the end."""
    order = rule.nodes.size
    for n in range(order + 1):
        for m in range(np.uint64(lo), np.uint64(hi)):
            out[n, m] = 0.0
        for i in range(order):
            weight = rule.integral[n, i] if n < order else rule.weights[i]
            for m in range(np.uint64(lo), np.uint64(hi)):
                out[n, m] += weight * values[i, m]


@inner
def losses(k: int, work: Work, lo: int, hi: int) -> None:
    """Fill in ``loss`` (times length) and ``kept``, which is meaningful only where the loss is small."""
    graph, rule, length, rates = work.graph, work.rule, work.pieces.length, work.rates
    loss, kept = work.loss[k], work.kept[k]
    for n in range(rule.nodes.size):
        for m in range(np.uint64(lo), np.uint64(hi)):
            loss[n, m] = 0.0
        for i in range(graph.loss_start[k], graph.loss_start[k + 1]):
            row = graph.loss_row[i]
            for m in range(np.uint64(lo), np.uint64(hi)):
                loss[n, m] += length[m] * (_INSTANT if rates[row, n, m] > _INSTANT else rates[row, n, m])
    integrate(loss, rule, kept, lo, hi)
    for n in range(rule.nodes.size + 1):
        for m in range(np.uint64(lo), np.uint64(hi)):  # exp(-x/8)**8, which vectorises; exact up to 4
            x = -0.125 * (8.0 if kept[n, m] > 8.0 else kept[n, m])
            y = 1 / 40320 + x * (1 / 362880 + x * (1 / 3628800 + x * (1 / 39916800 + x * (1 / 479001600))))
            y = 1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * y))))
            y = 1 + x * (1 + x * (0.5 + x * y))
            y *= y
            y *= y
            kept[n, m] = y * y


@inner
def gains(k: int, skip: int, until: int, work: Work, lo: int, hi: int) -> None:
    """Fill in ``gain`` (times length), leaving out flows from the members ``skip`` to ``until``."""
    graph, length, rates = work.graph, work.pieces.length, work.rates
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
