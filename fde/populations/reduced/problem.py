"""Solving a population's reduced system, in time since the start."""

import copy
import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.reduce.basis import branches
from fde.equations.reduce.drift import Check, solve_in_stretches
from fde.equations.system import System
from fde.errors import NotReducible, SolverError
from fde.formulas import AGE, TIME, vectorized
from fde.formulas.marks import landmarks
from fde.numerics.arrays import Array
from fde.pickling import Picklable
from fde.populations.reduced.cohorts import Cohorts
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.form import Form, everyone
from fde.populations.structure import ZERO, Structure
from fde.solvers.solution import Solution

EMPTY = 1e-3  # below this share of its recent values, a quantity is judged by those
# The absolute tolerance, as a share of the relative one at the start of a stretch. A state over a finite
# range of ages is a difference of large terms, so it cannot be followed as far down.
_FALL, _WINDOW_FALL = 1e-12, 1e-4
_DRIFT = 30  # tolerances by which such a state may leave its integral within a stretch
_HOPELESS = 1e-2  # an initial value with this relative error cannot be told from one that diverges


class Problem:
    """The system from the start on, with the states that answer questions about a run.

    Attributes
    ----------
    counts, deaths, flows, totals
        Formulas in the states: by compartment, by flow, and for each part.
    windows
        The states that are integrals over a finite range of ages.
    weights
        For each compartment, its weight in each state, by the state's number.
    """

    def __init__(self, structure: Structure, end: float) -> None:
        self.structure, self.end = structure, end
        self.form = form = Form(structure, {})
        self.equations = derived = Equations(form, end)
        self.counts = {name: derived.integral([everyone(name)]) for name in structure.names}
        self.deaths = {name: derived.deaths(name) for name in form.structure.names}
        self.flows = [derived.integral(form.terms(f.source, None, f.rate, f.what)) for f in structure.flows]
        parts = structure.parts.values() or [structure.names]
        self.totals = [sum(self.counts[name] for name in part) for part in parts]
        self.cohorts = derived.forcing.cohorts
        for name, hazards in form.hazards.items():
            if len(self.cohorts.feeders[name]) == 1:  # its density is read from clocks, and not marched
                for factor in hazards:
                    derived.clock(factor)
        derived.close()
        self.states = list(derived.rates)
        self.system = System({x.name: derived.closed(rate, True) for x, rate in derived.rates.items()})
        self.windows = [i for i, state in enumerate(self.states) if derived.is_window(state)]
        self.weights: dict[str, dict[int, sp.Expr]] = {name: {} for name in form.compartments}
        for i, state in enumerate(self.states):
            for source, formulas in branches(derived.basis.weights.get(state, {}), form.grid).items():
                self.weights[str(source)][i] = form.grid.formula(formulas)
        factors = {*(move.factor for move, _ in form.transfers), *derived.sources.values()}
        self.jumps = landmarks([derived.closed(x, True) for x in factors], TIME, 0, end)
        self.units, self.first = self._units(), self._first()
        self._readers: dict[sp.Expr, tuple[Callable[..., Array], list[sp.Expr]]] = {}

    def _units(self) -> Array:
        """About how much one member adds to each state."""
        ages, units = np.linspace(0, self.form.last_break + 1, 200), np.zeros(len(self.states))
        for weights in self.weights.values():
            for i, weight in weights.items():
                units[i] = max(units[i], np.nanmax(abs(vectorized(weight, [AGE])(ages))))
        return np.where(units > 1e-300, units, 1.0)

    def _first(self) -> Check:
        """The states at the start, from their definitions."""
        state, size = np.zeros((2, len(self.states)))
        for name, weights in self.weights.items():
            if self.equations.forcing.apart or not weights or self.form.compartments[name].initial == 0:
                continue
            found = self.cohorts.first_moments(name, [vectorized(w, [AGE]) for w in weights.values()])
            for (i, weight), value, whole, error in zip(weights.items(), *found, strict=True):
                if not (error <= _HOPELESS * whole and math.isfinite(whole)):
                    raise NotReducible(
                        f"the reduced system has no start: the integral of {weight} times the initial "
                        "density over the survival converges too slowly, or not at all. "
                        'Use method="characteristics"'
                    )
                state[i] += value
                size[i] += whole
            self.cohorts.noted(found)
        return Check(state, size)

    def count(self, name: str, lower: float, upper: float) -> sp.Expr | None:
        """The number between two ages in the states, if those hold it."""
        points, top = self.form.grid.points, float(self.structure[name].max_age)
        upper = min(upper, top)
        if lower == 0 and upper == top:
            return self.counts[name]
        if lower not in points or upper not in points or self.equations.forcing.apart:
            return None
        weight = self.form.weight([everyone(name)])
        between = {atom: c for atom, c in weight.items() if lower <= points[atom.piece] < upper}
        return self.equations.basis.find(between)

    def reader(self, expr: sp.Expr) -> tuple[Callable[..., Array], list[sp.Expr]]:
        """An expression as a function of time and of the present and past states that it reads."""
        if expr not in self._readers:
            closed = self.equations.closed(expr, True)
            terms = [*(closed.free_symbols - {TIME}), *closed.atoms(AppliedUndef)]
            self._readers[expr] = vectorized(closed, [TIME, *terms]), terms
        return self._readers[expr]

    def solve(self, tolerance: float) -> "SolvedSystem":
        """One run at one tolerance. The `SolvedSystem` so far goes with a `SolverError`."""
        each = _Stretches(self, tolerance)
        try:
            solution, drift = solve_in_stretches(
                each.advance, each.check, self.first, (0, self.end), self.end, _DRIFT * tolerance
            )
        except SolverError as error:
            if isinstance(error.solution, Solution):
                error.solution = SolvedSystem(self, error.solution, each.cohorts, math.inf)
            raise
        return SolvedSystem(self, solution, each.cohorts, max(drift, tolerance))


class _Stretches:
    """How each stretch of one run is solved, and then compared with the states' definitions."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance, self.begin = problem, tolerance, 0.0
        self.cohorts = copy.copy(problem.cohorts)  # it shares the tables, but need not be as accurate
        self.cohorts.rtol = max(tolerance / 3, self.cohorts.rtol)

    def advance(self, begin: float, end: float, start: Check, earlier: list[Solution]) -> Solution:
        problem, self.begin = self.problem, begin
        people = (start.size / problem.units).max() or 1.0
        size = np.where(start.size > 0, start.size, people * problem.units)
        atol = _FALL * self.tolerance * size
        atol[problem.windows] *= _WINDOW_FALL / _FALL
        atol[[problem.states.index(clock) for clock in problem.equations.clocks.values()]] = self.tolerance
        history = earlier[-1] if earlier else problem.first.state
        return problem.system.solve((begin, end), history, y0=start.state, rtol=self.tolerance, atol=atol)

    def check(self, solution: Solution) -> Check:
        problem, end = self.problem, solution._span[1]
        solved, state, windows = SolvedSystem(problem, solution, self.cohorts), solution(end), problem.windows
        size = abs(state)
        if windows:
            values, sizes = self._windows(solved, end)
            recent = abs(solution(np.linspace(max(0, end - problem.form.last_break), end, 17))).max(axis=1)
            state[windows], size[windows] = values[windows], np.maximum(sizes, EMPTY * recent)[windows]
        fall = 1.0
        if math.isinf(problem.form.grid.points[-1]):  # a total that falls far meets the absolute tolerance
            for total in problem.totals:
                before, after = abs(solved.value(total, np.array([min(self.begin, end), end])))
                fall = max(fall, before / after if after > 1e-250 else 1.0)
        return Check(state, size, 1e3 * fall * self.tolerance * _FALL)

    def _windows(self, solved: "SolvedSystem", t: float) -> Array:
        """The values and the sizes of the windows from their definitions. An error shows as drift."""
        problem = self.problem
        found, ages = np.zeros((2, len(problem.states))), (0, problem.form.last_break)
        for name, weights in problem.weights.items():
            if rows := [i for i in problem.windows if i in weights]:
                functions, apart = (
                    [vectorized(weights[i], [AGE]) for i in rows],
                    problem.equations.forcing.apart,
                )
                value, size, _ = self.cohorts.moments([name], functions, np.array([t]), ages, solved, apart)
                found[:, rows] += value[0, :, 0], size[0, :, 0]
        return found


class SolvedSystem(Picklable):
    """A solution of the reduced system, from which any formula in the states can be read."""

    def __init__(self, problem: Problem, solution: Solution, cohorts: Cohorts, error: float = 0.0) -> None:
        self.problem, self.solution, self.cohorts, self.error = problem, solution, cohorts, error
        self.jumps = problem.jumps

    def value(self, expr: sp.Expr, t: Array) -> Array:
        function, terms = self.problem.reader(expr)
        states: dict[sp.Expr, Array] = {}
        values = []
        for term in terms:
            when = TIME if term.is_Symbol else term.args[0]
            if when not in states:
                times = t if when == TIME else vectorized(when, [TIME])(t)
                states[when] = self.solution(np.clip(times, *self.solution._span))
            values.append(states[when][self.solution.names.index(term.name)])
        return function(t, *values)

    def clock(self, factor: sp.Expr, t: Array) -> Array:
        return self.value(self.problem.equations.clocks[factor], t)

    def births(self, compartment: str, t: Array) -> Array:
        return self.value(self.problem.equations.sources.get(compartment, ZERO), t)
