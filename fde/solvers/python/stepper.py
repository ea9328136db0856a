"""scipy's steppers, with the checks that delays make necessary.

A stepper's error estimate covers the end of a step. Here the whole interpolant is read back later,
and a step longer than a delay reads a guess at itself. So each step is put in the record and checked by
its defect: how far the interpolant is from satisfying the equation (Enright and Hayashi, 1997).
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import BDF, DOP853, LSODA, RK23, RK45, OdeSolver, Radau

from fde.inputs import SMALLEST_RTOL
from fde.numerics.arrays import Array
from fde.recording import collected_warnings
from fde.solvers.failures import Stuck, Unusable
from fde.solvers.options import TINY
from fde.solvers.python.record import interpolation
from fde.solvers.python.right_side import RightSide


class Scheme(NamedTuple):
    """What a stepper declares. It keeps the contract of scipy's ``OdeSolver``, dense output included.

    One that is not ``multistep`` also takes its next step from ``h_abs`` and ``max_step``, which are set.
    """

    solver: type[OdeSolver]
    degree: int  # of the interpolant
    caution: float  # the local tolerance as a share of the one asked for, since local errors add up
    probes: tuple[float, ...] = ()  # where in a step the defect is measured
    stiff_at: float = math.inf  # the step times the fastest rate that means stiffness
    multistep: bool = False  # it starts at first order, and cannot change its longest step
    keeps_jacobian: bool = False  # as ``J``

    @property
    def explicit(self) -> bool:
        return self.stiff_at < math.inf


SCHEMES = {
    "RK23": Scheme(RK23, 3, 0.02, (0.25,), stiff_at=0.8),
    "RK45": Scheme(RK45, 4, 0.05, (0.25, 0.7), stiff_at=1.0),
    "DOP853": Scheme(DOP853, 7, 0.05, (0.2, 0.55, 0.93), stiff_at=2.5),
    "Radau": Scheme(Radau, 3, 0.5, (0.4,), keeps_jacobian=True),
    "BDF": Scheme(BDF, 5, 0.003, multistep=True, keeps_jacobian=True),
    "LSODA": Scheme(LSODA, 7, 0.003, multistep=True),
}
_MOST_PASSES = 5  # over a step that reads a guess at itself, before it is shortened
_NEXT_TO_START = 1e-4  # a break within this share of a step is not worth taking the step again for
_NEXT_TO_END = 1 - 1e-6  # where a guess is furthest from the step that was continued
_ROUNDING_STEP = 128  # in resolutions: the defect of a shorter step is all rounding
_TIGHTEST_DEFECT = 1e-12  # a derivative of the interpolant has no more digits
_DIFFERENCE = 1e-7  # the relative step of a difference quotient: about the root of rounding
_CHECK_EVERY = 8  # steps between tests for stiffness, which cost two evaluations
_SIGNS_IF_EXPLICIT, _SIGNS_IF_LSODA = 12, 40  # tests in a row that must show it
_LSODA_STIFF_AT = 0.3  # about the stability limit of its Adams methods of high order
_RADAU_STEPS = 300  # before LSODA gets another chance
_STEPS_TO_REPAY = 100  # that must be left for a change of method to pay


class Stepper:
    """Takes steps and records them. With ``automatic``, it changes method on stiffness."""

    def __init__(self, rhs: RightSide, method: str, automatic: bool) -> None:
        self.rhs, self.method, self.automatic = rhs, method, automatic
        self.scheme, self.used = SCHEMES[method], [method]
        self.rejected = 0
        self.size = rhs.options.first_step  # of the next step, where known
        self._solver: Any = None
        self._direction = np.cos(np.arange(rhs.y.size) + 1.0)
        self._since_check = self._suspicion = self._jacobians = 0
        self._iterated = False

    def restart(self, size: float | None) -> None:
        """Begin afresh at the next step, because the state or the equation has changed."""
        self._solver, self.size = None, size

    def step(
        self, index: int, t: float, y: Array, bound: float, cut: Callable[[float], float]
    ) -> tuple[float, Array]:
        """Step from (t, y) towards ``bound``, as piece ``index`` of the record; return the end and its state.

        ``cut(end)`` is the time up to which a trial step is smooth. It is then taken again to there.
        """
        rhs, record, rejected = self.rhs, self.rhs.record, self.rejected
        limit, aimed, cause = rhs.options.max_step, False, ""
        passes, last_error = 0, math.inf
        while limit >= max(16 * math.ulp(t), TINY**2):
            scheme, rhs.guessed = self.scheme, False
            try:
                end, state, series = self._attempt(t, y, bound, limit)
                record.put(index, t, end - t, series)
                smooth = end if aimed else cut(end)
                if _NEXT_TO_START < (smooth - t) / (end - t) < 1 and not rhs.points.reached(smooth, t):
                    bound, aimed = smooth, True
                    self.restart(None if scheme.multistep else smooth - t)
                    continue
                error = self._defect(t, smooth, y, state) if smooth > t else 0.0
            except Unusable as problem:  # stop well short of the time at which the model failed
                cause = str(problem)
                limit = min(limit, bound - t, max(2 * (rhs.t - t), 1e-3 * (self.size or math.inf))) / 4
                record.put(index, t, 1.0, y[None])
                self.restart(limit)
                self.rejected += 1
                continue
            factor = max(error, 1e-10) ** (-1 / (scheme.degree + 1))  # would make the defect just allowed
            self.size = getattr(self._solver, "h_abs", end - t)
            if error <= 1:
                self._iterated = rhs.guessed and self.rejected > rejected
                if not scheme.multistep:
                    self._solver.max_step = rhs.options.max_step
                    if not aimed and end < bound:
                        self.size = self._solver.h_abs = min(self.size, (end - t) * 0.9 * factor)
                return end, state
            self.rejected += 1
            limit, passes = end - t, passes + 1
            converging = rhs.guessed and passes < _MOST_PASSES and error < last_error / 3
            if scheme.multistep or not converging:
                limit *= min(max(0.8 * factor, 0.2), 0.7)
                passes, error = 0, math.inf
            last_error = error
            self.restart(None if scheme.multistep else limit)
        raise Stuck(cause or self._diagnosis(y))

    def _attempt(self, t: float, y: Array, bound: float, limit: float) -> tuple[float, Array, Array]:
        """One step of the solver: its end, its state there, and its interpolant's powers."""
        self.rhs.coupling = 0.0 if self.scheme.explicit else min(self.size or 0.0, limit) / 2
        solver = self._solver
        if solver is None or solver.status != "running" or solver.t_bound > bound:
            solver = self._solver = self._new_solver(t, y, bound, limit)
        if self.method == "LSODA":
            with collected_warnings(UserWarning) as given:
                solver.step()
            if solver.status != "failed":  # it warns of its own failure, which is dealt with below
                for warning in given:
                    warnings.warn(warning, stacklevel=1)
        else:
            solver.step()
        if solver.status == "failed" or solver.t <= t:
            if self.automatic and self.method == "LSODA":  # Radau is slower, but harder to defeat
                self._change_to("Radau")
                return self._attempt(t, y, bound, limit)
            raise Stuck(self._diagnosis(y))
        nodes, to_series = interpolation(self.scheme.degree)
        series = to_series @ (solver.dense_output()(t + (solver.t - t) * nodes).T - y)
        series[0] += y
        return float(solver.t), solver.y, series

    def _new_solver(self, t: float, y: Array, bound: float, limit: float) -> OdeSolver:
        options, scheme = self.rhs.options, self.scheme
        if scheme.multistep:
            if self.size is not None:  # a step at first order has to be short
                self.size = None if self.size > limit else min(self.size, 1e-3 * (bound - t))
            if limit < options.max_step:  # it is rid of the limit only by ending
                bound = min(bound, t + 200 * limit)
        return scheme.solver(
            self.rhs,
            t,
            y.copy(),
            bound,
            rtol=max(scheme.caution * options.rtol, SMALLEST_RTOL),
            atol=scheme.caution * options.atol + TINY,
            max_step=limit,
            first_step=self.size and min(self.size, limit, bound - t),
        )

    def _diagnosis(self, y: Array) -> str:
        size = np.abs(y).max()
        if size > 1e4 * (np.abs(self.rhs.options.y0).max() + 1e-3):
            return f"the step size fell to zero with |y| = {size:.3g}: the solution probably blows up"
        return "the step size fell to zero: the solution is singular there, or ceases to exist"

    def _defect(self, t: float, end: float, before: Array, after: Array) -> float:
        """The error that the defect of the newest piece causes, as a multiple of what is allowed."""
        rhs, options, scheme = self.rhs, self.rhs.options, self.scheme
        h, worst = end - t, 0.0
        if h < _ROUNDING_STEP * rhs.resolution(t):
            return 0.0
        size = np.maximum(np.abs(before), np.abs(after))
        allowed = options.atol + max(options.rtol, _TIGHTEST_DEFECT) * size + TINY
        rhs.coupling = 0.0
        probes = (*scheme.probes, _NEXT_TO_END) if rhs.guessed else scheme.probes
        for fraction in probes:
            s = t + fraction * h
            y = rhs.record.at(s, clipped=False)
            f = rhs(s, y)
            error = (rhs.record.slope_at(s) - f) * h
            scale = allowed + 1e3 * math.ulp(s) * np.abs(f)  # times are rounded too
            if not scheme.explicit and np.abs(error / scale).max() > 1:  # stiff components damp a defect
                error[:] = np.linalg.solve(np.eye(y.size) - h / 2 * self._jacobian(s, y, f), error)
            worst = max(worst, float(np.abs(error / scale).max()))
        return worst if worst < math.inf else 1e10

    def _jacobian(self, t: float, y: Array, f: Array) -> Array:
        if self.scheme.keeps_jacobian:
            return self._solver.J
        steps = _DIFFERENCE * (np.abs(y) + self.rhs.options.atol + TINY)
        self.rhs.coupling = (t - self.rhs.known) / 2
        columns = [self.rhs(t, y + step) - f for step in np.diag(steps)]
        self.rhs.coupling = 0.0
        return np.transpose(columns) / steps

    def watch_stiffness(self, t: float, y: Array, h: float) -> None:
        """After a step of size ``h``: change method if stability, not accuracy, has been limiting it.

        An explicit method gives way to LSODA. That can itself stay in its non-stiff mode for
        thousands of steps, forming no Jacobian, and then gives way to the slower Radau for a while.
        """
        if not self.automatic:
            return
        explicit = self.scheme.explicit
        self._since_check += 1
        if self.method == "Radau":
            if self._since_check > _RADAU_STEPS:
                self._change_to("LSODA")
        elif self._since_check >= _CHECK_EVERY or (explicit and self._suspicion):
            self._since_check = 0
            self._suspicion = self._suspicion + 1 if self._held_back(t, y, h) else 0
            convinced = self._suspicion >= (_SIGNS_IF_EXPLICIT if explicit else _SIGNS_IF_LSODA)
            if convinced and self.rhs.options.t1 - t > _STEPS_TO_REPAY * h:
                self._change_to("LSODA" if explicit else "Radau")

    def _held_back(self, t: float, y: Array, h: float) -> bool:
        """Whether stability limited the last step."""
        if not self.scheme.explicit:
            formed, self._jacobians = self._jacobians, int(self._solver.njev)
            return formed == self._jacobians and h * self._fastest_rate(t, y, h) > _LSODA_STIFF_AT
        # Steps fall short of the stability limit where they iterate on a guess, and where a tight
        # tolerance meets order reduction. Then the sign is a solution far slower than the rate.
        reach = h * self._fastest_rate(t, y, h)
        series = np.abs(self.rhs.record.series[self.rhs.record.count - 1])
        slow = (series[2] <= 1e-4 * reach**2 * series[0] + self.rhs.options.atol).all()
        return reach > self.scheme.stiff_at / (10 if self._iterated or slow else 1)

    def _fastest_rate(self, t: float, y: Array, h: float) -> float:
        """The Jacobian's spectral radius, by one more step of the power method."""
        rhs = self.rhs
        scale = _DIFFERENCE * (np.abs(y) + rhs.options.atol / rhs.options.rtol + TINY)
        rhs.coupling = h
        try:
            change = (rhs(t, y + scale * self._direction) - rhs(t, y)) / scale
        except Unusable:
            return 0.0
        finally:
            rhs.coupling = 0.0
        length = float(np.linalg.norm(change))
        rate = length / float(np.linalg.norm(self._direction))
        self._direction = change / length if length else np.cos(np.arange(y.size) + t)
        return rate

    def _change_to(self, method: str) -> None:
        self.method, self.scheme = method, SCHEMES[method]
        self._suspicion = self._since_check = 0
        self.used = list(dict.fromkeys([*self.used, method]))
        self.restart(None)
