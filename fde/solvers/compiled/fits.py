"""Fits of Python functions, of the history or of time, as compiled code reads them."""

import numpy as np

from fde.numerics.jit import c_function
from fde.numerics.piecewise import Piecewise
from fde.solvers.compiled.native import call, shifted
from fde.solvers.compiled.past import FIT_TERMS, fitted
from fde.solvers.compiled.workspace import INT, POINTER, WORKSPACE, Doubles, Workspace


def by_piece(fit: Piecewise) -> Doubles:
    """The powers of a fit, with shape (pieces, ..., FIT_TERMS)."""
    powers = np.zeros((*fit.powers.T.shape[:-1], FIT_TERMS))
    powers[..., : len(fit.powers)] = fit.powers.T
    return powers


@c_function(WORKSPACE, INT, POINTER)
def external(w: Workspace, k: int, arguments: Doubles) -> float:
    """Python function number ``k``, from its fit if it has one."""
    first, count = w.table_starts[k], w.table_starts[k + 1] - w.table_starts[k]
    if not count:
        return call(w.untabulated, (k, arguments))
    edges = shifted(w.table_edges, first + k)
    x = w.now if w.table_in_time[k] else min(max(arguments[0], edges[0]), edges[count])
    return fitted(edges, count, shifted(w.table_powers, first * FIT_TERMS), 1, x)
