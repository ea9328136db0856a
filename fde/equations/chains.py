"""Long runs with exponential-polynomial kernels, solved as the differential equations that they reduce to."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from fde.errors import ModelError, SolverError
from fde.formulas import bind, vectorized
from fde.numerics.arrays import Array
from fde.solvers.compiled.model import Model
from fde.solvers.options import Options
from fde.solvers.solution import Solution

_HORIZONS = 10  # a run shorter than so many of its kernels' lengths does not repay the derivation
_LAGS = np.geomspace(1e-12, 1e12, 500)


class _Leading:
    """The first few components of a dense output."""

    def __init__(self, dense: Any, count: int) -> None:
        self._dense, self._count = dense, count

    def __call__(self, times: Array) -> Array:
        return self._dense(times)[: self._count]

    def derivative(self, times: Array) -> Array:
        return self._dense.derivative(times)[: self._count]


@lru_cache(maxsize=64)
def _reduced(items: tuple[tuple[str, sp.Expr], ...], params: tuple[tuple[str, float], ...]) -> Any:
    """The reduction, if it is safe: a state for a finite window would add a mode that never decays."""
    from fde.equations.system import System

    try:
        reduced: Any = System(dict(items), dict(params)).reduce()
    except ModelError:
        return None
    return None if any(memory.window for memory in reduced._memories.values()) else reduced


def solve_as_chains(
    equations: Mapping[str, sp.Expr], params: dict[str, float], model: Model, options: Options, history: Any
) -> Solution | None:
    """Solve through the reduced system where that is safe and faster. Otherwise return None."""
    longest = max((integral.horizon for integral in model.integrals if not integral.oscillates), default=0)
    plain = options.dense_output and options.events is None and not options.impulses and not model.outside
    if not (plain and options.t1 - options.t0 > _HORIZONS * longest):
        return None
    reduced = _reduced(tuple(equations.items()), tuple(params.items()))
    if reduced is None:
        return None
    # An added state is about as large as its kernel's integral times a component.
    kernels = [vectorized(bind(x.kernel, params), [x.lag])(_LAGS) for x in reduced._memories.values()]
    sizes = [min(np.trapezoid(np.nan_to_num(abs(kernel)).clip(max=1e100), _LAGS), 1.0) for kernel in kernels]
    try:
        whole = reduced.solve(
            (options.t0, options.t1),
            history,
            y0=options.y0,
            jumps=options.jumps,
            t_eval=options.t_eval,
            rtol=options.rtol,
            atol=np.append(options.atol, options.atol.min() * np.array(sizes)),
            max_step=options.max_step,
            first_step=options.first_step,
            nonnegative=options.nonnegative,
        )
    except (ModelError, SolverError):  # the direct run will meet the cause, and name it in the user's terms
        return None
    count = len(model.names)
    return Solution(
        whole.t,
        whole.y[:count],
        _Leading(whole._dense, count),
        stats=whole.stats | {"reduced": True},
        names=model.names,
        span=whole._span,
        history=options.history,
        breaks=whole._breaks,
    )
