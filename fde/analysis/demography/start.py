"""What a run is given, at its start and by later migration, as the amplitudes need it."""

import math

import numpy as np
import sympy as sp

from fde.analysis.stationary.axis import Array, Axis, along, merged, rule
from fde.analysis.stationary.rates import Rates
from fde.errors import ModelError
from fde.formulas import AGE, DURATION, TIME, External, breaks, vectorized
from fde.populations.integrals import panels


def head_count(rates: Rates, c: int, density: sp.Expr) -> float:
    """How many an initial density holds, over age and over any duration up to the age."""
    top, cuts = rates.max_age[c], rates.breaks([density], DURATION)

    def by_age(a: Array) -> Array:
        if not density.has(DURATION):
            return rates(density, a)
        stay = Axis(np.arange(2.0), durations=merged(0, cuts, 2.0 ** np.arange(-4, 10)))
        return along(lambda duration: rates(density, a[..., None], duration), stay, cuts, a)

    ages = merged(0, rates.breaks([density], AGE), cuts)
    return float(panels(by_age, [*ages[ages < top], top], "the initial density")[1].sum())


def discounted(migration: sp.Expr, r: float, start: float) -> sp.Expr:
    """All migration after the start by age, discounted at the rate ``r``."""
    function = vectorized(migration, [AGE, TIME], "migration")
    cuts, times = breaks(migration, AGE), [0, *breaks(migration, TIME, start) - start, math.inf]
    probes = merged(2.0 ** np.arange(-4, 8, 0.5), cuts * 0.999)[:, None, None]

    def weighted(a: Array, s: Array) -> Array:
        values = function(a, start + s)
        with np.errstate(all="ignore"):
            return np.where(values == 0, 0, values * np.exp(-r * s))

    try:
        edges, parts = panels(lambda s: weighted(probes, s), times, "migration")
    except ModelError:
        raise ModelError(
            f"migration outlasts growth at the rate {r:.6g}, so it sets the long run and there is no "
            "amplitude; use stationary_population"
        ) from None
    if not migration.has(TIME):
        return migration / r
    last = np.flatnonzero(np.abs(parts).sum(axis=0) >= 1e-17 * np.abs(parts).sum())[-1]
    later, weights = (x.ravel() for x in rule(10).spread(edges[: last + 2]))

    def by_age(a: Array) -> Array:
        return weighted(np.asarray(a)[..., None], later) @ weights

    by_age.breaks = (cuts,)  # type: ignore[attr-defined]
    return External.of(by_age, "migration", AGE)
