"""The route ``method="reduced"``: derive the ODE or DDE system, and solve that."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sympy as sp
from numpy.lib.stride_tricks import sliding_window_view

from fde.equations.reduce.exponentials import neat
from fde.errors import NotReducible, SolverError
from fde.formulas import AGE, TIME, names_in, vectorized
from fde.inputs import Progress, Span
from fde.numerics.arrays import Array
from fde.populations.guards import Snapshot, bad_rate, warn_if_negative
from fde.populations.integrals import UNDERSTATED, warn_if_inexact
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.form import Form
from fde.populations.reduced.pairs import HIS_PAIRS, PAIRS
from fde.populations.reduced.problem import EMPTY, Problem, SolvedSystem
from fde.populations.reduced.steps import Reduction
from fde.populations.run import Trajectory
from fde.populations.start import started
from fde.populations.structure import ZERO, Structure

_FINEST = 5e-14  # the steppers can do no better
_FINER = 30  # each run's tolerance over the next one's, so that their difference is the rougher one's error
_SAMPLES = 257  # times at which two runs are compared
_NOISE = 1e-7  # a rate may be below zero by this share of its terms, or of one over the run's length
_TIMES_AT_ONCE = 64
# The search for negative density: shares of the oldest age, evenly and then towards birth; and of the run.
_SCANNED_AGES = np.union1d((np.arange(24) + 0.5) / 24, 2.0 ** np.arange(-9, -4, 0.5))
_SCANNED_TIMES = np.linspace(0, 1, 26)[1:]


def reduce_model(structure: Structure, params: dict[str, float]) -> Reduction:
    """The reduction of any population class. Parameters stay symbolic unless it takes their values."""
    try:
        return Reduction(Equations(Form(structure, params)), params)
    except NotReducible:
        if not structure.unknowns() & set(params):
            raise
    return Reduction(Equations(Form(structure.bound(params), {})), {})


def solve(structure: Structure, t_span: Span, rtol: float, progress: Progress | None) -> Trajectory:
    """Solve at two tolerances, and at finer ones until two runs agree.

    The error is their difference, or that of the known functions which they share if it is larger.
    """
    start, report = t_span[0], progress or (lambda _: None)
    problem = Problem(_since(started(structure, start), start), t_span[1] - start)
    tolerance = max(min(rtol, 1e-4) / 100, _FINER * _FINEST)
    try:
        solved = problem.solve(tolerance)
        while True:
            report(0.5)
            rough, tolerance = solved, max(tolerance / _FINER, _FINEST)
            solved = problem.solve(tolerance)
            error = max(_distance(solved, rough), solved.error)
            if error <= rtol or tolerance == _FINEST:
                break
    except SolverError as stopped:
        if not isinstance(stopped.solution, SolvedSystem) or stopped.time is None:
            raise
        _check_rates(stopped.solution, start)
        time = start + stopped.time
        opening = f"the run ends at t = {time:.9g}; with time counted from its start, " if start else ""
        raise SolverError(
            f"{opening}{stopped}", _Answers(stopped.solution, start, math.inf, rtol), time
        ) from None
    _check_rates(solved, start)
    answers = _Answers(solved, start, max(error, UNDERSTATED * problem.cohorts.error), rtol)
    warn_if_negative(structure, answers.snapshots(), max(answers.error, _NOISE))
    report(1.0)
    return answers


def _since(structure: Structure, start: float) -> Structure:
    """The same model in time since the start, which rounds less than a calendar year does."""
    if not start:
        return structure
    later = {TIME: TIME + neat(sp.Float(start))}
    lagged = {
        x: x.func(TIME - lag.xreplace(later)) for x, (_, lag) in structure.feedbacks().items() if x.args
    }
    return structure.mapped(lambda expr: expr.xreplace(later | lagged))


def _distance(solved: SolvedSystem, other: SolvedSystem) -> float:
    """The largest relative difference in totals and births; near a zero, relative to the times around."""
    problem, t = solved.problem, np.linspace(0, solved.problem.end, _SAMPLES)
    watched = [*problem.totals, *problem.equations.births.values()]
    ours, theirs = (np.array([each.value(x, t) for x in watched]) for each in (solved, other))
    reach = min(_SAMPLES, 2 + math.ceil(2 * _SAMPLES * problem.form.last_break / problem.end))
    around = sliding_window_view(np.pad(abs(ours), [(0, 0), (reach, reach)]), 2 * reach + 1, 1).max(axis=-1)
    return float(np.max(abs(ours - theirs) / (np.maximum(abs(ours), EMPTY * around) + 1e-300)))


def _check_rates(solved: SolvedSystem, start: float) -> None:
    """Raise if the totals have driven a rate below zero."""
    form, t = solved.problem.form, solved.solution.t
    edges = np.minimum(form.grid.points, form.last_break + solved.cohorts.oldest)
    ages = (edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0.01, 0.99, 9)).ravel()
    for what, rate in dict.fromkeys(form.structure.rates()):
        if not names_in(rate) & set(form.structure.totals):
            continue
        terms = [
            np.outer(solved.value(f, t), vectorized(p, [AGE])(ages)) for f, p in form.products(rate).items()
        ]
        values = np.sum(terms, axis=0)
        negative = values < -_NOISE * (np.abs(terms).max() + 1 / solved.problem.end)
        if negative.any():
            i, j = np.argwhere(negative)[0]
            raise bad_rate(what, values[i, j], ages[j], start + t[i])


class _Answers(Trajectory):
    def __init__(self, solved: SolvedSystem, start: float, error: float, rtol: float) -> None:
        self.solved, self.problem, self.cohorts = solved, solved.problem, solved.cohorts
        self.start, self.error, self.rtol = start, error, rtol
        self._counted: dict[tuple[bytes, float, float, str], Array] = {}

    def births(self, compartment: str, t: Array) -> Array:
        return self.solved.births(compartment, t - self.start)

    def flow(self, index: int, t: Array) -> Array:
        return self.solved.value(self.problem.flows[index], t - self.start)

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        if (formula := self.problem.count(compartment, lower, upper)) is not None:
            return self.solved.value(formula, t - self.start)
        key = (t.tobytes(), lower, upper)
        if (*key, compartment) not in self._counted:
            names, declines = [compartment], self.problem.form.declines
            if len(self.cohorts.feeders[compartment]) > 1:  # one march serves all that are linked
                names = [c for c in declines if declines[c].shapes == declines[compartment].shapes]
            chunks = np.array_split(t - self.start, 1 + t.size // _TIMES_AT_ONCE)
            counts = np.hstack([self._integrated(names, times, (lower, upper)) for times in chunks])
            self._counted = {(*key, name): count for name, count in zip(names, counts, strict=True)}
        return self._counted[*key, compartment]

    def _integrated(self, names: list[str], t: Array, ages: tuple[float, float]) -> Array:
        found = self.cohorts.moments(names, [partial(self.cohorts.shape, names[0])], t, ages, self.solved)
        warn_if_inexact("an integral of the density", found.relative_error, max(self.rtol, self.error))
        return found.value[:, 0]

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        density, alive = np.zeros(a.size), a < float(self.problem.structure[compartment].max_age)
        if alive.any():
            a, birth = a[alive], (t - self.start - a)[alive]
            scaled = self.cohorts.along([compartment], a, birth, self.solved)[0]
            density[alive] = self.cohorts.shape(compartment, a) * scaled
        return density

    def deaths(self, compartment: str, t: Array) -> Array:
        formulas = self.problem.deaths
        his = formulas.get(HIS_PAIRS, ZERO) if compartment == PAIRS else ZERO
        deaths = self.solved.value(formulas[compartment] + his, t - self.start)
        if self.problem.equations.forcing.apart:
            return deaths + self._deaths_apart(compartment, t - self.start)
        return deaths

    def _deaths_apart(self, name: str, t: Array) -> Array:
        """Deaths among those whom the states do not count."""
        form, cohorts, solved = self.problem.form, self.cohorts, self.solved
        shapes, crowding = form.declines[name].shapes, form.hazards[name].items()
        dying = form.grid.formula(
            [m * g - g.diff(AGE) for m, g in zip(form.levels[name], shapes, strict=True)]
        )
        weights: list[Callable[[Array], Array]] = [vectorized(dying, [AGE]), partial(cohorts.shape, name)]
        found = cohorts.moments([name], weights, t, (0, math.inf), None)
        warn_if_inexact("an integral of the density", found.relative_error, max(self.rtol, self.error))
        deaths, count = found.value[0]
        for age, before, after in zip(form.grid.edges[1:], shapes, [*shapes[1:], ZERO], strict=True):
            if age != sp.oo and abs(drop := float((before - after).subs(AGE, age))) > 1e-13:
                deaths += drop * cohorts.along([name], np.full(t.size, float(age)), t - float(age), None)[0]
        deaths += count * sum(float(levels[0]) * solved.value(f, t) for f, levels in crowding)
        return deaths * np.exp(-sum(float(levels[0]) * solved.clock(f, t) for f, levels in crowding))

    def snapshots(self) -> Iterator[Snapshot]:
        """The densities at some ages and times, if anybody emigrates at one of them."""
        structure = self.problem.structure
        ages, times = self.cohorts.oldest * _SCANNED_AGES, self.problem.end * _SCANNED_TIMES
        a, t = (x.ravel() for x in np.meshgrid(ages, times))
        moving = [c.name for c in structure.compartments if c.migration != 0]
        if any((self.cohorts.migration(name, a, t, self.solved) < 0).any() for name in moving):
            densities = np.array([self.density(name, a, self.start + t) for name in structure.names])
            for time, at_that_time in zip(times, np.hsplit(densities, times.size), strict=True):
                yield Snapshot(self.start + time, ages, at_that_time)
