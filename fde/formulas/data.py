"""Data by time, as a function whose knots are known exactly."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.numerics.knots import announce
from fde.numerics.piecewise import Piecewise

_KINDS = ("linear", "step", "cubic")


class Series:
    """A function of time through data, made by `series`. Call it on a time or an array of times.

    Attributes
    ----------
    times, values : ndarray
    kind, name : str
    """

    def __init__(
        self, times: Array, values: Array, kind: str, name: str, pieces: Piecewise | None = None
    ) -> None:
        self.times, self.values, self.kind, self.name = times, values, kind, name
        self.pieces = pieces or _pieces(times, values, kind)

    def __call__(self, t: ArrayLike) -> Any:
        announce(self, t)  # to a solver that sees only the Python function which calls it
        return self.pieces(t)[()]

    @property
    def breaks(self) -> tuple[Array]:
        """The times at which one polynomial gives way to another."""
        powers = self.pieces.powers
        level = np.abs(powers[1:]).sum(axis=0) == 0
        continues = level[1:] & level[:-1] & (powers[0, 1:] == powers[0, :-1])
        return (self.times[~continues],)

    def differentiated(self) -> "Series":
        """The slope between the knots."""
        slopes = self.pieces.differentiated()
        return Series(self.times, slopes(self.times), self.kind, f"d_{self.name}", slopes)

    def __repr__(self) -> str:
        start, end = self.times[[0, -1]]
        return f"<Series {self.name!r}: {self.times.size} values from t = {start:g} to {end:g}, {self.kind}>"


def series(times: ArrayLike, values: ArrayLike | None = None, kind: str = "linear") -> Series:
    """Data as a function of time, for a parameter, a history or a rate.

    Solvers step onto its knots, so no value is passed over. Before the first time it keeps the first value,
    and after the last time the last.

    Parameters
    ----------
    times
        Rising times. Or a pandas Series indexed by time, in place of both ``times`` and ``values``.
    values
        One for each time.
    kind
        ``"linear"`` joins the values by lines, ``"step"`` holds each until the next time, and ``"cubic"`` is
        the not-a-knot spline, which may overshoot.

    Examples
    --------
    >>> rain = series([0, 1, 2], [0, 10, 0])
    >>> float(rain(1.5)), float(series([0, 1, 2], [0, 10, 0], "step")(1.5))
    (5.0, 10.0)
    """
    name = getattr(times if values is None else values, "name", None)
    if values is None or isinstance(values, str):
        if not hasattr(times, "to_numpy"):
            raise ModelError("series takes times and values, or one pandas Series indexed by time")
        data: Any = times
        times, values, kind = data.index, data.to_numpy(), values or kind
    inputs.require_known([kind], _KINDS, "series: unknown kind")
    first = np.ravel(times)[:1]
    if first.dtype.kind in "mM" or (first.size and hasattr(first[0], "year")):
        raise ModelError(
            "series: the times are dates or durations; give numbers in the model's unit of time, "
            "as in (dates - dates[0]) / pandas.Timedelta('1D')"
        )
    knots, heights = (
        inputs.numbers(times, "series: the times"),
        np.array(inputs.array(values, "series: the values")),
    )
    if heights.shape != knots.shape or not knots.size:
        raise ModelError(f"series needs one value for each time, not {heights.size} for {knots.size}")
    if not np.isfinite(heights).all():
        time = knots[~np.isfinite(heights)][0]
        raise ModelError(f"series: the value at t = {time:g} is missing or infinite; drop it or fill it in")
    if (np.diff(knots) <= 0).any():
        i = np.argmax(np.diff(knots) <= 0)
        raise ModelError(f"series: the times must rise, but {knots[i + 1]:g} follows {knots[i]:g}")
    knots.flags.writeable = heights.flags.writeable = False
    return Series(knots, heights, kind, name if isinstance(name, str) else "series")


def _pieces(times: Array, values: Array, kind: str) -> Piecewise:
    """The polynomials between the knots, with a constant one before the first knot and after the last."""
    if kind == "step":
        powers = values[None, :-1]
    elif kind == "linear" or times.size < 3:
        powers = np.array([values[1:] + values[:-1], values[1:] - values[:-1]]) / 2
    else:
        from scipy.interpolate import CubicSpline  # slow to import

        spline, radii = CubicSpline(times, values), np.diff(times) / 2
        factorials = (1, 1, 2, 6)
        powers = np.array([spline(times[:-1] + radii, k) * radii**k / factorials[k] for k in range(4)])
    powers = np.pad(powers, [(0, 0), (1, 1)])
    powers[0, [0, -1]] = values[[0, -1]]
    margin = np.ptp(times) or abs(times[0]) or 1.0
    return Piecewise(np.concatenate([[times[0] - margin], times, [times[-1] + margin]]), powers)
