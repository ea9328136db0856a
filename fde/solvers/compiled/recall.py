"""The history of a compiled run: called directly for a delay, and fitted once for integrals."""

import ctypes
import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from fde.errors import ModelError
from fde.solvers.compiled.model import Callbacks
from fde.solvers.compiled.past import FIT_TERMS
from fde.solvers.compiled.series import approximate
from fde.solvers.compiled.workspace import Workspace
from fde.solvers.history import History

_MOST_PIECES = 100_000


def connect(w: Workspace, history: History, seeds: Mapping[float, int], callbacks: Callbacks) -> None:
    """Let the kernels read the history. ``seeds`` are its breaking points, among others."""
    w.recalled = np.zeros(w.n) if history.constant is None else history.constant
    if history.constant is not None:
        return
    recalled, zeros, t0, n = w.recalled, np.zeros(w.n), w.t0, w.n
    w.recalled_at, w.fit_edges, w.fit = math.nan, np.array([t0]), np.empty((0, n, FIT_TERMS))
    rough = [t for t, order in seeds.items() if order <= 3]

    def recall(s: float, derivative: int) -> None:
        if not derivative:  # the usual forms, without the cost of `History`'s checks
            value = history.function(s)
            if n == 1 and isinstance(value, float) and math.isfinite(value):
                recalled[0] = value
                return
            with suppress(TypeError, ValueError):
                if len(value) == n and (not isinstance(value, np.ndarray) or value.dtype == float):
                    recalled[:] = value
                    if recalled.dot(zeros) == 0:
                        return
        recalled[:] = history.derivative(s) if derivative else history(s)

    def extend(s: float, _: int) -> None:
        end = w.fit_edges[-1]
        start = min(s, end - 1e-13 * max(abs(end), w.t1 - t0))
        short = 1e-2 * min(t0 - start, max(1.0, t0 - end))
        edges, series, met = approximate(history.many, start, end, rough, 1e-2 * w.rtol, 1e-3 * w.atol, short)
        w.fit_edges, w.fit = np.concatenate([w.fit_edges, edges]), np.concatenate([w.fit, series])
        w.fit_count = len(w.fit)
        if w.fit_count > _MOST_PIECES:
            raise ModelError(f"history: an integral still depends on it at t = {s:g}; give it a finite limit")
        if not met:
            w.inexact = min(w.inexact, w.now)

    w.recall = callbacks.pointer(recall, ctypes.c_double, ctypes.c_int64)
    if w.integrate:
        w.extend = callbacks.pointer(extend, ctypes.c_double, ctypes.c_int64)
