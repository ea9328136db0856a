"""Python functions of time as piecewise Chebyshev series, which the kernels can read."""

from collections.abc import Callable, Iterable

import numpy as np

from fde.numerics.jit import c_function
from fde.solvers.compiled.native import call, shifted
from fde.solvers.compiled.past import FIT_TERMS, fitted
from fde.solvers.compiled.workspace import INT, POINTER, WORKSPACE, Doubles, Workspace

_NODES = np.polynomial.chebyshev.chebpts1(FIT_TERMS)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, FIT_TERMS - 1)).T
# The series is checked next to both ends, where a jump would lie outside all the nodes.
_CHECKS = np.array([-1 + 1e-9, 1 - 1e-9])
_AT_CHECKS = np.polynomial.chebyshev.chebvander(_CHECKS, FIT_TERMS - 1).T
_POINTS = (np.concatenate([_NODES, _CHECKS]) + 1) / 2
_MOST_PIECES = 20_000


def approximate(
    function: Callable[[Doubles], Doubles],
    start: float,
    end: float,
    breaks: Iterable[float],
    tolerance: float,
    floor: Doubles | float = 0.0,
    short: float = 0.0,
) -> tuple[Doubles, Doubles, bool]:
    """Fit a function whose values have shape (n, len(times)), by bisection.

    Pieces under ``short`` may be less accurate in proportion, which suits a function that is to be
    integrated. Returns the pieces' lower edges in falling order, their series with shape
    (pieces, n, terms), and whether the tolerance was met.
    """
    edges = np.unique([start, end, *(t for t in breaks if start < t < end)])
    low, high = edges[:-1], edges[1:]
    lows, series, room, met = [], [], _MOST_PIECES + low.size, True
    while low.size:
        width = high - low
        times = low[:, None] + width[:, None] * _POINTS
        times = np.clip(times, np.nextafter(low, high)[:, None], np.nextafter(high, low)[:, None])
        values = function(times.ravel()).reshape(-1, *times.shape).swapaxes(0, 1)
        terms = values[..., :FIT_TERMS] @ _TO_SERIES
        error = np.maximum(abs(terms[..., -2:]), abs(terms @ _AT_CHECKS - values[..., FIT_TERMS:]) / 4).max(
            axis=2
        )
        allowed = (max(tolerance, 3e-14) * abs(values).max(axis=2) + floor) * np.maximum(short / width, 1)[
            :, None
        ]
        done = (error <= allowed).all(axis=1) | (width <= 1e-13 * np.maximum(abs(low), end - start))
        room -= int((~done).sum())
        if room < 0:
            done[:], met = True, False
        lows.append(low[done])
        series.append(terms[done])
        low, high = low[~done], high[~done]
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    order = np.argsort(-np.concatenate(lows))
    return np.concatenate(lows)[order], np.concatenate(series)[order], met


@c_function(WORKSPACE, INT, POINTER)
def external(w: Workspace, k: int, arguments: Doubles) -> float:
    """Python function number ``k``. A table is its number of pieces, their edges, then their series."""
    if w.table_starts[k] < 0:
        return call(w.untabulated, (k, arguments))
    table = shifted(w.tables, w.table_starts[k])
    count = int(table[0])
    return fitted(shifted(table, 1), count, shifted(table, count + 2), 1, w.now)
