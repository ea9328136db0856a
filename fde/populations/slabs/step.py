"""One slab of time: the density at its end, the sums within it, and an estimate of their error."""

import numpy as np
from numpy.typing import NDArray

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.jit import compiled
from fde.populations.guards import require_memory
from fde.populations.slabs.layout import Density
from fde.populations.slabs.paths import piecewise, polynomials, trace
from fde.populations.slabs.rounds import Memory
from fde.populations.slabs.segments import allowance, cohorts, merge
from fde.populations.slabs.solution import Slabs, per_survivor
from fde.populations.slabs.sweep import sweep

_MOST_ITERATIONS = 24


class Step:
    """An attempt at the slab from the run's last time to ``end``. ``error`` is in units of the tolerance."""

    def __init__(self, run: Slabs, density: Density, splits: Array, end: float, memory: Memory) -> None:
        self.run, self.plan, self.end, self.memory = run, run.plan, end, memory
        self.begin = float(run.times[-1])
        self.h = h = end - self.begin
        gauss, plan = rule(run.order), run.plan
        self.near = min(1e-14 * (run.layout.span + min(run.mesh[-1], 100 * run.layout.span)), 1e-3 * h)
        clock, top = run.layout.start + self.begin, density.edges[-1]
        if plan.fronts.curves:
            wide = np.union1d(np.union1d(density.edges, density.edges + h), np.linspace(0, h, 5))
            met = np.append(plan.fronts.ages(wide, clock), plan.fronts.ages(wide, clock + h) - h)
            splits = np.append(splits, met[(met > -h) & (met < top)])
        edges = np.union1d(density.edges, splits) if splits.size else density.edges
        self.cuts, x, self.weight = cohorts(edges, run.mesh, h, self.near, gauss)
        per_node = 2 * len(plan.rates.rows) + 3 * len(plan.index) + 2 * run.order
        require_memory(16.0 * x.size * run.order * per_node, "one slab of this run")
        lasting = np.full(x.size, h)
        self.pieces = trace(x, lasting, plan.fronts.crossings(x, lasting, clock), run.mesh, gauss.nodes)
        self.basis = polynomials(self.pieces.time.ravel() / h, run.order)
        self.birth_basis = polynomials(x[: np.searchsorted(x, 0)] / -h, run.order)
        self.start = piecewise(*density, x)
        scaled = plan.graph.survival.max() >= 0
        if scaled:
            self.start = per_survivor(self.start, plan.survival(np.maximum(x, 0)))
        self.state: Array = self.start
        self.ends = np.zeros((0, 2))
        self.iterations = 0
        self.error = np.inf
        with np.errstate(all="ignore"):
            if self._solve():
                self.bands = int(np.searchsorted(x[:: run.order] + h, run.mesh[-1]))
                alive = self.bands * run.order
                self.state = np.ascontiguousarray(self.state[:, :alive])
                if scaled:
                    self.state *= plan.survival(x[:alive] + h)
                self.ends[plan.counts, 0] = density.counts()
                self.ends[plan.counts, 1] = self.state @ self.weight[:alive]
                around = self.begin + h * np.array([1e-9, 0.12, 0.88, 1 - 1e-9])
                first, last = np.diff(run.layout.kinks[0].searchsorted(around))[::2]
                error = _judge(
                    self.sums, self.ends, first + last > 0, plan.family, plan.weighs, run.layout.span
                )
                self.error = error / run.tol

    def _solve(self) -> bool:
        """Find the totals within the slab by Anderson's iteration; given those, the rest is linear."""
        run, plan, pieces, order = self.run, self.plan, self.pieces, self.run.order
        time = self.begin + pieces.time
        clock = run.layout.start + time
        shapes, known = plan.rates.fixed(pieces.age, clock)
        factors = run.step_factors(self.begin + self.h / 2)
        self.sums = self._guess()
        earlier = {term: time - plan.lag(lag, clock) for term, (_, lag) in plan.feedbacks.items() if lag != 0}
        settled: dict[object, Array] = {}
        finest = max(1e-3 * run.tol, 4e-15)
        accuracy = 1e-5 if plan.acting else 0.0  # while the totals are rough, so may the rest be
        tried: list[Array] = []
        found: list[Array] = []
        for self.iterations in range(1, _MOST_ITERATIONS + 1):
            totals = self.sums[plan.totals, :order].copy()
            if plan.acting:
                run.propose(self.end, self.sums)
                now = (totals @ self.basis).reshape(-1, *time.shape)
                terms = []
                for term, (name, _) in plan.feedbacks.items():
                    if term in earlier and (term not in settled or earlier[term].max() > self.begin):
                        settled[term] = run.lagged(name, earlier[term], ahead=1)
                    value = settled[term] if term in earlier else now[plan.place[name]]
                    terms.append(value if run.signed or name in plan.signed else np.maximum(value, 0))
                plan.rates.fill(shapes, known, terms)
            self.rates = plan.rates.scaled(shapes, factors, pieces.cell)
            self.state = self.start.copy()
            sums, converged = sweep(
                plan.graph,
                plan.sums,
                rule(order),
                pieces,
                self.rates,
                self.basis.reshape(order, *time.shape),
                self.weight / self.h,
                self.birth_basis,
                self.sums[plan.births, :order].copy(),
                self.state,
                self.memory.lend(len(self.state), pieces),
                max(accuracy, finest),
            )
            if not (converged and np.isfinite(sums).all()):
                self.check_rates(~plan.rates.fed_rows)
                return False
            self.ends, sums = sums[:, order:] * self.h, sums[:, :order]
            self.sums[:, :order] = sums
            if not plan.acting:
                return True
            new = sums[plan.totals]
            people = plan.weighs @ (plan.family @ np.abs(sums[plan.counts, 0]))
            scale = np.abs(new[:, :1]) + people[:, None] / 10 + 1e-300
            change = (np.abs(new - totals) / scale).max()
            if change <= 4 * finest and accuracy <= finest:
                return True
            accuracy = 1e-5 * change
            tried.append(totals)
            found.append(new)
            if len(found) > 1:
                misses = ((np.array(found) - np.array(tried)) / scale).reshape(len(found), -1)
                if not np.abs(misses).max() < 1e100:
                    return False
                mix = np.linalg.lstsq(np.diff(misses, axis=0).T, misses[-1], rcond=1e-13)[0]
                self.sums[plan.totals, :order] = new - np.tensordot(mix, np.diff(found, axis=0), 1)
        return False

    def _guess(self) -> Array:
        run, plan = self.run, self.plan
        sums = np.zeros((plan.sums.start.size - 1, run.order + 2))
        if run.size:
            sums[:, 0] = run.last_sums()
        else:
            sums[plan.totals, 0] = run.layout.totals
        return sums

    def check_rates(self, among: NDArray[np.bool_] | bool = True) -> None:
        """Raise on a rate that is NaN, or negative where it cannot be."""
        least = self.rates.min(axis=(1, 2), initial=0)
        bad = (
            np.isnan(least) | (self.plan.non_negative & (least < -10 * self.run.tol / self.run.layout.span))
        ) & among
        if bad.any():
            row = int(bad.argmax())
            at = np.unravel_index(np.argmin(self.rates[row]), self.pieces.age.shape)
            fault = "NaN" if np.isnan(least[row]) else f"negative ({least[row]:.3g})"
            what = self.plan.labels.get(row, f"the formula {str(self.plan.rates.rows[row])[:60]}")
            time = self.run.layout.start + self.begin + self.pieces.time[at]
            remedy = "keep it at zero or above with Max(0, ...)" if least[row] < 0 else "correct its formula"
            raise ModelError(
                f"{what} is {fault} at age {self.pieces.age[at]:.4g} and time {time:.6g}; {remedy}"
            )
        if (least[self.plan.migration_rows] < 0).any():
            self.run.signed = True

    def density(self) -> tuple[Density, Array]:
        """The density at the slab's end, and ages at which the next slab should split rough segments."""
        run = self.run
        allowed = allowance(self.state, run.order, self.plan.family, run.tol / 3)
        bands = self.cuts[: self.bands + 1] + self.h
        edges, coefficients, rough = merge(bands, self.state, allowed, run.mesh, self.near, rule(run.order))
        (chosen,) = (rough & (edges[1:] - edges[:-1] > self.h / 4)).nonzero()
        return Density(edges, coefficients), (edges[chosen] + edges[chosen + 1]) / 2


@compiled
def _judge(sums: Array, ends: Array, kinked: bool, family: Array, weighs: Array, span: float) -> float:
    """The largest relative error among the births, counts and totals.

    It is the next term of each series, or a count's miss at the slab's ``ends``. A kink near an end hides
    from the series, so if ``kinked`` the others' misses count too. Two more terms are then written into
    ``sums``, which make each count exact at both ends.
    """
    count, order = len(family), sums.shape[1] - 2
    scale = np.full(2 * count + len(weighs), 1e-290)
    for k in range(count):
        for other in range(count):
            scale[k] += family[k, other] * (abs(sums[other, 0]) + 1e-12 * abs(sums[count + other, 0]) / span)
            scale[count + k] += family[k, other] * abs(sums[count + other, 0])
        for i in range(len(weighs)):
            scale[2 * count + i] += weighs[i, k] * scale[count + k] + abs(sums[2 * count + i, 0]) / count
    worst = 0.0
    for i in range(scale.size):
        last, second = abs(sums[i, order - 1]), abs(sums[i, order - 2])
        decay = np.sqrt((last + second) / (abs(sums[i, order - 3]) + abs(sums[i, order - 4]) + 1e-300))
        miss = max(last, second * min(decay, 0.5)) * min(max(4 * decay, 0.2), 1.5)
        left, right, sign = ends[i, 0], ends[i, 1], 1.0
        for j in range(order):
            left, right, sign = left - sign * sums[i, j], right - sums[i, j], -sign
        if not np.isfinite(right):
            return np.inf
        if count <= i < 2 * count:
            sums[i, order], sums[i, order + 1] = (right + sign * left) / 2, (right - sign * left) / 2
        if kinked or count <= i < 2 * count:
            miss = max(miss, abs(left), abs(right))
        worst = max(worst, miss / scale[i])
    return worst
