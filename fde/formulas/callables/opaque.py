"""A Python function that could not be read as a formula: its values on arrays, and its breaks."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning, ModelError
from fde.numerics.arrays import Array
from fde.numerics.sampling import SKEW, find_breaks
from fde.recording import collected_warnings

AGES = ("a", "duration", "partner_age")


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
        self._takes_arrays: bool | None = None

    def __call__(self, *args: ArrayLike) -> Array:
        arrays = np.broadcast_arrays(*(np.asarray(arg, float) for arg in args))
        return self._values([array.ravel() for array in arrays], strict=True).reshape(arrays[0].shape)[()]

    def _values(self, columns: list[Array], strict: bool) -> Array:
        size = columns[0].size
        if self._takes_arrays is not False and size > 8:
            try:
                values = np.array(self.function(*(column.copy() for column in columns)), float)
            except Exception:  # a real fault comes up again below
                values = np.empty(0)
            if values.shape == (size,):
                if self._takes_arrays is None and np.ptp(values) != 0:
                    some = slice(None, None, size // 8)
                    single = self._one_by_one([column[some] for column in columns], strict)
                    self._takes_arrays = np.allclose(values[some], single, 1e-12, 0, equal_nan=True)
                if self._takes_arrays:
                    return values
        return self._one_by_one(columns, strict)

    def _one_by_one(self, columns: list[Array], strict: bool) -> Array:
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
        found, doubt = [], ""
        slices = list(zip(*map(_typical, self.names), strict=True))[: 1 if len(self.names) == 1 else None]
        with np.errstate(all="ignore"), collected_warnings():
            for i, name in enumerate(self.names):
                points = np.empty(0)
                for edges, matters in _stretches(name):
                    for held in slices:
                        here, jumps, complete = self._search(i, held, edges)
                        if not complete:
                            doubt = (
                                f"the function is too rough in {name} to find its jumps" if matters else doubt
                            )
                            break
                        new = ~_among(here, points)
                        if new.any() and len(held) > 1:
                            fixed = _among(here, self._search(i, [1.003 * x for x in held], edges)[0])
                            if (new & jumps & ~fixed).any():
                                doubt = f"the function jumps at a value of {name} that moves"
                            new &= fixed
                        points = np.union1d(points, here[new])
                found.append(points)
        return tuple(found), doubt

    def _search(self, i: int, held: Sequence[float], edges: Array) -> tuple[Array, Any, bool]:
        def along(x: Array) -> Array:
            columns = [x.ravel() if j == i else np.full(x.size, value) for j, value in enumerate(held)]
            return self._values(columns, strict=False).reshape(x.shape)

        return find_breaks(along, edges, panels=0, most=2_000)


def _among(points: Array, known: Array) -> Any:
    return np.isclose(points[:, None], known, 1e-7, 1e-9).any(axis=1)
