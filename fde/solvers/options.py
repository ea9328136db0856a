"""The options that every delay solver takes, checked once."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import ModelError, suggestion
from fde.inputs import numbers
from fde.numerics.arrays import Array, Mask
from fde.numerics.mesh import resolution
from fde.solvers.history import History, HistoryLike, in_order

EventsLike = Callable[..., Any] | Sequence[Callable[..., Any]] | None
Impulses = Mapping[float, ArrayLike | Callable[[float, Array], ArrayLike]] | None
Components = bool | int | str | Iterable[bool | int | str] | None

TINY = 1e-100  # added to a scale that may be zero; its square is still a number
_COARSEST = 1e-3  # the resolution of the time, as a share of the span, at which a run is refused


class Event:
    """A user's event as a function of (t, y, past). An action may change its attributes during a run."""

    def __init__(self, given: Callable[..., Any], args: tuple[Any, ...] = ()) -> None:
        self._given = given
        if not callable(given) or not (self.action is None or callable(self.action)):
            raise ModelError("events must be functions (t, y, past), and an action a function (t, y)")
        if self.terminal < 0 or self.terminal != int(self.terminal):
            raise ModelError("an event's terminal must be True, False, or the occurrence at which to stop")
        self.call = adapted(given, 3, args, "an event must be a function of (t, y, past)")

    def __call__(self, t: float, y: Array, past: object) -> Any:
        return self.call(t, y, past)

    @property
    def direction(self) -> float:
        return getattr(self._given, "direction", 0)

    @property
    def terminal(self) -> int:
        return getattr(self._given, "terminal", None) or 0

    @property
    def action(self) -> Callable[[float, Array], ArrayLike | None] | None:
        return getattr(self._given, "action", None)


@dataclass(frozen=True)
class Options:
    """A run's options in one form. ``atol`` and ``nonnegative`` have an entry for each component."""

    t0: float
    t1: float
    history: History
    y0: Array
    jumps: Array
    t_eval: Array | None
    events: list[Event] | None
    impulses: dict[float, Any]
    rtol: float
    atol: Array
    max_step: float
    first_step: float | None
    dense_output: bool
    nonnegative: Mask

    @property
    def floor(self) -> Array:
        """The least value of each component."""
        return np.where(self.nonnegative, 0.0, -np.inf)

    def seeds(self, jumps: Iterable[float] = ()) -> dict[float, int]:
        """The breaking points known before the run, with their orders. The model has further ``jumps``."""
        seeds = {self.t0: int(np.array_equal(self.y0, self.history(self.t0)))}
        declared = [(t, int(t > self.t0)) for t in (*self.jumps.tolist(), *jumps)]
        for t, order in [*self.history.breaks.items(), *declared, *((t, 0) for t in self.impulses)]:
            seeds[t] = min(order, seeds.get(t, order))
        return seeds

    def after_impulse(self, t: float, y: Array) -> Array:
        """The state just after the impulse at ``t``."""
        impulse, what = self.impulses[t], f"the impulse at t = {t:g}"
        if callable(impulse):
            return state(impulse(t, y.copy()), y.size, what)
        return y + state(impulse, y.size, what, spread=True)


def check_options(
    t_span: ArrayLike,
    history: HistoryLike,
    *,
    names: Sequence[str] | None = None,
    y0: ArrayLike | None = None,
    jumps: ArrayLike | None = (),
    t_eval: ArrayLike | None = None,
    events: EventsLike = None,
    args: tuple[Any, ...] = (),
    impulses: Impulses = None,
    rtol: float = 1e-6,
    atol: ArrayLike = 1e-9,
    max_step: float | None = math.inf,
    first_step: float | None = None,
    dense_output: bool = True,
    nonnegative: Components = False,
) -> Options:
    """Check the options of a run. Without ``names``, the start gives the number of components."""
    t0, t1 = inputs.span(t_span)
    y0, atol = in_order(y0, names, "y0"), in_order(atol, names, "atol")
    size = None if y0 is None else numbers(y0, "y0").size
    past = History(history, t0, size if names is None else len(names), names, t1 - t0)
    jumps = np.unique(numbers(() if jumps is None else jumps, "jumps"))
    past.breaks.update(dict.fromkeys(jumps[jumps < t0].tolist(), 0))
    start = past(t0) if y0 is None else state(y0, past.size, "y0", spread=True)
    positive = _components(nonnegative, past.size, names or ())
    if (start[positive] < 0).any():
        raise ModelError(f"nonnegative: a component is already negative at the start, t = {t0:g}")
    rtol = inputs.tolerance(rtol)
    # What is left for a continuation may be next to nothing.
    if past.solution is None and resolution(t0, t1) > _COARSEST * (t1 - t0):
        raise ModelError(coarse_times(t0, t1))
    atol = state(atol, past.size, "atol", spread=True)
    if (atol < 0).any():
        raise ModelError("atol must not be negative")
    listed: Sequence[Any] = events if isinstance(events, list | tuple) else [events]
    return Options(
        t0=t0,
        t1=t1,
        history=past,
        y0=start,
        jumps=jumps,
        t_eval=None if t_eval is None else _outputs(t_eval, t0, t1),
        events=None if events is None else [Event(event, args) for event in listed],
        impulses=_impulses(impulses, t0, t1),
        rtol=rtol,
        atol=atol,
        max_step=inputs.positive(math.inf if max_step is None else max_step, "max_step"),
        first_step=None if first_step is None else inputs.positive(first_step, "first_step"),
        dense_output=bool(dense_output),
        nonnegative=positive,
    )


def coarse_times(t0: float, t1: float) -> str:
    """What to say of a run that starts so late that its times lose digits."""
    return (
        f"t_span: near t = {t0:g} times are rounded to {math.ulp(max(abs(t0), abs(t1))):.3g}, which is too "
        f"coarse for a run of length {t1 - t0:g}; count the time from the start of the run"
    )


def state(value: Any, size: int, what: str, spread: bool = False) -> Array:
    """``value`` as one number for each component. With ``spread``, one number may stand for all."""
    array = numbers(value, what)
    if array.size != size and not (spread and np.ndim(value) == 0):
        raise ModelError(f"{what} has the wrong shape: {array.size} values for {size} components")
    return np.broadcast_to(array, size).copy()


def _outputs(t_eval: ArrayLike, t0: float, t1: float) -> Array:
    times = numbers(t_eval, "t_eval")
    slack = inputs.slack(t0, t1)
    if (np.diff(times) < 0).any():
        raise ModelError("t_eval must be in rising order")
    if times.size and (times[0] < t0 - slack or times[-1] > t1 + slack):
        raise ModelError(f"t_eval, from {times[0]:g} to {times[-1]:g}, must lie in t_span ({t0:g}, {t1:g})")
    return times


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def adapted(
    function: Callable[..., Any], count: int, args: tuple[Any, ...], demand: str
) -> Callable[..., Any]:
    """A function of ``count`` arguments, from one that also wants ``args``, or does without the last."""
    takes_any_number = accepts(function, count + 100)
    if accepts(function, count) and not takes_any_number:
        return function
    if accepts(function, count + len(args)):
        return lambda *given: function(*given, *args)
    if accepts(function, count - 1):
        return lambda *given: function(*given[:-1])
    raise ModelError(demand)


def _impulses(impulses: Impulses, t0: float, t1: float) -> dict[float, Any]:
    """Those in [t0, t1), so that a run and its continuation can share one schedule."""
    if impulses is None:
        return {}
    if not isinstance(impulses, Mapping):
        raise ModelError("impulses must be a dict {time: change, or a function (t, y) -> new y}")
    times = numbers(list(impulses), "the times of impulses").tolist()
    return {t: change for t, change in zip(times, impulses.values(), strict=True) if t0 <= t < t1}


def _components(chosen: Components, size: int, names: Sequence[str]) -> Mask:
    if chosen is None or isinstance(chosen, bool | np.bool_):
        return np.full(size, bool(chosen))
    items = [chosen] if isinstance(chosen, str | int | np.integer) else list(chosen)
    if len(items) == size and all(isinstance(item, bool | np.bool_) for item in items):
        return np.array(items)
    mask = np.zeros(size, bool)
    for item in items:
        index = list(names).index(str(item)) if item in names else item
        if not isinstance(index, int | np.integer) or not -size <= index < size:
            raise ModelError(f"nonnegative: there is no component {item!r}.{suggestion(item, names)}")
        mask[index] = True
    return mask
