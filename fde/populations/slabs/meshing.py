"""Meshes on which functions are polynomials of the slabs' order."""

from collections.abc import Callable

import numpy as np

from fde.numerics import mesh
from fde.numerics.arrays import Array
from fde.numerics.gauss import nodes_between, roughness, rule


def refine(edges: Array, where: Callable[[Array, Array], Array]) -> Array:
    """`mesh.refine`, with a close look at few cells, so that a narrow peak in a wide cell is seen."""
    first = edges.size

    def shares(edges: Array) -> Array:
        few = edges.size <= 17 or first < edges.size <= 25
        return where(edges, nodes_between(edges, 128 if few else 24))

    return mesh.refine(edges, shares, 40_000)[0]


def resolve(function: Callable[[Array], Array], edges: Array, order: int, tol: float) -> Array:
    """Refine ``edges`` until each row of ``function`` is a polynomial on each cell, to ``tol``."""

    def where(edges: Array, nodes: Array) -> Array:
        values = np.nan_to_num(function(nodes), posinf=0, neginf=0).reshape(-1, *nodes.shape)
        width = np.diff(edges)
        size = np.abs(values) @ rule(nodes.shape[-1]).weights * width
        allowed = tol * (size + 1e-4 * size.sum(axis=-1, keepdims=True))
        return (roughness(values, order) * width > allowed).any(axis=0) / 2

    return refine(edges, where)
