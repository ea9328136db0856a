"""What Gurtin and MacCamy's theorems say of a population before it is run."""

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from fde.errors import ModelError
from fde.formulas import AGE, TIME, as_piecewise, breaks, vectorized
from fde.populations.integrals import over_ages
from fde.populations.start import started
from fde.populations.structure import Structure

_CLOSE = 1e-7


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

    def total(self, t: ArrayLike) -> NDArray[np.float64]:
        """The bound on the total."""
        from scipy.special import exprel

        since = np.asarray(t, float) - self.start
        if math.isinf(self.rate):
            return np.where(since > 0, np.inf, self.initial_total)[()]
        return self.initial_total * np.exp(self.rate * since) + self.immigration * since * exprel(
            self.rate * since
        )

    def births(self, t: ArrayLike) -> NDArray[np.float64]:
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
    hazard = c.mortality - _slope(c.survival, AGE) / c.survival
    hazard = sp.Piecewise((hazard, c.survival > 0), (0, True))
    density = sp.Piecewise((density, c.survival > 0), (0, True))

    def integral(expr: sp.Expr) -> float:
        return float(over_ages(expr, 0.0, top, np.array([start]), "the initial density times a rate")[0])

    def at(expr: sp.Expr, age: ArrayLike) -> NDArray[np.float64]:
        return vectorized(expr, [AGE, TIME])(age, start)

    weights = {
        term: structure.totals[name].weights[c.name] for term, (name, _) in structure.feedbacks().items()
    }
    pasts = {
        term: structure.totals[name].past for term, (name, lag) in structure.feedbacks().items() if lag != 0
    }
    earlier = {term: past.xreplace({TIME: term.args[0]}) for term, past in pasts.items() if past is not None}
    values = {term: earlier.get(term, sp.Float(integral(w * density))) for term, w in weights.items()}
    fertility = structure.births[0].rate.xreplace(values)
    hazard, migration = hazard.xreplace(values), migration.xreplace(values)
    births = integral(fertility * density)

    def change(weight: sp.Expr) -> float:
        """The derivative in time of the integral of weight times density, jumps included."""
        cuts = np.append(breaks([weight, c.survival], AGE, 0, top), top if math.isfinite(top) else [])
        below, above = cuts * (1 - 1e-13), cuts * (1 + 1e-13)
        reaching = at(c.survival, below)
        onward = np.where(cuts < top, at(weight * c.survival, above), 0) / np.where(reaching > 0, reaching, 1)
        crossing = (at(density, cuts * (1 - 1e-11)) * (onward - at(weight, below))).sum()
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


def growth_bound(structure: Structure, t_span: tuple[float, float]) -> GrowthBound:
    structure.require_values()
    structure = started(structure, t_span[0])
    top = max(float(c.max_age) for c in structure.compartments)
    terms = list(structure.feedbacks())
    fertility = max(
        _largest(sp.Add(*(b.rate for b in structure.births if b.source == name)), terms, top, t_span)
        for name in structure.names
    )
    hazards = {
        sp.Piecewise((c.mortality - _slope(c.survival, AGE) / c.survival, c.survival > 1e-200), (sp.oo, True))
        for c in structure.compartments
    }
    mortality = max(0.0, -max(_largest(-hazard, terms, top, t_span) for hazard in hazards))
    people = immigration = 0.0
    for c in structure.compartments:
        people += over_ages(c.initial, 0.0, float(c.max_age), np.array(t_span[:1]), "the initial density")[0]
        if any(c.migration.has(term) for term in terms):
            raise ModelError("the growth bound needs a migration that does not depend on totals")
        arrivals = sp.Piecewise((c.migration, c.migration > 0), (0, True))
        factor, profile = c.migration.as_independent(AGE, as_Add=False)
        if profile.has(TIME):
            times = np.linspace(*t_span, 201)
            immigration += over_ages(arrivals, 0.0, float(c.max_age), times, "migration").max()
        elif c.migration != 0:
            most = _largest(sp.Abs(factor), [], top, t_span)
            immigration += (
                most * over_ages(sp.Abs(profile), 0.0, float(c.max_age), np.zeros(1), "migration")[0]
            )
    return GrowthBound(fertility, mortality, float(people), float(t_span[0]), float(immigration))


def _largest(expr: sp.Expr, terms: list[sp.Expr], top: float, t_span: tuple[float, float]) -> float:
    """The supremum over ages, times and totals: the best point of a wide grid, then of ever closer ones."""
    wide = np.append(0, np.geomspace(1e-9, 1e12, 22 if len(terms) > 2 else 85))
    cuts = breaks(expr, AGE, 0, top)
    ages = np.concatenate(
        [wide, np.geomspace(0.01, 200, 150), cuts, cuts * (1 - 1e-13), [min(top, 1e12) * (1 - 1e-13)]]
    )
    times = np.append(np.linspace(*t_span, 201), breaks(expr, TIME, *t_span))
    axes = {AGE: np.unique(ages[ages < top]), TIME: np.unique(times)} | dict.fromkeys(terms, wide)
    axes = {name: points for name, points in axes.items() if expr.has(name)}
    function, grids, best = vectorized(expr, list(axes)), list(axes.values()), -math.inf
    for zoom in range(12):
        values = np.nan_to_num(
            function(*np.meshgrid(*grids, indexing="ij", sparse=True)), nan=-np.inf, posinf=np.inf
        )
        at = np.unravel_index(np.argmax(values), np.shape(values))
        best = max(best, float(np.max(values)))
        for axis, (grid, i) in enumerate(zip(grids, at, strict=True) if zoom == 0 else ()):
            if (
                grid[i] > 1e11
                and best
                > values[(*at[:axis], np.searchsorted(grid, 1e9), *at[axis + 1 :])] + 1e-3 * abs(best) + 1e-6
            ):
                return math.inf
        grids = [
            np.linspace(x[max(i - 1, 0)], x[min(i + 1, x.size - 1)], 9)
            for x, i in zip(grids, map(int, at), strict=True)
        ]
    return best
