"""How far along the age axis to go, judged from the rates alone at ages of every order of magnitude.

A group of compartments ends where too few are left to matter, or sooner, where its rates have settled
to their limits. From there on it is closed: the rest of its life is summed exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from fde.analysis.stationary.rates import Rates, Weights
from fde.errors import ModelError
from fde.formulas import AGE, DURATION
from fde.numerics.arrays import AnyArray
from fde.numerics.mesh import merged

_STEPS = 2.0 ** (np.arange(-44 * 5, 40 * 5 + 1) / 5)
FAR = float(_STEPS[-2:].mean())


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

    def __init__(self, rates: Rates, group: list[int], start: float, cuts: AnyArray, lasting: bool) -> None:
        self.rates, self.group = rates, group
        self.negligible = (
            1e-11 if lasting else 1e-15
        )  # with durations the cost grows as the square of the ages
        top = max(rates.max_age[c] for c in group)
        edges = merged(start, start + _STEPS, cuts[cuts > start])
        self.edges = edges = edges[edges <= max(top, edges[1])]
        self.endless, self.ages, self.widths = math.isinf(top), (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        self.durations = np.minimum(np.array([[0], *8.0 ** np.arange(-2, 3)[:, None], [FAR]]), self.ages)
        self.durations = self.durations if lasting else np.zeros((1, 1))
        self.alive = np.array([rates.alive(c, self.ages) for c in group])
        self.mortality = np.array([self(rates.mortality[c]) for c in group])
        place = {c: i for i, c in enumerate(group)}
        self.flows = [(place[i], place[j], self(rate)) for i, j, rate in rates.flows if j in place]

    def __call__(self, expr: sp.Expr) -> AnyArray:
        return self.rates(expr, self.ages, self.durations)

    def matrix(self, cells: slice) -> AnyArray:
        """The rates of loss less those of gain, with the compartments on the last two axes."""
        mortality = np.where(self.alive[:, None] > 0, self.mortality, np.inf)[..., cells]
        matrix = np.eye(len(self.group)) * _capped(mortality).transpose(1, 2, 0)[..., None]
        for target, source, rate in self.flows:
            matrix[..., target, source] -= _capped(rate[:, cells]) * (self.alive[target, cells] > 0)
            matrix[..., source, source] += _capped(rate[:, cells])
        return matrix

    def decay(self, sharp: bool) -> AnyArray:
        """The slowest rate at which the group dies out at each age; a lower bound unless ``sharp``."""
        least = _capped(np.where(self.alive[:, None] > 0, self.mortality, np.inf)).min(axis=(0, 1))
        if not self.flows or len(self.group) > 16 or not (sharp or least[-1] <= 0):
            return least
        matrix = self.matrix(slice(None))
        slowest = np.linalg.eigvals(matrix).real.min(axis=(0, 2))
        return np.where(np.abs(matrix).max(axis=(0, 2, 3)) < 1e9 * slowest, slowest, least)

    def settles(self, values: AnyArray) -> bool:
        last = values[..., -40:]
        return bool(np.all(np.abs(last - last[..., -1:]) <= 1e-6 * np.abs(last[..., -1:]) + 1e-9 / FAR**0.25))


def _capped(rate: AnyArray) -> AnyArray:
    return np.fmin(rate, 1e30)


def _needed(life: _Life, log_error: AnyArray, log_size: AnyArray) -> float:
    """The age after which the error's integral is negligible beside the size's."""
    scale = np.log(life.widths)
    total = np.logaddexp.reduce(log_size + scale)
    rest = np.logaddexp.accumulate((log_error + scale)[::-1])[::-1]
    count = np.count_nonzero(rest > total + math.log(life.negligible))
    return math.inf if life.endless and count >= len(rest) - 1 else float(life.edges[count])


def _log(values: AnyArray) -> AnyArray:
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
    cuts = rates.breaks((expr for weights in (*outputs, *sources) for expr in weights.values()), AGE)
    for number, group in enumerate(rates.groups):
        lives, start = [_Life(rates, group, 0.0, cuts, lasting)], last
        for expr in {source[c] for source in sources for c in group if c in source}:
            size = _log(np.abs(lives[0](expr)).max(axis=0) * lives[0].alive.any(axis=0))
            start = max(start, _needed(lives[0], size, size))
            found.early = min(found.early, _median(lives[0], size))
        if math.isinf(start):
            raise ModelError("migration or the initial density has no finite integral over age; set max_age")
        if 0 < start < lives[0].edges[-1]:
            lives.append(_Life(rates, group, start, cuts, lasting))
        weights = [{output[c] for c in group if c in output} for output in outputs]
        ends = np.array([_ends(life, shift, weights, found, not lasting) for life in lives]).max(axis=0)
        if np.isfinite(ends[1]).all() and ends[1].max() < ends[0].max():
            found.closed.update(group)
        needed = ends[int(group[0] in found.closed)]
        found.infinite.update((int(k), number) for k in np.flatnonzero(np.isinf(needed)))
        found.end = max(found.end, start, needed[np.isfinite(needed)].max(initial=0))
    early = found.early if math.isfinite(found.early) else 1.0
    end = max(found.end * (1 + 1e-9), early / 2)
    found.end, found.early = min(2 ** (math.ceil(2 * math.log2(end)) / 2), max(rates.max_age)), early
    return found


def _median(life: _Life, log_size: AnyArray) -> float:
    running = np.logaddexp.accumulate(log_size + np.log(life.widths))
    cell = np.searchsorted(running, running[-1] - 1)
    return float(life.edges[cell + 1]) if np.isfinite(running[-1]) and life.edges[cell] < 1e9 else math.inf


def _ends(life: _Life, shift: float, weights: list[set[sp.Expr]], found: Horizon, closable: bool) -> AnyArray:
    """For each output, the horizon if the rest is dropped, and if it is summed with the limiting rates."""
    decay = life.decay(sharp=shift < 0) + shift
    alive = life.alive.max(axis=0)
    left = np.log(alive) - np.concatenate([[0], np.cumsum(decay * life.widths)[:-1]])
    found.early = min(found.early, _median(life, left + _log(decay)))
    rates = np.vstack([life.mortality[:, 0], *(rate[0] for _, _, rate in life.flows)])
    closable = closable and life.endless and alive[-1] > 0 and decay[-1] > 0
    closable = closable and life.settles(rates) and bool(np.all(life.alive[:, -150:] == life.alive[:, -1:]))
    drift = np.abs(rates - rates[:, -1:]).sum(axis=0) / decay[-1] + (life.alive != life.alive[:, -1:]).any(
        axis=0
    )
    ends: dict[sp.Expr, tuple[float, float]] = {}
    for expr in set().union(*weights):
        values = life(expr)
        size = left + _log(np.abs(values).max(axis=0))
        found.early = min(found.early, _median(life, size))
        limit = math.inf
        if closable and life.settles(values):
            error = np.abs(values[0] - values[0, -1]) + np.abs(values[0]) * np.fmin(drift, 1)
            limit = _needed(life, left + _log(error), size)
        ends[expr] = _needed(life, size, size), limit
    nothing = (0.0, 0.0 if closable else math.inf)
    return np.array([np.max([nothing, *(ends[expr] for expr in some)], axis=0) for some in weights]).T


@np.errstate(all="ignore")
def old_age(rates: Rates) -> tuple[float, float]:
    """The slowest rate at which the very old die out, and the fastest at which flows can make them cycle."""
    slowest, turning = math.inf, 0.0
    for group in rates.groups:
        lasting = any(rates.loss[c].has(DURATION) for c in group)
        life = _Life(rates, group, 0.0, rates.breaks((), AGE), lasting)
        alive = life.alive.max(axis=0)
        if not life.endless:
            continue
        last = np.count_nonzero(alive) - 1
        falls = -np.diff(np.log(alive[last - 6 : last + 1])) / np.diff(life.ages[last - 6 : last + 1])
        if last < len(alive) - 1 and (alive[last] > 1e-100 or falls[-1] > 1.05 * falls[0]):
            continue
        decay = life.decay(sharp=True)[-40:]
        if life.flows and decay[-1] < 1e9:
            limit = np.linalg.eigvals(life.matrix(slice(-1, None))[:, 0])
            turning = max(turning, np.abs(limit.imag).max())
            decay = np.maximum(decay, limit.real.min()) if len(group) > 16 else decay
        if decay[-1] < 1e29 and not decay[-1] > 1.1 * decay[0] + 1e-9:
            slowest = min(slowest, (decay[-1] if life.settles(decay) else decay.min()) + falls[-1])
    return (slowest if abs(slowest) > 1e-10 else 0.0), turning
