"""A system whose added states stand for integrals, and which knows how to start them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from fde.equations.arguments import by_name, history_of, impulses_of
from fde.equations.base import parameters_in
from fde.equations.reduce.anchors import Check, solve_anchored
from fde.equations.reduce.derivation import Derivation, Step, characteristic, equation, rates
from fde.equations.reduce.memory import Memory, Recall
from fde.equations.system import System
from fde.errors import AccuracyWarning, ModelError, SolverError
from fde.formulas import TIME, bind, breaks, names_in, require_values, vectorized
from fde.inputs import mapping
from fde.inputs import numbers as numbers_in
from fde.numerics.arrays import Array
from fde.solvers.history import History
from fde.solvers.options import Options, check_options
from fde.solvers.python.driver import _adapted
from fde.solvers.solution import Solution

_DRIFT = 10  # times rtol: how far an added state may stray from its integral
_NUDGE = 1e-6


class ReducedSystem(System, Derivation):
    """A `System` derived from one with integrals, or from a `Renewal`. It prints as its derivation.

    The original unknowns come first. `solve` takes the original's history, and works out the rest.

    Attributes
    ----------
    definitions : dict
        The integral that each added state stands for.
    steps : list of Step
        The derivation; ``latex()`` typesets it.
    """

    def __init__(
        self,
        source: Any,
        equations: Mapping[sp.Symbol, sp.Expr],
        memories: Mapping[sp.Symbol, Memory],
        formulas: Mapping[sp.Symbol, sp.Expr],
        conditions: Sequence[sp.Basic],
    ) -> None:
        self._source, self._memories, self._formulas = source, dict(memories), dict(formulas)
        self._conditions = list(dict.fromkeys(conditions))
        self.definitions = {z.name: memory.integral for z, memory in memories.items() if z in equations}
        System.__init__(self, {x.name: right for x, right in equations.items()}, source.params)

    __str__ = Derivation.__str__
    _repr_latex_ = Derivation._repr_latex_

    def reduce(self) -> "ReducedSystem":
        return self

    @cached_property
    def steps(self) -> list[Step]:
        given = self._source.equations
        model = [equation(x, given[x.name]) for x in self._formulas] or rates(given)
        integrals = [equation(z, memory.integral) for z, memory in self._memories.items()]
        start = "Each added state starts at the value of its integral over the history."
        if self._formulas:
            start += " Each unknown starts at the value of its own equation."
        note = (
            "An added state over a finite range adds a root, its kernel's exponent, that is not the model's."
        )
        return [
            Step(
                "Assumptions",
                "Each kernel is piecewise an exponential polynomial.",
                [*model, *self._conditions],
            ),
            Step(
                "Kernel", "Each exponent gives a chain of integrals, closed under differentiation.", integrals
            ),
            Step("Reduced system", "Each jump of a kernel leaves a discrete delay.", rates(self.equations)),
            Step("Initial data", start, [equation(*item) for item in self._formulas.items()]),
            characteristic(self.equations, note * any(memory.window for memory in self._memories.values())),
        ]

    def solve(self, t_span: Any, history: Any = None, *, params: Any = None, **options: Any) -> Solution:
        """Solve as `System.solve` does.

        ``history``, and any vector among the options, may be for the original unknowns alone. Given values
        for every state, the system is solved as it stands.
        """
        own, given = self._source.names, self._source.equations
        history = 0.0 if history is None and self._formulas else history
        if not self._memories or self._is_whole(history, t_span):
            return System.solve(self, t_span, history, params=params, **options)
        filled, numbers = self._source._bind(params)
        values = (
            numbers
            | self.params
            | {str(x): numbers[str(x)] for x in mapping(params, "params") if str(x) in numbers}
        )
        if filled != given:  # a formula or a function has changed, so the reduction may too
            self._source._check_changes(params, ())
            return type(self._source)(filled, values).reduce().solve(t_span, history, **options)
        for condition in self._conditions:
            if bind(condition, values) is sp.false:
                raise ModelError(
                    f"the reduction assumed {condition}; give the original these params and reduce it"
                )
        history, rough, used = history_of(history, own, values)
        self._source._check_changes(params, {*self.params, *used})
        require_values(parameters_in(given), values, own)
        options["jumps"] = [
            *rough,
            *(() if options.get("jumps") is None else numbers_in(options["jumps"], "jumps")),
        ]
        return _Solver(self, t_span, history, values, options).solve()

    def _is_whole(self, history: Any, t_span: Any) -> bool:
        if isinstance(history, Mapping):
            return any(str(name) in self.definitions for name in history)
        if isinstance(history, Solution | str | sp.Basic):
            return False
        if history is None:
            return True
        first = history(t_span[0]) if callable(history) else history
        return isinstance(first, list | tuple | np.ndarray) and np.size(first) == len(self.names) > len(
            self._source.names
        )


class _Solver:
    """One run of a `ReducedSystem` from the original's history."""

    def __init__(
        self,
        system: ReducedSystem,
        t_span: Any,
        history: Any,
        params: dict[str, float],
        options: dict[str, Any],
    ) -> None:
        self.system, self.params, self.own = system, params, len(system._source.names)
        self.method = options.pop("method", "auto")
        self.given = history if isinstance(history, Solution) and history.names == system.names else None
        names = system.names[: self.own]
        if self.given is not None:
            history = _leading(self.given, self.own)
        atol = by_name(options.pop("atol", 1e-9), system.names, "atol", [1e-9] * len(system.names))
        whole = np.size(atol) == len(system.names)
        options["y0"] = by_name(
            options.get("y0"), names, "y0", check_options(t_span, history, names=names).y0
        )
        options["impulses"] = impulses_of(options.get("impulses"), names)
        own = np.ravel(atol)[: self.own] if whole else atol
        self.options: Options = check_options(t_span, history, names=names, atol=own, **options)
        self.recalls = {z: Recall(memory, names, params) for z, memory in system._memories.items()}
        formulas = [bind(formula, params) for formula in system._formulas.values()]
        self.formulas = [vectorized(formula, [TIME, *self.recalls]) for formula in formulas]
        self.stops = [
            self.options.t0,
            *breaks(formulas, TIME, self.options.t0, self.options.t1),
            self.options.t1,
        ]
        self.atol = np.ravel(atol) if whole else self._padded(self.options.atol, self.options.atol.min())

    def _padded(self, values: Array, fill: float = 0.0) -> Array:
        return np.append(values, np.full(len(self.system.names) - self.own, fill))

    def _evaluate(
        self, t: float, state: Array, past: Callable[[Array], Array], jumps: Any, all_: bool
    ) -> Check:
        """The state with what may have drifted, or ``all_`` that was added, taken from the definitions."""
        names, rtol = self.system.names, self.options.rtol
        state, size, found = state.copy(), abs(state), []
        for z, recall in self.recalls.items():
            i = names.index(z.name) if z.name in names else None
            if all_ or i is None or recall.memory.window:
                found.append(recall(t, past, jumps, max(rtol / 100, 1e-14)))
            else:
                found.append(np.array([state[i], size[i]]))
            if i is not None:
                state[i], size[i] = found[-1]
        values, sizes = np.transpose(found)
        for i, formula in enumerate(self.formulas):
            state[i] = formula(t, *values)
            nudged = formula(t, *(values[:, None] + _NUDGE * np.diag(sizes)))
            size[i] = abs(state[i]) + np.nansum(abs(nudged - state[i])) / _NUDGE
        return Check(state, size + self.atol / rtol)

    def _check(self, solution: Solution) -> Check:
        end = solution._span[1]
        jumps = [solution._span[0], *(t for t, order in solution._breaks.items() if order <= 2)]
        return self._evaluate(end, solution(end), solution, [*jumps, *self.options.seeds()], False)

    def _advance(self, begin: float, end: float, start: Check, earlier: list[Solution]) -> Solution:
        options = self.options
        events = [self._event(i, earlier) for i in range(len(options.events or ()))]
        return System.solve(
            self.system,
            (begin, end),
            earlier[-1] if earlier else self._history(),
            params={
                name: x
                for name, x in self.params.items()
                if name in names_in(*self.system.equations.values())
            },
            method=self.method,
            y0=start.state,
            jumps=sorted({*options.jumps, *(t for t, order in options.history.breaks.items() if order <= 2)}),
            events=None if options.events is None else events,
            impulses=dict.fromkeys(options.impulses, self._on_own(options.after_impulse)),
            rtol=options.rtol,
            atol=self.atol,
            max_step=options.max_step,
            first_step=None if earlier else options.first_step,
            nonnegative=np.flatnonzero(options.nonnegative).tolist(),
        )

    def _history(self) -> Any:
        """The added states' past is never read."""
        past: History = self.options.history
        if self.given is not None or past.constant is not None:
            return self.given if past.constant is None else self._padded(past.constant)
        blank = len(self.system.names) - self.own
        return lambda t: (
            np.vstack([past.many(t), np.zeros((blank, len(t)))]) if np.ndim(t) else self._padded(past(t))
        )

    def _on_own(self, change: Callable[[float, Array], Any]) -> Callable[[float, Array], Array]:
        return lambda t, y: np.append(change(t, y[: self.own].copy()), y[self.own :])

    def _event(self, i: int, earlier: list[Solution]) -> Any:
        given: Any = (self.options.events or [])[i]
        call = _adapted(given, 3, (), "an event", "(t, y, past)")
        event: Any = lambda t, y, past: call(t, y[: self.own], past)  # noqa: E731
        fired = sum(len(part.t_events[i]) for part in earlier if part.t_events)
        event.direction, event.terminal = (
            getattr(given, "direction", 0),
            max((getattr(given, "terminal", 0) or 0) - fired, 0),
        )
        event.action = self._on_own(given.action) if getattr(given, "action", None) else None
        return event

    def solve(self) -> Solution:
        options, past = self.options, self.options.history
        start = self._evaluate(options.t0, self._padded(options.y0), past.many, options.seeds(), True)
        try:
            if self.formulas or any(recall.memory.window for recall in self.recalls.values()):
                length, tolerance = options.t1 - options.t0, _DRIFT * options.rtol
                solution, drift = solve_anchored(
                    self._advance, self._check, start, self.stops, length, tolerance
                )
            else:
                solution, drift = self._advance(options.t0, options.t1, start, []), 0.0
        except SolverError as error:
            error.solution = (
                self._reported(error.solution) if isinstance(error.solution, Solution) else error.solution
            )
            raise
        if not drift <= 10 * _DRIFT * options.rtol:
            message = (
                f"the reduced system strayed from its integrals by {drift:.1e}; solve the original instead"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self._reported(solution)

    def _reported(self, solution: Solution) -> Solution:
        times = self.options.t_eval
        if times is not None:
            solution.t = times[times <= solution._span[1] + 1e-12 * abs(solution._span[1])]
            solution.y = solution(solution.t)
        if not self.options.dense_output:
            solution._dense = None
        return solution


def _leading(solution: Solution, count: int) -> Solution:
    """An earlier run of the reduced system, as a run of the original."""
    solution(solution._span[0])
    dense: Any = lambda t: solution(t)[:count]  # noqa: E731
    dense.derivative = lambda t: solution.derivative(t)[:count]
    begin, end = solution._span
    before = History(dense, begin, count) if solution._history is not None else None
    return Solution(
        solution.t, solution.y[:count], dense, span=(begin, end), history=before, breaks=solution._breaks
    )
