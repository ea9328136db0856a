"""The route ``method="reduced"``: derive the ODE or DDE system, and solve that."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.kernels import neat
from fde.equations.reduction_anchors import Check, solve_anchored
from fde.equations.reduction_basis import branches
from fde.equations.system import System
from fde.errors import NotReducible, SolverError
from fde.formulas import AGE, TIME, breaks, vectorized
from fde.populations.characteristics.guards import warn_negative
from fde.populations.reduced_cohorts import Cohorts
from fde.populations.reduced_equations import Equations
from fde.populations.reduced_forcing import NeedsValues
from fde.populations.reduced_form import Form, Piece
from fde.populations.reduced_pairs import HIS_PAIRS, PAIRS
from fde.populations.reduced_steps import Reduction
from fde.populations.run import Array, Trajectory
from fde.populations.start import started
from fde.populations.structure import ONE, ZERO, Structure
from fde.solvers.solution import Solution

_FINEST = 5e-14
_SAMPLES = 257
_EMPTY = 1e-3  # below this share of its recent values, a quantity is judged by those


def reduce_model(model: Any) -> Reduction:
    """The reduction of any population class. Parameters stay symbolic wherever they can."""
    try:
        return Reduction(Equations(Form(model.structure, model.params)), model.params)
    except NotReducible as error:
        if not model.structure.unknowns() & set(model.params) and not isinstance(error, NeedsValues):
            raise
    return Reduction(Equations(Form(model.structure.bound(model.params), {})), {})


def solve(
    structure: Structure, t_span: tuple[float, float], rtol: float, progress: Callable[[float], None] | None
) -> Trajectory:
    """Solve at two tolerances, and at finer ones until two runs agree. Their difference is the error."""
    problem = _Problem(started(structure, t_span[0]), t_span)
    tolerance = max(min(rtol, 1e-4) / 100, 30 * _FINEST)
    rough = problem.run(tolerance, rtol)
    while True:
        if progress:
            progress(0.5)
        tolerance = max(tolerance / 30, _FINEST)
        fine = problem.run(tolerance, rtol)
        fine.error = max(fine.distance(rough), fine.error)
        if fine.error <= rtol or tolerance == _FINEST:
            break
        rough = fine
    fine.warn_if_negative()
    if progress:
        progress(1.0)
    return fine


class _Problem:
    """The system from the start on, with the states that answer questions about a run."""

    def __init__(self, structure: Structure, t_span: tuple[float, float]) -> None:
        self.structure, self.span = structure, t_span
        self.form = form = Form(structure, {})
        self.equations = derived = Equations(
            form, neat(sp.Float(t_span[0])) if t_span[0] else ZERO, numeric=True
        )
        self.memory = form.grid.points[np.isfinite(form.grid.points)][-1]
        self.counts = {c: derived.integral([Piece(c, None, ONE, ONE, "survival")]) for c in structure.names}
        self.deaths = {c.name: derived.deaths(c.name) for c in form.structure.compartments}
        self.flows = [derived.integral(form.pieces(f.source, None, f.rate, "rate")) for f in structure.flows]
        derived.close()
        for name, hazards in form.hazards.items():
            for factor in hazards if len(form.upstream(name, len(form.grid))) == 1 else ():
                derived.clock(factor)
        derived.close()
        self.states = list(derived.rates)
        self.system = System({x.name: derived.closed(rate, True) for x, rate in derived.rates.items()})
        self.weights: dict[str, dict[int, Callable[..., Array]]] = {c: {} for c in form.compartments}
        self.windows = [i for i, state in enumerate(self.states) if derived.is_window(state)]
        for state, weight in derived.basis.weights.items():
            i = self.states.index(state)
            for name, formulas in branches(weight, form.grid).items():
                self.weights[str(name)][i] = vectorized(form.grid.formula(formulas), [AGE])
        rates = [derived.closed(x, True) for x in (*derived.clocks, *derived.sources.values())]
        self.jumps = breaks([*rates, *(p.factor for p, _ in form.transfers)], TIME, *t_span)
        self.cohorts = Cohorts(form, t_span[0])
        self.cohorts.oldest(t_span[1])
        self.first = self.integrals(self.cohorts, t_span[0], None, list(range(len(self.states))))
        self._compiled: dict[sp.Expr, tuple[Callable[..., Array], list[sp.Expr]]] = {}

    def integrals(self, cohorts: Cohorts, t: float, line: "_Run | None", wanted: list[int]) -> Check:
        """Some states from their definitions, by quadrature over age."""
        found = np.zeros((3, len(self.states)))
        for name, weights in self.weights.items():
            if rows := [i for i in weights if i in wanted]:
                top = math.inf if line is None else self.memory
                stack = lambda a, fs=[weights[i] for i in rows]: np.array([f(a) for f in fs])  # noqa: B006, E731
                found[:, rows] += np.array(cohorts.moments(name, stack, np.array([t]), (0, top), line))[
                    ..., 0
                ]
        if line is None and not (found[2] <= 1e-9 * found[1]).all():
            state = self.states[int(np.argmin(found[2] <= 1e-9 * found[1]))]
            weight = sp.Add(
                *(
                    self.form.grid.formula(f)
                    for f in branches(self.equations.basis.weights[state], self.form.grid).values()
                )
            )
            raise NotReducible(
                f"the reduced system has no start: the integral of {weight} times the initial density over "
                'the survival does not converge. Use method="characteristics"'
            )
        return Check(found[0], found[1])

    def compiled(self, expr: sp.Expr) -> tuple[Callable[..., Array], list[sp.Expr]]:
        """An expression as a function of time and of the present and past states that it reads."""
        if expr not in self._compiled:
            closed = self.equations.closed(expr, True)
            terms = [*(closed.free_symbols - {TIME}), *closed.atoms(AppliedUndef)]
            self._compiled[expr] = vectorized(closed, [TIME, *terms]), terms
        return self._compiled[expr]

    def run(self, tolerance: float, rtol: float) -> "_Run":
        cohorts = copy.copy(self.cohorts)
        cohorts.rtol = max(tolerance / 3, 1e-14)
        clocks = [self.states.index(clock) for clock in self.equations.clocks.values()]

        def advance(begin: float, end: float, start: Check, earlier: Solution | None) -> Solution:
            size = np.where(start.size > 0, start.size, start.size.max() or 1.0)
            atol = size * tolerance * (1e-4 if self.windows else 1e-9)
            atol[clocks] = tolerance
            history = self.first.state if earlier is None else earlier
            return self.system.solve((begin, end), history=history, y0=start.state, rtol=tolerance, atol=atol)

        def check(solution: Solution) -> Check:
            end = solution._span[1]
            state, windows = solution(end), self.windows
            size = abs(state)
            if windows:
                found = self.integrals(cohorts, end, _Run(self, solution, cohorts), windows)
                state[windows], size[windows] = found.state[windows], found.size[windows]
                recent = solution(np.linspace(max(self.span[0], end - self.memory), end, 17))
                size[windows] = np.maximum(size, _EMPTY * abs(recent).max(axis=1))[windows]
            return Check(state, size)

        try:
            length = self.span[1] - self.span[0]
            solution, drift = solve_anchored(advance, check, self.first, self.span, length, 30 * tolerance)
        except SolverError as error:
            if isinstance(error.solution, Solution):
                error.solution = _Run(self, error.solution, cohorts, math.inf)
            raise
        return _Run(self, solution, cohorts, max(drift, tolerance))


class _Run(Trajectory):
    """A solution of the reduced system, as the answers to a run's questions."""

    def __init__(self, problem: _Problem, solution: Solution, cohorts: Cohorts, error: float = 0.0) -> None:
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

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        if lower == 0 and upper >= float(self.problem.structure[compartment].max_age):
            return self.value(self.problem.counts[compartment], t)
        shape = lambda a: self.cohorts.shape(compartment, a)  # noqa: E731
        chunks = np.array_split(t, 1 + t.size // 64)
        return np.concatenate(
            [self.cohorts.moments(compartment, shape, x, (lower, upper), self).value for x in chunks]
        )

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        density, alive = np.zeros(a.size), a < float(self.problem.structure[compartment].max_age)
        if alive.any():
            a, t = a[alive], t[alive]
            density[alive] = self.cohorts.shape(compartment, a) * self.cohorts.along(compartment, a, t, self)
        return density

    def deaths(self, compartment: str, t: Array) -> Array:
        deaths = self.problem.deaths
        return self.value(deaths[compartment] + deaths.get(HIS_PAIRS, ZERO) * int(compartment == PAIRS), t)

    def flow(self, index: int, t: Array) -> Array:
        return self.value(self.problem.flows[index], t)

    @cached_property
    def _watched(self) -> Array:
        t, structure = np.linspace(*self.problem.span, _SAMPLES), self.problem.structure
        groups = structure.parts.values() or [structure.names]
        counts = [sum(self.problem.counts[c] for c in group) for group in groups]
        return np.array([self.value(x, t) for x in (*counts, *self.problem.equations.births.values())])

    def distance(self, other: "_Run") -> float:
        """The largest relative difference in totals and births; near a zero, relative to the times around."""
        begin, end = self.problem.span
        reach = min(_SAMPLES, 2 + math.ceil(2 * _SAMPLES * self.problem.memory / (end - begin)))
        size = abs(self._watched)
        around = np.lib.stride_tricks.sliding_window_view(
            np.pad(size, [(0, 0), (reach, reach)]), 2 * reach + 1, 1
        )
        size = np.maximum(size, _EMPTY * around.max(axis=-1))
        return float(np.max(abs(self._watched - other._watched) / (size + 1e-300)))

    def warn_if_negative(self) -> None:
        """Look for ages at which net emigration has taken more than there were."""
        structure, (begin, end) = self.problem.structure, self.problem.span
        top = min(self.problem.form.grid.points[-1], self.cohorts.oldest(end))
        ages = top * np.union1d((np.arange(24) + 0.5) / 24, 2.0 ** np.arange(-9, -4, 0.5))
        a, t = (x.ravel() for x in np.meshgrid(ages, np.linspace(begin, end, 26)[1:]))
        for group in structure.parts.values() or [structure.names]:
            moving = [c for c in group if structure[c].migration != 0]
            if any((self.cohorts.migration(c, a, t, self) < 0).any() for c in moving):
                density = sum(self.density(c, a, t) for c in group).reshape(-1, ages.size)  # type: ignore[union-attr]
                (below,) = np.nonzero((density < -1e-7 * abs(density).max(axis=1, keepdims=True)).ravel())
                if below.size:
                    warn_negative(group[0].removesuffix("natives").strip(), a[below[0]], t[below[0]])
