"""A compiled right side as a Python function, for the steppers of `solve_dde`."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fde.errors import SolverError
from fde.solvers.compiled.callbacks import FUNCTION, Callbacks
from fde.solvers.compiled.model import CompiledModel, install
from fde.solvers.compiled.workspace import DERIVATIVE, Doubles, Workspace
from fde.solvers.history import HistoryLike
from fde.solvers.options import Options
from fde.solvers.past import Past
from fde.solvers.python.driver import solve_dde
from fde.solvers.python.tracking import Delay
from fde.solvers.solution import Solution

_INT, _REAL = ctypes.c_int64, ctypes.c_double


def solve_by(
    method: str, model: CompiledModel, options: Options, history: HistoryLike, given: dict[str, Any]
) -> Solution:
    """Solve by one of `solve_dde`'s methods. ``given`` holds the options that it takes as they are."""
    handover = _Handover(model, options)
    # Without stops of their own, these steppers take them for jumps.
    lags = model.echoes if options.history.solution is None else []
    stops = [model.history_stops(options.t0 - lag, options.t0) + lag for lag in lags]
    ahead = np.concatenate([handover.stops, *stops])
    given = given | {
        "jumps": [*options.jumps, *model.jumps, *ahead[(ahead > options.t0) & (ahead < options.t1)]],
        "y0": options.y0,
        "nonnegative": options.nonnegative,
    }
    if not callable(history) and options.history.constant is not None:
        history = options.history.constant
    try:
        with handover.callbacks.interruptible():
            span = options.t0, options.t1
            solution = solve_dde(handover.fun, span, history, delays=handover.delays, method=method, **given)
    except SolverError as error:
        if error.solution is not None:
            error.solution.names = model.names
        raise
    solution.names = model.names
    return solution


class _Handover:
    """``fun`` and ``delays`` for `solve_dde`. The model's lookups go to the ``past`` it is given."""

    def __init__(self, model: CompiledModel, options: Options) -> None:
        self._w = w = Workspace()
        self.callbacks = Callbacks(w)
        install(w, model, self.callbacks, options)
        w.stage, w.work, w.atol = np.zeros(w.n), np.zeros(w.n + len(model.signals)), options.atol
        self.stops = w.stops
        w.lower = np.zeros(len(model.signals))
        w.lookup = w.delayed = self.callbacks.pointer(self._lookup, _INT, _INT, _INT, _REAL, _INT)
        if model.integrals:
            w.t0, w.edges = math.inf, np.array([math.inf])  # the quadrature knows of no steps
            w.marks, w.mark_orders = np.array(sorted(options.seeds().items())).T
            w.mark_count = w.marks.size
        self._past: Past | None = None
        self._rhs, self._watch = FUNCTION(model.rhs), FUNCTION(model.watch)
        # A delay that itself reads the past cannot be declared, and is left to the step size control.
        start = self._arguments(options.t0, options.y0)
        moving = [k for k, (moves, _) in enumerate(model.signals) if moves and not math.isnan(start[k])]
        self.delays: list[float | Delay] = [delay for delay in model.delays if delay < math.inf]
        self.delays += map(self._delay, moving)

    def _run(self, function: Callable[..., float], t: float, y: Doubles, past: Past | None) -> Doubles:
        w = self._w
        w.now, w.stage[:], self._past = t, y, past
        self.callbacks.enter(function, 0.0, w.work.ctypes.data)
        return w.work

    def fun(self, t: float, y: Doubles, past: Past) -> Doubles:
        return self._run(self._rhs, t, y, past)[: y.size].copy()

    def _arguments(self, t: float, y: Doubles) -> Doubles:
        return self._run(self._watch, t, y, None)

    def _delay(self, k: int) -> Delay:
        # In a branch that is not in use it may be negative. Elsewhere the lookup itself will object.
        return lambda t, y: max(0.0, t - self._arguments(t, y)[k])

    def _lookup(self, _: int, site: int, component: int, s: float, flags: int) -> float:
        if self._past is None:
            return math.nan
        return (self._past.derivative(s) if flags & DERIVATIVE else self._past(s))[component]
