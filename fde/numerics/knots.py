"""Functions that know their own knots, such as a series of data, and who is told when one is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

Reading = tuple[Any, Any]  # a function with knots, and its argument

_ORDERS = {"step": 0, "linear": 1, "cubic": 3}  # of the derivative that jumps at a knot
_readings: ContextVar[list[Reading] | None] = ContextVar("readings", default=None)


def knots_of(function: Any) -> dict[float, int] | None:
    """The times in a function's ``breaks``, with the order of the derivative that jumps; None without."""
    breaks = getattr(function, "breaks", None)
    if not (callable(function) and isinstance(breaks, tuple) and len(breaks) == 1):
        return None
    times, order = np.ravel(breaks[0]).tolist(), _ORDERS.get(getattr(function, "kind", ""), 0)
    return dict.fromkeys(times, order) | dict.fromkeys(times[:1] + times[-1:], min(order, 1))


def announce(function: Any, argument: Any) -> None:
    """Tell whoever is `listening` that a function with knots is being read."""
    readings = _readings.get()
    if readings is not None:
        readings.append((function, argument))


@contextmanager
def listening(readings: list[Reading]) -> Iterator[None]:
    """Append to ``readings`` all that is announced, which shows the data inside an opaque function."""
    token = _readings.set(readings)
    try:
        yield
    finally:
        _readings.reset(token)
