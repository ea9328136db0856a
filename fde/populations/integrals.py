"""Integrals over age of known functions."""

import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.errors import ModelError
from fde.formulas import AGE, TIME, breaks, switches, vectorized
from fde.numerics.gauss import Array, rule

_NODES, _WEIGHTS = rule(10).nodes, rule(10).weights


def gauss(function: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """The 10-point Gauss rule on each interval. ``function`` may add leading axes."""
    width = right - left
    return (function(left[..., None] + width[..., None] * _NODES) @ _WEIGHTS) * width


def panels(function: Callable[[Array], Array], edges: ArrayLike, what: str) -> tuple[Array, Array]:
    """Split the intervals between ``edges`` until `gauss` is exact on each; the last may be infinite.

    Returns the new edges, and the integrals between them along the last axis.
    """
    edges = np.asarray(edges, float)
    start, end = edges[0], edges[-1]
    doubling = start + 2.0 ** np.arange(-12, 61, 0.25)
    edges = np.union1d(edges[np.isfinite(edges)], doubling[doubling < end])
    left, right = edges[:-1], edges[1:]
    whole = gauss(function, left, right)
    if math.isinf(end):  # far out a product such as exp(a) * exp(-2*a) overflows, long after it has vanished
        finite = np.isfinite(whole).reshape(-1, left.size).all(axis=0)
        count = max(1, left.size if finite.all() else int(finite.argmin()))
        left, right, whole = left[:count], right[:count], whole[..., :count]
        if not (abs(whole[..., -1]) <= 1e-13 * abs(whole).sum(axis=-1)).all():
            raise ModelError(
                f"{what} has no finite integral over all ages; make it decay with age, or set max_age"
            )
    scale = abs(whole).sum(axis=-1, keepdims=True)
    done: list[tuple[Array, Array]] = []
    last = right[-1]
    for depth in range(61):
        middle = (left + right) / 2
        first, second = gauss(function, left, middle), gauss(function, middle, right)
        if not np.isfinite(first + second).all():
            raise ModelError(f"{what} is NaN or infinite at some age between {left[0]:g} and {right[-1]:g}")
        rough = (abs(first + second - whole) > 1e-14 * scale).reshape(-1, left.size).any(axis=0)
        rough &= (depth < 60) & (left.size < 50_000) & (right - left > 1e-13 * right)
        done.append((left[~rough], (first + second)[..., ~rough]))
        if not rough.any():
            break
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        whole = np.concatenate([first[..., rough], second[..., rough]], axis=-1)
    starts = np.concatenate([x for x, _ in done])
    order = np.argsort(starts)
    return np.append(starts[order], last), np.concatenate([v for _, v in done], axis=-1)[..., order]


def over_ages(expr: sp.Expr, lower: float, upper: float, t: Array, what: str) -> Array:
    """The integral between two ages of an expression in age and time, at each of the times ``t``."""
    factor, profile = expr.as_independent(AGE, as_Add=False)
    if not profile.has(TIME):
        scale, t = vectorized(factor, [TIME], what)(t), t[:1]
    elif any(g.has(AGE) and g.has(TIME) for g in switches(expr)):
        return np.concatenate(
            [over_ages(expr.xreplace({TIME: sp.Float(x)}), lower, upper, t[:1], what) for x in t]
        )
    else:
        scale, profile = np.ones(t.size), expr
    function = vectorized(profile, [AGE, TIME], what)
    edges = [lower, *breaks(profile, AGE, lower, upper), upper]
    chunks = np.array_split(t, 1 + t.size // 256)
    sums = [panels(lambda a, x=x: function(a, x[:, None, None]), edges, what)[1].sum(axis=-1) for x in chunks]  # type: ignore[misc]
    return scale * np.concatenate(sums)
