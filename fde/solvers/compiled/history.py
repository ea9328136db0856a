"""The history of a compiled run: called directly for a delay, and fitted once for integrals."""

import ctypes
import math
from contextlib import suppress

import numpy as np

from fde.errors import ModelError
from fde.numerics.mesh import SAME_POINT
from fde.solvers.compiled.callbacks import Callbacks
from fde.solvers.compiled.fits import by_piece
from fde.solvers.compiled.model import FIT_SHARE, CompiledModel
from fde.solvers.compiled.workspace import Workspace
from fde.solvers.history import History, HistoryFit

_MOST_PIECES = 100_000  # an integral that needs more of the history is taken not to converge


def connect(w: Workspace, history: History, callbacks: Callbacks, model: CompiledModel) -> None:
    """Let compiled code read the history."""
    w.history = np.zeros(w.n) if history.constant is None else history.constant
    if history.constant is not None:
        return
    values, zeros, n = w.history, np.zeros(w.n), w.n
    w.history_at, w.fit_edges = math.nan, np.array([w.t0])
    fit = HistoryFit(history, FIT_SHARE * w.rtol, FIT_SHARE / 10 * w.atol)

    def read(s: float, derivative: int) -> None:
        if not derivative:  # the usual forms, without the cost of `History`'s checks
            value = history.function(s)
            if n == 1 and isinstance(value, float) and math.isfinite(value):
                values[0] = value
                return
            with suppress(TypeError, ValueError):
                if len(value) == n and (not isinstance(value, np.ndarray) or value.dtype == float):
                    values[:] = value
                    if values.dot(zeros) == 0:  # the fastest test that all are finite
                        return
        elif slopes := getattr(history.function, "slopes", None):  # a formula's, which are exact and fast
            values[:] = slopes(s)
            if values.dot(zeros) == 0:
                return
        values[:] = history.derivative(s) if derivative else history(s)

    def extend(s: float) -> None:
        start = min(s, fit.start - SAME_POINT * max(abs(fit.start), w.t1 - w.t0))
        pieces = fit.extend(start, model.history_stops(start, fit.start))
        w.fit_edges, w.fit, w.fit_count = pieces.edges, by_piece(pieces), pieces.lengths.size
        if w.fit_count > _MOST_PIECES:
            raise ModelError(f"history: an integral still depends on it at t = {s:g}; give it a finite limit")
        if not fit.accurate:
            w.inexact = min(w.inexact, w.now)

    w.read_history = callbacks.pointer(read, ctypes.c_double, ctypes.c_int64)
    if w.integrate:
        w.extend = callbacks.pointer(extend, ctypes.c_double)
