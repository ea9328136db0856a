"""What a run is given, at its start and by later migration, as the amplitudes need it."""

import math
import warnings

import numpy as np
import sympy as sp

from fde.analysis.stationary.axis import over_stay
from fde.analysis.stationary.cohort import DOUBTFUL
from fde.analysis.stationary.rates import Rates
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, DURATION, TIME, External, breaks, vectorized
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.mesh import distinct, doubling, merged
from fde.numerics.tails import tail_end
from fde.populations.integrals import integral_over_ages

_DURATIONS = 2.0 ** np.arange(-4, 10)  # edges for a density that is smooth in duration between its breaks
_AGES = 2.0 ** np.arange(-4, 8, 0.5)  # at which migration is followed in time, besides just before each break


def head_count(rates: Rates, c: int, density: sp.Expr) -> float:
    """How many people an initial density holds, over age and over any duration up to the age."""
    top, cuts = rates.max_ages[c], rates.breaks([density], DURATION)
    mesh = merged(0, cuts, _DURATIONS)

    def by_age(a: Array) -> Array:
        if not density.has(DURATION):
            return rates(density, a)
        return over_stay(lambda duration: rates(density, a[..., None], duration), mesh, cuts, a)

    ages = merged(0, rates.breaks([density], AGE), cuts)
    members = integral_over_ages(by_age, [*ages[ages < top], top], "the initial density")
    return rates.compartments[c].people * float(members)


def discounted(migration: sp.Expr, r: float, start: float) -> sp.Expr:
    """All migration after the start by age, discounted at the rate ``r``."""
    function = vectorized(migration, [AGE, TIME], "migration")
    cuts, times = breaks(migration, AGE), breaks(migration, TIME, start) - start
    probes = merged(_AGES, cuts * 0.999)[:, None]

    def weighted(a: Array, s: Array) -> Array:
        values = function(a, start + s)
        with np.errstate(all="ignore"):
            return np.where(values == 0, 0, values * np.exp(-r * s))

    end = tail_end(lambda s: weighted(probes, s), 0.0, times)
    if math.isinf(end):
        raise ModelError(
            f"migration outlasts growth at the rate {r:.6g}, so it sets the long run and there is no "
            "amplitude; use stationary_population"
        )
    if not migration.has(TIME):
        return migration / r
    edges = distinct([*times, *doubling(0, end, first=2**-6)], 0, end or 1.0)
    curve = fit(lambda s: weighted(probes[..., None], s), edges, 1e-12, 1e-15)
    if curve.error > DOUBTFUL:
        message = f"migration could be followed in time only to about {curve.error:.0e}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    later, weights = (x.ravel() for x in rule(10).between(curve.edges))  # exact for the fitted degree

    def by_age(a: Array) -> Array:
        return weighted(np.asarray(a)[..., None], later) @ weights

    by_age.breaks = (cuts,)  # type: ignore[attr-defined]
    return External.of(by_age, "migration", AGE)
