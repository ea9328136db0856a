"""A run of reduced equations from the history of the original ones."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.equations.marks import marks
from fde.equations.reduce.added import ReducedEquations, integral_of
from fde.equations.reduce.drift import Check, solve_in_stretches
from fde.equations.stepping import model_of, step_through
from fde.errors import AccuracyWarning, SolverError
from fde.formulas import TIME, bind, breaks, vectorized
from fde.inputs import slack
from fde.numerics.arrays import Array
from fde.solvers.options import Options, check_options
from fde.solvers.solution import Solution

_DRIFT = 10  # times rtol: how far an added state may stray from its integral in one stretch
_WORRYING_DRIFT = 100  # times rtol
_NUDGE = 1e-6  # the relative change in an added state that shows how much a formula depends on it
_ROUGHEST = 2  # a jump in a higher derivative than this hardly slows a quadrature


def solve_reduced(
    reduced: ReducedEquations,
    values: Mapping[str, float],
    options: Options,
    method: str,
    added_atol: ArrayLike,
    continued: Solution | None = None,
) -> Solution:
    """Solve for every state, with ``options`` for the original unknowns alone.

    ``continued`` is the history in every state, if it is an earlier run of these equations.
    """
    run = _ReducedRun(reduced, values, options, method, added_atol, continued)
    try:
        if reduced.formulas or reduced.has_windows:
            length, tolerance = options.t1 - options.t0, _DRIFT * options.rtol
            solution, drift = solve_in_stretches(
                run.advance, run.check, run.start, run.stops, length, tolerance
            )
        else:
            solution, drift = run.advance(options.t0, options.t1, run.start, []), 0.0
    except SolverError as error:
        if isinstance(error.solution, Solution):
            _keep_what_was_asked(error.solution, options)
        raise
    if not drift <= _WORRYING_DRIFT * options.rtol:
        message = f"the reduced system strayed from its integrals by {drift:.1e}; solve the original instead"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    _keep_what_was_asked(solution, options)
    return solution


def _keep_what_was_asked(solution: Solution, options: Options) -> None:
    """Apply ``t_eval`` and ``dense_output``, which the stretches could not, being each other's history."""
    if options.t_eval is not None:
        solution.t = options.t_eval[options.t_eval <= solution._span[1] + slack(*solution._span)]
        solution.y = solution(solution.t)
    if not options.dense_output:
        solution._dense = None


class _ReducedRun:
    """What `solve_in_stretches` needs: the ``start``, the ``stops``, `advance` and `check`."""

    def __init__(
        self,
        reduced: ReducedEquations,
        values: Mapping[str, float],
        options: Options,
        method: str,
        added_atol: ArrayLike,
        continued: Solution | None,
    ) -> None:
        self.equations, self.values, self.options, self.method = reduced.equations, values, options, method
        self.names, self.own = tuple(reduced.equations), options.y0.size
        self.atol = self._padded(options.atol, added_atol)
        self.history = self._padded_history() if continued is None else continued
        own = self.names[: self.own]
        self.integrals = {
            z.name: integral_of(state, own, *values.items()) for z, state in reduced.added.items()
        }
        formulas = [bind(formula, values) for formula in reduced.formulas.values()]
        self.given = [z.name for z in reduced.added] + [
            x for x in own if sp.Symbol(x) not in reduced.formulas
        ]
        arguments = [TIME, *map(sp.Symbol, self.given)]
        self.formulas = {
            x.name: vectorized(f, arguments) for x, f in zip(reduced.formulas, formulas, strict=True)
        }
        self.stops = [options.t0, *breaks(formulas, TIME, options.t0, options.t1), options.t1]
        first = self._padded(options.y0)
        self.start = self._corrected(options.t0, first, options.history.many, self._history_mesh, False)

    def _history_mesh(self, oldest: float) -> Array:
        history = self.options.history
        history.search(oldest)
        formulas = tuple(getattr(history.function, "formulas", ())) if oldest < history.t0 else ()
        shown = [search(formulas, TIME, oldest, history.t0) for search in (marks, breaks)]
        return np.concatenate([history.mesh(oldest), [*self.options.seeds()], *shown])

    def _padded(self, own: Array, added: ArrayLike = 0.0) -> Array:
        return np.append(own, np.full(len(self.names) - self.own, added))

    def _padded_history(self) -> Array | Callable[[Any], Array]:
        """With zeros for the added states, whose past is never read."""
        past, added = self.options.history, len(self.names) - self.own

        def history(t: Any) -> Array:
            return (
                np.vstack([past.many(t), np.zeros((added, len(t)))]) if np.ndim(t) else self._padded(past(t))
            )

        return history if past.constant is None else self._padded(past.constant)

    def _corrected(
        self,
        t: float,
        state: Array,
        past: Callable[[Array], Array],
        mesh: Callable[[float], Array],
        started: bool,
    ) -> Check:
        """The state as its definitions give it. Once ``started``, only windows and formulas can drift."""
        rtol = self.options.rtol
        values, sizes = (
            dict(zip(self.names, state, strict=True)),
            dict(zip(self.names, abs(state), strict=True)),
        )
        for z, integral in self.integrals.items():
            if not started or z not in self.names or integral.state.window:
                values[z], sizes[z] = integral(t, past, mesh, rtol)
        added = np.array([values[z] for z in self.given])
        nudged = added[:, None] + _NUDGE * np.diag([sizes[z] for z in self.given])
        for x, formula in self.formulas.items():
            values[x] = formula(t, *added)
            sizes[x] = abs(values[x]) + np.nansum(abs(formula(t, *nudged) - values[x])) / _NUDGE
        size = np.array([sizes[x] for x in self.names])
        return Check(np.array([values[x] for x in self.names]), size + self.atol / rtol)

    def check(self, solution: Solution) -> Check:
        begin, end = solution._span
        steps = np.array([begin]) if solution._dense is None else solution._dense.edges

        def mesh(oldest: float) -> Array:
            return np.append(self._history_mesh(oldest), steps[steps >= oldest])

        return self._corrected(end, solution(end), solution, mesh, True)

    def advance(self, begin: float, end: float, start: Check, earlier: list[Solution]) -> Solution:
        whole = self.options
        options = check_options(
            (begin, end),
            earlier[-1] if earlier else self.history,
            names=self.names,
            y0=start.state,
            jumps=[*whole.jumps, *_rough(whole.history.breaks)],
            events=None if whole.events is None else self._events(earlier),
            impulses=dict.fromkeys(whole.impulses, self._on_own(whole.after_impulse)),
            rtol=whole.rtol,
            atol=self.atol,
            max_step=whole.max_step,
            first_step=None if earlier else whole.first_step,
            nonnegative=np.flatnonzero(whole.nonnegative).tolist(),
        )
        return step_through(model_of(self.equations, self.values, options), options, self.method)

    def _on_own(self, change: Callable[[float, Array], Any]) -> Callable[[float, Array], Array]:
        return lambda t, y: np.append(change(t, y[: self.own].copy()), y[self.own :])

    def _events(self, earlier: list[Solution]) -> list[Callable[..., float]]:
        """The user's events, which see the original unknowns and count their firings across stretches."""
        events = []
        for i, given in enumerate(self.options.events or ()):
            fired = sum(len(part.t_events[i]) for part in earlier if part.t_events)
            event = self._seeing_own(given)
            event.direction = getattr(given, "direction", 0)
            event.terminal = max((getattr(given, "terminal", 0) or 0) - fired, 0)
            action = getattr(given, "action", None)
            event.action = self._on_own(action) if action else None
            events.append(event)
        return events

    def _seeing_own(self, call: Callable[..., float]) -> Any:
        return lambda t, y, past: call(t, y[: self.own], past)


def _rough(orders: Mapping[float, int]) -> list[float]:
    return [t for t, order in orders.items() if order <= _ROUGHEST]
