"""Compiled arithmetic on a round of pieces: each compartment's losses and gains."""

from typing import NamedTuple

import numpy as np

from fde.numerics.arrays import Array
from fde.numerics.gauss import Rule
from fde.numerics.jit import compiled, inner
from fde.populations.slabs.paths import Index, Pieces

_LARGEST_BLOCK = 400


class Graph(NamedTuple):
    """Who exchanges people with whom. Rates are named by their row; row 0 is all ones, and -1 is none."""

    migration: Index
    survival: Index
    loss_start: Index  # compartment k is left at the rates loss_row[loss_start[k]:loss_start[k + 1]]
    loss_row: Index
    inflow_start: Index
    inflow_source: Index
    inflow_row: Index
    group_start: Index  # groups that exchange both ways, each after those that feed it
    member: Index
    place: Index  # the inverse of member
    family: Array  # how much each compartment counts towards the scale of another


class Sums(NamedTuple):
    """Integrals over age, each a sum of rate times density. The first are each compartment's births."""

    start: Index
    compartment: Index  # -1 for a rate alone
    row: Index


class Work(NamedTuple):
    """What one sweep is given, and its arrays."""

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


class Memory:
    """Space that one sweep after another reuses: fresh pages would cost a third of a large model's time."""

    def __init__(self) -> None:
        self._rows = np.empty((3, 0))

    def lend(self, compartments: int, pieces: Pieces) -> Array:
        size = compartments * (pieces.age.size + pieces.length.size)
        if size > self._rows.shape[1]:
            self._rows = np.empty((3, 2 * size))
        return self._rows


@compiled
def workspace(graph: Graph, rule: Rule, pieces: Pieces, rates: Array, state: Array, memory: Array) -> Work:
    """The large arrays lie in ``memory``, which comes from `Memory.lend`."""
    count, order, size = state.shape[0], rule.nodes.size, pieces.length.size
    nodes, block = count * order * size, min(count * order, _LARGEST_BLOCK)
    for i in range(nodes):
        memory[0, i] = 0.0
    return Work(
        graph,
        rule,
        pieces,
        rates,
        state,
        memory[0, :nodes].reshape(count, order, size),
        memory[1, :nodes].reshape(count, order, size),
        memory[2, : nodes + count * size].reshape(count, order + 1, size),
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
                loss[n, m] += length[m] * (1e100 if rates[row, n, m] > 1e100 else rates[row, n, m])
    integrate(loss, rule, kept, lo, hi)
    for n in range(rule.nodes.size + 1):
        for m in range(np.uint64(lo), np.uint64(hi)):  # exp, in a form that vectorises; exact up to 4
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
