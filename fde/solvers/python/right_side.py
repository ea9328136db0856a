"""The user's function as the right side of an ordinary differential equation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array, Mask
from fde.numerics.knots import Reading
from fde.solvers.convolution import Convolution
from fde.solvers.failures import Unusable
from fde.solvers.options import Options
from fde.solvers.past import Kernel, OfState, Past
from fde.solvers.python.record import Record
from fde.solvers.python.tracking import BreakingPoints

_DOMAIN_ERRORS = ("math domain", "expected a ")  # how `math` words them; they have no class of their own
_MOST_OVERSHOOT = 1e-5  # of a vanishing delay past the present, however loose the tolerance
_SAME_LOOKUP = 16  # resolutions between a lookup and the declared delay that it is taken for
_NOISE = 10  # times atol: how far below zero a level that has washed out may be found


class Call(NamedTuple):
    """One evaluation of ``fun``, and what it read."""

    t: float
    y: Array
    lookups: list[tuple[float, bool]]  # each lag, and whether of a derivative
    answers: list[Array]  # of the past
    data: list[Reading]


class RightSide:
    """``fun`` as a function of (t, y), given what is in the record. It is the run's `Reader`.

    The record is final up to ``known``. Beyond, it holds a guess: the last step continued, or the step
    on trial. ``guessed`` tells that a lookup used it, and ``guessed_slope`` that one used its derivative.
    """

    def __init__(
        self, fun: Callable[..., Any], options: Options, record: Record, points: BreakingPoints
    ) -> None:
        self.fun, self.options, self.record, self.points = fun, options, record, points
        self.past, self.convolution = Past(self), Convolution(record, options)
        self.t, self.y, self.known = options.t0, options.y0, options.t0
        # `fun` is called between these times, and so on the right side of any jump.
        self.earliest, self.latest = options.t0, options.t1
        self.guessed = self.guessed_slope = False
        self.coupling = 0.0  # lookups with a shorter lag than this follow the stage value
        self.held: Mask | None = None  # the components that rest on zero
        self.calls = 0
        self.longest = max(points.lags, default=0.0)
        self.lookups: list[tuple[float, bool]] = []  # of the last call: each lag, and whether of a derivative
        self.targets: list[float] = []  # the times to which its varying delays reached
        self.trail: list[Call] = []  # the calls since the stepper last cleared it
        self.heard: list[Reading] = []  # where data announce that they are read
        self._answers: list[Array] = []
        self._forgiving = False

    def at(self, t: float, clipped: bool = True) -> Array:
        return self.record.at(t, clipped)

    def resolution(self, t: float) -> float:
        return self.points.resolution(t)

    def __call__(self, t: float, y: Array) -> Array:
        try:
            f = self._rates(t, y)
        except Unusable as problem:
            f = self._rates_without_noise(t, y, problem)
        data = [(x, float(time)) for x, time in self.heard if np.ndim(time) == 0] if self.heard else []
        self.trail.append(Call(self.t, y, self.lookups, self._answers, data))
        return f

    def _rates_without_noise(self, t: float, y: Array, problem: Unusable) -> Array:
        """Try again with zero for the values that are below it by no more than the solver's own error."""
        read = [y, *(answer for answer in self._answers if answer.shape == y.shape)]
        if problem.misuse or not any((self._denoised(value) != value).any() for value in read):
            raise problem
        self._forgiving = True
        try:
            return self._rates(t, self._denoised(y))
        finally:
            self._forgiving = False

    def _denoised(self, y: Array) -> Array:
        return np.where((y < 0) & (y >= -_NOISE * self.options.atol), 0.0, y)

    def _rates(self, t: float, y: Array) -> Array:
        self.calls += 1
        value = self.apply(self.fun, t, y)
        try:
            if value is None or (isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "c"):
                raise TypeError
            f = np.array(value, float)
        except (TypeError, ValueError):
            f = self._ragged(value)
        if f.shape != y.shape:
            if f.size != y.size:
                raise ModelError(
                    f"at t = {t:g} fun returned {f.size} values, but the history has {y.size}: "
                    "one of them has the wrong shape"
                )
            f = f.reshape(y.shape)
        if not math.isfinite(f.sum()):
            cause = "NaN" if np.isnan(f).any() else "an infinite value, so the solution may blow up there,"
            raise Unusable(f"the model returned {cause} in component {np.argmin(np.isfinite(f))}")
        if self.held is not None:
            f[self.held & (f < 0) & (y <= self.options.atol)] = 0.0
        return f

    def _ragged(self, value: Any) -> Array:
        """Read a list such as ``[y[1], -past(t - 1)[:1]]``."""
        flat = np.hstack(value) if isinstance(value, list | tuple) else np.ravel(value)
        if flat.dtype.kind == "c":
            raise Unusable("the model returned a complex number where a real one is needed (NaN)")
        if flat.dtype.kind not in "fiub":
            raise ModelError(f"at t = {self.t:g} fun returned {value!r}; it must return the rates of change")
        return flat.astype(float)

    def apply(self, function: Callable[..., Any], t: float, y: Array) -> Any:
        self.t = t = min(max(t, self.earliest), self.latest)
        self.y = y = y.copy() if self.record.floor is None else np.maximum(y, self.record.floor)
        self.lookups, self._answers, self.convolution.site = [], [], 0
        self.heard.clear()
        try:
            if self.points.varying:
                self.targets = [t - self._delay(j, t, y) for j in range(len(self.points.varying))]
            return function(t, y, self.past)
        except ArithmeticError as error:
            raise Unusable(f"the model gave NaN or overflowed ({error})") from error
        except ValueError as error:
            if str(error).startswith(_DOMAIN_ERRORS):
                raise Unusable(f"the model gave NaN ({error})") from error
            raise

    def _slack(self) -> float:
        """How far past the present a vanishing delay may reach through the solution's own error."""
        elapsed = self.t - self.options.t0
        return min(10 * self.options.rtol, _MOST_OVERSHOOT) * elapsed + self.points.resolution(self.t)

    def _delay(self, j: int, t: float, y: Array) -> float:
        lag = self.points.varying[j](t, y)
        if not lag >= -self._slack():
            raise Unusable(f"a delay is {'NaN' if math.isnan(lag) else f'negative ({lag:g})'}", misuse=True)
        self.longest = max(self.longest, lag)
        return lag

    def look(self, s: float, derivative: bool) -> Array:
        value = self._look(s, derivative)
        self._answers.append(value)
        return self._denoised(value) if self._forgiving and not derivative else value

    def _look(self, s: float, derivative: bool) -> Array:
        t, record = self.t, self.record
        lag = t - s
        self.lookups.append((lag, derivative))
        self.points.uses_derivative |= derivative
        if not lag > 0:
            if math.isnan(lag):
                raise Unusable("the model looked up the past at a time that is NaN")
            if -lag > self._slack():
                cause = f"the model looked into the future, at {s:.9g}, which is a negative delay"
                raise Unusable(cause, misuse=True)
            if not derivative:
                return self.y.copy()
        if lag > self.longest:
            self.longest = lag
        if self.targets:
            s = self._within_cell(s, derivative)
        if s < self.options.t0:
            return self.options.history.derivative(s) if derivative else self.options.history(s)
        self._note(s, s)
        if derivative:
            self.guessed_slope |= s > self.known or self.known == self.options.t0
            return record.slope_at(s)
        if lag < self.coupling:  # lets an implicit stepper see that a short delay is nearly none
            self.guessed = True
            return record.at(s) + (1 - lag / self.coupling) * (self.y - record.at(t))
        return record.at(s)

    def _note(self, first: float, last: float) -> None:
        if last > self.known:
            self.guessed = True
        if not self.options.dense_output and self.record.starts[0] > max(first, self.options.t0):
            raise ModelError(
                f"at t = {self.t:g} the model looked back to {first:g}, which is no longer stored; "
                "add the longest delay to delays, or use dense_output=True"
            )

    def _within_cell(self, s: float, derivative: bool) -> float:
        """Keep a varying delay on its side of a jump until the crossing has been located."""
        points = self.points
        for target, (lower, upper) in zip(self.targets, points.cells, strict=True):
            margin = points.resolution(max(abs(s), abs(self.t)))
            if abs(s - target) <= _SAME_LOOKUP * margin:
                if s < lower + margin and points.is_jump(lower, derivative):
                    return lower + margin
                if s > upper - margin and points.is_jump(upper, derivative):
                    return upper - margin
        return s

    def integrate(self, kernel: Kernel, lower: float, upper: float, of: OfState | None) -> Array:
        if lower < -self._slack():
            cause = f"past.integral looked into the future: its limits are lags, and {lower:g} is negative"
            raise Unusable(cause, misuse=True)
        self.lookups += [(lower, False), (upper, False)]
        value, reach = self.convolution.integral(self.t, self.y, kernel, max(lower, 0.0), upper, of)
        if reach:
            self.longest = max(self.longest, reach)
            self._note(self.t - reach, self.t - lower)
        self._answers.append(value)
        return self._denoised(value) if self._forgiving and value.shape == self.y.shape else value
