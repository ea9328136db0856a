"""The persistent solution of harmonic mating, Skakauskas's (1.3).

With the singles of the other sex given, the life of a cohort is linear: it pairs at a known rate, and comes
back by divorce or a partner's death. Both sexes are solved until each reproduces the other's partners.
"""

import math
import warnings
from functools import cached_property

import numpy as np
import sympy as sp
from scipy.optimize import brentq

from fde.analysis.stationary.axis import Axis, over_stay
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.horizon import old_age
from fde.analysis.stationary.march import March
from fde.analysis.stationary.rates import ENDLESS, TINY, Rates
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, DURATION, PARTNER_AGE, breaks, vectorized
from fde.numerics.arrays import Array, Index
from fde.numerics.iterate import Anderson
from fde.numerics.mesh import merged, split
from fde.populations.structure import ONE, Birth, Compartment, Flow, Mating, Structure

SINGLE, BIRTHS, PAIRED = range(3)  # the rows of a life; the births are of the same sex

_SWAP = {AGE: PARTNER_AGE, PARTNER_AGE: AGE}
# The cost grows as the cube of the ages, so they are few, and the order gives way as the panels multiply.
_MOST_AGES, _LOW_ORDER, _HIGH_ORDER = 240, 7, 14
_MOST_ITERATIONS = 200
_SEGMENTS_AT_ONCE = 64  # of the stays, which bounds the size of the arrays
_RTOL, _DOUBTFUL = 1e-7, 1e-6  # the error in a generation's growth that is sought, and that which is too much
_NONE = (
    "no persistent solution with both sexes was found: the singles of one sex die more slowly than the "
    "pairs dwindle, or no children are born"
)


class Sex:
    """The rates of one sex, with ``a`` its own age and ``partner_age`` the other's."""

    def __init__(self, structure: Structure, mating: Mating, singles: Compartment) -> None:
        hers = singles.sex == "female"
        fertility = next(birth.rate for birth in structure.births if birth.target == singles.name)
        deaths = (mating.female_mortality, mating.male_mortality)
        weight = mating.female_weight if hers else mating.male_weight
        rates = (mating.rate, weight, fertility, deaths[not hers], mating.divorce + deaths[hers])
        self.pairing, self.weight, self.fertility, self.dying, self.parting = (
            rate if hers else rate.xreplace(_SWAP) for rate in rates
        )
        self.mortality, self.maturation = singles.mortality, float(mating.maturation)
        self.exprs = [self.pairing, self.weight, self.fertility, self.dying, self.parting]

    @cached_property
    def alone(self) -> Rates:
        """A linear model with partners of the same age, which shows what must be resolved."""
        pairing, fertility, dying, parting = (
            rate.xreplace({PARTNER_AGE: AGE})
            for rate in (self.pairing, self.fertility, self.dying, self.parting)
        )
        mature = sp.Piecewise((0, self.maturation > AGE), (pairing, True))
        compartments = (Compartment("singles", self.mortality), Compartment("pairs", dying))
        flows = (Flow("singles", "pairs", mature), Flow("pairs", "singles", parting))
        return Rates(Structure(compartments, (Birth("pairs", "singles", fertility),), flows))

    @cached_property
    def decay(self) -> float:
        """The slowest rate at which the very old die out."""
        return old_age(self.alone)[0]


def both_sexes(structure: Structure) -> list[Sex]:
    """The females, then the males."""
    assert structure.mating
    return [Sex(structure, structure.mating, c) for c in structure.compartments if c.sex]


def _values(expr: sp.Expr, own: Array | float, other: Array | float, duration: Array | float = 0.0) -> Array:
    """A rate, without the axes that it does not need."""
    given = ((AGE, own), (PARTNER_AGE, other), (DURATION, duration))
    used = [(symbol, x) for symbol, x in given if expr.has(symbol)]
    return np.fmin(vectorized(expr, [symbol for symbol, _ in used], "a rate")(*(x for _, x in used)), ENDLESS)


class _Side:
    """One sex's equations on an axis, discounted at ``shift``. It is blind if it ignores partners' ages."""

    def __init__(self, sex: Sex, axis: Axis, shift: float) -> None:
        self.sex, self.axis, self.shift, stays = sex, axis, shift, axis.stays
        ages = axis.ages.ravel()
        self.mature = axis.weights.ravel() * (ages > sex.maturation)
        self.pairing = _values(sex.pairing, ages[:, None], ages) * np.outer(self.mature > 0, self.mature)
        self.weight = _values(sex.weight, ages, ages[:, None]) * np.tile(self.mature, (len(ages), 1))
        self.segments = np.flatnonzero(stays.entry[:, 0] > sex.maturation)
        exprs = list(dict.fromkeys([sex.parting, sex.fertility, ONE]))
        self._blind = not any(rate.has(PARTNER_AGE) for rate in (*exprs, sex.pairing, sex.dying))
        shape = (len(self.segments), axis.order, 1 if self._blind else len(ages))
        self._kernels = {expr: np.empty(shape) for expr in exprs}
        for i in range(0, len(self.segments), _SEGMENTS_AT_ONCE):
            some = slice(i, i + _SEGMENTS_AT_ONCE)
            for expr, block in zip(exprs, self._blocks(self.segments[some], exprs), strict=True):
                self._kernels[expr][some] = block

    def _blocks(self, segments: Index, exprs: list[sp.Expr]) -> list[Array]:
        """Some rates of the pair for each stay, per single of the other sex at each age of pairing."""
        sex, axis, stays = self.sex, self.axis, self.axis.stays
        own, duration = stays.age[segments, :, None], stays.duration[segments, :, None]
        if self._blind:
            formed = np.exp(-self._hazard(own, own, duration)) * _values(sex.pairing, own - duration, 0.0)
            return [formed * _values(expr, own, 0.0, duration) for expr in exprs]
        cuts = breaks([sex.fertility, sex.dying, sex.parting], PARTNER_AGE, 0, axis.edges[-1])
        edges = axis.edges
        if cuts.size:  # a partner passes these ages during the stay
            shared = np.broadcast_to(edges, (*duration.shape[:2], len(edges)))
            edges = np.sort(np.concatenate([shared, cuts - duration], axis=2).clip(0))
        other, weights = (x.reshape(*edges.shape[:-1], -1) for x in axis.rule.between(edges))
        now = other + duration
        lasts = np.exp(-self._hazard(own, now, duration)) * (now < axis.edges[-1])
        formed = lasts * weights * (other > sex.maturation) * _values(sex.pairing, own - duration, other)
        blocks = [np.where(formed > 0, formed * _values(expr, own, now, duration), 0) for expr in exprs]
        if not cuts.size:
            return blocks
        # The partners are known at the axis's own ages, so each part of a cut panel goes back onto those.
        panel = axis.locate((edges[..., 1:] + edges[..., :-1]) / 2)[0]
        cut, shape = np.diff(edges) != axis.widths[panel], (*panel.shape, axis.order)
        basis = axis.rule.basis(axis.locate(other.reshape(shape)[cut])[1])
        moments = [block.reshape(shape) for block in blocks]
        for some in moments:
            some[cut] = (some[cut][:, None] @ basis)[:, 0]
        place = np.eye(axis.panels)[panel].swapaxes(-1, -2)
        return [(place @ some).reshape(*edges.shape[:2], -1) for some in moments]

    @np.errstate(all="ignore")
    def _hazard(self, own: Array, other: Array, duration: Array) -> Array:
        """The integral of the rates that end a pair, over its duration. Terms go by their variables."""
        axis, total = self.axis, self.shift * duration
        terms = sp.Add.make_args(self.sex.dying + self.sex.parting)
        for names, alike in sp.sift(terms, lambda term: frozenset(term.free_symbols)).items():
            rate = sp.Add(*alike)
            if len(names) > 1:
                function = vectorized(rate, [DURATION, AGE, PARTNER_AGE])
                mesh = axis.durations if DURATION in names else axis.durations[::3]
                cuts = merged(breaks(rate, AGE), breaks(rate, PARTNER_AGE))
                partner = other if PARTNER_AGE in names else own
                total = total + over_stay(function, mesh, cuts, duration, own, partner, order=axis.order)
            elif names:
                line = Axis(merged(axis.edges, axis.durations))
                integral = line.curve(_values(rate, line.ages, line.ages, line.ages)).integrated()
                end = {AGE: own, PARTNER_AGE: other, DURATION: duration}[next(iter(names))]
                total = total + integral(end) - integral(end - duration)
            else:
                total = total + float(rate) * duration
        return total

    def life(self, partners: Array, rivals: Array, suitors: Array) -> Array:
        """The singles, the births of this sex and the paired at each age, for each newborn.

        ``rivals`` is this sex's weighted total by the partner's age, ``suitors`` the other's by own age.
        """
        axis, stays, sex = self.axis, self.axis.stays, self.sex
        chances = partners / (rivals + suitors[:, None])
        loss = (self.pairing * chances).sum(axis=1).reshape(axis.ages.shape) + self.shift
        terms = [(SINGLE, SINGLE, -loss - _values(sex.mortality, axis.ages, 0.0))]
        if np.ptp(suitors) > 1e-14 * suitors.max():
            then = stays.at_entry(suitors.reshape(axis.ages.shape))[self.segments, :, None]
            chances = partners / (rivals + then)
        else:
            chances = chances[0]
        if self._blind:
            chances = chances @ self.mature[:, None]
        for target, expr in ((SINGLE, sex.parting), (BIRTHS, sex.fertility), (PAIRED, ONE)):
            kernel, every = np.zeros(stays.duration.shape), self._kernels[expr]
            kernel[self.segments] = every @ chances if chances.ndim == 1 else (every * chances).sum(axis=2)
            terms.append((target, SINGLE, stays.matrix(kernel)))
        return np.concatenate(March(axis, [True], terms, 0, 2).profile([(0.0, SINGLE)])).reshape(3, -1)


def _respond(sides: list[_Side], singles: Array) -> Array:
    """Each sex's life among the given singles."""
    totals = [side.weight @ x + TINY for side, x in zip(sides, singles, strict=True)]
    return np.array([sides[k].life(singles[1 - k], totals[k], totals[1 - k]) for k in (0, 1)])


def _lotka(births: Array, ages: Array) -> float:
    """The discount rate at which births add up to one, or the nearest that the ages resolve."""

    def excess(r: float) -> float:
        return math.log(max(float(births @ np.exp(-r * ages)), TINY))

    low, high = -12 / ages[-1], 100 / ages[-1]
    if excess(low) <= 0:
        return low
    return high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-15 * high)


class Persistent:
    """The persistent solution on one axis.

    ``lives[sex]`` has the singles, the births of that sex and the paired at each age, for each newborn and
    discounted at ``rate``. ``ratio`` is the males born for each female. With ``level`` the rate is held at
    ``shift``, and ``renewal`` is the factor by which fertility is too high for that.
    """

    def __init__(
        self, sexes: list[Sex], axis: Axis, shift: float, guess: "Persistent | None", level: bool
    ) -> None:
        self.sexes, self.axis = sexes, axis
        self._ages, self._weights = axis.ages.ravel(), axis.weights.ravel()
        if guess:
            singles, ratio = guess.singles(self._ages).clip(0), guess.ratio
        else:  # the axis ends about where exp(-30) are left
            singles, ratio = np.tile(np.exp(-30 * self._ages / axis.edges[-1]), (2, 1)), 1.0
        self._iterate([_Side(sex, axis, shift) for sex in sexes], singles, ratio, level)

    @np.errstate(all="ignore")
    def _iterate(self, sides: list[_Side], singles: Array, ratio: float, level: bool) -> None:
        """Seek the singles and the ratio that reproduce themselves: damped, and then accelerated."""
        accelerate, size = Anderson(), np.sqrt(self._weights / self.axis.edges[-1])
        for _ in range(_MOST_ITERATIONS):
            self.lives = _respond(sides, singles)
            if not (self.lives[:, BIRTHS] > 0).any(axis=1).all():
                raise ModelError(_NONE)
            extra = 0.0 if level else _lotka(self.lives[0, BIRTHS] * self._weights, self._ages)
            self.lives *= np.exp(-extra * self._ages)
            daughters, sons = self.lives[:, BIRTHS] @ self._weights
            self.rate, self.renewal = sides[0].shift + extra, daughters
            self.ratio: float = ratio * sons / daughters
            change = (self.lives[:, SINGLE] * [[1], [self.ratio]] - singles) * size
            self.error = max(np.abs(change).max() / np.abs(singles * size).max(), abs(sons / daughters - 1))
            if not self.error > 1e-12:
                break
            state, move = (
                np.append(singles * size, math.log(ratio)),
                np.append(change, math.log(sons / daughters)),
            )
            state = state + move / 2 if self.error > 0.1 else accelerate(state, move)
            singles, ratio = state[:-1].reshape(2, -1).clip(0) / size, math.exp(min(state[-1], 300))

    @property
    def mean_age(self) -> float:
        """That of the mothers."""
        return float(self.lives[0, BIRTHS] @ (self._ages * self._weights))

    def singles(self, ages: Array) -> Array:
        """The densities of single females and males, for each female born."""
        values = self.lives[:, SINGLE].reshape(2, *self.axis.ages.shape)
        return self.axis.interpolate(values, ages) * [[1], [self.ratio]]

    def roughness(self) -> Array:
        values = self.lives.reshape(6, *self.axis.ages.shape)
        mass = (np.abs(values) * self.axis.weights).sum(axis=(1, 2))[:, None]
        return (self.axis.roughness(values) * self.axis.widths / mass).max(axis=0)


def _axis(sexes: list[Sex], shift: float) -> tuple[Array, Array]:
    """Edges of age and duration that suit both sexes at a growth rate."""
    exprs = [expr for sex in sexes for expr in (*sex.exprs, sex.mortality)]
    edges, durations, maturation = [np.zeros(1)], [np.zeros(1)], sexes[0].maturation
    for sex in sexes:
        cohort = Cohort(sex.alone, [sex.alone.everyone], sex.alone.newborns, shift=shift, lasting=[1])
        if not np.isfinite(cohort.values).all():
            raise ModelError(_NONE)
        edges.append(cohort.axis.edges)
        durations.append(cohort.axis.durations)
    cuts, end = breaks(exprs, AGE), max(some[-1] for some in edges)
    kinks = cuts - maturation if len(cuts) < 5 and any(expr.has(PARTNER_AGE) for expr in exprs) else ()
    ages, stays = merged(*edges, cuts), merged(*durations, kinks, end)
    return ages[ages <= end], stays[(stays >= 0) & (stays <= end)]


def _rough_solution(sexes: list[Sex], guess: float, level: bool) -> tuple[Persistent, float]:
    """A solution of low order, and a growth rate near enough to its own that one axis suits both."""
    floor, solution = -min(sex.decay for sex in sexes), None
    for _ in range(6 if math.isfinite(floor) else 20):
        edges, durations = _axis(sexes, guess)
        solution = Persistent(sexes, Axis(edges, durations=durations, order=6), guess, solution, level)
        if abs(solution.rate - guess) * edges[-1] < 4:
            return solution, guess
        guess = max(solution.rate, floor + (guess - floor) / 4) if math.isfinite(floor) else solution.rate
    raise ModelError(_NONE)


def persistent(sexes: list[Sex], guess: float, level: bool = False) -> Persistent:
    """The persistent solution, from a guess at the growth rate for which both sexes' totals are finite."""
    fine, shift = _rough_solution(sexes, guess, level)
    edges, durations = fine.axis.edges, fine.axis.durations
    for _ in range(6):
        coarse = fine
        order = int(
            np.clip(_MOST_AGES // (len(edges) - 1), _LOW_ORDER, min(coarse.axis.order + 4, _HIGH_ORDER))
        )
        fine = Persistent(sexes, Axis(edges, durations=durations, order=order), shift, coarse, level)
        error = (
            abs(fine.rate - coarse.rate) * fine.mean_age + abs(fine.renewal / coarse.renewal - 1) + fine.error
        )
        rough = fine.roughness()
        if error < _RTOL and rough.max() < _DOUBTFUL:
            break
        finer = split(edges, (rough > max(_RTOL, rough.max() / 100)) / 2)
        if len(finer) * _LOW_ORDER > _MOST_AGES or (len(finer) == len(edges) and order == coarse.axis.order):
            break
        edges = finer
    if not fine.error < _DOUBTFUL:
        raise ModelError(_NONE)
    if error > _DOUBTFUL:
        message = f"the growth rate of harmonic mating is good only to about {error / fine.mean_age:.0e}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return fine


def lifetimes(solution: Persistent) -> Array:
    """For a newborn of each sex: the time single, the children of that sex and the time paired."""
    sexes, axis = solution.sexes, solution.axis
    if solution.rate > 0:  # the old then matter for longer than the solution's own axis goes
        if min(sex.decay for sex in sexes) <= 0:
            raise ModelError("some never die, so a life has no finite length or number of children")
        end = max(_axis(sexes, 0.0)[0][-1], axis.edges[-1])
        more = axis.edges[-1] * 2 ** np.arange(0, math.log2(end / axis.edges[-1]) + 0.5, 0.5)
        durations = merged(axis.durations, more[::2], more[-1])
        axis = Axis(merged(axis.edges, more), durations=durations, order=axis.order)
    lives = _respond([_Side(sex, axis, 0.0) for sex in sexes], solution.singles(axis.ages.ravel()))
    return lives @ axis.weights.ravel()
