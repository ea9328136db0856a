"""Gauss rules on [0, 1], and meshes on which functions are polynomials."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[np.float64]
_MOST_CELLS = 20_000


class Rule(NamedTuple):
    """The matrices act on values at the nodes."""

    nodes: Array
    weights: Array
    values: Array  # from Legendre coefficients to values
    coefficients: Array  # from values to Legendre coefficients
    integral: Array  # to the integral from 0 up to each node
    galerkin: Array  # the same for the discontinuous Galerkin method, which damps stiff decay
    end: Array  # to the value at 1


@cache
def rule(order: int) -> Rule:
    x, w = legendre.leggauss(order)
    values = legendre.legvander(x, order - 1)
    coefficients = (np.arange(order) + 0.5)[:, None] * values.T * w
    integral = legendre.legvander(x, order) @ legendre.legint(coefficients, lbnd=-1) / 2
    start = (-1.0) ** np.arange(order) @ coefficients
    slope = values[:, :-1] @ legendre.legder(coefficients) * 2
    galerkin = np.linalg.inv(slope + np.outer(start / (w / 2), start))
    arrays = ((x + 1) / 2, w / 2, values, coefficients, integral, galerkin, coefficients.sum(axis=0))
    return Rule._make(map(np.ascontiguousarray, arrays))


def nodes_between(edges: Array, order: int) -> Array:
    """The Gauss nodes of each interval along the last axis of ``edges``, on a new last axis."""
    return edges[..., :-1, None] + np.diff(edges)[..., None] * rule(order).nodes


def roughness(values: Array, order: int) -> Array:
    """How far from a polynomial of ``order`` terms are values at the Gauss nodes of a higher rule."""
    return np.abs(values @ rule(values.shape[-1]).coefficients[order:].T).max(axis=-1)


def refine(edges: Array, where: Callable[[Array, Array], Array]) -> Array:
    """Split each cell at the share of its width that ``where(edges, nodes)`` gives, until all are zero.

    The first look is a close one, so that a narrow peak in a wide cell is seen.
    """
    for depth in range(50):
        width = np.diff(edges)
        nodes = nodes_between(edges, 128 if width.size <= 16 or (depth and width.size <= 24) else 24)
        share = where(edges, nodes)
        split = (share > 0) & (width > 1e-11 * np.abs(edges[1:]))
        if not split.any() or width.size > _MOST_CELLS:
            break
        edges = np.sort(np.append(edges, edges[:-1][split] + (width * share)[split]))
    return edges


def resolve(function: Callable[[Array], Array], edges: Array, order: int, tol: float) -> Array:
    """Refine ``edges`` until each row of ``function`` is a polynomial on each cell, to ``tol`` of its size.

    Its size is that in the cell, down to a small share of its whole integral.
    """

    def where(edges: Array, nodes: Array) -> Array:
        values = np.nan_to_num(function(nodes), posinf=0, neginf=0).reshape(-1, *nodes.shape)
        width = np.diff(edges)
        size = np.abs(values) @ rule(nodes.shape[-1]).weights * width
        allowed = tol * (size + 1e-4 * size.sum(axis=-1, keepdims=True))
        return (roughness(values, order) * width > allowed).any(axis=0) / 2

    return refine(edges, where)
