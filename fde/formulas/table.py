"""A function of age and time given by groups and periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from fde.errors import ModelError


@dataclass(frozen=True, eq=False, init=False)
class Table:
    """A function ``table(a, t)`` that is constant, or log-linear in age, on each age group and period.

    Parameters
    ----------
    ages
        The n + 1 edges of the age groups; the last may be infinite. Outside them the function is zero.
    values
        Shape (periods, n), or (n,) for all time: the value at the start of each group.
    periods
        The edges of the periods. Beyond them the nearest period holds.
    slopes
        As ``values``: within a group the function is ``value * exp(slope * (a - start))``.
    name
        How it prints in a derivation.
    sex
        ``"female"`` or ``"male"``, if it holds only that sex.
    date
        For counts of people, the time at which they were counted, if that is known.
    """

    ages: NDArray[np.float64]
    values: NDArray[np.float64]
    periods: NDArray[np.float64]
    slopes: NDArray[np.float64]
    name: str
    sex: str | None
    date: float | None

    def __init__(
        self,
        ages: ArrayLike,
        values: ArrayLike,
        periods: ArrayLike = (-np.inf, np.inf),
        slopes: ArrayLike = 0.0,
        name: str = "table",
        sex: str | None = None,
        date: float | None = None,
    ) -> None:
        grid = np.atleast_2d(np.array(values, float))
        fields = {
            "ages": np.array(ages, float),
            "values": grid,
            "periods": np.array(periods, float),
            "slopes": np.zeros_like(grid) + np.asarray(slopes, float),
        }
        for key, array in fields.items():
            array.flags.writeable = False
            object.__setattr__(self, key, array)
        for key, label in {"name": name, "sex": sex, "date": date}.items():
            object.__setattr__(self, key, label)
        if grid.shape != (len(self.periods) - 1, len(self.ages) - 1):
            raise ModelError(f"{name}: give one value for each period and age group")
        if not (np.all(np.diff(self.ages) > 0) and np.all(np.diff(self.periods) > 0)):
            raise ModelError(f"{name}: ages and periods must rise")
        if not np.isfinite(grid).all():
            raise ModelError(f"{name}: a value is NaN or infinite")

    def __call__(self, a: ArrayLike = 0.0, t: ArrayLike = 0.0) -> NDArray[np.float64]:
        age = np.asarray(a, float)
        group = np.searchsorted(self.ages[1:-1], age, side="right")
        period = np.searchsorted(self.periods[1:-1], t, side="right")
        value = self.values[period, group]
        if self.slopes.any():
            value = value * np.exp(self.slopes[period, group] * (age - self.ages[group]))
        return np.where((age >= self.ages[0]) & (age < self.ages[-1]), value, 0.0)[()]

    @property
    def breaks(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The ages, and the times, at which the function may jump."""
        changes = (np.diff(self.values, axis=0).any(axis=1)) | np.diff(self.slopes, axis=0).any(axis=1)
        return self.ages[np.isfinite(self.ages) & (self.ages > 0)], self.periods[1:-1][changes]

    @property
    def varies(self) -> tuple[bool, bool]:
        """Whether it depends on age, and whether on time."""
        ages, times = self.breaks
        return bool(ages.size or self.slopes.any()), bool(times.size)

    def symbolic(self, a: sp.Expr, t: sp.Expr) -> sp.Expr:
        """The same function as a sympy ``Piecewise``."""
        rows = [self._row(i, a) for i in range(len(self.values))]
        ends = [t < _number(end) for end in self.periods[1:-1]]
        return sp.Piecewise(*zip(rows, [*ends, True], strict=True))

    def _row(self, i: int, a: sp.Expr) -> sp.Expr:
        pieces: list[tuple[Any, Any]] = [(0, a < _number(self.ages[0]))] if self.ages[0] > 0 else []
        for start, end, value, slope in zip(
            self.ages, self.ages[1:], self.values[i], self.slopes[i], strict=False
        ):
            piece = _number(value) * sp.exp(_number(slope) * (a - _number(start)))
            pieces.append((piece, a < _number(end) if np.isfinite(end) else True))
        return sp.Piecewise(*pieces, (0, True))

    def __repr__(self) -> str:
        periods, groups = self.values.shape
        when = (
            f"{periods} periods from {self.periods[0]:g} to {self.periods[-1]:g}"
            if periods > 1
            else "all time"
        )
        return (
            f"<Table {self.name!r}: {groups} age groups from {self.ages[0]:g} to {self.ages[-1]:g}, {when}>"
        )


def _number(value: float) -> sp.Expr:
    return sp.Integer(int(value)) if float(value).is_integer() else sp.Float(float(value))
