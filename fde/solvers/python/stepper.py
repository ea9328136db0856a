"""scipy's steppers, with the checks that delays make necessary.

A stepper's error estimate covers the end of a step. Here the whole interpolant is read back later,
and a step longer than a delay reads a guess at itself. So each step is put on the tape and checked by
its defect: how far the interpolant is from satisfying the equation.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.integrate

from fde.inputs import SMALLEST_RTOL
from fde.numerics.arrays import Array
from fde.solvers.python.past import Model, Unusable
from fde.solvers.python.tape import interpolation


class Scheme(NamedTuple):
    degree: int  # of the interpolant
    caution: float  # the local tolerance as a share of the one asked for, since local errors add up
    probes: tuple[float, ...]  # where in a step the defect is measured; none for a multistep method
    stiff_at: float | None  # for an explicit method, the step times the fastest rate that means stiffness


SCHEMES = {
    "RK23": Scheme(3, 0.02, (0.25,), 0.8),
    "RK45": Scheme(4, 0.05, (0.25, 0.7), 1.0),
    "DOP853": Scheme(7, 0.05, (0.2, 0.55, 0.93), 2.5),
    "Radau": Scheme(3, 0.5, (0.4,), None),
    "BDF": Scheme(5, 0.003, (), None),
    "LSODA": Scheme(7, 0.003, (), None),
}
_CHECK_EVERY = 8


class Stuck(Exception):
    """No step can be taken. The message gives the likely cause."""


class Stepper:
    """Takes steps and writes them on the tape. With ``automatic``, it changes method on stiffness."""

    def __init__(self, model: Model, method: str, automatic: bool) -> None:
        self.model, self.method, self.automatic = model, method, automatic
        self.used = [method]
        self.rejected = 0
        self.size = model.options.first_step  # of the next step, where known
        self._solver: Any = None
        self._direction = np.cos(np.arange(model.y.size) + 1.0)
        self._since_check = self._suspicion = self._jacobians = 0
        self._iterated = False

    def restart(self, size: float | None) -> None:
        """Begin afresh at the next step, because the state or the equation has changed."""
        self._solver, self.size = None, size

    def step(
        self, index: int, t: float, y: Array, bound: float, cut: Callable[[float], float]
    ) -> tuple[float, Array]:
        """Step from (t, y) towards ``bound``, as piece ``index`` of the tape; return the end and its state.

        ``cut(end)`` is the time up to which a trial step is smooth. It is then taken again to there.
        """
        model, tape = self.model, self.model.tape
        limit, aimed, tries, last_error, cause = model.options.max_step, False, 0, math.inf, ""
        rejected = self.rejected
        while True:
            scheme = SCHEMES[self.method]
            if limit < 16 * math.ulp(t) or limit < 1e-200:
                raise Stuck(cause or self._diagnosis(y))
            model.guessed = False
            try:
                end, state, series = self._attempt(t, y, bound, limit)
                tape.put(index, t, end - t, series)
                smooth = end if aimed else cut(end)
                if 1e-4 < (smooth - t) / (end - t) < 1 and smooth - t > 8 * model.points.margin(t):
                    bound, aimed = smooth, True
                    self.restart(smooth - t if scheme.probes else None)
                    continue
                error = self._defect(t, smooth, y, state) if smooth > t else 0.0
            except Unusable as problem:
                cause = str(problem)
                limit = min(limit, bound - t, max(2 * (model.t - t), 1e-3 * (self.size or math.inf))) / 4
                tape.put(index, t, 1.0, y[None])
                self.restart(limit)
                self.rejected += 1
                continue
            self.size = getattr(self._solver, "h_abs", end - t)
            if error <= 1:
                self._iterated = model.guessed and self.rejected > rejected
                if scheme.probes:
                    self._solver.max_step = model.options.max_step
                    if not aimed:
                        growth = 0.9 * max(error, 1e-10) ** (-1 / (scheme.degree + 1))
                        self.size = self._solver.h_abs = min(
                            self.size, (end - t) * max(growth, 0.8) if end < bound else self.size
                        )
                return end, state
            self.rejected, tries = self.rejected + 1, tries + 1
            limit = end - t
            if not (model.guessed and scheme.probes and tries < 5 and error < last_error / 3):
                limit *= min(max(0.8 * error ** (-1 / (scheme.degree + 1)), 0.2), 0.7)
                tries, error = 0, math.inf
            last_error = error
            self.restart(limit if scheme.probes else None)

    def _attempt(self, t: float, y: Array, bound: float, limit: float) -> tuple[float, Array, Array]:
        model, options, scheme = self.model, self.model.options, SCHEMES[self.method]
        model.coupling = 0.0 if scheme.stiff_at else min(self.size or 0.0, limit) / 2
        solver = self._solver
        if solver is None or solver.status != "running" or solver.t_bound > bound:
            if not scheme.probes:  # these start at first order, and cannot change their longest step
                self.size = (
                    None if self.size is None or self.size > limit else min(self.size, 1e-3 * (bound - t))
                )
                if limit < options.max_step:
                    bound = min(bound, t + 200 * limit)
            solver = self._solver = getattr(scipy.integrate, self.method)(
                model,
                t,
                y.copy(),
                bound,
                rtol=max(scheme.caution * options.rtol, SMALLEST_RTOL),
                atol=scheme.caution * options.atol + 1e-100,
                max_step=limit,
                first_step=self.size and min(self.size, limit, bound - t),
            )
        if scheme.probes:
            solver.step()
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "lsoda", UserWarning)  # its failure is reported below
                solver.step()
        if solver.status == "failed" or solver.t <= t:
            if self.automatic and self.method == "LSODA":  # Radau is slower, but harder to defeat
                self._change_to("Radau")
                return self._attempt(t, y, bound, limit)
            raise Stuck(self._diagnosis(y))
        nodes, to_series = interpolation(scheme.degree)
        series = to_series @ (solver.dense_output()(t + (solver.t - t) * nodes).T - y)
        series[0] += y
        return float(solver.t), solver.y, series

    def _diagnosis(self, y: Array) -> str:
        size = np.abs(y).max()
        if size > 1e4 * (np.abs(self.model.options.y0).max() + 1e-3):
            return f"the step size fell to zero with |y| = {size:.3g}: the solution probably blows up"
        return "the step size fell to zero: the solution is singular there, or ceases to exist"

    def _defect(self, t: float, end: float, before: Array, after: Array) -> float:
        """The error that the defect of the newest piece causes, as a multiple of what is allowed."""
        model, options, scheme = self.model, self.model.options, SCHEMES[self.method]
        h, worst = end - t, 0.0
        if h < 64 * model.points.margin(t):
            return 0.0
        size = np.maximum(np.abs(before), np.abs(after))
        allowed = options.atol + max(options.rtol, 1e-12) * size + 1e-100
        model.coupling = 0.0
        for fraction in (*scheme.probes, 1 - 1e-6) if model.guessed else scheme.probes:
            s = t + fraction * h
            y = model.tape.at(s, clipped=False)
            f = model(s, y)
            error = (model.tape.slope_at(s) - f) * h
            scale = allowed + 1e3 * math.ulp(s) * np.abs(f)  # times are rounded too
            if not scheme.stiff_at and np.abs(error / scale).max() > 1:  # stiff components damp a defect
                error[:] = np.linalg.solve(np.eye(y.size) - h / 2 * self._jacobian(s, y, f), error)
            worst = max(worst, float(np.abs(error / scale).max()))
        return worst if worst < math.inf else 1e10

    def _jacobian(self, t: float, y: Array, f: Array) -> Array:
        if hasattr(self._solver, "J"):
            return self._solver.J
        steps = 1e-7 * (np.abs(y) + self.model.options.atol + 1e-100)
        self.model.coupling = (t - self.model.known) / 2
        columns = [self.model(t, y + step) - f for step in np.diag(steps)]
        self.model.coupling = 0.0
        return np.transpose(columns) / steps

    def watch_stiffness(self, t: float, y: Array, h: float) -> None:
        """After a step of size ``h``: change method if stability, not accuracy, has been limiting it.

        An explicit method gives way to LSODA. That can itself stay in its non-stiff mode for
        thousands of steps, forming no Jacobian, and then gives way to the slower Radau for a while.
        """
        if not self.automatic:
            return
        threshold = SCHEMES[self.method].stiff_at
        self._since_check += 1
        if self.method == "Radau":
            if self._since_check > 300:
                self._change_to("LSODA")
            return
        if self._since_check < (1 if self._suspicion and threshold else _CHECK_EVERY):
            return
        self._since_check = 0
        if threshold is None:
            formed, self._jacobians = self._jacobians, int(self._solver.njev)
            limited = formed == self._jacobians and h * self._fastest_rate(t, y, h) > 0.3
        else:
            # Steps fall short of the stability limit where they iterate on a guess, and where a tight
            # tolerance meets order reduction. Then the sign is a solution far slower than the rate.
            reach = h * self._fastest_rate(t, y, h)
            series = np.abs(self.model.tape.series[self.model.tape.count - 1])
            slow = (series[2] <= 1e-4 * reach**2 * series[0] + self.model.options.atol).all()
            limited = reach > (threshold / 10 if self._iterated or slow else threshold)
        self._suspicion = self._suspicion + 1 if limited else 0
        if self._suspicion >= (12 if threshold else 40) and self.model.options.t1 - t > 100 * h:
            self._change_to("LSODA" if threshold else "Radau")

    def _fastest_rate(self, t: float, y: Array, h: float) -> float:
        """The Jacobian's spectral radius, by one more step of the power method."""
        model = self.model
        scale = 1e-7 * (np.abs(y) + model.options.atol / model.options.rtol + 1e-100)
        model.coupling = h
        try:
            change = (model(t, y + scale * self._direction) - model(t, y)) / scale
        except Unusable:
            return 0.0
        finally:
            model.coupling = 0.0
        length = float(np.linalg.norm(change))
        rate = length / float(np.linalg.norm(self._direction))
        self._direction = change / length if length else np.cos(np.arange(y.size) + t)
        return rate

    def _change_to(self, method: str) -> None:
        self.method, self._suspicion, self._since_check = method, 0, 0
        self.used = list(dict.fromkeys([*self.used, method]))
        self.restart(None)
