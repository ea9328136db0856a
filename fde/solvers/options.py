"""The options that every delay solver takes, checked once."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fde import inputs
from fde.errors import ModelError, suggestion
from fde.inputs import numbers
from fde.numerics.arrays import Array
from fde.solvers.history import History


@dataclass(frozen=True)
class Options:
    """A run's options in one form. ``atol`` and ``nonnegative`` have an entry for each component."""

    t0: float
    t1: float
    history: History
    y0: Array
    jumps: Array
    t_eval: Array | None
    events: list[Callable[..., float]] | None
    impulses: dict[float, Any]
    rtol: float
    atol: Array
    max_step: float
    first_step: float | None
    dense_output: bool
    nonnegative: NDArray[np.bool_]

    def seeds(self) -> dict[float, int]:
        """The breaking points known before the run, with their orders."""
        seeds = {self.t0: int(np.array_equal(self.y0, self.history(self.t0)))}
        declared = [(t, int(t > self.t0)) for t in self.jumps.tolist()]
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
    t_span: Any,
    history: Any,
    *,
    names: Sequence[str] | None = None,
    y0: Any = None,
    jumps: Any = (),
    t_eval: Any = None,
    events: Any = None,
    impulses: Any = None,
    rtol: Any = 1e-6,
    atol: Any = 1e-9,
    max_step: Any = math.inf,
    first_step: Any = None,
    dense_output: bool = True,
    nonnegative: Any = False,
) -> Options:
    """Check the options of a run. Without ``names``, the start gives the number of components."""
    t0, t1 = inputs.span(t_span)
    size = len(names) if names is not None else None if y0 is None else numbers(y0, "y0").size
    past = History(history, t0, size)
    start = past(t0) if y0 is None else state(y0, past.size, "y0", spread=True)
    positive = _components(nonnegative, past.size, names or ())
    if (start[positive] < 0).any():
        raise ModelError(f"nonnegative: a component is already negative at the start, t = {t0:g}")
    rtol = inputs.tolerance(rtol)
    atol = state(atol, past.size, "atol", spread=True)
    if (atol < 0).any():
        raise ModelError("atol must not be negative")
    return Options(
        t0=t0,
        t1=t1,
        history=past,
        y0=start,
        jumps=np.unique(numbers(() if jumps is None else jumps, "jumps")),
        t_eval=None if t_eval is None else _outputs(t_eval, t0, t1),
        events=None if events is None else _events(events),
        impulses=_impulses(impulses, t0, t1),
        rtol=rtol,
        atol=atol,
        max_step=inputs.positive(math.inf if max_step is None else max_step, "max_step"),
        first_step=None if first_step is None else inputs.positive(first_step, "first_step"),
        dense_output=bool(dense_output),
        nonnegative=positive,
    )


def state(value: Any, size: int, what: str, spread: bool = False) -> Array:
    """``value`` as one number for each component. With ``spread``, one number may stand for all."""
    array = numbers(value, what)
    if array.size != size and not (spread and np.ndim(value) == 0):
        raise ModelError(f"{what} has the wrong shape: {array.size} values for {size} components")
    return np.broadcast_to(array, size).copy()


def _outputs(t_eval: Any, t0: float, t1: float) -> Array:
    times = numbers(t_eval, "t_eval")
    slack = inputs.slack(t0, t1)
    if (np.diff(times) < 0).any():
        raise ModelError("t_eval must be in rising order")
    if times.size and (times[0] < t0 - slack or times[-1] > t1 + slack):
        raise ModelError(f"t_eval, from {times[0]:g} to {times[-1]:g}, must lie in t_span ({t0:g}, {t1:g})")
    return times


def _events(events: Any) -> list[Callable[..., float]]:
    listed = list(events) if isinstance(events, list | tuple) else [events]
    for event in listed:
        action, terminal = getattr(event, "action", None), getattr(event, "terminal", None) or 0
        if not callable(event) or not (action is None or callable(action)):
            raise ModelError("events must be functions (t, y, past), and an action a function (t, y)")
        if terminal < 0 or terminal != int(terminal):
            raise ModelError("an event's terminal must be True, False, or the occurrence at which to stop")
    return listed


def _impulses(impulses: Any, t0: float, t1: float) -> dict[float, Any]:
    """Those in [t0, t1), so that a run and its continuation can share one schedule."""
    if impulses is None:
        return {}
    if not isinstance(impulses, Mapping):
        raise ModelError("impulses must be a dict {time: change, or a function (t, y) -> new y}")
    times = numbers(list(impulses), "the times of impulses").tolist()
    return {t: change for t, change in zip(times, impulses.values(), strict=True) if t0 <= t < t1}


def _components(chosen: Any, size: int, names: Sequence[str]) -> NDArray[np.bool_]:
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
