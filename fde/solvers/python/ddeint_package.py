"""``method="ddeint"``: the package of that name, for comparison."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fde.errors import AccuracyWarning, ModelError, SolverError
from fde.numerics.arrays import Array
from fde.numerics.piecewise import Piecewise
from fde.solvers.options import Options
from fde.solvers.solution import Solution

_DEFAULT_POINTS = 1_001


class _Past:
    def __init__(self, lookup: Callable[[float], Any]) -> None:
        self._lookup = lookup

    def __call__(self, s: Any) -> Array:
        return np.array(self._lookup(np.asarray(s, float).item()), float).ravel()

    def derivative(self, *args: Any, **options: Any) -> Array:
        raise ModelError("method='ddeint' has no past.derivative or past.integral; use method='auto'")

    integral = derivative


def solve_by_ddeint(fun: Callable[..., Any], options: Options) -> Solution:
    """Run the ddeint package on the grid ``t_eval``, or on 1,001 even points."""
    from ddeint import ddeint

    if options.events or options.impulses or options.nonnegative.any():
        raise ModelError("method='ddeint' has no events, impulses or nonnegative; use method='auto'")
    t0, t1 = options.t0, options.t1
    wanted = np.linspace(t0, t1, _DEFAULT_POINTS) if options.t_eval is None else options.t_eval
    grid = np.union1d(wanted, [t0, t1] if wanted.size < 2 else [t0])

    def history(t: float) -> Any:
        y = options.y0 if t >= t0 else options.history(t)
        return y if y.size > 1 else y[0]

    def func(lookup: Callable[[float], Any], t: float) -> Array:
        past = _Past(lookup)
        return np.ravel(fun(t, past(t), past))

    y = ddeint(func, history, grid).T
    good = int(np.cumprod(np.isfinite(y).all(axis=0)).sum())
    stats = {"method": "ddeint", "steps": grid.size - 1}
    if good < grid.size:
        part = Solution(grid[:good], y[:, :good], None, stats=stats)
        raise SolverError(
            f"ddeint returned NaN or infinity at t = {grid[good]:g}", part, float(grid[good - 1])
        )
    message = "method='ddeint' ignores rtol and atol: its error depends on the output grid, and may be large"
    warnings.warn(message, AccuracyWarning, stacklevel=3)
    lines = Piecewise(grid, np.array([y[:, 1:] + y[:, :-1], np.diff(y)]) / 2)
    return Solution(
        wanted,
        y[:, grid.searchsorted(wanted)],
        lines if options.dense_output else None,
        stats=stats,
        span=(t0, grid[-1]),
        history=options.history,
    )
