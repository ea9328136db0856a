"""A Python function that could not be read as a formula: its values on arrays, and its breaks."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import AccuracyWarning, ModelError
from fde.formulas.callables.survey import GAPS, Survey, survey
from fde.numerics.arrays import Array, Mask
from fde.numerics.mesh import distinct, merged
from fde.numerics.sampling import OFF_CENTRE, SKEW
from fde.numerics.vectorize import ArrayCalls
from fde.recording import collected_warnings

AGES = ("a", "duration", "partner_age")
_NUDGE = 1.003  # a change in the other arguments that is enough to show whether a break moves with them
_CELLS = 4_096  # first cells of a range, shared among the slices: a day in ten years gets nine samples
_DENSER, _MOST_CELLS = 8, 300_000  # a search that finds something narrower than its samples is done again
_MOST_ROUGH, _MOST_ROUGH_UNASKED = 60_000, 1_000  # cells at once, in a range that was asked for or guessed
_REUSED = 3  # a search serves for a part of its range that is no more than so many times shorter
_NOTHING = Survey(np.empty(0), np.empty(0, bool), np.empty(0))


def _stretches(name: str) -> list[tuple[Array, bool]]:
    """Where to search an endless range: edges, each with whether a failed search deserves a warning."""

    def even(start: float, end: float, step: float) -> tuple[Array, bool]:
        return np.arange(start, end + step / 2, step) + SKEW * math.pi / 3, True

    def far(start: float, end: float) -> tuple[Array, bool]:
        return np.geomspace(start + SKEW, end + SKEW, 80), False

    if name in AGES:
        return [(np.append(np.geomspace(1e-6, 1, 60)[:-1], even(1, 151, 0.25)[0]), True), far(151, 1e5)]
    if name == "t":
        return [even(-150, 300, 0.5), even(1800, 2300, 0.5), far(-1e5, -150), far(300, 1800), far(2300, 1e6)]
    sizes = np.geomspace(1.0137e-6, 1e12, 360)
    return [(sizes, True)] + ([] if name.startswith("P") else [(np.append(-sizes[::-1], sizes[0]), False)])


def _first_edges(lower: float, upper: float, cells: int) -> Array:
    """Even cells that avoid round numbers, with ever finer ones towards the start."""
    shares = np.append(np.geomspace(1e-9, 1 / cells, 40)[:-1], (np.arange(1, cells) + OFF_CENTRE) / cells)
    return distinct(lower + (upper - lower) * shares ** (1 + SKEW**2), lower, upper)


def _typical(name: str) -> tuple[float, ...]:
    """Values at which to hold one argument while another is searched."""
    if name in AGES:
        return 0.37, 1.43, 4.3, 27.1, 61.7
    return (0.61, 23.3, 2031.7, 7.7, 83.9) if name == "t" else (0.53, 1.7e3, 61.3, 3.1e6, 7.9)


class Opaque:
    """``function`` on arrays that broadcast, searched for breaks and peaks when they are wanted."""

    def __init__(self, function: Callable[..., Any], names: Sequence[str], what: str) -> None:
        self.function, self.names, self.what = function, tuple(names), what
        self._calls = ArrayCalls()
        self._searched: dict[tuple[int, float, float], tuple[Survey, str]] = {}

    def __call__(self, *args: ArrayLike) -> Array:
        arrays = np.broadcast_arrays(*(np.asarray(arg, float) for arg in args))
        return self._values([array.ravel() for array in arrays], strict=True).reshape(arrays[0].shape)[()]

    def _values(self, columns: list[Array], strict: bool) -> Array:
        return self._calls.values(self.function, partial(self._one_by_one, strict=strict), *columns)

    def _one_by_one(self, *columns: Array, strict: bool) -> Array:
        with suppress(Exception), collected_warnings():  # the loop below is slower, and says what failed
            return np.fromiter(map(self.function, *(column.tolist() for column in columns)), float)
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
        """For each argument, the jumps and kinks at its usual values. `between` is for a known range."""
        return tuple(self.between(i, -math.inf, math.inf).breaks for i in range(len(self.names)))

    def between(self, i: int, lower: float, upper: float) -> Survey:
        """What a search along one argument finds. It covers at least this range, and warns of any doubt."""
        covering = (
            (j, low, high)
            for j, low, high in self._searched
            if j == i and low <= lower and upper <= high and high - low <= _REUSED * (upper - lower)
        )
        if not math.isfinite(upper - lower):
            lower, upper = -math.inf, math.inf
        key = next(covering, (i, lower, upper))
        if key not in self._searched:
            with np.errstate(all="ignore"), collected_warnings():
                self._searched[key] = self._survey(*key)
        found, doubt = self._searched[key]
        if doubt:
            remedy = "Write it as a formula, or give data as fde.series"
            message = f"{self.what}: {doubt}, so the tolerance may be missed. {remedy}."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return found

    def _survey(self, i: int, lower: float, upper: float) -> tuple[Survey, str]:
        from scipy.interpolate import BSpline, PPoly

        if isinstance(self.function, PPoly | BSpline) and self.function.extrapolate != "periodic":
            knots = np.unique(self.function.x if isinstance(self.function, PPoly) else self.function.t)
            return _NOTHING._replace(breaks=knots), ""
        if math.isfinite(upper - lower):
            return self._densely(i, lower, upper) if lower < upper else (_NOTHING, "")
        found, doubt = _NOTHING, ""
        for edges, matters in _stretches(self.names[i]):
            more, why = self._along(i, edges, _MOST_ROUGH_UNASKED * (4 if matters else 1))
            found, doubt = _joined(found, more), doubt or (why if matters else "")
        return found, doubt

    def _densely(self, i: int, lower: float, upper: float) -> tuple[Survey, str]:
        """Search a range, and again more densely while that finds more that its samples could have missed."""
        cells, known = _CELLS // len(self.names) ** 2, -1
        while True:
            found, doubt = self._along(i, _first_edges(lower, upper, cells), _MOST_ROUGH)
            spacing = (upper - lower) / cells / GAPS
            points = merged(found.breaks, found.peaks)
            narrow = np.diff(points[points > lower + GAPS * spacing]).min(initial=math.inf) < 2 * spacing
            if doubt or not narrow or points.size <= known:
                return found, doubt
            if cells * _DENSER > _MOST_CELLS:
                return found, f"the function has features too narrow in {self.names[i]} to find them all"
            cells, known = cells * _DENSER, points.size

    def _along(self, i: int, edges: Array, most: int) -> tuple[Survey, str]:
        """The peaks, and the breaks that stay where they are as the other arguments change; and any doubt."""
        name, every, doubt = self.names[i], _NOTHING, ""
        for held in zip(*map(_typical, self.names), strict=True) if len(self.names) > 1 else [(0.0,)]:
            found = survey(partial(self._slice, i, held), edges, most)
            if found is None:
                return every, f"the function is too rough in {name} to find its jumps"
            kept = ~_among(found.breaks, every.breaks)
            if kept.any() and len(held) > 1:
                nudged = survey(partial(self._slice, i, [_NUDGE * x for x in held]), edges, most)
                fixed = _among(found.breaks, (nudged or _NOTHING).breaks)
                if (kept & found.jumps & ~fixed).any():
                    doubt = f"the function jumps at a value of {name} that moves"
                kept &= fixed
            every = _joined(every, Survey(found.breaks[kept], found.jumps[kept], found.peaks))
        return every, doubt

    def _slice(self, i: int, held: Sequence[float], x: Array) -> Array:
        columns = [x.ravel() if j == i else np.full(x.size, value) for j, value in enumerate(held)]
        return self._values(columns, strict=False).reshape(x.shape)


def _joined(first: Survey, second: Survey) -> Survey:
    breaks, order = np.unique(np.append(first.breaks, second.breaks), return_index=True)
    return Survey(breaks, np.append(first.jumps, second.jumps)[order], np.union1d(first.peaks, second.peaks))


def _among(points: Array, known: Array) -> Mask:
    """Which points are among the rising ``known``, to the accuracy with which a kink is found."""
    reach = 1e-7 * np.abs(points) + 1e-9
    return known.searchsorted(points - reach) < known.searchsorted(points + reach)
