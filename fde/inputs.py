"""Checks of the numbers, names and spans that users pass. Each returns the value, or raises `ModelError`."""

import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from fde.errors import AccuracyWarning, ModelError, suggestion
from fde.numerics.arrays import Array

Span = tuple[float, float]
Progress = Callable[[float], None]  # called now and then with the share of the work done

SMALLEST_RTOL = 100 * float(np.finfo(float).eps)  # rounding over a few steps leaves about this much
# A time typed in decimals, or made by linspace, may miss the end of a run by this share of its size.
_TYPED = 1e-12


def array(value: Any, what: str) -> Array:
    """``value`` as floats, in any shape."""
    try:
        return np.asarray(list(value) if isinstance(value, set) else value, float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a real number or an array of them, not {value!r}") from None


def numbers(value: Any, what: str) -> Array:
    """``value`` as a new vector of finite floats."""
    vector = np.array(array(value, what), ndmin=1)
    if vector.ndim != 1:
        raise ModelError(f"{what} must be a flat list of numbers, not of shape {vector.shape}")
    if not np.isfinite(vector).all():
        raise ModelError(f"{what} must be finite numbers, without NaN; it is {value!r}")
    return vector


def non_negative(value: Any, what: str) -> Array:
    """``value`` as floats in any shape, none of them negative."""
    values = array(value, what)
    if not (values >= 0).all():
        raise ModelError(f"{what} cannot be negative or NaN")
    return values


def positive(value: Any, what: str) -> float:
    """One number above zero, which may be infinite."""
    if not (isinstance(value, Real) and float(value) > 0):
        raise ModelError(f"{what} must be a positive number, not {value!r}")
    return float(value)


def tolerance(rtol: Any, smallest: float = SMALLEST_RTOL) -> float:
    """A relative tolerance. One below ``smallest`` is raised to that, with a warning."""
    if not (isinstance(rtol, Real) and 0 < float(rtol) < 1):
        raise ModelError(f"rtol is a relative error, and must be a number between 0 and 1, not {rtol!r}")
    if float(rtol) < smallest:
        message = f"rtol = {rtol:g} is beyond double precision; using {smallest:.1e}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return max(float(rtol), smallest)


def span(value: Any, what: str = "t_span") -> Span:
    """A finite start, and an end that comes after it."""
    try:
        start, end = map(float, value)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be two numbers, (start, end), not {value!r}") from None
    if not (math.isfinite(start) and math.isfinite(end)):
        raise ModelError(f"{what} must be finite numbers, without NaN, not {value!r}")
    if end <= start:
        raise ModelError(
            f"{what} is reversed or empty: the end ({end:g}) must come after the start ({start:g})"
        )
    return start, end


def slack(start: float, end: float) -> float:
    """How far outside a span a time may lie, and still be taken for its start or its end."""
    return _TYPED * max(abs(start), abs(end))


def times_within(value: Any, start: float, end: float, what: str = "t") -> Array:
    """Times in any shape that lie in a run, moved onto its ends if they miss those by rounding."""
    times, margin = array(value, what), slack(start, end)
    outside = ~((times >= start - margin) & (times <= end + margin))
    if outside.any():
        raise ModelError(f"{what} = {times[outside].flat[0]:g} is outside the run, from {start:g} to {end:g}")
    return np.asarray(np.clip(times, start, end))


def age_range(ages: Any) -> Span:
    """A youngest and an oldest age. None is no limit."""
    try:
        lower, upper = (math.inf if age is None else float(age) for age in ages)
    except (TypeError, ValueError):
        raise ModelError(f"ages must be two numbers, as in ages=(0, 15), not {ages!r}") from None
    if not 0 <= lower <= upper:
        raise ModelError(f"ages must rise from zero or above, not {ages!r}")
    return lower, upper


def mapping(value: Any, what: str) -> Mapping[Any, Any]:
    """A dict, or a pandas Series as one. None is an empty one."""
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "to_dict") and np.ndim(value) == 1:
        return value.to_dict()
    raise ModelError(f"{what} must be a dict, not {type(value).__name__}")


def require_known(names: Iterable[Any], known: Collection[Any], problem: str) -> None:
    """Raise for the first name that is not known. The message is ``problem``, that name, and a suggestion."""
    for name in names:
        if name not in known:
            raise ModelError(f"{problem} {name!r}.{suggestion(name, known)}")
