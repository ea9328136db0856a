"""The persistent solution of harmonic mating, Skakauskas's (1.3).

With the singles of the other sex given, the life of a cohort is linear: it pairs at a known rate, and comes
back by divorce or a partner's death. Both sexes are solved until each reproduces the other's market.
"""

import math
import warnings

import numpy as np
import sympy as sp
from scipy.optimize import brentq

from fde.analysis.stationary.axis import Axis, along, bisected
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.horizon import old_age
from fde.analysis.stationary.rates import Rates
from fde.analysis.stationary.sweep import Sweep
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, DURATION, PARTNER_AGE, breaks, vectorized
from fde.numerics.arrays import AnyArray
from fde.numerics.iterate import Anderson
from fde.numerics.mesh import merged
from fde.populations.structure import Birth, Compartment, Flow, Structure

_SWAP = {AGE: PARTNER_AGE, PARTNER_AGE: AGE}
_MOST_AGES = 240
_NONE = (
    "no persistent solution with both sexes was found: the singles of one sex die more slowly than the "
    "pairs dwindle, or no children are born"
)


class Sex:
    """The rates of one sex, with ``a`` its own age and ``partner_age`` the other's."""

    def __init__(self, structure: Structure, name: str) -> None:
        law = structure.mating
        assert law
        hers = name == "female"
        fertility = next(birth.rate for birth in structure.births if birth.target == name)
        deaths = (law.female_mortality, law.male_mortality)
        weight = law.female_weight if hers else law.male_weight
        rates = (law.rate, weight, fertility, deaths[not hers], law.divorce + deaths[hers])
        self.pairing, self.weight, self.fertility, self.dying, self.parting = (
            rate if hers else rate.xreplace(_SWAP) for rate in rates
        )
        self.mortality, self.maturation = structure[name].mortality, float(law.maturation)
        self.exprs = [self.pairing, self.weight, self.fertility, self.dying, self.parting]

    def alone(self) -> Rates:
        """A linear model with partners of the same age, which shows what must be resolved."""
        pairing, fertility, dying, parting = (
            rate.xreplace({PARTNER_AGE: AGE})
            for rate in (self.pairing, self.fertility, self.dying, self.parting)
        )
        mature = sp.Piecewise((0, self.maturation > AGE), (pairing, True))
        return Rates(
            Structure(
                (Compartment("singles", self.mortality), Compartment("pairs", dying)),
                (Birth("pairs", "singles", fertility),),
                (Flow("singles", "pairs", mature), Flow("pairs", "singles", parting)),
            )
        )


def _values(
    expr: sp.Expr, own: AnyArray | float, other: AnyArray | float, duration: AnyArray | float = 0.0
) -> AnyArray:
    """A rate, without the axes that it does not need."""
    given = ((AGE, own), (PARTNER_AGE, other), (DURATION, duration))
    used = [(symbol, x) for symbol, x in given if expr.has(symbol)]
    return np.fmin(vectorized(expr, [symbol for symbol, _ in used], "a rate")(*(x for _, x in used)), 1e30)


class _Side:
    """One sex's equations on an axis, discounted at ``shift``."""

    def __init__(self, sex: Sex, axis: Axis, shift: float) -> None:
        self.sex, self.axis, self.shift, stays = sex, axis, shift, axis.stays
        ages = axis.ages.ravel()
        self.mature = axis.weights.ravel() * (ages > sex.maturation)
        self.pairing = _values(sex.pairing, ages[:, None], ages) * np.outer(self.mature > 0, self.mature)
        self.weight = _values(sex.weight, ages, ages[:, None]) * np.outer(np.ones(len(ages)), self.mature)
        self.segments = np.flatnonzero(stays.entry[:, 0] > sex.maturation)
        exprs = list(dict.fromkeys([sex.parting, sex.fertility, sp.S.One]))
        self._blind = not any(rate.has(PARTNER_AGE) for rate in (*exprs, sex.pairing, sex.dying))
        shape = (len(self.segments), axis.rule.order, 1 if self._blind else len(ages))
        self._kernels = {expr: np.empty(shape) for expr in exprs}
        for i in range(0, len(self.segments), 64):
            for expr, block in zip(exprs, self._blocks(self.segments[i : i + 64], exprs), strict=True):
                self._kernels[expr][i : i + 64] = block

    def _blocks(self, segments: AnyArray, exprs: list[sp.Expr]) -> list[AnyArray]:
        """Some rates of the pair for each stay, per single of the other sex at each age of pairing."""
        sex, axis, stays = self.sex, self.axis, self.axis.stays
        own, duration = stays.age[segments, :, None], stays.duration[segments, :, None]
        if self._blind:
            formed = np.exp(-self._hazard(own, own, duration)) * _values(sex.pairing, own - duration, 0.0)
            return [formed * _values(expr, own, 0.0, duration) for expr in exprs]
        cuts = breaks([sex.fertility, sex.dying, sex.parting], PARTNER_AGE, 0, axis.edges[-1])
        edges = axis.edges
        if cuts.size:  # a partner passes these ages during the stay
            edges = np.concatenate(
                [np.broadcast_to(edges, (*duration.shape[:2], len(edges))), cuts - duration], 2
            )
            edges = np.sort(edges.clip(0))
        other, weights = (x.reshape(*edges.shape[:-1], -1) for x in axis.rule.spread(edges))
        now = other + duration
        lasts = np.exp(-self._hazard(own, now, duration)) * (now < axis.edges[-1])
        formed = lasts * weights * (other > sex.maturation) * _values(sex.pairing, own - duration, other)
        blocks = [np.where(formed > 0, formed * _values(expr, own, now, duration), 0) for expr in exprs]
        if not cuts.size:
            return blocks
        panel = axis.locate((edges[..., 1:] + edges[..., :-1]) / 2)[0]
        cut, shape = np.diff(edges) != axis.widths[panel], (*panel.shape, axis.rule.order)
        basis = axis.rule.basis(axis.locate(other.reshape(shape)[cut])[1])
        moments = [block.reshape(shape) for block in blocks]
        for some in moments:
            some[cut] = (some[cut][:, None] @ basis)[:, 0]
        place = np.eye(axis.panels)[panel].swapaxes(-1, -2)
        return [(place @ some).reshape(*edges.shape[:2], -1) for some in moments]

    @np.errstate(all="ignore")
    def _hazard(self, own: AnyArray, other: AnyArray, duration: AnyArray) -> AnyArray:
        axis, total = self.axis, self.shift * duration
        groups: dict[frozenset[sp.Symbol], sp.Expr] = {}
        for term in sp.Add.make_args(self.sex.dying + self.sex.parting):
            groups[frozenset(term.free_symbols)] = groups.get(frozenset(term.free_symbols), 0) + term
        for names, rate in groups.items():
            if len(names) > 1:
                rough = Axis(
                    axis.edges,
                    durations=axis.durations[:: 1 if DURATION in names else 3],
                    order=axis.rule.order,
                )
                cuts = merged(breaks(rate, AGE), breaks(rate, PARTNER_AGE))
                ages = (own, other) if PARTNER_AGE in names else (own, own)
                total = total + along(
                    vectorized(rate, [DURATION, AGE, PARTNER_AGE]), rough, cuts, duration, *ages
                )
            elif names:
                line = Axis(merged(axis.edges, axis.durations))
                end = {AGE: own, PARTNER_AGE: other, DURATION: duration}[next(iter(names))]
                values = _values(rate, line.ages, line.ages, line.ages)
                total = total + line.antiderivative(values, end) - line.antiderivative(values, end - duration)
            else:
                total = total + float(rate) * duration
        return total

    def life(self, partners: AnyArray, rivals: AnyArray, suitors: AnyArray) -> AnyArray:
        """The singles, the births of this sex and the paired at each age, for each newborn.

        ``rivals`` is this sex's weighted total by the partner's age, ``suitors`` the other's by own age.
        """
        axis, stays, sex = self.axis, self.axis.stays, self.sex
        chances = partners / (rivals + suitors[:, None])
        loss = (self.pairing * chances).sum(axis=1).reshape(axis.ages.shape) + self.shift
        links = [(0, 0, -loss - _values(sex.mortality, axis.ages, 0.0))]
        if np.ptp(suitors) > 1e-14 * suitors.max():
            then = stays.at_entry(suitors.reshape(axis.ages.shape))[self.segments, :, None]
            chances = partners / (rivals + then)
        else:
            chances = chances[0]
        if self._blind:
            chances = chances @ self.mature[:, None]
        for target, expr in ((0, sex.parting), (1, sex.fertility), (2, sp.S.One)):
            kernel, every = np.zeros(stays.duration.shape), self._kernels[expr]
            kernel[self.segments] = every @ chances if chances.ndim == 1 else (every * chances).sum(axis=2)
            links.append((target, 0, stays.matrix(kernel)))
        return np.concatenate(Sweep(axis, [True], links, 0, 2).profile([(0.0, 0)])).reshape(3, -1)


def _respond(sides: list[_Side], singles: AnyArray) -> AnyArray:
    """Each sex's life among the given singles."""
    totals = [side.weight @ x + 1e-300 for side, x in zip(sides, singles, strict=True)]
    return np.array([sides[k].life(singles[1 - k], totals[k], totals[1 - k]) for k in (0, 1)])


def _lotka(births: AnyArray, ages: AnyArray) -> float:
    """The discount rate at which births add up to one, or the nearest that the ages resolve."""

    def excess(r: float) -> float:
        return math.log(max(float(births @ np.exp(-r * ages)), 1e-300))

    low, high = -12 / ages[-1], 100 / ages[-1]
    if excess(low) <= 0:
        return low
    return high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-15 * high)


class Market:
    """The persistent solution on one axis.

    ``lives[sex]`` has the singles, the births of that sex and the paired at each age, for each newborn and
    discounted at ``rate``. ``ratio`` is the males born for each female. With ``level`` the rate is held at
    ``shift``, and ``renewal`` is the factor by which fertility is too high for that.
    """

    def __init__(
        self, sexes: list[Sex], axis: Axis, shift: float, guess: "Market | None", level: bool
    ) -> None:
        self.axis, self.rate = axis, shift
        self.ratio: float = guess.ratio if guess else 1.0
        sides = [_Side(sex, axis, shift) for sex in sexes]
        ages, weights = axis.ages.ravel(), axis.weights.ravel()
        singles = (
            guess.singles(ages).clip(0) if guess else np.tile(np.exp(-30 * ages / axis.edges[-1]), (2, 1))
        )
        accelerate, size = Anderson(), np.sqrt(weights / axis.edges[-1])
        with np.errstate(all="ignore"):
            for _ in range(200):
                self.lives = _respond(sides, singles)
                if not (self.lives[:, 1] > 0).any(axis=1).all():
                    raise ModelError(_NONE)
                extra = 0.0 if level else _lotka(self.lives[0, 1] * weights, ages)
                self.lives *= np.exp(-extra * ages)
                made = self.lives[:, 1] @ weights
                self.rate, self.renewal, self.ratio = shift + extra, made[0], self.ratio * made[1] / made[0]
                change = (self.lives[:, 0] * [[1], [self.ratio]] - singles) * size
                self.error = max(
                    np.abs(change).max() / np.abs(singles * size).max(), abs(made[1] / made[0] - 1)
                )
                if not self.error > 1e-12:
                    break
                state = np.append(singles * size, math.log(self.ratio * made[0] / made[1]))
                move = np.append(change, math.log(made[1] / made[0]))
                state = state + move / 2 if self.error > 0.1 else accelerate(state, move)
                singles, self.ratio = state[:-1].reshape(2, -1).clip(0) / size, math.exp(min(state[-1], 300))

    def singles(self, ages: AnyArray) -> AnyArray:
        """The densities of single females and males, for each female born."""
        values = self.lives[:, 0].reshape(2, *self.axis.ages.shape)
        return np.array([self.axis.interpolate(x, ages) for x in values]) * [[1], [self.ratio]]

    def roughness(self) -> AnyArray:
        values = self.lives.reshape(6, *self.axis.ages.shape)
        mass = (np.abs(values) * self.axis.weights).sum(axis=(1, 2))[:, None]
        return (self.axis.rule.roughness(values) * self.axis.widths / mass).max(axis=0)


def _axis(sexes: list[Sex], shift: float) -> tuple[AnyArray, AnyArray]:
    """Edges of age and duration that suit both sexes at a growth rate."""
    exprs = [expr for sex in sexes for expr in (*sex.exprs, sex.mortality)]
    edges, durations, maturation = [np.zeros(1)], [np.zeros(1)], sexes[0].maturation
    for sex in sexes:
        rates = sex.alone()
        cohort = Cohort(rates, [rates.everyone], [(0.0, 0)], shift=shift, lasting=[1])
        if not np.isfinite(cohort.values).all():
            raise ModelError(_NONE)
        edges.append(cohort.axis.edges)
        durations.append(cohort.axis.durations)
    cuts, end = breaks(exprs, AGE), max(some[-1] for some in edges)
    kinks = cuts - maturation if len(cuts) < 5 and any(expr.has(PARTNER_AGE) for expr in exprs) else ()
    ages, stays = merged(*edges, cuts), merged(*durations, kinks, end)
    return ages[ages <= end], stays[(stays >= 0) & (stays <= end)]


def persistent(structure: Structure, guess: float, level: bool = False) -> Market:
    """The persistent solution, from a guess at the growth rate for which both sexes' totals are finite."""
    sexes, market = [Sex(structure, name) for name in ("female", "male")], None
    floor = -min(old_age(sex.alone())[0] for sex in sexes)
    for _ in range(6 if math.isfinite(floor) else 20):
        edges, durations = _axis(sexes, guess)
        market = Market(sexes, Axis(edges, durations=durations, order=6), guess, market, level)
        if abs(market.rate - guess) * edges[-1] < 4:
            break
        guess = max(market.rate, floor + (guess - floor) / 4) if math.isfinite(floor) else market.rate
    else:
        raise ModelError(_NONE)
    for _ in range(6):
        order = int(np.clip(_MOST_AGES // (len(edges) - 1), 7, min(market.axis.rule.order + 4, 14)))
        coarse = market
        market = Market(sexes, Axis(edges, durations=durations, order=order), guess, coarse, level)
        age = (market.lives[0, 1] * market.axis.ages.ravel()) @ market.axis.weights.ravel()
        error, rough = (
            abs(market.rate - coarse.rate) * age + abs(market.renewal / coarse.renewal - 1) + market.error,
            market.roughness(),
        )
        if error < 1e-7 and rough.max() < 1e-6:
            break
        finer = bisected(edges, rough > max(1e-7, rough.max() / 100))
        if len(finer) > _MOST_AGES / 7 or (len(finer) == len(edges) and order == coarse.axis.rule.order):
            break
        edges = finer
    if not market.error < 1e-6:
        raise ModelError(_NONE)
    if error > 1e-6:
        message = f"the growth rate of harmonic mating is good only to about {error / age:.0e}"
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return market


def lifetimes(structure: Structure, market: Market) -> AnyArray:
    """For a newborn of each sex: the time single, the children of that sex and the time paired."""
    sexes, axis = [Sex(structure, name) for name in ("female", "male")], market.axis
    if market.rate > 0:  # the old then matter for longer than the market's own axis goes
        if min(old_age(sex.alone())[0] for sex in sexes) <= 0:
            raise ModelError("some never die, so a life has no finite length or number of children")
        end = max(_axis(sexes, 0.0)[0][-1], axis.edges[-1])
        more = axis.edges[-1] * 2 ** np.arange(0, math.log2(end / axis.edges[-1]) + 0.5, 0.5)
        axis = Axis(
            merged(axis.edges, more),
            durations=merged(axis.durations, more[::2], more[-1]),
            order=axis.rule.order,
        )
    lives = _respond([_Side(sex, axis, 0.0) for sex in sexes], market.singles(axis.ages.ravel()))
    return lives @ axis.weights.ravel()
