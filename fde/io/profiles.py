"""Totals spread over ages."""

import math

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.formulas import AGE, Rate, Table, breaks, formula, names_in, vectorized
from fde.io import measures
from fde.io.layout import listing
from fde.numerics.adapt import integrate
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged

_OLDEST = 200.0
_AGES = np.linspace(0, _OLDEST, 801)  # first edges, close enough to show a peak a week wide
_RTOL, _WORST = 1e-13, 1e-9  # the error in a profile's area that is sought, and that is borne


def spread(table: Table, ages: Rate | None, kind: str, file: str) -> Table | sp.Expr:
    """Totals times an age profile that integrates to one."""
    totals = measures.KINDS[kind].form == "count" and table.ages[-1] == np.inf and kind != "past_births"
    if ages is None and totals:
        example = 'ages = "exp(-((a - 28)/12)**2)"'
        raise ModelError(f"{file} gives totals but no ages; add an 'age' column, or a profile: {example}")
    if ages is None:
        return table
    if not totals:
        raise ModelError(f"{file} is already by age; leave out 'ages'")
    profile = formula(ages, "ages")
    if extra := sorted(names_in(profile) - {AGE.name}):
        raise ModelError(f"ages: the profile may depend only on a, not on {listing(extra)}")
    return formula(table, kind) * profile / _area(profile)


def _area(profile: sp.Expr) -> float:
    function = vectorized(profile, [AGE], "ages")

    def density(a: Array) -> Array:
        values = function(a)
        return np.where(np.isnan(values) & (a > _OLDEST), 0.0, values)  # a logistic tail ends in inf/inf

    area = integrate(density, merged(_AGES, breaks(profile, AGE), math.inf), _RTOL)
    if not (0 < area.value < math.inf and area.relative_error <= _WORST):
        raise ModelError("ages: the profile must have a finite, positive integral over all ages")
    return float(area.value)
