"""What the compiled solver needs to know about a model, and the way back from kernels into Python."""

import ctypes
import math
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from fde.solvers.compiled.workspace import RAISED, Doubles, Workspace

# The type of every function of a model.
FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p)


@dataclass(frozen=True)
class Integral:
    """The addresses of an integrand and, if it is such a product, of its kernel and its other factor."""

    functions: tuple[int, int, int]
    cuts: Doubles  # lags at which to split the range
    horizon: float  # the lag beyond which the kernel is negligible
    oscillates: bool  # over a range that grows, which no sum over blocks can make cheap


@dataclass(frozen=True)
class Outside:
    """A Python function in a formula, with its number of arguments."""

    function: Callable[..., Any]
    arity: int
    in_time: Callable[[Doubles], Doubles] | None  # if it depends on time alone, smoothly between the jumps


@dataclass(frozen=True)
class Model:
    """A compiled right side with values for its parameters. Functions are given by their addresses."""

    names: tuple[str, ...]
    rhs: int
    watch: int
    jacobian: Callable[[], int]  # compiles it; 0 if there is none
    constants: Doubles
    sites: int  # lookups that do not move; they are numbered -1, -2, ...
    delays: list[float]
    smoothing: list[int]  # the orders of smoothness gained over each: 0 for a neutral delay
    jumps: list[float]
    signals: Sequence[tuple[bool, int]]  # whether it is a moving lookup, and the order that it gives
    integrals: Sequence[Integral]
    outside: Sequence[Outside]


class Callbacks:
    """Python functions as C pointers. An exception in one stops the kernels, and `check` raises it."""

    def __init__(self, w: Workspace) -> None:
        self._w = w
        self._alive: list[Any] = []
        self._error: BaseException | None = None
        self._inside = False

    def pointer(self, function: Callable[..., Any], *arguments: Any) -> int:
        """The address of a C function with these ctypes arguments."""

        def guarded(*values: Any) -> float:
            if self._error is None:
                try:
                    self._inside = True
                    result = float(function(*values) or 0.0)
                    self._inside = False
                    return result
                except BaseException as error:
                    self._inside, self._error = False, error
            self._w.fault = RAISED
            return math.nan

        self._alive.append(ctypes.CFUNCTYPE(ctypes.c_double, *arguments)(guarded))
        return ctypes.c_int64.from_buffer(self._alive[-1]).value

    def check(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Keep Ctrl-C from being raised on the way into a callback, where ctypes would swallow it."""

        def interrupt(*_: Any) -> None:
            self._error = KeyboardInterrupt()
            if self._inside:
                raise self._error

        main = threading.current_thread() is threading.main_thread()
        if not (self._alive and main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            yield
            return
        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.check()


def install(w: Workspace, model: Model, callbacks: Callbacks, t0: float, t1: float, rtol: float) -> None:
    """Put into the workspace everything that the model's own code reads."""
    w.n, w.rhs, w.watch, w.constants, w.rtol = len(model.names), model.rhs, model.watch, model.constants, rtol
    w.time_scale, w.inexact = max(abs(t0), 1e-200), math.inf
    if model.integrals:
        from fde.solvers.compiled.quadrature import integrate

        ends = np.cumsum([0, *(integral.cuts.size for integral in model.integrals)])
        w.integrals = np.array([[*x.functions, *ends[k : k + 2], 0] for k, x in enumerate(model.integrals)])
        w.cuts = np.concatenate([integral.cuts for integral in model.integrals])
        w.horizons = np.array([integral.horizon for integral in model.integrals])
        w.masses, w.integrate = np.zeros(len(model.integrals)), integrate.address
    if model.outside:
        from fde.solvers.compiled.series import approximate, external

        tables, starts = [np.empty(0)], np.full(len(model.outside), -1)
        for k, outside in enumerate(model.outside):
            if outside.in_time:
                edges, series, met = approximate(outside.in_time, t0, t1, model.jumps, 1e-2 * rtol)
                if met:
                    starts[k] = sum(table.size for table in tables)
                    tables.append(np.concatenate([[edges.size, t1], edges, series.ravel()]))

        def evaluate(k: int, arguments: Any) -> float:
            return np.asarray(model.outside[k].function(*arguments[: model.outside[k].arity]), float).item()

        w.tables, w.table_starts, w.external = np.concatenate(tables), starts, external.address
        w.untabulated = callbacks.pointer(evaluate, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))
