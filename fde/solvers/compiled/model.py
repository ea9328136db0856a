"""What the compiled solver needs to know about a model."""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fde.numerics.mesh import distinct
from fde.numerics.piecewise import Piecewise
from fde.solvers.compiled.callbacks import Callbacks
from fde.solvers.compiled.fits import by_piece, external
from fde.solvers.compiled.quadrature import integrate
from fde.solvers.compiled.tables import checked_fit, checks_for
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.history import TIGHTEST_FIT
from fde.solvers.options import TINY, Options

FIT_SHARE = 1e-2  # of the run's tolerance, for a fit that stands in for a Python function
_CHECKS = 20_000  # times at which such a fit is compared with the function


@dataclass(frozen=True)
class Integral:
    """The addresses of an integrand and, if it is such a product, of its kernel and its other factor."""

    functions: tuple[int, int, int]
    cuts: Doubles  # lags at which to split the range
    dates: Doubles  # and times, at whose lags to split it
    peaks: Doubles  # the lags of narrow peaks, which act as delays do
    horizon: float  # the lag beyond which the kernel is negligible
    oscillates: bool  # over a range that grows, which no sum over blocks can make cheap


@dataclass(frozen=True)
class Outside:
    """A Python function in a formula, with its number of arguments."""

    function: Callable[..., Any]
    arity: int
    name: str
    in_time: Callable[[Doubles], Doubles] | None = None  # if it depends on time alone
    opaque: bool = False  # it may have breaks and pulses that are not among the model's jumps
    pieces: Piecewise | None = None  # the function itself, if it is a series


@dataclass(frozen=True)
class CompiledModel:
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
    state_dependent: bool  # whether the state moves a lookup, or a limit of an integral
    gauges: int
    stops: Doubles  # times to step onto, at which the model is smooth
    history_stops: Callable[[float, float], Doubles]  # the same for the history, between two times
    search_history: Callable[[float], bool]  # adds to its breaks back to a time, and tells if any are new

    @cached_property
    def echoes(self) -> list[float]:
        """The lags at which a pulse comes back."""
        peaks = (lag for integral in self.integrals for lag in integral.peaks.tolist())
        return [lag for lag in {*self.delays, *peaks} if 0 < lag < math.inf]


def install(w: Workspace, model: CompiledModel, callbacks: Callbacks, options: Options) -> None:
    """Put into the workspace everything that the model's own code reads."""
    w.n, w.rhs, w.watch, w.constants = len(model.names), model.rhs, model.watch, model.constants
    w.rtol, w.time_scale, w.inexact = options.rtol, max(abs(options.t0), TINY**2), math.inf
    w.atol_given = np.maximum(options.atol, 1e-300)
    w.gauges, w.gauge_count, stops = (
        np.empty(2 * model.gauges),
        model.gauges,
        [model.stops, np.array([math.inf])],
    )
    if model.integrals:
        cuts = [points for integral in model.integrals for points in (integral.cuts, integral.dates)]
        ends = np.cumsum([0, *map(len, cuts)])
        rows = [[*x.functions, *ends[2 * k : 2 * k + 3], 0] for k, x in enumerate(model.integrals)]
        w.integrals, w.cuts = np.array(rows), np.concatenate(cuts)
        w.horizons = np.array([integral.horizon for integral in model.integrals])
        w.masses, w.integrate = np.zeros(len(model.integrals)), integrate.address
        w.poll = callbacks.pointer(lambda: None)
    if model.outside:

        def evaluate(k: int, arguments: Any) -> float:
            return np.asarray(model.outside[k].function(*arguments[: model.outside[k].arity]), float).item()

        span = distinct(np.concatenate([model.jumps, options.jumps, model.stops]), options.t0, options.t1)
        edges, powers = zip(*(_table(outside, span, options) for outside in model.outside), strict=True)
        stops += [x[1:-1] for x, outside in zip(edges, model.outside, strict=True) if outside.opaque]
        w.table_in_time = np.array([outside.pieces is None for outside in model.outside])
        w.table_starts = np.cumsum([0, *(x.size - 1 for x in edges)])
        w.table_edges, w.table_powers = np.concatenate(edges), np.concatenate(powers)
        w.external = external.address
        w.untabulated = callbacks.pointer(evaluate, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))
    w.stops = np.concatenate(stops)
    w.stops.sort()


def _table(outside: Outside, edges: Doubles, options: Options) -> tuple[Doubles, Doubles]:
    """The edges and powers of a function's fit. It has no pieces if the function has to be called."""
    pieces = outside.pieces
    if outside.in_time:
        checks = checks_for(options.t1 - options.t0, options.max_step, _CHECKS) if outside.opaque else 1
        rtol = max(FIT_SHARE * options.rtol, TIGHTEST_FIT)
        pieces = checked_fit(outside.in_time, edges, rtol, checks, outside.name)
    return (edges[:1], np.empty(0)) if pieces is None else (pieces.edges, by_piece(pieces).ravel())
