"""What the compiled solver needs to know about a model."""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fde.numerics.adapt import fit
from fde.numerics.mesh import distinct
from fde.solvers.compiled.callbacks import Callbacks
from fde.solvers.compiled.fits import by_piece, external
from fde.solvers.compiled.quadrature import integrate
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.history import TIGHTEST_FIT
from fde.solvers.options import TINY, Options

FIT_SHARE = 1e-2  # of the run's tolerance, for a fit that stands in for a Python function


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


def install(w: Workspace, model: CompiledModel, callbacks: Callbacks, options: Options) -> None:
    """Put into the workspace everything that the model's own code reads."""
    w.n, w.rhs, w.watch, w.constants = len(model.names), model.rhs, model.watch, model.constants
    w.rtol, w.time_scale, w.inexact = options.rtol, max(abs(options.t0), TINY**2), math.inf
    if model.integrals:
        ends = np.cumsum([0, *(integral.cuts.size for integral in model.integrals)])
        w.integrals = np.array([[*x.functions, *ends[k : k + 2], 0] for k, x in enumerate(model.integrals)])
        w.cuts = np.concatenate([integral.cuts for integral in model.integrals])
        w.horizons = np.array([integral.horizon for integral in model.integrals])
        w.masses, w.integrate = np.zeros(len(model.integrals)), integrate.address
        w.poll = callbacks.pointer(lambda: None)
    if model.outside:

        def evaluate(k: int, arguments: Any) -> float:
            return np.asarray(model.outside[k].function(*arguments[: model.outside[k].arity]), float).item()

        span = distinct(model.jumps, options.t0, options.t1)
        edges, powers = zip(*(_table(outside, span, options.rtol) for outside in model.outside), strict=True)
        w.table_starts = np.cumsum([0, *(x.size - 1 for x in edges)])
        w.table_edges, w.table_powers = np.concatenate(edges), np.concatenate(powers)
        w.external = external.address
        w.untabulated = callbacks.pointer(evaluate, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))


def _table(outside: Outside, edges: Doubles, rtol: float) -> tuple[Doubles, Doubles]:
    """The edges and powers of a function's fit. It has no pieces if the function has to be called."""
    if outside.in_time:
        curve = fit(outside.in_time, edges, max(FIT_SHARE * rtol, TIGHTEST_FIT), pointwise=True)
        if curve.complete and np.isfinite(curve.values).all():
            return curve.edges, by_piece(curve).ravel()
    return edges[:1], np.empty(0)
