"""Long runs with exponential-polynomial kernels, solved as the differential equations that they reduce to."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from fde.equations.reduce.added import AddedState, ReducedEquations
from fde.equations.reduce.chain_trick import reduce_system
from fde.equations.reduce.solve import solve_reduced
from fde.errors import ModelError, SolverError
from fde.formulas import bind, breaks, vectorized
from fde.numerics.adapt import integrate
from fde.solvers.options import Options
from fde.solvers.solution import Solution, selected

if TYPE_CHECKING:
    from fde.solvers.compiled.model import CompiledModel

_HORIZONS = 10  # a run shorter than so many of its kernels' lengths does not repay the derivation
_NARROW = 0.02  # of a kernel's length: a plain quadrature sees the features of a history that are wider
_ROUGHLY = 1e-2  # the accuracy of a size that only scales a tolerance


def solve_as_chains(
    equations: Mapping[str, sp.Expr], values: dict[str, float], model: "CompiledModel", options: Options
) -> Solution | None:
    """Solve through the reduced system where that is safe and faster. Otherwise return None."""
    longest = max((integral.horizon for integral in model.integrals if not integral.oscillates), default=0)
    plain = options.dense_output and options.events is None and not options.impulses and not model.outside
    if not (model.integrals and plain and options.t1 - options.t0 > _HORIZONS * longest):
        return None
    if _has_narrow_past(model, options, longest):
        return None
    chains = _safe_chains(tuple(equations.items()), tuple(values.items()))
    if chains is None:
        return None
    reduced, sizes = chains
    try:
        whole = solve_reduced(reduced, values, options, "auto", options.atol.min() * np.array(sizes))
    except (ModelError, SolverError):  # the direct run will meet the cause, and name it in the user's terms
        return None
    solution = selected(whole, slice(len(model.names)), options.history)
    solution.stats["reduced"] = True
    return solution


def _has_narrow_past(model: "CompiledModel", options: Options, horizon: float) -> bool:
    """Whether the history has a pulse, which the added states' first values could miss."""
    if options.history.constant is not None or options.history.solution is not None:
        return False
    reach = max([horizon, *model.echoes])
    return bool((np.diff(model.history_stops(options.t0 - reach, options.t0)) < _NARROW * reach).any())


@lru_cache(maxsize=64)
def _safe_chains(
    items: tuple[tuple[str, sp.Expr], ...], params: tuple[tuple[str, float], ...]
) -> tuple[ReducedEquations, list[float]] | None:
    """The reduction and its added states' sizes, unless a finite window adds a mode that never decays."""
    values = dict(params)
    try:
        reduced = reduce_system(dict(items), values)
    except ModelError:
        return None
    return None if reduced.has_windows else (reduced, [_size(z, values) for z in reduced.added.values()])


def _size(state: AddedState, values: Mapping[str, float]) -> float:
    """How large an added state is beside the unknowns: its kernel's integral, and one at most."""
    kernel = bind(state.kernel, values)
    found = integrate(vectorized(kernel, [state.lag]), [0, *breaks(kernel, state.lag), np.inf], _ROUGHLY)
    return 1.0 if np.isnan(found.value) else min(float(found.size), 1.0)
