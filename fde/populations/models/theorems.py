"""What Gurtin and MacCamy's theorems say of a population before it is run."""

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.errors import ModelError
from fde.formulas import AGE, TIME, as_piecewise, breaks, vectorized
from fde.numerics.arrays import Array
from fde.populations.integrals import over_ages
from fde.populations.start import started
from fde.populations.structure import Compartment, Structure

_CLOSE = 1e-7  # slopes come from differences where a rate is a Python function, and agree no better
_BESIDE = 1e-11  # a value on one side of a break is taken at this share of its age from it
# The search for a supremum goes up to _HUGE. A value that has still risen since _LARGE has no bound.
_LARGE, _HUGE = 1e9, 1e12
_ZOOMS = 12  # each is four times closer, so the point is found to 1e-7 and its value to rounding
_TIMES = 201


@dataclass(frozen=True)
class Compatibility:
    """How the initial density joins the density of those born just after the start.

    Attributes
    ----------
    density, births
        The initial density at age zero, and the births at the start: equal under (2.3).
    slope, required_slope
        The initial density's slope at age zero, and the one that (2.24) requires.
    """

    density: float
    births: float
    slope: float
    required_slope: float

    @property
    def continuous(self) -> bool:
        """Whether (2.3) holds, so that no jump runs along the cohort born at the start."""
        return math.isclose(self.density, self.births, rel_tol=_CLOSE)

    @property
    def smooth(self) -> bool:
        """Whether (2.24) holds as well, so that no kink does."""
        return self.continuous and math.isclose(
            self.slope, self.required_slope, rel_tol=_CLOSE, abs_tol=_CLOSE * abs(self.births)
        )

    def __str__(self) -> str:
        if not self.continuous:
            return f"The density jumps from {self.births:.6g} to {self.density:.6g} at the first cohort born."
        if not self.smooth:
            return f"The density has a kink: its slope is {self.slope:.6g}, not {self.required_slope:.6g}."
        return "The initial density is compatible: no jump or kink starts at age zero."


@dataclass(frozen=True)
class GrowthBound:
    """The bounds (2.19): growth is at most Malthusian, at the largest fertility less the least mortality.

    The extremes are found by a search over ages, times and totals. Without a largest fertility,
    ``rate`` is infinite, and the population may blow up.
    """

    fertility: float
    mortality: float
    initial_total: float
    start: float
    immigration: float = 0.0  # the most arrivals in unit time

    @property
    def rate(self) -> float:
        return self.fertility - self.mortality

    def total(self, t: ArrayLike) -> Array:
        """The bound on the total."""
        from scipy.special import exprel

        since = np.asarray(t, float) - self.start
        if math.isinf(self.rate):
            return np.where(since > 0, np.inf, self.initial_total)[()]
        growth = self.rate * since
        return self.initial_total * np.exp(growth) + self.immigration * since * exprel(growth)

    def births(self, t: ArrayLike) -> Array:
        """The bound on the births."""
        return self.fertility * self.total(t)


def compatibility(structure: Structure, start: float) -> Compatibility:
    structure.require_values()
    if structure.parts:
        raise ModelError("the compatibility conditions are for one sex; leave out sex_ratio")
    structure = started(structure, start)
    c, top = structure.compartments[0], float(structure.compartments[0].max_age)
    density = sp.Add(*(x.initial for x in structure.compartments))
    migration = structure.compartments[-1].migration
    hazard = _hazard(c, beyond=0)
    density = sp.Piecewise((density, c.survival > 0), (0, True))

    def integral(expr: sp.Expr) -> float:
        return float(over_ages(expr, 0.0, top, np.array([start]), "the initial density times a rate")[0])

    def at(expr: sp.Expr, age: ArrayLike) -> Array:
        return vectorized(expr, [AGE, TIME])(age, start)

    feedbacks = structure.feedbacks().items()
    weights = {term: structure.totals[name].weights[c.name] for term, (name, _) in feedbacks}
    pasts = {term: structure.totals[name].past for term, (name, lag) in feedbacks if lag != 0}
    earlier = {term: past.xreplace({TIME: term.args[0]}) for term, past in pasts.items() if past is not None}
    values = {term: earlier.get(term, sp.Float(integral(w * density))) for term, w in weights.items()}
    fertility = structure.births[0].rate.xreplace(values)
    hazard, migration = hazard.xreplace(values), migration.xreplace(values)
    births = integral(fertility * density)

    def change(weight: sp.Expr) -> float:
        """The derivative in time of the integral of weight times density, jumps included."""
        cuts = np.append(breaks([weight, c.survival], AGE, 0, top), top if math.isfinite(top) else [])
        below, above = cuts * (1 - _BESIDE), cuts * (1 + _BESIDE)
        reaching = at(c.survival, below)
        onward = np.where(cuts < top, at(weight * c.survival, above), 0) / np.where(reaching > 0, reaching, 1)
        crossing = (at(density, below) * (onward - at(weight, below))).sum()
        along = (_slope(weight, AGE) + _slope(weight, TIME) - hazard * weight) * density + weight * migration
        return float(at(weight, 0) * births + crossing) + integral(along)

    growth = change(fertility)
    for term in weights.keys() - pasts.keys():
        marker = sp.Dummy()
        response = _slope(structure.births[0].rate.xreplace(values | {term: marker}), marker)
        growth += change(weights[term]) * integral(response.xreplace({marker: values[term]}) * density)
    required = float(at(migration - hazard * births, 0)) - growth
    return Compatibility(float(at(density, 0)), births, float(at(_slope(density, AGE), 0)), required)


def _slope(expr: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    return as_piecewise(expr).diff(variable)


def _hazard(c: Compartment, beyond: sp.Expr) -> sp.Expr:
    """Mortality with survival's share, and ``beyond`` at the ages at which survival has underflowed."""
    return sp.Piecewise(
        (c.mortality - _slope(c.survival, AGE) / c.survival, c.survival > 1e-200), (beyond, True)
    )


def growth_bound(structure: Structure, t_span: tuple[float, float]) -> GrowthBound:
    structure.require_values()
    structure = started(structure, t_span[0])
    top = max(float(c.max_age) for c in structure.compartments)
    terms = list(structure.feedbacks())
    fertility = max(
        _largest(sp.Add(*(b.rate for b in structure.births if b.source == name)), terms, top, t_span)
        for name in structure.names
    )
    hazards = {_hazard(c, beyond=sp.oo) for c in structure.compartments}
    mortality = max(0.0, -max(_largest(-hazard, terms, top, t_span) for hazard in hazards))
    people = immigration = 0.0
    for c in structure.compartments:
        oldest, start = float(c.max_age), np.array(t_span[:1])
        people += over_ages(c.initial, 0.0, oldest, start, "the initial density")[0]
        if any(c.migration.has(term) for term in terms):
            raise ModelError("the growth bound needs a migration that does not depend on totals")
        arrivals = sp.Piecewise((c.migration, c.migration > 0), (0, True))
        factor, profile = c.migration.as_independent(AGE, as_Add=False)
        if profile.has(TIME):
            immigration += over_ages(arrivals, 0.0, oldest, np.linspace(*t_span, _TIMES), "migration").max()
        elif c.migration != 0:
            most = _largest(sp.Abs(factor), [], top, t_span)
            immigration += most * over_ages(sp.Abs(profile), 0.0, oldest, start, "migration")[0]
    return GrowthBound(fertility, mortality, float(people), float(t_span[0]), float(immigration))


def _largest(expr: sp.Expr, terms: list[sp.Expr], top: float, t_span: tuple[float, float]) -> float:
    """The supremum over ages, times and totals: the best point of a wide grid, then of ever closer ones."""
    wide = np.append(0, np.geomspace(1 / _LARGE, _HUGE, 22 if len(terms) > 2 else 85))
    ends = np.append(breaks(expr, AGE, 0, top), min(top, _HUGE))
    ages = np.concatenate([wide, np.geomspace(0.01, 200, 150), ends, ends * (1 - _BESIDE)])
    times = np.append(np.linspace(*t_span, _TIMES), breaks(expr, TIME, *t_span))
    axes = {AGE: np.unique(ages[ages < top]), TIME: np.unique(times)} | dict.fromkeys(terms, wide)
    axes = {name: points for name, points in axes.items() if expr.has(name)}
    function, points, best = vectorized(expr, list(axes)), list(axes.values()), -math.inf
    for _ in range(_ZOOMS):
        values = function(*np.meshgrid(*points, indexing="ij", sparse=True))
        values = np.nan_to_num(values, nan=-np.inf, posinf=np.inf)
        at = tuple(map(int, np.unravel_index(np.argmax(values), np.shape(values))))
        if _still_rising(values, points, at):
            return math.inf
        best = max(best, float(values[at]))
        points = [
            np.linspace(x[max(i - 1, 0)], x[min(i + 1, x.size - 1)], 9)
            for x, i in zip(points, at, strict=True)
        ]
    return best


def _still_rising(values: Array, points: list[Array], at: tuple[int, ...]) -> bool:
    """Whether the largest value lies at the far end of an axis, and is well above that at `_LARGE`."""
    for axis, x in enumerate(points):
        nearer = (*at[:axis], min(int(x.searchsorted(_LARGE)), x.size - 1), *at[axis + 1 :])
        if x[at[axis]] > _HUGE / 10 and not math.isclose(
            values[at], values[nearer], rel_tol=1e-3, abs_tol=1e-6
        ):
            return True
    return False
