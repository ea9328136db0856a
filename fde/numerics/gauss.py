"""Gauss-Legendre rules on [0, 1], and the matrices that act on a function's values at their nodes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fde.numerics.arrays import AnyArray, Array

# Far below the spacing of any nodes, but enough to keep a point that is a node from dividing by zero.
_OFF_NODE = 1e-30


class Rule(NamedTuple):
    """A Gauss rule. It is a tuple of arrays so that compiled code can take it whole."""

    nodes: Array
    weights: Array
    values: Array  # from Legendre coefficients to values
    coefficients: Array  # from values to Legendre coefficients
    integral: Array  # from values to the integral from 0 up to each node
    galerkin: Array  # the same for the discontinuous Galerkin method, which damps stiff decay
    start: Array  # from values to the value at 0
    end: Array  # from values to the value at 1
    barycentric: Array  # the weights of the barycentric formula

    def basis(self, x: ArrayLike) -> Array:
        """The weights that interpolate at points of [0, 1], along a new last axis."""
        terms = self.barycentric / (np.asarray(x)[..., None] - self.nodes + _OFF_NODE)
        return terms / (terms @ np.ones(self.nodes.size))[..., None]

    def between(self, edges: Array) -> tuple[Array, Array]:
        """The nodes and weights of each interval along the last axis of ``edges``, on a new last axis."""
        widths = np.diff(edges)[..., None]
        return edges[..., :-1, None] + widths * self.nodes, widths * self.weights

    def integrate(self, function: Callable[[Array], Array], left: Array, right: Array) -> Array:
        """The rule once on each interval, for a function that is smooth there. It may add leading axes."""
        width = right - left
        return (function(left[..., None] + width[..., None] * self.nodes) @ self.weights) * width


@cache
def rule(order: int) -> Rule:
    """The rule with ``order`` nodes, which is exact for polynomials of degree below twice that."""
    x, w = legendre.leggauss(order)
    values: AnyArray = legendre.legvander(x, order - 1)
    coefficients: AnyArray = np.linalg.inv(values)
    start = (-1.0) ** np.arange(order) @ coefficients
    slope = 2 * values[:, :-1] @ legendre.legder(coefficients)[: order - 1]
    arrays = Rule(
        nodes=(x + 1) / 2,
        weights=w / 2,
        values=values,
        coefficients=coefficients,
        integral=legendre.legvander(x, order) @ legendre.legint(coefficients, lbnd=-1) / 2,
        galerkin=np.linalg.inv(slope + np.outer(start / (w / 2), start)).astype(float),
        start=start,
        end=coefficients.sum(axis=0),
        barycentric=(-1.0) ** np.arange(order) * np.sqrt((1 - x**2) * w),
    )
    return Rule._make(map(np.ascontiguousarray, arrays))


def nodes_between(edges: Array, order: int) -> Array:
    """The Gauss nodes of each interval along the last axis of ``edges``, on a new last axis."""
    return edges[..., :-1, None] + np.diff(edges)[..., None] * rule(order).nodes


def roughness(values: Array, terms: int) -> Array:
    """How far from a polynomial of so many terms are values at Gauss nodes, along the last axis."""
    return np.abs(values @ rule(values.shape[-1]).coefficients[terms:].T).max(axis=-1)
