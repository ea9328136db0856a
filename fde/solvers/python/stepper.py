"""scipy's steppers, with the checks that delays make necessary.

A stepper's error estimate covers the end of a step. Here the whole interpolant is read back later,
and a step longer than a delay reads a guess at itself. So each step is put in the record and checked by
its defect: how far the interpolant is from satisfying the equation (Enright and Hayashi, 1997).
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import BDF, DOP853, LSODA, RK23, RK45, OdeSolver, Radau

from fde.inputs import SMALLEST_RTOL
from fde.numerics.arrays import Array
from fde.recording import collected_warnings
from fde.solvers.failures import Stuck, Unusable
from fde.solvers.options import TINY
from fde.solvers.python.lookout import Lookout
from fde.solvers.python.record import interpolation
from fde.solvers.python.right_side import Call, RightSide


class Replan(Exception):
    """A trial step has brought to light a breaking point within it."""


class _NoStep(Exception):
    """The step size has fallen to zero."""


class _DOP853(DOP853):
    def _estimate_error_norm(self, K: Array, h: float, scale: Array) -> float:
        """scipy's is 0/0 where the squares of tiny rates underflow."""
        norm = super()._estimate_error_norm(K, h, scale)
        return 0.0 if math.isnan(norm) and (np.abs(h * K) < scale).all() else norm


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
    "DOP853": Scheme(_DOP853, 7, 0.05, (0.2, 0.55, 0.93), stiff_at=2.5),
    "Radau": Scheme(Radau, 3, 0.5, (0.4,), keeps_jacobian=True),
    "BDF": Scheme(BDF, 5, 0.003, multistep=True, keeps_jacobian=True),
    "LSODA": Scheme(LSODA, 7, 0.003, multistep=True),
}
_TIME = attrgetter("t")
_MOST_PASSES = 5  # over a step that reads a guess at itself, before it is shortened
_MOST_NEUTRAL_PASSES = 200  # where it reads its own slope, and a shorter step would converge no faster
_SLOPE_NOISE = 2e-13  # of the state: the rounding in an interpolant's slope, times the step
_SUDDEN = 0.35  # a step that had to shrink to this share may have met a jump
_HOPS = 4.0 ** np.arange(1, 6)  # in resolutions: the lengths of a blind step across a jump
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
        self.lookout, self._hopped = Lookout(rhs), -math.inf

    def restart(self, size: float | None) -> None:
        """Begin afresh at the next step, because the state or the equation has changed."""
        self._solver, self.size = None, size

    def step(
        self, index: int, t: float, y: Array, bound: float, cut: Callable[[float], float]
    ) -> tuple[float, Array]:
        """Step from (t, y) towards ``bound``, as piece ``index`` of the record; return the end and its state.

        ``cut(end)`` is the time up to which a trial step is smooth. It is then taken again to there.
        """
        rhs, record = self.rhs, self.rhs.record
        slope = record.slope_at(t) if rhs.points.uses_derivative else np.zeros(y.size)
        forget = partial(record.guess, index, t, y, slope, rhs.options.t1 - rhs.options.t0)
        try:
            return self._controlled(index, t, y, bound, cut, forget)
        except Replan:
            forget()
            self.restart(None)
            raise
        except _NoStep:
            forget()
            return self._hop(index, t, y)

    def _controlled(
        self,
        index: int,
        t: float,
        y: Array,
        bound: float,
        cut: Callable[[float], float],
        forget: Callable[[], None],
    ) -> tuple[float, Array]:
        """`step`, as short as its error demands. ``forget`` takes a failed trial off the record."""
        rhs, record, rejected = self.rhs, self.rhs.record, self.rejected
        limit, aimed, cause = rhs.options.max_step, False, ""
        passes, last_error = 0, math.inf
        while limit >= max(16 * math.ulp(t), TINY**2):
            scheme, rhs.guessed, rhs.guessed_slope = self.scheme, False, False
            rhs.trail = [call for call in rhs.trail if call.t == t][-1:]
            try:
                end, state, series = self._attempt(t, y, bound, limit)
                record.put(index, t, end - t, series)
                smooth = end if aimed else cut(end)
                if _NEXT_TO_START < (smooth - t) / (end - t) < 1 and not rhs.points.reached(smooth, t):
                    bound, aimed = smooth, True
                    self.restart(None if scheme.multistep else smooth - t)
                    continue
                error = self._error(t, smooth, y, state) if smooth > t else 0.0
            except Unusable as problem:  # stop well short of the time at which the model failed
                cause = str(problem)
                limit = min(limit, bound - t, max(2 * (rhs.t - t), 1e-3 * (self.size or math.inf))) / 4
                forget()
                self.restart(limit)
                self.rejected += 1
                continue
            factor = max(error, 1e-10) ** (-1 / (scheme.degree + 1))  # would make the defect just allowed
            self.size = getattr(self._solver, "h_abs", end - t)
            if error <= 1:
                self.lookout.accepted()
                self._iterated = rhs.guessed and self.rejected > rejected
                if not scheme.multistep:
                    self._solver.max_step = rhs.options.max_step
                    if not aimed and end < bound:
                        self.size = self._solver.h_abs = min(self.size, (end - t) * 0.9 * factor)
                return end, state
            self.rejected += 1
            limit, passes = end - t, passes + 1
            converging = rhs.guessed and passes < _MOST_PASSES and error < last_error / 3
            converging |= rhs.guessed_slope and passes < _MOST_NEUTRAL_PASSES and error < 0.95 * last_error
            if scheme.multistep or not converging:
                limit *= min(max(0.8 * factor, 0.2), 0.7)
                passes, error = 0, math.inf
            last_error = error
            self.restart(None if scheme.multistep else limit)
        raise Stuck(cause) if cause else _NoStep

    def _hop(self, index: int, t: float, y: Array) -> tuple[float, Array]:
        """Cross a jump that no step can, since the rounding of its time is more than the tolerance allows."""
        rhs = self.rhs
        before = rhs(t, y)
        allowed = self._allowed(y, y)
        for h in _HOPS * rhs.resolution(t):
            end, state = t + h, y + h * before
            after = rhs(end, state)
            jump = np.abs((after - before) / allowed).max()
            if jump * h < 1 or not np.allclose(state, y, 1e-6, rhs.options.atol.max()):
                continue
            later = rhs(end + 2 * h, state + 2 * h * after)
            if t <= self._hopped or np.abs((later - before) / allowed).max() < jump / 100:
                raise Stuck("the model switches back and forth at a jump, where the solution ceases to exist")
            if np.abs((later - after) / allowed).max() < jump / 100:
                self._hopped = end + 100 * h
                rhs.record.put(index, t, h, np.array([y + state, state - y]) / 2)
                rhs.points.add({end: 1}, t)
                self.restart(None)
                return end, state
        raise Stuck(self._diagnosis(t, y))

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
            raise _NoStep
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

    def _diagnosis(self, t: float, y: Array) -> str:
        record = self.rhs.record
        lately = record.at(max(t - (t - self.rhs.options.t0) / 100, record.starts[0]))
        if (np.abs(y) > 3 * np.abs(lately) + self.rhs.options.atol).any():
            return (
                f"the step size fell to zero with |y| = {np.abs(y).max():.3g}: the solution probably blows up"
            )
        if self.rhs.resolution(t) > 1e-9 * (self.rhs.options.t1 - self.rhs.options.t0):
            return (
                f"the step size fell to the rounding of the time, {math.ulp(t):.3g}; "
                "count the time from the start of the run"
            )
        return "the step size fell to zero: the solution is singular there, or ceases to exist"

    def _allowed(self, before: Array, after: Array) -> Array:
        options = self.rhs.options
        return options.atol + max(options.rtol, _TIGHTEST_DEFECT) * np.maximum(abs(before), abs(after)) + TINY

    def _error(self, t: float, end: float, before: Array, after: Array) -> float:
        """The error that the defect of the newest piece causes, as a multiple of what is allowed.

        If the step has passed a breaking point that was not known, this raises `Replan`.
        """
        rhs, points, h = self.rhs, self.rhs.points, end - t
        if h < _ROUNDING_STEP * rhs.resolution(t):
            return 0.0
        allowed, rhs.coupling = self._allowed(before, after), 0.0
        defect = partial(self._defect, h, allowed)
        farthest = max((call.t for call in rhs.trail), default=end)
        probes = (*self.scheme.probes, _NEXT_TO_END) if rhs.guessed else self.scheme.probes
        error = max((defect(t + fraction * h, h) for fraction in probes), default=0.0)
        calls = self._calls(t, end)
        if calls[-1].data:
            last, other = calls[-1], calls[len(calls) // 2 - 1]
            points.observe_data((other.t, other.data), (last.t, last.data), t)
        if error <= 1 and points.next() >= end and (missed := self.lookout.missed(calls, defect, allowed)):
            time, error = missed
            if not points.reached(time, t) and not points.reached(end, time):
                points.stop_at(time, t)
        elif h < _SUDDEN * (farthest - t) or (error > 1 and not rhs.guessed):
            self.lookout.find_jump(t, max(end, farthest), before, allowed)
        if points.next() < end:
            self.rejected += 1
            raise Replan
        return error

    def _calls(self, t: float, end: float) -> list[Call]:
        """The calls on which the newest piece rests, in rising order and from its start to its end."""
        rhs = self.rhs
        trail, near = rhs.trail, _NEXT_TO_START * (end - t)
        longer = max((i for i, call in enumerate(trail) if call.t > end + near), default=0)
        calls = sorted((call for call in trail[:1] + trail[longer + 1 :] if call.t <= end + near), key=_TIME)
        for time in (t, end):
            if not calls or abs(calls[0 if time == t else -1].t - time) > near:
                rhs(time, rhs.record.at(time, clipped=False))
                calls = sorted([*calls, trail[-1]], key=_TIME)
        return calls

    def _defect(self, h: float, allowed: Array, s: float, lasting: float) -> float:
        """The error from the defect at ``s``, in a step of size ``h``, if it is so for a time ``lasting``."""
        rhs, options = self.rhs, self.rhs.options
        y = rhs.record.at(s, clipped=False)
        f = rhs(s, y)
        error = (rhs.record.slope_at(s) - f) * lasting
        if rhs.guessed_slope:  # such an error grows with the time since the start, as the delay does
            share = (s - options.t0) / (options.t1 - options.t0)
            allowed = np.minimum(allowed, allowed * share + options.rtol * h * abs(f) + _SLOPE_NOISE * abs(y))
        scale = allowed + 1e3 * math.ulp(s) * np.abs(f)  # times are rounded too
        if not self.scheme.explicit and np.abs(error / scale).max() > 1:  # stiff components damp a defect
            error[:] = np.linalg.solve(np.eye(y.size) - lasting / 2 * self._jacobian(s, y, f), error)
        worst = float(np.abs(error / scale).max())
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
