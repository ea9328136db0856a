"""A Python function that could not be read as a formula: its values on arrays, and its breaks."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning, ModelError
from fde.numerics.arrays import Array, Mask
from fde.numerics.sampling import SKEW, Breaks, find_breaks
from fde.numerics.vectorize import ArrayCalls
from fde.recording import collected_warnings

AGES = ("a", "duration", "partner_age")
_NUDGE = 1.003  # a change in the other arguments that is enough to show whether a break moves with them


def _stretches(name: str) -> list[tuple[Array, bool]]:
    """The edges of the stretches to search, each with whether a failed search there deserves a warning."""

    def even(start: float, end: float, step: float) -> list[tuple[Array, bool]]:
        edges = np.arange(start, end + step / 2, step) + SKEW
        return [(edges[i : i + 51], True) for i in range(0, edges.size - 1, 50)]

    def far(start: float, end: float) -> tuple[Array, bool]:
        return np.geomspace(start + SKEW, end + SKEW, 40), False

    if name in AGES:
        return [(np.geomspace(1e-6, 1 + SKEW, 30), True), *even(1, 151, 0.5), far(151, 1e5)]
    if name == "t":
        between = [far(-1e5, -150), far(300, 1800), far(2300, 1e6)]
        return [*even(-150, 300, 1), *even(1800, 2300, 1), *between]
    sizes = np.geomspace(1.0137e-6, 1e12, 180)
    return [(sizes, True)] + ([] if name.startswith("P") else [(np.append(-sizes[::-1], sizes[0]), False)])


def _typical(name: str) -> tuple[float, ...]:
    """Values at which to hold one argument while another is searched."""
    if name in AGES:
        return 0.37, 1.43, 4.3, 27.1, 61.7
    return (0.61, 23.3, 2031.7, 7.7, 83.9) if name == "t" else (0.53, 1.7e3, 61.3, 3.1e6, 7.9)


class Opaque:
    """``function`` on arrays that broadcast, with ``breaks`` found when first wanted."""

    def __init__(self, function: Callable[..., Any], names: Sequence[str], what: str) -> None:
        self.function, self.names, self.what = function, tuple(names), what
        self._calls = ArrayCalls()

    def __call__(self, *args: ArrayLike) -> Array:
        arrays = np.broadcast_arrays(*(np.asarray(arg, float) for arg in args))
        return self._values([array.ravel() for array in arrays], strict=True).reshape(arrays[0].shape)[()]

    def _values(self, columns: list[Array], strict: bool) -> Array:
        return self._calls.values(self.function, partial(self._one_by_one, strict=strict), *columns)

    def _one_by_one(self, *columns: Array, strict: bool) -> Array:
        values = []
        for point in zip(*(column.tolist() for column in columns), strict=True):
            try:
                values.append(self._at(point))
            except OverflowError:
                values.append(math.inf)
            except ZeroDivisionError:
                values.append(math.nan)
            except Exception as error:
                if strict:
                    where = ", ".join(f"{name} = {x:g}" for name, x in zip(self.names, point, strict=True))
                    raise ModelError(
                        f"{self.what}: the function fails at {where} ({type(error).__name__}: {error}); "
                        "it must return a number for every value of its arguments"
                    ) from error
                values.append(math.nan)
        return np.array(values, float)

    def _at(self, point: tuple[float, ...]) -> float:
        try:
            value = self.function(*point)
        except (TypeError, AttributeError):  # it may be written for arrays only
            value = self.function(*np.array(point)[:, None])
        return float(value.item() if isinstance(value, np.ndarray) else value)

    @property
    def breaks(self) -> tuple[Array, ...]:
        """For each argument, the values at which the function jumps or has a kink."""
        found, doubt = self._survey
        if doubt:
            message = f"{self.what}: {doubt}, so the tolerance may be missed. Write it as a formula instead."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return found

    @cached_property
    def _survey(self) -> tuple[tuple[Array, ...], str]:
        from scipy.interpolate import BSpline, PPoly

        if isinstance(self.function, PPoly | BSpline):
            return (np.unique(self.function.x if isinstance(self.function, PPoly) else self.function.t),), ""
        with np.errstate(all="ignore"), collected_warnings():
            found, doubts = zip(*map(self._survey_along, range(len(self.names))), strict=True)
        return found, next(filter(None, doubts), "")

    def _survey_along(self, i: int) -> tuple[Array, str]:
        """The breaks in one argument that stay where they are as the others change, and any doubt."""
        name, points, doubt = self.names[i], np.empty(0), ""
        slices = list(zip(*map(_typical, self.names), strict=True)) if len(self.names) > 1 else [(0.0,)]
        for edges, matters in _stretches(name):
            for held in slices:
                found = self._search(i, held, edges)
                if not found.complete:
                    if matters:
                        doubt = f"the function is too rough in {name} to find its jumps"
                    break
                new = ~_among(found.points, points)
                if new.any() and len(held) > 1:
                    fixed = _among(found.points, self._search(i, [_NUDGE * x for x in held], edges).points)
                    if (new & found.jumps & ~fixed).any():
                        doubt = f"the function jumps at a value of {name} that moves"
                    new &= fixed
                points = np.union1d(points, found.points[new])
        return points, doubt

    def _search(self, i: int, held: Sequence[float], edges: Array) -> Breaks:
        def along(x: Array) -> Array:
            columns = [x.ravel() if j == i else np.full(x.size, value) for j, value in enumerate(held)]
            return self._values(columns, strict=False).reshape(x.shape)

        return find_breaks(along, edges, panels=0, most=2_000)


def _among(points: Array, known: Array) -> Mask:
    """Which points are known, to the accuracy with which a kink is found."""
    return np.asarray(np.isclose(points[:, None], known, 1e-7, 1e-9).any(axis=1))
