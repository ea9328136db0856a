"""Many adaptive integrals at once, each with its own breaks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[np.float64]

_ORDER = 10
_DEPTH = 48
_CHUNK = 4_000
_MOST_PANELS = 400_000


def _rules() -> tuple[Array, Array]:
    """Gauss's rule, and Lobatto's to check it: its nodes at the ends see a jump that Gauss's would miss."""
    nodes, weights = legendre.leggauss(_ORDER)
    last = legendre.Legendre.basis(_ORDER)
    ends = np.concatenate([[-1 + 1e-10], last.deriv().roots(), [1 - 1e-10]])
    checks = np.linalg.solve(legendre.legvander(ends, _ORDER).T, 2 * np.eye(_ORDER + 1)[0])
    both = np.zeros((2 * _ORDER + 1, 2))
    both[:_ORDER, 0], both[_ORDER:, 1] = weights / 2, checks / 2
    return (np.concatenate([nodes, ends]) + 1) / 2, both


_NODES, _WEIGHTS = _rules()


class Integrals(NamedTuple):
    """The integrals of a function and of its absolute value, and the error of the first."""

    value: Array
    size: Array
    error: Array


def integrate_rows(
    function: Callable[[NDArray[np.intp], Array], Array],
    edges: Array,
    rtol: float | Array,
    together: bool = False,
) -> Integrals:
    """Integrate ``function(row, x)`` over each row of rising ``edges``. It may add leading axes.

    With ``together``, the errors along those are judged by the largest integral.
    """
    count = len(edges)
    row, column = np.nonzero(np.diff(edges, axis=1) > 0)
    left, right = edges[row, column], edges[row, column + 1]
    totals = np.zeros(())

    def rules(part: NDArray[np.intp]) -> Array:
        width = right[part] - left[part]
        values = function(row[part, None], left[part, None] + width[:, None] * _NODES)
        both = values @ _WEIGHTS
        return (
            np.array([both[..., 0], abs(values) @ _WEIGHTS[:, 0], abs(both[..., 0] - both[..., 1])]) * width
        )

    def by_row(values: Array, rows: NDArray[np.intp]) -> Array:
        lines = values.reshape(int(np.prod(values.shape[:-1])), rows.size)
        sums = [np.bincount(rows, line, count) for line in lines]
        return np.reshape(sums, (*values.shape[:-1], count))

    with np.errstate(all="ignore"):
        for depth in range(_DEPTH + 1):
            parts = np.array_split(np.arange(row.size), 1 + row.size // _CHUNK)
            found = np.concatenate([rules(part) for part in parts], axis=-1)
            size = (totals + by_row(found, row))[1]
            size = np.max(size, axis=tuple(range(size.ndim - 1))) if together else size
            rough = (found[2] > (rtol * size)[..., row]).any(axis=tuple(range(found.ndim - 2)))
            rough &= (depth < _DEPTH) & (rough.sum() < _MOST_PANELS) & (right - left > 1e-13 * abs(right))
            totals = totals + by_row(found[..., ~rough], row[~rough])
            if not rough.any():
                break
            middle = (left + right)[rough] / 2
            row, left, right = (
                np.tile(row[rough], 2),
                np.append(left[rough], middle),
                np.append(middle, right[rough]),
            )
    return Integrals(*totals)
