"""One run on one lattice."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from fde.errors import ModelError, SolverError
from fde.formulas import TIME, vectorized
from fde.inputs import Progress
from fde.numerics.arrays import Array
from fde.populations.guards import require_memory
from fde.populations.lattice.exchange import Flows, Harmonic
from fde.populations.lattice.fields import SNAP, Axes, Lattice
from fde.populations.lattice.implicit import FixedPoint, lengthened
from fde.populations.lattice.layout import CALL_WORK, MASS_BYTES, Layout
from fde.populations.lattice.masses import EVERYONE

_STENCIL = 4  # the steps through which a lagged total is interpolated
_OVERFLOW = 1e280


class Failure(Exception):
    """A lattice could not pass ``time``. A finer one may."""

    def __init__(self, error: ModelError | SolverError, time: float) -> None:
        self.error, self.time = error, time


@dataclass
class Level:
    """What a lattice of ``n`` steps to a piece gave, as means over its steps."""

    n: int
    series: Array  # by step: the counts, births and deaths of each compartment, then the flows
    start: Array  # the same at the start
    numbers: list[Array]  # by step: the number in each compartment and age cell
    fast: tuple[float, float]  # as in `Lattice`
    slack: float  # the relative error from steps whose equations had no exact solution


class March:
    """Steps a model along a lattice. ``axes`` may give some compartments more than their rates need."""

    def __init__(self, layout: Layout, n: int, axes: Sequence[Axes] = ()) -> None:
        self.layout, self.n, self.step, self.steps = layout, n, layout.spacing / n, n * layout.pieces
        ages, durations = layout.cells(self.step)
        self.lattice, self.axes = Lattice(self.step, ages + 1, durations + 1), axes or layout.axes
        self._require_memory()
        kind = Harmonic if layout.structure.mating else Flows
        self.exchange = exchange = kind(layout, self.lattice, self.axes)
        self.births = [(x.source, x.target, exchange.field(x.rate, x.source, x.what)) for x in layout.births]
        self.weights = [
            (k, c, exchange.field(weight, c, f"the weight in {name}", signed=True))
            for k, name in enumerate(layout.acting)
            for c, weight in layout.totals[name].items()
        ]
        self.history = np.zeros((self.steps, len(layout.acting)))  # the totals' means over each step
        self.counts = np.zeros((self.steps, layout.count))
        self.solver = FixedPoint(max(layout.negligible, 2e-14))
        self.work = 0.0
        self._lags = self._find_lags()
        # A step's unknown numbers: the totals that act within a stencil's length, and then the births.
        self._prompt = sorted({k for k, lag in self._lags.values() if lag[1:].min() < _STENCIL * self.step})
        self._targets = sorted({birth.target for birth in layout.births})
        start = layout.span[0]
        self.lattice.interval = (start + SNAP * self.step,) * 2
        with np.errstate(all="ignore"):
            self.initial = self._totals()
            self.lattice.totals = {x: self._past(k, start - lag[0]) for x, (k, lag) in self._lags.items()}
            self.newborn = self._births()

    def _require_memory(self) -> None:
        ages, _, durations = map(float, self.lattice.shape)
        masses = sum(ages ** (1 + has.partner) * durations**has.duration for has in self.axes)
        record = 2 * self.steps * ages * self.layout.count
        require_memory(MASS_BYTES * masses + 8 * record, f"a lattice with the step {self.step:.3g}")

    def run(self, progress: Progress) -> Level:
        with np.errstate(all="ignore"):
            start, _ = self._record(-1)
            records = []
            for k in self.stepping():
                records.append(self._record(k))
                progress((k + 1) / self.steps)
        rows, numbers = zip(*records, strict=True)
        series = np.array(rows)
        series[:, : self.layout.count] = self.counts
        return Level(self.n, series, start, list(numbers), self.lattice.fast, self.solver.slack)

    def _record(self, k: int) -> tuple[Array, Array]:
        """The row of `Level.series` for step ``k``, and its numbers by compartment and age cell."""
        by_age = np.array([self.exchange.tally(c, EVERYONE) for c in range(self.layout.count)]) / self.step
        row = np.concatenate([by_age.sum(1), self.newborn, np.divide(self.exchange.losses(), self.step)])
        if not np.abs(row).max() < _OVERFLOW:
            raise self._stuck(k)
        by_age[:, 1] += by_age[:, 0]
        return row, by_age[:, 1:]

    def stepping(self) -> Iterator[int]:
        """Pause at each step, once its exposures are known."""
        lattice, start = self.lattice, self.layout.span[0]
        state = [np.append(self.initial[self._prompt], self.newborn[self._targets]), *self.exchange.hazards]
        for n in range(self.steps):
            lattice.interval = (start + n * self.step, start + (n + 1) * self.step)
            solved = self.solver.solve(partial(self._implied, n), state)
            if solved is None or (self.newborn.min() < 0 and not self.layout.signed):
                raise self._stuck(n)
            try:
                self.exchange.check(lattice.interval[0])
            except ModelError as error:
                raise Failure(error, lattice.interval[1]) from None
            yield n
            self._advance(n)
            numbers, *hazards = solved
            state = [numbers, *lengthened(hazards, [1 if x.size == 1 else lattice.shape[0] for x in hazards])]

    def _implied(self, n: int, trial: list[Array]) -> list[Array]:
        """The totals, births and hazards of step ``n`` that follow from trial values of them."""
        numbers, *hazards = trial
        prompt, targets = self._prompt, self._targets
        self.newborn = np.zeros(self.layout.count)
        self.history[n, prompt], self.newborn[targets] = numbers[: len(prompt)], numbers[len(prompt) :]
        self.lattice.totals = {x: self._lagged(k, n, lag[n + 1]) for x, (k, lag) in self._lags.items()}
        hazards = self.exchange.settle(self.newborn, hazards)
        self.history[n], self.newborn = self._totals(), self._births()
        self.work += sum(CALL_WORK + members.mass.size for members in self.exchange.masses)
        return [np.append(self.history[n, prompt], self.newborn[targets]), *hazards]

    def _advance(self, n: int) -> None:
        masses, lattice = self.exchange.masses, self.lattice
        counts = [members.advance(self.exchange.entrants(i)) for i, members in enumerate(masses)]
        self.counts[n] = counts[: self.layout.count]
        if (n + 1) % self.n == 0:  # clear of the layers that follow breaks
            for hazard in self.exchange.pairing_hazards:
                lattice.note_exits(hazard)
        ages, durations = self._needed(0, 1), self._needed(2)
        if (ages, ages, durations) != lattice.shape:
            lattice.shape = (ages, ages, durations)
            self._require_memory()
        for members in masses:
            members.fit()

    def _needed(self, *axes: int) -> int:
        """The length that these axes need next. It grows by several cells at once, since that is costly."""
        size, share = self.lattice.shape[axes[0]], self.layout.negligible / self.steps
        full = any(members.overflows(axis, share) for members in self.exchange.masses for axis in axes)
        return size + 4 + size // 16 if full else size

    def _stuck(self, n: int) -> Failure:
        time = self.layout.span[0] + (n + 1) * self.step
        message = f"the population blows up, or changes faster than any step can follow, near t = {time:.4g}"
        return Failure(SolverError(message), time)

    def _totals(self) -> Array:
        totals = np.zeros(len(self.layout.acting))
        for k, c, weight in self.weights:
            totals[k] += self.exchange.tally(c, weight()).sum()
        return totals / self.step

    def _births(self) -> Array:
        newborn = np.zeros(self.layout.count)
        for source, target, rate in self.births:
            newborn[target] += self.exchange.tally(source, rate()).sum()
        return newborn / self.step

    def _find_lags(self) -> dict[sp.Symbol, tuple[int, Array]]:
        """For each term, its total and its lag at the start and in the middle of each step."""
        times = self.layout.span[0] + np.append(0, np.arange(self.steps) + 0.5) * self.step
        return {
            symbol: (self.layout.acting.index(name), np.maximum(vectorized(lag, [TIME])(times), 0))
            for symbol, (name, lag) in self.layout.feedbacks.items()
        }

    def _past(self, k: int, time: float) -> float:
        past = self.layout.structure.totals[self.layout.acting[k]].past
        if past is None or time >= self.layout.span[0]:
            return self.initial[k]
        return float(vectorized(past, [TIME], "past")(time))

    def _lagged(self, k: int, n: int, lag: float) -> float:
        """The mean of a total over step ``n`` moved back by ``lag``."""
        x = n - lag / self.step
        if x > -SNAP and abs(x - round(x)) < SNAP:
            return self.history[round(x), k]
        early = min(max(-x, 0.0), 1.0)  # the share of the step that falls before the start
        value = early * self._past(k, self.layout.span[0] + (x + early / 2) * self.step) if early else 0.0
        return value + (1 - early) * self._between_steps(k, n, x + early / 2) if early < 1 else value

    def _between_steps(self, k: int, n: int, x: float) -> float:
        """A total at ``x`` steps, from those up to ``n``: within one piece, if that has enough of them."""
        first, last = 0, n
        if self.n >= _STENCIL and (piece := int(x + 0.5) // self.n * self.n) + _STENCIL <= n:
            first, last = piece, min(n, piece + self.n - 1)
        first = max(first, min(math.floor(x) - 1, last - _STENCIL + 1))
        nodes = range(first, min(first + _STENCIL, last + 1))
        return sum(self.history[i, k] * math.prod((x - j) / (i - j) for j in nodes if j != i) for i in nodes)
