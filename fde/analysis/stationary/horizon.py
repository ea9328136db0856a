"""How far along the age axis to go, judged from the rates alone at ages of every order of magnitude.

A group of compartments ends where too few are left to matter, or sooner, where its rates have settled
to their limits. From there on it is closed: the rest of its life is summed exactly.

`tails.tail_end` cannot serve. Survival is known only through the rate of decay, which is needed anyway, and
its product with a growing weight must be formed in logarithms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from fde.analysis.stationary.rates import ENDLESS, Rates
from fde.errors import ModelError
from fde.formulas import AGE, DURATION
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged, middles
from fde.populations.indexed import Weights

_PER_OCTAVE = 5
_STEPS = 2.0 ** (np.arange(-44 * _PER_OCTAVE, 40 * _PER_OCTAVE + 1) / _PER_OCTAVE)  # from 1e-13 to 1e12
FAR = float(_STEPS[-2:].mean())
_DURATIONS = np.array([0, *8.0 ** np.arange(-2, 3), FAR])[:, None]
_OLDEST = slice(-8 * _PER_OCTAVE, None)  # the cells in which a rate must be level to have settled
_OLD = slice(-30 * _PER_OCTAVE, None)  # and those in which survival must not jump
# The share of an output that may be dropped: more with durations, whose cost is the square of the ages'.
_NEGLIGIBLE, _NEGLIGIBLE_WITH_DURATION = 1e-15, 1e-11
_LARGEST_SHARP = 16  # a larger group's eigenvalues at every age would cost more than they save
_STIFF = 1e9  # beside a rate this many times faster, an eigenvalue is lost in rounding


@dataclass
class Horizon:
    """The age ``end``, the earliest age ``early`` at which much happens, and the compartments that are
    ``closed``. ``infinite`` lists each (output, group) whose integral diverges."""

    end: float = 0.0
    early: float = math.inf
    closed: set[int] = field(default_factory=set)
    infinite: set[tuple[int, int]] = field(default_factory=set)


class _Life:
    """The rates of a group from the age ``start`` on, in cells of age (last axis) at a few durations."""

    def __init__(self, rates: Rates, group: list[int], start: float, cuts: Array, lasting: bool) -> None:
        self.rates, self.group, self.lasting = rates, group, lasting
        top = max(rates.max_ages[c] for c in group)
        edges = merged(start, start + _STEPS, cuts[cuts > start])
        self.edges = edges = edges[edges <= max(top, edges[1])]
        self.endless, self.ages, self.widths = math.isinf(top), middles(edges), np.diff(edges)
        self.durations = np.minimum(_DURATIONS, self.ages) if lasting else np.zeros((1, 1))
        self.alive = np.array([rates.alive(c, self.ages) for c in group])
        self.mortality = np.array([self(rates.compartments[c].mortality) for c in group])
        self._deaths = np.fmin(np.where(self.alive[:, None] > 0, self.mortality, np.inf), ENDLESS)
        place = {c: i for i, c in enumerate(group)}
        self.flows = [
            (place[f.target], place[f.source], self(f.rate)) for f in rates.flows if f.source in place
        ]

    def __call__(self, expr: sp.Expr) -> Array:
        return self.rates(expr, self.ages, self.durations)

    def matrix(self, cells: slice) -> Array:
        """The rates of loss less those of gain, with the compartments on the last two axes."""
        matrix = np.eye(len(self.group)) * self._deaths[..., cells].transpose(1, 2, 0)[..., None]
        for target, source, rate in self.flows:
            capped = np.fmin(rate[:, cells], ENDLESS)
            matrix[..., target, source] -= capped * (self.alive[target, cells] > 0)
            matrix[..., source, source] += capped
        return matrix

    def decay(self, sharp: bool) -> Array:
        """The slowest rate at which the group dies out at each age; a lower bound unless ``sharp``."""
        least = self._deaths.min(axis=(0, 1))
        if not self.flows or len(self.group) > _LARGEST_SHARP or not (sharp or least[-1] <= 0):
            return least
        matrix = self.matrix(slice(None))
        slowest = np.linalg.eigvals(matrix).real.min(axis=(0, 2))
        return np.where(np.abs(matrix).max(axis=(0, 2, 3)) < _STIFF * slowest, slowest, least)

    def needed(self, log_error: Array, log_size: Array) -> float:
        """The age after which the error's integral is negligible beside the size's."""
        scale = np.log(self.widths)
        total = np.logaddexp.reduce(log_size + scale)
        rest = np.logaddexp.accumulate((log_error + scale)[::-1])[::-1]
        share = _NEGLIGIBLE_WITH_DURATION if self.lasting else _NEGLIGIBLE
        count = np.count_nonzero(rest > total + math.log(share))
        return math.inf if self.endless and count >= len(rest) - 1 else float(self.edges[count])

    def typical_age(self, log_size: Array) -> float:
        """The age that has 1/e of an integral before it; infinite if that is only where the cells end."""
        running = np.logaddexp.accumulate(log_size + np.log(self.widths))
        cell = np.searchsorted(running, running[-1] - 1)
        converges = np.isfinite(running[-1]) and self.edges[cell] < FAR / 1000
        return float(self.edges[cell + 1]) if converges else math.inf


def _settles(values: Array) -> bool:
    last = values[..., _OLDEST]
    return bool(np.all(np.abs(last - last[..., -1:]) <= 1e-6 * np.abs(last[..., -1:]) + 1 / FAR))


def _log(values: Array) -> Array:
    return np.log(np.where(np.isfinite(values), np.abs(values), 0.0))


@np.errstate(all="ignore")
def horizon(
    rates: Rates,
    shift: float,
    outputs: Sequence[Weights],
    sources: Sequence[Weights],
    last: float,
    lasting: bool,
) -> Horizon:
    """The horizon for some outputs, when ``shift`` is added to every mortality.

    People enter by the ``sources``, and singly at ages up to ``last``.
    ``lasting`` is whether duration matters.
    """
    found = Horizon(last, 1 / abs(shift) if shift else math.inf)
    exprs = [expr for weights in (*outputs, *sources) for expr in weights.values()]
    cuts = np.append(rates.breaks(exprs, AGE), rates.features(exprs, AGE))
    for number, group in enumerate(rates.indexed.groups):
        whole, start = _Life(rates, group, 0.0, cuts, lasting), last
        for expr in {source[c] for source in sources for c in group if c in source}:
            size = _log(np.abs(whole(expr)).max(axis=0) * whole.alive.any(axis=0))
            start = max(start, whole.needed(size, size))
            found.early = min(found.early, whole.typical_age(size))
        if math.isinf(start):
            raise ModelError("migration or the initial density has no finite integral over age; set max_age")
        lives = [whole]
        if 0 < start < whole.edges[-1]:  # the last to enter may live on for longest
            lives.append(_Life(rates, group, start, cuts, lasting))
        weights = [{output[c] for c in group if c in output} for output in outputs]
        needed, if_closed = np.max([_ends(life, shift, weights, found) for life in lives], axis=0)
        if if_closed.max() < needed.max():
            found.closed.update(group)
            needed = if_closed
        found.infinite.update((int(k), number) for k in np.flatnonzero(np.isinf(needed)))
        found.end = max(found.end, start, needed[np.isfinite(needed)].max(initial=0))
    if math.isinf(found.early):
        found.early = 1.0
    # Rounded up to half an octave, so that similar cohorts share one axis.
    end = max(found.end * (1 + 1e-9), found.early / 2)
    found.end = min(2 ** (math.ceil(2 * math.log2(end)) / 2), max(rates.max_ages))
    return found


def _ends(life: _Life, shift: float, weights: list[set[sp.Expr]], found: Horizon) -> Array:
    """For each output, the horizon if the rest is dropped, and if it is summed with the limiting rates.

    It also lowers ``found.early`` to the typical ages of death and of the outputs.
    """
    decay, alive = life.decay(sharp=shift < 0) + shift, life.alive.max(axis=0)
    log_left = np.log(alive) - np.concatenate([[0], np.cumsum(decay * life.widths)[:-1]])
    found.early = min(found.early, life.typical_age(log_left + _log(decay)))
    rates = np.vstack([life.mortality[:, 0], *(rate[0] for _, _, rate in life.flows)])
    jumps_later = (life.alive != life.alive[:, -1:]).any(axis=0)
    fades = life.endless and alive[-1] > 0 and decay[-1] > 0
    closable = fades and not life.lasting and _settles(rates) and not jumps_later[_OLD].any()
    drift = np.abs(rates - rates[:, -1:]).sum(axis=0) / decay[-1] + jumps_later
    ends: dict[sp.Expr, tuple[float, float]] = {}
    for expr in set().union(*weights):
        values = life(expr)
        size = log_left + _log(np.abs(values).max(axis=0))
        found.early = min(found.early, life.typical_age(size))
        if_closed = math.inf
        if closable and _settles(values):
            error = np.abs(values[0] - values[0, -1]) + np.abs(values[0]) * np.fmin(drift, 1)
            if_closed = life.needed(log_left + _log(error), size)
        ends[expr] = life.needed(size, size), if_closed
    nothing = (0.0, 0.0 if closable else math.inf)
    return np.array([np.max([nothing, *(ends[expr] for expr in some)], axis=0) for some in weights]).T


@np.errstate(all="ignore")
def old_age(rates: Rates) -> tuple[float, float]:
    """The slowest rate at which the very old die out, and the fastest at which flows can make them cycle."""
    slowest, turning = math.inf, 0.0
    for group in rates.indexed.groups:
        lasting = any(rates.loss[c].has(DURATION) for c in group)
        life = _Life(rates, group, 0.0, rates.breaks((), AGE), lasting)
        if not life.endless:
            continue
        alive = life.alive.max(axis=0)
        last = np.count_nonzero(alive) - 1
        falls = -np.diff(np.log(alive[last - 6 : last + 1])) / np.diff(life.ages[last - 6 : last + 1])
        if last < len(alive) - 1 and (alive[last] > 1e-100 or falls[-1] > 1.05 * falls[0]):
            continue  # survival jumps to zero, or underflows faster than any exponential
        decay = life.decay(sharp=True)[_OLDEST]
        if life.flows and decay[-1] < _STIFF:
            limit = np.linalg.eigvals(life.matrix(slice(-1, None))[:, 0])
            turning = max(turning, np.abs(limit.imag).max())
            if len(group) > _LARGEST_SHARP:
                decay = np.maximum(decay, limit.real.min())
        unbounded = decay[-1] >= ENDLESS / 10 or decay[-1] > 1.1 * decay[0] + 1e-9
        if not unbounded:
            slowest = min(slowest, (decay[-1] if _settles(decay) else decay.min()) + falls[-1])
    return (slowest if abs(slowest) > 100 / FAR else 0.0), turning  # a rate like 1/a has the limit zero
