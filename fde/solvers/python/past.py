"""The user's model, and the past as that model sees it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.solvers.options import Options
from fde.solvers.python.convolution import Convolution
from fde.solvers.python.tape import Tape
from fde.solvers.python.tracking import Breakpoints


class Unusable(Exception):
    """The model cannot be evaluated here. On a trial step, a shorter one may cure that."""

    def __init__(self, message: str, misuse: bool = False) -> None:
        super().__init__(message)
        self.misuse = misuse


class Model:
    """The right-hand side as an ordinary differential equation, given what is on the tape.

    The tape is final up to ``known``. Beyond, it holds a guess: the last step continued, or the step
    on trial. ``guessed`` records that a lookup used it.
    """

    def __init__(self, fun: Callable[..., Any], options: Options, tape: Tape, points: Breakpoints) -> None:
        self.fun, self.options, self.tape, self.points = fun, options, tape, points
        self.past = Past(self)
        self.t, self.y, self.known = options.t0, options.y0, options.t0
        self.window = (options.t0, options.t1)  # fun is called inside it, away from the jumps at its ends
        self.guessed = False
        self.coupling = 0.0  # lookups with a shorter lag than this follow the stage value
        self.held: Any = None  # the components that rest on zero
        self.calls = 0
        self.longest = max(points.lags, default=0.0)
        self.lookups: list[tuple[float, bool]] = []
        self.convolution: Convolution | None = None
        self.targets: list[float] = []
        self._integrals = 0

    def __call__(self, t: float, y: Array) -> Array:
        self.calls += 1
        value = self.apply(self.fun, t, y)
        try:
            if value is None or getattr(getattr(value, "dtype", None), "kind", "") == "c":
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
        """Call a function of (t, y, past)."""
        self.t = t = min(max(t, self.window[0]), self.window[1])
        self.y = y = y.copy() if self.tape.floor is None else np.maximum(y, self.tape.floor)
        self.lookups, self._integrals = [], 0
        try:
            if self.points.varying:
                self.targets = [t - self._delay(j, t, y) for j in range(len(self.points.varying))]
            return function(t, y, self.past)
        except ArithmeticError as error:
            raise Unusable(f"the model gave NaN or overflowed ({error})") from error
        except ValueError as error:
            if str(error).startswith(("math domain", "expected a ")):
                raise Unusable(f"the model gave NaN ({error})") from error
            raise

    def _slack(self) -> float:
        """How far past the present a vanishing delay may reach through the solution's own error."""
        elapsed = min(self.t - self.options.t0, 1.0)
        return min(10 * self.options.rtol, 1e-5) * elapsed + self.points.margin(self.t)

    def _delay(self, j: int, t: float, y: Array) -> float:
        lag = self.points.varying[j](t, y)
        if not lag >= -self._slack():
            raise Unusable(f"a delay is {'NaN' if math.isnan(lag) else f'negative ({lag:g})'}", misuse=True)
        self.longest = max(self.longest, lag)
        return lag

    def look(self, s: float, derivative: bool) -> Array:
        """The state, or its derivative, at time ``s``."""
        t, tape = self.t, self.tape
        lag = t - s
        self.lookups.append((lag, derivative))
        self.points.uses_derivative |= derivative
        if not lag > 0:
            if math.isnan(lag):
                raise Unusable("the model looked up the past at a time that is NaN")
            if -lag > self._slack():
                cause = f"the model looked into the future, at {s:.9g}, which is a negative delay"
                raise Unusable(cause, misuse=True)
            if derivative and t == self.options.t0:
                return self.options.history.derivative(t)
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
            return tape.slope_at(s)
        if lag < self.coupling:  # lets an implicit stepper see that a short delay is nearly none
            self.guessed = True
            return tape.at(s) + (1 - lag / self.coupling) * (self.y - tape.at(t))
        return tape.at(s)

    def _note(self, first: float, last: float) -> None:
        if last > self.known:
            self.guessed = True
        if self.options.t0 < self.tape.starts[0] > first:
            raise ModelError(
                f"at t = {self.t:g} the model looked back to {first:g}, which is no longer stored; "
                "add the longest delay to delays, or use dense_output=True"
            )

    def _within_cell(self, s: float, derivative: bool) -> float:
        """Keep a varying delay on its side of a jump until the crossing has been located."""
        points = self.points
        for target, (lower, upper) in zip(self.targets, points.cells, strict=True):
            margin = points.margin(max(abs(s), abs(self.t)))
            if abs(s - target) <= 8 * margin:
                if s < lower + margin and points.is_jump(lower, derivative):
                    return lower + margin
                if s > upper - margin and points.is_jump(upper, derivative):
                    return upper - margin
        return s

    def integrate(self, kernel: Any, lower: float, upper: float, of: Callable[[Array], Any] | None) -> Array:
        """The integral of ``kernel(s) * of(y(t - s))`` over the lags from ``lower`` to ``upper``."""
        if upper < lower:
            return -self.integrate(kernel, upper, lower, of)
        if math.isnan(upper - lower):
            raise Unusable("a limit of past.integral is NaN")
        if lower < -self._slack():
            cause = f"past.integral looked into the future: its limits are lags, and {lower:g} is negative"
            raise Unusable(cause, misuse=True)
        self.lookups += [(lower, False), (upper, False)]
        self._integrals += 1
        lower, options = max(lower, 0.0), self.options
        if upper - lower <= self.points.margin(self.t) / 16:
            return np.zeros(np.size(self.y if of is None else of(self.y)))
        if self.convolution is None:
            tolerance = max(1e-3 * options.rtol, 2e-14)
            self.convolution = Convolution(self.tape, options.history, tolerance, options.atol.min() + 1e-100)
        value, reach = self.convolution.integral(self._integrals, self.t, kernel, lower, upper, of)
        self.longest = max(self.longest, reach)
        self._note(self.t - reach, self.t - lower)
        return value


class Past:
    """The solution up to the present, as ``fun`` and the events receive it."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def __call__(self, s: Any) -> Array:
        """The state at time ``s``: shape (n,), or (n, len(s)) for a list of times."""
        return self._model.look(s, False) if isinstance(s, float) else self._several(s, False)

    def derivative(self, s: Any) -> Array:
        """The rate of change at time ``s``, for a neutral equation."""
        return self._several(s, True)

    def _several(self, s: Any, derivative: bool) -> Array:
        times = np.asarray(s, float)
        values = [self._model.look(time, derivative) for time in times.ravel().tolist()]
        # One time in an array, as `t - 1 - y**2` gives for a scalar equation, is one time.
        return values[0] if times.size == 1 else np.transpose(values).reshape(-1, *times.shape)

    def integral(
        self, kernel: Any, lower: float, upper: float, *, of: Callable[[Array], Any] | None = None
    ) -> Array:
        """The integral of ``kernel(s) * y(t - s)`` over the lags ``s`` from ``lower`` to ``upper``.

        Parameters
        ----------
        kernel : callable or number
            Gives one number for a lag, or one for each component. It may jump, have an integrable
            singularity at lag 0, and change from call to call.
        lower, upper : float
            ``upper`` may be infinite.
        of : callable, optional
            Integrate ``kernel(s) * of(y(t - s))`` instead.
        """
        return self._model.integrate(
            kernel, np.asarray(lower, float).item(), np.asarray(upper, float).item(), of
        )
