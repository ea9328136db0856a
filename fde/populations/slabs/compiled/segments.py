"""The bookkeeping of the density, which is a polynomial on each of a changing set of age segments."""

import numpy as np

from fde.numerics.arrays import Array, Mask
from fde.numerics.gauss import Rule
from fde.numerics.jit import compiled
from fde.populations.slabs.compiled.paths import polynomials

_LONGEST_MERGE = 12  # bands; a merge costs the square of their number
_SLIVER = 100  # a band narrower than so many times ``near`` holds too few people to spoil a fit
_ROUGH = 30  # a last term of so many times the error allowed means that the next one is too large as well
_FLOOR = 1e-3  # below this share of its largest value so far, a density is not held to its own size


@compiled
def cohorts(edges: Array, mesh: Array, h: float, near: float, rule: Rule) -> tuple[Array, Array, Array]:
    """Bands of cohorts, the newborn among them, that each visit one list of cells during a time ``h``.

    Returns the bands' edges, and the nodes and weights of their Gauss rules, as ages at the start.
    Edges closer than ``near`` are one.
    """
    cuts, count, i, j = np.empty(edges.size + mesh.size), 0, 0, 0
    while i < edges.size:
        if j < mesh.size and mesh[j] - h < edges[i] - near:
            if count == 0 or mesh[j] - h > cuts[count - 1] + near:
                cuts[count] = mesh[j] - h
                count += 1
            j += 1
        else:
            cuts[count] = edges[i]
            count += 1
            i += 1
    order = rule.nodes.size
    x, weight = np.empty((count - 1) * order), np.empty((count - 1) * order)
    for i in range(count - 1):
        for n in range(order):
            x[i * order + n] = cuts[i] + (cuts[i + 1] - cuts[i]) * rule.nodes[n]
            weight[i * order + n] = (cuts[i + 1] - cuts[i]) * rule.weights[n]
    return cuts[:count], x, weight


@compiled
def _fit(
    edges: Array, values: Array, allowed: Array, first: int, last: int, near: float, rule: Rule, out: Array
) -> bool:
    """Project the bands ``first`` to ``last`` on one polynomial, which keeps their people. Is it close?"""
    order, width = rule.nodes.size, edges[last] - edges[first]
    share, weight = np.empty((last - first) * order), np.empty((last - first) * order)
    for i in range(first, last):
        part = (edges[i + 1] - edges[i]) / width
        for n in range(order):
            share[(i - first) * order + n] = (edges[i] - edges[first]) / width + part * rule.nodes[n]
            weight[(i - first) * order + n] = part * rule.weights[n]
    basis = polynomials(share, order)
    for k in range(values.shape[0]):
        for j in range(order):
            total = 0.0
            for m in range(share.size):
                total += weight[m] * basis[j, m] * values[k, first * order + m]
            out[k, j] = (2 * j + 1) * total
        for i in range(first, last):
            if last > first + 1 and edges[i + 1] - edges[i] > _SLIVER * near:
                for m in range((i - first) * order, (i - first + 1) * order):
                    miss = values[k, first * order + m]
                    for j in range(order):
                        miss -= out[k, j] * basis[j, m]
                    if not abs(miss) <= allowed[k, i]:
                        return False
    return True


@compiled
def merge(
    edges: Array, values: Array, allowed: Array, mesh: Array, near: float, rule: Rule
) -> tuple[Array, Array, Mask]:
    """Join neighbouring bands within a cell wherever one polynomial serves. So a jump is never smeared.

    ``values`` is by compartment and node, and ``allowed`` the error by compartment and band.
    Returns the segments' edges, their Legendre coefficients by segment, compartment and degree, and
    which of them are too rough for one polynomial.
    """
    bands = edges.size - 1
    joined, coefficients = np.empty(bands + 1), np.empty((bands, values.shape[0], rule.nodes.size))
    trial = np.empty((values.shape[0], rule.nodes.size))
    rough = np.zeros(bands, np.bool_)
    count, first = 0, 0
    joined[0] = 0.0
    while first < bands:
        cell = np.searchsorted(mesh, 0.5 * (edges[first] + edges[first + 1]), side="right")
        wall = mesh[min(cell, mesh.size - 1)]
        last = first + 1
        _fit(edges, values, allowed, first, last, near, rule, coefficients[count])
        while last < min(bands, first + _LONGEST_MERGE) and edges[last + 1] <= wall + 2 * near:
            if not _fit(edges, values, allowed, first, last + 1, near, rule, trial):
                break
            for k in range(trial.shape[0]):
                for j in range(trial.shape[1]):
                    coefficients[count, k, j] = trial[k, j]
            last += 1
        if last == first + 1:
            for k in range(trial.shape[0]):
                rough[count] |= abs(coefficients[count, k, -1]) > _ROUGH * allowed[k, first]
        count += 1
        on_wall = abs(edges[last] - wall) <= 2 * near and wall > joined[count - 1]
        joined[count] = wall if on_wall else edges[last]
        first = last
    return joined[: count + 1].copy(), coefficients[:count].copy(), rough[:count]


@compiled
def allowance(values: Array, order: int, family: Array, tol: float) -> Array:
    """The error allowed in each compartment's density on each band.

    It is relative to the density there, down to a small share of the largest at any younger age.
    """
    count, bands = values.shape[0], values.shape[1] // order
    size, out = np.zeros((count, bands)), np.zeros((count, bands))
    for k in range(count):
        younger = 0.0
        for i in range(bands):
            for n in range(order):
                size[k, i] += abs(values[k, i * order + n]) / order
            younger = max(younger, size[k, i])
            size[k, i] += _FLOOR * younger
    for k in range(count):
        for other in range(count):
            if family[k, other]:
                for i in range(bands):
                    out[k, i] += tol * family[k, other] * size[other, i]
    return out
