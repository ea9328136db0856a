"""Solving a population's reduced system, in time since the start."""

import copy
import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.reduce.anchors import Check, solve_anchored
from fde.equations.reduce.basis import branches
from fde.equations.system import System
from fde.errors import NotReducible, SolverError
from fde.formulas import AGE, TIME, breaks, vectorized
from fde.numerics.arrays import Array
from fde.populations.reduced.cohorts import Cohorts
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.form import Form, Piece
from fde.populations.structure import ONE, ZERO, Structure
from fde.solvers.solution import Solution

_FALL = 1e-12  # the absolute tolerance, as a share of the relative one at the start of a stretch
EMPTY = 1e-3  # below this share of its recent values, a quantity is judged by those


class Problem:
    """The system from the start on, with the states that answer questions about a run."""

    def __init__(self, structure: Structure, end: float) -> None:
        self.structure, self.end = structure, end
        self.form = form = Form(structure, {})
        self.equations = derived = Equations(form, end)
        self.memory = form.grid.points[np.isfinite(form.grid.points)][-1]
        self.counts = {c: derived.integral([Piece(c, None, ONE, ONE, "survival")]) for c in structure.names}
        self.deaths = {c.name: derived.deaths(c.name) for c in form.structure.compartments}
        self.flows = [derived.integral(form.pieces(f.source, None, f.rate, "rate")) for f in structure.flows]
        self.cohorts = derived.forcing.cohorts
        for name, hazards in form.hazards.items():
            for factor in hazards if len(self.cohorts.groups[name]) == 1 else ():
                derived.clock(factor)
        derived.close()
        self.states = list(derived.rates)
        self.system = System({x.name: derived.closed(rate, True) for x, rate in derived.rates.items()})
        self.windows = [i for i, state in enumerate(self.states) if derived.is_window(state)]
        self.weights: dict[str, dict[int, sp.Expr]] = {c: {} for c in form.compartments}
        for i, state in enumerate(self.states):
            for source, formulas in branches(derived.basis.weights.get(state, {}), form.grid).items():
                self.weights[str(source)][i] = form.grid.formula(formulas)
        self.totals = [
            sum(self.counts[c] for c in group) for group in structure.parts.values() or [structure.names]
        ]
        ages, self._reach = np.linspace(0, self.memory + 1, 200), np.full(len(self.states), 1e-300)
        for i, weight in (item for weights in self.weights.values() for item in weights.items()):
            self._reach[i] = max(self._reach[i], np.nanmax(abs(vectorized(weight, [AGE])(ages))))
        self._reach[self._reach == 1e-300] = 1.0
        factors = {*(p.factor for p, _ in form.transfers), *derived.sources.values()}
        self.jumps = breaks([derived.closed(x, True) for x in factors], TIME, 0, end)
        self.first = self._integrals(None, 0.0, list(range(len(self.states))))
        self._compiled: dict[sp.Expr, tuple[Callable[..., Array], list[sp.Expr]]] = {}

    def _integrals(self, line: "Line | None", t: float, wanted: list[int]) -> Check:
        """Some states from their definitions, by quadrature over age."""
        found = np.zeros((3, len(self.states)))
        cohorts, top = (line.cohorts, self.memory) if line else (self.cohorts, math.inf)
        for name, weights in self.weights.items():
            if rows := [i for i in wanted if i in weights]:
                functions = [vectorized(weights[i], [AGE]) for i in rows]
                apart = self.equations.forcing.apart
                moments = cohorts.moments([name], functions, np.array([t]), (0, top), line, born_only=apart)
                found[:, rows] += np.array(moments)[:, 0, :, 0]
        for i in (
            np.flatnonzero(~(found[2] <= 1e-9 * found[1]) | np.isinf(found[1])).tolist()
            if line is None
            else ()
        ):
            weight = next(weights[i] for weights in self.weights.values() if i in weights)
            raise NotReducible(
                f"the reduced system has no start: the integral of {weight} times the initial density over "
                'the survival does not converge. Use method="characteristics"'
            )
        return Check(found[0], found[1])

    def count(self, name: str, lower: float, upper: float) -> sp.Expr | None:
        """The number between two ages in the states, if those hold it."""
        points = self.form.grid.points
        upper = min(upper, float(self.structure[name].max_age))
        if lower == 0 and upper == float(self.structure[name].max_age):
            return self.counts[name]
        if lower not in points or upper not in points or self.equations.forcing.apart:
            return None
        weight = self.form.weight([(name, ONE, "survival")]).items()
        return self.equations.basis.find(
            {atom: c for atom, c in weight if lower <= points[atom.piece] < upper}
        )

    def compiled(self, expr: sp.Expr) -> tuple[Callable[..., Array], list[sp.Expr]]:
        """An expression as a function of time and of the present and past states that it reads."""
        if expr not in self._compiled:
            closed = self.equations.closed(expr, True)
            terms = [*(closed.free_symbols - {TIME}), *closed.atoms(AppliedUndef)]
            self._compiled[expr] = vectorized(closed, [TIME, *terms]), terms
        return self._compiled[expr]

    def solve(self, tolerance: float) -> "Line":
        """One run at one tolerance. The `Line` so far goes with a `SolverError`."""
        cohorts, windows = copy.copy(self.cohorts), self.windows
        cohorts.rtol = max(tolerance / 3, cohorts.rtol)
        clocks = [self.states.index(clock) for clock in self.equations.clocks.values()]

        stretch = [0.0]

        def advance(begin: float, end: float, start: Check, earlier: list[Solution]) -> Solution:
            size = np.where(start.size > 0, start.size, (start.size / self._reach).max() * self._reach)
            atol = np.where(size > 0, size, self._reach) * tolerance * _FALL
            atol[windows] *= 1e8  # theirs is a difference of large terms
            atol[clocks] = tolerance
            stretch[0] = begin
            history = earlier[-1] if earlier else self.first.state
            return self.system.solve((begin, end), history, y0=start.state, rtol=tolerance, atol=atol)

        def check(solution: Solution) -> Check:
            end = solution._span[1]
            state, begun = solution(end), min(stretch[0], end)
            size = abs(state)
            if windows:
                found = self._integrals(Line(self, solution, cohorts), end, windows)
                recent = abs(solution(np.linspace(max(0, end - self.memory), end, 17))).max(axis=1)
                state[windows], size[windows] = (
                    found.state[windows],
                    np.maximum(found.size, EMPTY * recent)[windows],
                )
            fall = 1.0
            for total in self.totals:
                before, after = abs(Line(self, solution, cohorts).value(total, np.array([begun, end])))
                fall = max(
                    fall, before / after if after > 1e-250 and math.isinf(self.form.grid.points[-1]) else 1.0
                )
            return Check(state, size, 1e3 * fall * tolerance * _FALL)

        try:
            solution, drift = solve_anchored(
                advance, check, self.first, (0, self.end), self.end, 30 * tolerance
            )
        except SolverError as error:
            if isinstance(error.solution, Solution):
                error.solution = Line(self, error.solution, cohorts, math.inf)
            raise
        return Line(self, solution, cohorts, max(drift, tolerance))


class Line:
    """A solution of the reduced system, from which any formula in the states can be read."""

    def __init__(self, problem: Problem, solution: Solution, cohorts: Cohorts, error: float = 0.0) -> None:
        self.problem, self.solution, self.cohorts, self.error = problem, solution, cohorts, error
        self.jumps = problem.jumps

    def value(self, expr: sp.Expr, t: Array) -> Array:
        function, terms = self.problem.compiled(expr)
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
