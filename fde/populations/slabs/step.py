"""One slab of time: the density at its end, the sums within it, and an estimate of their error."""

import numpy as np
import sympy as sp

from fde.formulas import TIME, vectorized
from fde.numerics.arrays import Array, Mask
from fde.numerics.gauss import rule
from fde.numerics.iterate import Anderson
from fde.populations.guards import bad_rate, require_memory
from fde.populations.slabs.ages import Density
from fde.populations.slabs.compiled.crossing import ROUNDING, cross
from fde.populations.slabs.compiled.error import slab_error
from fde.populations.slabs.compiled.paths import piecewise, polynomials, trace
from fde.populations.slabs.compiled.segments import allowance, cohorts, merge
from fde.populations.slabs.compiled.work import Buffers, scaled_rates
from fde.populations.slabs.trajectory import ITERATION_SHARE, Slabs, per_survivor

_MOST_ITERATIONS = 24  # a shorter slab is cheaper than more
_INEXACT = 1e-5  # while the totals are still changing, the rest is solved to this share of their change
_DIVERGED = 1e100
_NEAR_ENDS = np.array([1e-9, 0.12, 0.88, 1 - 1e-9])  # the two stretches of a slab in which a kink can hide


class Step:
    """An attempt at the slab from the run's last time to ``end``. ``error`` is in units of the tolerance.

    It follows the paths that start at the ages ``x``: the Gauss nodes of the bands between ``cuts``.
    """

    def __init__(self, run: Slabs, splits: Array, end: float, buffers: Buffers) -> None:
        self.run, self.encoding, self.end, self.buffers = run, run.encoding, end, buffers
        self.begin, self.clock = float(run.times[-1]), run.layout.start + run.times[-1]
        self.h = h = end - self.begin
        encoding, gauss, span = run.encoding, rule(run.order), run.layout.span
        self.near = min(1e-14 * (span + min(run.mesh[-1], 100 * span)), 1e-3 * h)  # the rounding of ages
        self.cuts, self.x, self.weight = cohorts(self._edges(splits), run.mesh, h, self.near, gauss)
        per_node = 2 * len(encoding.rates.rows) + 3 * encoding.count + 2 * run.order
        require_memory(16.0 * self.x.size * run.order * per_node, "one slab of this run")
        lasting = np.full(self.x.size, h)
        crossings = run.layout.moving.crossings(self.x, lasting, self.clock)
        self.pieces = trace(self.x, lasting, crossings, run.mesh, gauss.nodes)
        self.basis = polynomials(self.pieces.time.ravel() / h, run.order)
        self.birth_basis = polynomials(self.x[: self.x.searchsorted(0)] / -h, run.order)
        self.start = piecewise(*run.densities[-1], self.x)
        if encoding.has_survival:
            self.start = per_survivor(self.start, encoding.survival(np.maximum(self.x, 0)))
        self.sums = run.guess()
        self.iterations = 0
        with np.errstate(all="ignore"):
            self.error = self._judge() / run.tol if self._solve() else np.inf

    def _edges(self, splits: Array) -> Array:
        """The density's edges, with the splits, and the cohorts that are on a moving break at either end."""
        edges, moving, h = self.run.densities[-1].edges, self.run.layout.moving, self.h
        if moving.curves:
            wide = np.union1d(np.union1d(edges, edges + h), np.linspace(0, h, 5))
            met = np.append(moving.ages(wide, self.clock), moving.ages(wide, self.clock + h) - h)
            splits = np.append(splits, met[(met > -h) & (met < edges[-1])])
        return np.union1d(edges, splits) if splits.size else edges

    def _solve(self) -> bool:
        """Find the totals within the slab by Anderson's iteration; given those, the rest is linear."""
        run, encoding, blocks = self.run, self.encoding, self.encoding.blocks
        time = self.begin + self.pieces.time
        clock = run.layout.start + time
        shapes, known = encoding.rates.fixed(self.pieces.age, clock)
        finest = max(ITERATION_SHARE * run.tol, ROUNDING)
        if not encoding.acting:
            self.iterations = 1
            return self._cross(shapes, finest)
        lags = {term: lag for term, (_, lag) in encoding.feedbacks.items() if lag != 0}
        earlier = {term: time - vectorized(lag, [TIME])(clock) for term, lag in lags.items()}
        lagged: dict[sp.Expr, Array] = {}
        totals = self.sums[blocks.totals, : run.order]  # a view, which each crossing overwrites
        anderson, accuracy, largest = Anderson(_MOST_ITERATIONS), _INEXACT, np.zeros(totals.shape)
        for self.iterations in range(1, _MOST_ITERATIONS + 1):
            trial = totals.copy()
            encoding.rates.fill(shapes, known, self._feedbacks(trial, earlier, lagged))
            if not self._cross(shapes, max(accuracy, finest)):
                return False
            people = encoding.weighs @ (encoding.family @ np.abs(self.sums[blocks.counts, 0]))
            scale = np.abs(totals[:, :1]) + people[:, None] / 10 + 1e-300
            correction = totals - trial
            change = (np.abs(correction) / scale).max()
            if change <= 4 * finest and accuracy <= finest:
                return True
            accuracy, largest = _INEXACT * change, np.maximum(largest, np.abs(correction))
            if self.iterations > 1 and not (largest / scale).max() < _DIVERGED:
                return False
            totals[:] = anderson(trial, correction, scale)
        return False

    def _feedbacks(
        self, totals: Array, earlier: dict[sp.Expr, Array], lagged: dict[sp.Expr, Array]
    ) -> list[Array]:
        """The terms through which totals act, at the nodes. ``lagged`` keeps those at ``earlier`` times."""
        run, encoding = self.run, self.encoding
        run.propose(self.end, self.sums)
        now = (totals @ self.basis).reshape(-1, *self.pieces.time.shape)
        values = []
        for term, (name, _) in encoding.feedbacks.items():
            if term in earlier and (term not in lagged or earlier[term].max() > self.begin):
                lagged[term] = run.lagged(name, earlier[term], ahead=1)
            value = lagged[term] if term in earlier else now[encoding.acting.index(name)]
            values.append(value if run.signed or name in encoding.signed_totals else np.maximum(value, 0))
        return values

    def _cross(self, shapes: Array, tol: float) -> bool:
        """Carry the paths across the slab under given rates, and put the sums that result in ``sums``."""
        encoding, pieces, order = self.encoding, self.pieces, self.run.order
        factors = self.run.step_factors(self.begin + self.h / 2)
        self.rates = scaled_rates(shapes, encoding.rates.shape_of, factors, pieces.cell)
        self.state = self.start.copy()
        sums, converged = cross(
            encoding.graph,
            encoding.sums,
            rule(order),
            pieces,
            self.rates,
            self.basis.reshape(order, *pieces.time.shape),
            self.weight / self.h,
            self.birth_basis,
            self.sums[encoding.blocks.births, :order].copy(),
            self.state,
            self.buffers.lend(encoding.count, pieces),
            tol,
        )
        if not (converged and np.isfinite(sums).all()):
            self.check_rates(~encoding.rates.fed_rows)
            return False
        self.sums[:, :order], self.ends = sums[:, :order], sums[:, order:] * self.h
        return True

    def _judge(self) -> float:
        """Keep the bands that are still alive at the end, and return the slab's relative error."""
        run, encoding = self.run, self.encoding
        self.bands = int(np.searchsorted(self.x[:: run.order] + self.h, run.mesh[-1]))
        alive = self.bands * run.order
        self.state = np.ascontiguousarray(self.state[:, :alive])
        if encoding.has_survival:
            self.state *= encoding.survival(self.x[:alive] + self.h)
        self.ends[encoding.blocks.counts, 0] = run.densities[-1].counts()
        self.ends[encoding.blocks.counts, 1] = self.state @ self.weight[:alive]
        early, _, late = np.diff(run.layout.kinks[0].searchsorted(self.begin + self.h * _NEAR_ENDS))
        kinked = early + late > 0
        return slab_error(self.sums, self.ends, kinked, encoding.family, encoding.weighs, run.layout.span)

    def check_rates(self, among: Mask | bool = True) -> None:
        """Raise on a rate that is NaN, or negative where it cannot be. Note any emigration."""
        encoding, least = self.encoding, self.rates.min(axis=(1, 2), initial=0)
        negative = least < -10 * self.run.tol / self.run.layout.span  # by more than an error in the totals
        bad = among & (np.isnan(least) | (encoding.non_negative & negative))
        if bad.any():
            row = int(bad.argmax())
            at = np.unravel_index(np.argmin(self.rates[row]), self.pieces.age.shape)
            what = encoding.labels.get(row, f"the formula {str(encoding.rates.rows[row])[:60]}")
            raise bad_rate(what, least[row], self.pieces.age[at], self.clock + self.pieces.time[at])
        if (least[encoding.migration_rows] < 0).any():
            self.run.signed = True

    def density(self) -> tuple[Density, Array]:
        """The density at the slab's end, and ages at which the next slab should split rough segments."""
        run = self.run
        allowed = allowance(self.state, run.order, self.encoding.family, run.tol / 3)
        bands = self.cuts[: self.bands + 1] + self.h
        edges, coefficients, rough = merge(bands, self.state, allowed, run.mesh, self.near, rule(run.order))
        (chosen,) = (rough & (edges[1:] - edges[:-1] > self.h / 4)).nonzero()
        return Density(edges, coefficients), (edges[chosen] + edges[chosen + 1]) / 2
