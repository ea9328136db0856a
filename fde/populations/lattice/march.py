"""One run on one lattice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp

from fde.errors import ModelError, SolverError
from fde.formulas import TIME, vectorized
from fde.numerics.arrays import Array
from fde.populations.guards import require_memory
from fde.populations.lattice.fields import SNAP, Grid
from fde.populations.lattice.implicit import FixedPoint, lengthened
from fde.populations.lattice.laws import Flows, Harmonic
from fde.populations.lattice.plan import MASS_BYTES, Plan
from fde.populations.lattice.stocks import EVERYONE

_STENCIL = 4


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
    fast: tuple[float, float]
    slack: float  # the relative error from steps whose equations had no exact solution


class March:
    """Steps a model along a lattice. ``keep`` gives some compartments more axes than their rates need."""

    def __init__(self, plan: Plan, n: int, keep: dict[int, tuple[bool, ...]] | None = None) -> None:
        self.plan, self.n, self.step, self.steps = plan, n, plan.spacing / n, n * plan.pieces
        structure, (ages, durations) = plan.structure, plan.cells(self.step)
        self.grid = grid = Grid(self.step, ages + 1, durations + 1)
        axes = [(keep or {}).get(c, has) for c, has in enumerate(plan.axes)]
        self._extra = [(1 + partner, duration) for _, partner, duration in axes]
        self._require_memory()
        self.law = law = (Harmonic if structure.mating else Flows)(plan, grid, keep or {})
        self.births = [
            (
                law.place[x.source],
                law.place[x.target],
                law.field(x.rate, law.place[x.source], f"fertility of {x.source}"),
            )
            for x in structure.births
            if x.rate != 0
        ]
        self.names = list(dict.fromkeys(name for _, name, _ in plan.feedbacks.values()))
        self.weights = [
            (k, law.place[c], law.field(weight, law.place[c], f"the weight in {name}", signed=True))
            for k, name in enumerate(self.names)
            for c, weight in structure.totals[name].weights.items()
        ]
        self.history = np.zeros((self.steps, len(self.names)))
        self.counts = np.zeros((self.steps, len(axes)))
        self.solver = FixedPoint(max(plan.negligible, 2e-14))

    def _require_memory(self) -> None:
        ages, _, durations = map(float, self.grid.shape)
        masses = sum(ages**i * durations**j for i, j in self._extra)
        record = 2 * self.steps * ages * len(self._extra)
        require_memory(MASS_BYTES * masses + 8 * record, f"a lattice with the step {self.step:.3g}")

    def run(self, progress: Callable[[float], None]) -> Level:
        rows, numbers = [], []
        with np.errstate(all="ignore"):
            for k in self.stepping():
                by_age = np.array([self.law.tally(c, EVERYONE) for c in range(len(self._extra))]) / self.step
                rows.append(
                    np.concatenate([by_age.sum(1), self.newborn, np.divide(self.law.losses(), self.step)])
                )
                by_age[:, 1] += by_age[:, 0]
                numbers.append(by_age[:, 1:])
                if not np.abs(rows[-1]).max() < 1e280:
                    raise self._stuck(k)
                progress((k + 1) / self.steps)
        series = np.array(rows[1:])
        series[:, : self.counts.shape[1]] = self.counts
        return Level(self.n, series, rows[0], numbers[1:], self.grid.fast, self.solver.slack)

    def stepping(self) -> Iterator[int]:
        """Pause at the start, with -1, and then at each step, once its exposures are known."""
        grid, law, start = self.grid, self.law, self.plan.span[0]
        grid.interval = (start + SNAP * self.step,) * 2
        self.initial = self._totals()
        lags = self._lags()
        grid.totals = {symbol: self._past(k, start - lag[0]) for symbol, (k, lag) in lags.items()}
        self.newborn = self._births()
        yield -1
        acting = sorted({k for k, lag in lags.values() if lag[1:].min() < _STENCIL * self.step})
        targets = sorted({target for _, target, _ in self.births})
        state = [np.append(self.initial[acting], self.newborn[targets]), *law.hazards]

        def implied(trial: list[Array]) -> list[Array]:
            self.history[n, acting] = trial[0][: len(acting)]
            grid.totals = {symbol: self._lagged(k, n, lag[n + 1]) for symbol, (k, lag) in lags.items()}
            self.newborn = np.zeros(len(self._extra))
            self.newborn[targets] = trial[0][len(acting) :]
            hazards = law.settle(self.newborn, trial[1:])
            self.history[n], self.newborn = self._totals(), self._births()
            return [np.append(self.history[n, acting], self.newborn[targets]), *hazards]

        for n in range(self.steps):
            grid.interval = (start + n * self.step, start + (n + 1) * self.step)
            solved = self.solver.solve(implied, state)
            if solved is None or (self.newborn.min() < 0 and not self.plan.signed):
                raise self._stuck(n)
            try:
                law.check(grid.interval[0])
            except ModelError as error:
                raise Failure(error, grid.interval[1]) from None
            yield n
            self._advance(n)
            state = lengthened(
                solved, [x.size if not i or x.size == 1 else grid.shape[0] for i, x in enumerate(solved)]
            )

    def _advance(self, n: int) -> None:
        stocks, grid = self.law.stocks, self.grid
        self.counts[n] = [stock.advance(self.law.entrants(i)) for i, stock in enumerate(stocks)][
            : len(self._extra)
        ]
        if (n + 1) % self.n == 0:  # clear of the layers that follow breaks
            for hazard in self.law.pairing_hazards:
                grid.note_exits(hazard)
        share = self.plan.negligible / self.steps
        ages, durations = (
            size + (4 + size // 16) * any(stock.overflows(axis, share) for stock in stocks for axis in axes)
            for size, axes in ((grid.shape[0], (0, 1)), (grid.shape[2], (2,)))
        )
        if (ages, ages, durations) != grid.shape:
            grid.shape = (ages, ages, durations)
            self._require_memory()
        for stock in stocks:
            stock.fit()

    def _stuck(self, n: int) -> Failure:
        time = self.plan.span[0] + (n + 1) * self.step
        message = f"the population blows up, or changes faster than any step can follow, near t = {time:.4g}"
        return Failure(SolverError(message), time)

    def _totals(self) -> Array:
        totals = np.zeros(len(self.names))
        for k, c, weight in self.weights:
            totals[k] += self.law.tally(c, weight()).sum()
        return totals / self.step

    def _births(self) -> Array:
        newborn = np.zeros(len(self._extra))
        for source, target, rate in self.births:
            newborn[target] += self.law.tally(source, rate()).sum()
        return newborn / self.step

    def _lags(self) -> dict[sp.Symbol, tuple[int, Array]]:
        """For each term, its total and its lag at the start and in the middle of each step."""
        times = self.plan.span[0] + np.append(0, np.arange(self.steps) + 0.5) * self.step
        return {
            symbol: (self.names.index(name), np.maximum(vectorized(lag, [TIME])(times), 0))
            for symbol, (_, name, lag) in self.plan.feedbacks.items()
        }

    def _past(self, k: int, time: float) -> float:
        past = self.plan.structure.totals[self.names[k]].past
        if past is None or time >= self.plan.span[0]:
            return self.initial[k]
        return float(vectorized(past, [TIME], "past")(time))

    def _lagged(self, k: int, n: int, lag: float) -> float:
        """The mean of a total over step ``n`` moved back by ``lag``."""
        x = n - lag / self.step
        if x > -SNAP and abs(x - round(x)) < SNAP:
            return self.history[round(x), k]
        early = min(max(-x, 0.0), 1.0)  # the share of the step that falls before the start
        value = early and early * self._past(k, self.plan.span[0] + (x + early / 2) * self.step)
        if early < 1:
            x += early / 2
            first, last = 0, n
            if self.n >= _STENCIL and (piece := int(x + 0.5) // self.n * self.n) + _STENCIL <= n:
                first, last = piece, min(n, piece + self.n - 1)
            first = max(first, min(math.floor(x) - 1, last - _STENCIL + 1))
            nodes = range(first, min(first + _STENCIL, last + 1))
            for i in nodes:
                value += (
                    (1 - early) * self.history[i, k] * math.prod((x - j) / (i - j) for j in nodes if j != i)
                )
        return value
