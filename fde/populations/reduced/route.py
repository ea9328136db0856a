"""The route ``method="reduced"``: derive the ODE or DDE system, and solve that."""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np
import sympy as sp
from numpy.lib.stride_tricks import sliding_window_view

from fde.equations.reduce.exponentials import neat
from fde.errors import ModelError, NotReducible, SolverError
from fde.formulas import AGE, TIME, names_in, vectorized
from fde.numerics.arrays import Array
from fde.populations.guards import warn_negative
from fde.populations.reduced.equations import Equations
from fde.populations.reduced.form import Form
from fde.populations.reduced.pairs import HIS_PAIRS, PAIRS
from fde.populations.reduced.problem import EMPTY, Line, Problem
from fde.populations.reduced.steps import Reduction
from fde.populations.run import Trajectory
from fde.populations.start import started
from fde.populations.structure import ZERO, Structure

_FINEST = 5e-14
_SAMPLES = 257


def reduce_model(structure: Structure, params: dict[str, float]) -> Reduction:
    """The reduction of any population class. Parameters stay symbolic unless it takes their values."""
    try:
        return Reduction(Equations(Form(structure, params)), params)
    except NotReducible:
        if not structure.unknowns() & set(params):
            raise
    return Reduction(Equations(Form(structure.bound(params), {})), {})


def solve(
    structure: Structure, t_span: tuple[float, float], rtol: float, progress: Callable[[float], None] | None
) -> Trajectory:
    """Solve at two tolerances, and at finer ones until two runs agree. Their difference is the error."""
    start, report = t_span[0], progress or (lambda _: None)
    problem = Problem(_since(started(structure, start), start), t_span[1] - start)
    tolerance = max(min(rtol, 1e-4) / 100, 30 * _FINEST)
    try:
        line = problem.solve(tolerance)
        while True:
            report(0.5)
            rough, tolerance = line, max(tolerance / 30, _FINEST)
            line = problem.solve(tolerance)
            line.error = max(_distance(line, rough), line.error)
            if line.error <= rtol or tolerance == _FINEST:
                break
    except SolverError as error:
        if not isinstance(error.solution, Line) or error.time is None:
            raise
        _check_rates(error.solution, start)
        message = re.sub(r"t = [-+.\de]+", f"t = {start + error.time:.9g}", str(error), count=1)
        raise SolverError(message, _Answers(error.solution, start), start + error.time) from None
    _check_rates(line, start)
    _warn_if_negative(line, start)
    report(1.0)
    return _Answers(line, start)


def _since(structure: Structure, start: float) -> Structure:
    """The same model in time since the start, which rounds less than a calendar year does."""
    later = {TIME: TIME + neat(sp.Float(start))}
    lagged = {
        x: x.func(TIME - lag.xreplace(later)) for x, (_, lag) in structure.feedbacks().items() if x.args
    }
    return structure.mapped(lambda expr: expr.xreplace(later | lagged)) if start else structure


def _distance(line: Line, other: Line) -> float:
    """The largest relative difference in totals and births; near a zero, relative to the times around."""
    problem, t = line.problem, np.linspace(0, line.problem.end, _SAMPLES)
    watched = [*problem.totals, *problem.equations.births.values()]
    ours, theirs = (np.array([each.value(x, t) for x in watched]) for each in (line, other))
    reach = min(_SAMPLES, 2 + math.ceil(2 * _SAMPLES * problem.memory / problem.end))
    around = sliding_window_view(np.pad(abs(ours), [(0, 0), (reach, reach)]), 2 * reach + 1, 1).max(axis=-1)
    return float(np.max(abs(ours - theirs) / (np.maximum(abs(ours), EMPTY * around) + 1e-300)))


def _check_rates(line: Line, start: float) -> None:
    """Raise if the totals have driven a rate below zero."""
    form, t = line.problem.form, line.solution.t
    tops = np.minimum(
        form.grid.points, form.grid.points[np.isfinite(form.grid.points)][-1] + line.cohorts.oldest
    )
    ages = (tops[:-1, None] + np.diff(tops)[:, None] * np.linspace(0.01, 0.99, 9)).ravel()
    for what, rate in dict.fromkeys(form.structure.rates()):
        if names_in(rate) & set(form.structure.totals):
            terms = [
                np.outer(line.value(f, t), vectorized(p, [AGE])(ages)) for f, p in form.products(rate).items()
            ]
            values = np.sum(terms, axis=0)
            for i, j in np.argwhere(values < -1e-7 * np.abs(terms).max() - 1e-7 / line.problem.end)[:1]:
                raise ModelError(
                    f"{what} is negative ({values[i, j]:.3g}) at age {ages[j]:.4g} "
                    f"and time {start + t[i]:.6g}; keep it at zero or above with Max(0, ...)"
                )


def _warn_if_negative(line: Line, start: float) -> None:
    """Look for ages at which net emigration has taken more than there were."""
    structure, cohorts = line.problem.structure, line.cohorts
    ages = cohorts.oldest * np.union1d((np.arange(24) + 0.5) / 24, 2.0 ** np.arange(-9, -4, 0.5))
    a, t = (x.ravel() for x in np.meshgrid(ages, np.linspace(0, line.problem.end, 26)[1:]))
    for group in structure.parts.values() or [structure.names]:
        if any((cohorts.migration(c, a, t, line) < 0).any() for c in group if structure[c].migration != 0):
            density = np.sum([_Answers(line, 0).density(c, a, t) for c in group], axis=0).reshape(
                -1, ages.size
            )
            for i in np.flatnonzero(density < -1e-7 * abs(density).max(axis=1, keepdims=True))[:1]:
                warn_negative(structure[group[0]].kind, a[i], start + t[i])


class _Answers(Trajectory):
    def __init__(self, line: Line, start: float) -> None:
        self.line, self.problem, self.start, self.error = line, line.problem, start, line.error
        self._counted: dict[tuple[bytes, float, float, str], Array] = {}

    def births(self, compartment: str, t: Array) -> Array:
        return self.line.births(compartment, t - self.start)

    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        line, t = self.line, t - self.start
        if (formula := self.problem.count(compartment, lower, upper)) is not None:
            return line.value(formula, t)
        key, cohorts, declines = (t.tobytes(), lower, upper), line.cohorts, self.problem.form.declines
        if (*key, compartment) not in self._counted:
            names = [compartment]
            if len(cohorts.groups[compartment]) > 1:  # one march serves all that are linked
                names = [c for c in cohorts.groups if declines[c].shapes == declines[compartment].shapes]
            shape, chunks = [partial(cohorts.shape, compartment)], np.array_split(t, 1 + t.size // 64)
            counts = np.hstack(
                [cohorts.moments(names, shape, x, (lower, upper), line).value[:, 0] for x in chunks]
            )
            if len(names) == 1:
                return counts[0]
            self._counted = {(*key, name): count for name, count in zip(names, counts, strict=True)}
        return self._counted[*key, compartment]

    def density(self, compartment: str, a: Array, t: Array) -> Array:
        density, alive = np.zeros(a.size), a < float(self.problem.structure[compartment].max_age)
        if alive.any():
            a, t, cohorts = a[alive], t[alive] - self.start, self.line.cohorts
            density[alive] = cohorts.shape(compartment, a) * cohorts.along([compartment], a, t, self.line)[0]
        return density

    def deaths(self, compartment: str, t: Array) -> Array:
        deaths = self.problem.deaths
        his = deaths.get(HIS_PAIRS, ZERO) if compartment == PAIRS else ZERO
        found = self.line.value(deaths[compartment] + his, t - self.start)
        return (
            found + self._deaths_apart(compartment, t - self.start)
            if self.problem.equations.forcing.apart
            else found
        )

    def _deaths_apart(self, name: str, t: Array) -> Array:
        """Deaths among those whom the states do not count."""
        form, cohorts, line = self.problem.form, self.line.cohorts, self.line
        shapes, crowding = [*form.declines[name].shapes, ZERO], form.hazards[name].items()
        dying = form.grid.formula(
            [m * g - g.diff(AGE) for m, g in zip(form.levels[name], shapes, strict=False)]
        )
        weights: list[Callable[[Array], Array]] = [vectorized(dying, [AGE]), partial(cohorts.shape, name)]
        deaths, count = cohorts.moments([name], weights, t, (0, math.inf), None).value[0]
        for age, before, after in zip(form.grid.edges[1:], shapes, shapes[1:], strict=False):
            if age != sp.oo and abs(drop := float((before - after).subs(AGE, age))) > 1e-13:
                deaths += drop * cohorts.along([name], np.full(t.size, float(age)), t, None)[0]
        deaths += count * sum(float(levels[0]) * line.value(f, t) for f, levels in crowding)
        return deaths * np.exp(-sum(float(levels[0]) * line.clock(f, t) for f, levels in crowding))

    def flow(self, index: int, t: Array) -> Array:
        return self.line.value(self.problem.flows[index], t - self.start)
