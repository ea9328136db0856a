"""``solve_dde``: delay equations written as Python functions."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning, ModelError, suggestion
from fde.inputs import numbers
from fde.numerics.arrays import Array
from fde.numerics.knots import knots_of
from fde.solvers.history import HistoryLike
from fde.solvers.options import (
    Components,
    EventsLike,
    Impulses,
    accepts,
    adapted,
    check_options,
    coarse_times,
)
from fde.solvers.python.ddeint_package import solve_by_ddeint
from fde.solvers.python.march import March
from fde.solvers.python.stepper import SCHEMES
from fde.solvers.python.tracking import BreakingPoints, Delay
from fde.solvers.solution import Solution

_Delays = float | Callable[..., Any] | Iterable[float | Callable[..., Any]] | None

# A Python function cannot run on the compiled steppers, so each name stands for its counterpart in scipy.
_COUNTERPARTS = {"dopri5": "RK45", "dopri8": "DOP853", "radau9": "Radau"}
_ROUNDING_BORNE = 30  # times rtol: the rounding of the time, as a share of the span, that needs no warning
_LOOSE_RTOL = 1e-5  # above this, order 5 needs fewer evaluations than order 8


def solve_dde(
    fun: Callable[..., Any],
    t_span: ArrayLike,
    history: HistoryLike,
    *,
    delays: _Delays = (),
    y0: ArrayLike | None = None,
    jumps: ArrayLike = (),
    method: str = "auto",
    t_eval: ArrayLike | None = None,
    events: EventsLike = None,
    args: Any = (),
    rtol: float = 1e-6,
    atol: ArrayLike = 1e-9,
    max_step: float = math.inf,
    first_step: float | None = None,
    dense_output: bool = True,
    nonnegative: Components = False,
    impulses: Impulses = None,
) -> Solution:
    """Solve the delay differential equation ``y'(t) = fun(t, y, past, *args)``.

    Parameters
    ----------
    fun : callable
        ``past(s)`` is the state at an earlier time and ``past.derivative(s)`` its rate of change.
        ``past.integral(kernel, lower, upper)`` is the integral of ``kernel(s) * y(t - s)``.
    t_span : pair of float
    history : number, vector, function of t, or Solution
        The state before the start. An earlier solution is continued.
    delays : numbers, or functions (t, y) -> delay
        They let the solver step onto the times at which the solution is not smooth. Constant delays
        that are left out are found from the lookups.
    y0 : array_like, optional
        The state at the start, if it differs from the history's.
    jumps : array_like
        Times at which ``fun`` or the history is not smooth. The knots of an `fde.series` need no listing.
    method : str
        "auto" starts with an explicit method and turns to LSODA if the problem is stiff. Otherwise one
        of scipy's "RK23", "RK45", "DOP853", "Radau", "BDF" and "LSODA"; a compiled stepper's name,
        which selects its counterpart among those; or "ddeint" for that package, which has no error control.
    t_eval : array_like, optional
        The times to report. They do not affect the steps.
    events : callable or list of callables
        Functions ``(t, y, past) -> float`` whose zeros are located, with ``terminal`` and ``direction``
        as in scipy. An attribute ``action``, a function ``(t, y) -> new y``, changes the state.
    args : tuple
        Passed on to ``fun``, and to the delays and events that need them.
    rtol, atol, max_step, first_step
        As in scipy.
    dense_output : bool
        If False the result cannot be called, and only the past that the delays reach is stored.
    nonnegative : bool or list of int
        Components that rest on zero rather than go below it.
    impulses : dict
        ``{time: change}`` or ``{time: function (t, y) -> new y}``, from the start until before the end.

    Returns
    -------
    Solution

    Raises
    ------
    ModelError
        For input that is not a solvable problem.
    SolverError
        If the run cannot go on. Its ``solution`` is the part computed.

    Examples
    --------
    >>> sol = solve_dde(lambda t, y, past: -past(t - 1), (0, 5), 1.0, delays=[1])
    >>> round(float(sol(5)[0]) * 120, 4)
    19.0
    """
    if not callable(fun):
        raise ModelError("fun must be a function (t, y, past); for formulas, use fde.System")
    if not isinstance(args, tuple | list):
        args = () if args is None else (args,)
    args = tuple(args)
    options = check_options(
        t_span,
        history,
        y0=y0,
        jumps=jumps,
        t_eval=t_eval,
        events=events,
        args=args,
        impulses=impulses,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
        first_step=first_step,
        dense_output=dense_output,
        nonnegative=nonnegative,
    )
    if not accepts(fun, 3 + len(args)):
        raise ModelError(f"fun must take (t, y, past) and then the {len(args)} values in args")
    model = (lambda t, y, past: fun(t, y, past, *args)) if args else fun
    lags, varying = _delays(delays, args, options.t0)
    known = {name.lower(): name for name in ("auto", *SCHEMES, *_COUNTERPARTS, "ddeint")}
    name = known.get(str(getattr(method, "__name__", method)).lower())
    if name is None:
        raise ModelError(f"there is no method {method!r}.{suggestion(method, known.values())}")
    if name == "ddeint":
        return solve_by_ddeint(model, options)
    first = _COUNTERPARTS.get(name, name)
    if name == "auto":
        first = "RK45" if options.rtol > _LOOSE_RTOL else "DOP853"
    points = BreakingPoints(options, lags, varying)
    for data in filter(knots_of, args):
        points.follow(data, 0.0, options.t0)
    solution = March(model, points, options, first, name == "auto").run()
    solution.stats["requested"] = name
    t0, t1 = options.t0, options.t1
    if options.history.solution is None and math.ulp(t0) > _ROUNDING_BORNE * options.rtol * (t1 - t0):
        warnings.warn(coarse_times(t0, t1), AccuracyWarning, stacklevel=2)
    return solution


def _delays(delays: Any, args: tuple[Any, ...], t0: float) -> tuple[list[float], list[Delay]]:
    if delays is None:
        return [], []
    listed = list(delays) if np.iterable(delays) else [delays]
    lags = numbers([delay for delay in listed if not callable(delay)], "delays")
    if (lags < 0).any():
        raise ModelError(
            f"delays: {lags.min():g} is negative, so from t = {t0:g} on the model would look into the future"
        )

    def scalar(given: Callable[..., Any]) -> Delay:
        function = adapted(given, 2, args, "a delay must be a function of (t, y)")

        def delay(t: float, y: Array) -> float:
            value = np.asarray(function(t, y), float)
            if value.size != 1:
                raise ModelError(f"delays: each function must return one number, not {value} (at t = {t:g})")
            return value.item()

        return delay

    return lags[lags > 0].tolist(), [scalar(delay) for delay in listed if callable(delay)]
