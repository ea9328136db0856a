"""Totals spread over ages."""

import math
from typing import Any

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.formulas import AGE, Table, breaks, formula, names_in, vectorized
from fde.io import measures
from fde.io.layout import listing


def spread(table: Table, ages: Any, kind: str, file: str) -> Any:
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
    """The integral over all ages, by Gauss's rule on panels that end at every break."""
    function = vectorized(profile, [AGE], "ages")
    nodes, weights = np.polynomial.legendre.leggauss(16)
    mesh = [np.zeros(1), np.geomspace(1e-24, 1, 160), np.arange(1, 200, 0.25), np.geomspace(200, 1e12, 200)]
    edges = np.union1d(np.concatenate(mesh), breaks(profile, AGE))
    half = np.diff(edges)[:, None] / 2
    values = function(edges[:-1, None] + half * (nodes + 1))
    values[np.isnan(values) & (edges[:-1, None] > 200)] = 0.0  # as inf/inf, where a logistic tail overflows
    panels = (values * half) @ weights
    area = float(panels.sum())
    if not 0 < area < math.inf or abs(panels[-20:]).sum() > 1e-9 * area:
        raise ModelError("ages: the profile must have a finite, positive integral over all ages")
    return area
