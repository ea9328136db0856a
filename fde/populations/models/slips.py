"""Warnings of inputs that are valid, but likely not what was meant."""

import math
import warnings

import numpy as np
import sympy as sp

from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, vectorized
from fde.inputs import Span
from fde.populations.run import Trajectory
from fde.populations.structure import Structure

# A density that is the same at every age is usual in textbooks, where it is small. From these sizes on, it
# is more likely a count of people.
_LIKELY_TOTALS = {"migration": 1e3, "past_migration": 1e3, "initial": 1e4}
_TIMES = 33
_SOME_AGES = np.geomspace(1e-3, 1e2, 12)


def warn_of_totals(structure: Structure, span: Span) -> None:
    """Warn of a number of people that was given, without ages, where a density by age is taken."""
    for field, likely in _LIKELY_TOTALS.items():
        given = [(getattr(c, field), float(c.max_age)) for c in structure.compartments]
        flat = [(x, top) for x, top in given if x != 0 and x.free_symbols <= {TIME} and 1 < top < math.inf]
        flat = [(x, top) for x, top in flat if not any(map(x.has, structure.feedbacks()))] if flat else []
        if not flat:
            continue
        times = np.full(1, span[0]) if field == "past_migration" else np.linspace(*span, _TIMES)
        values = np.array([vectorized(x, [TIME])(times) for x, _ in flat])
        tops, values = np.array([top for _, top in flat]), values[:, np.abs(values).sum(axis=0).argmax()]
        if np.abs(values).sum() >= likely:
            amount, people = values.sum(), "people" if field == "initial" else "people in each unit of time"
            message = (
                f"{field} is a density by age, so {amount:,.10g} is read as that many for each unit of age "
                f"up to {tops.max():g}: {values @ tops:,.0f} {people}. For a total of {amount:,.10g}, "
                'multiply it by an age profile whose integral is one, such as "(20 <= a < 40)/20". If the '
                f'density is meant, write it with its ages, as in "{amount:.10g}*(a < {tops.max():g})".'
            )
            warnings.warn(message, stacklevel=4)


def warn_if_empty(structure: Structure, trajectory: Trajectory, span: Span) -> None:
    """Warn of a run that starts with nobody, and that nobody joins."""
    if any(c.migration != 0 for c in structure.compartments):
        return
    for c in structure.compartments:
        if _is_peopled(c.initial, float(c.max_age)):
            return
    if not any(trajectory.count(name, np.array(span[:1]), 0.0, math.inf)[0] for name in structure.names):
        message = (
            "nobody is ever alive: the density at the start is zero at every age, and there is no "
            "migration, so every result is zero. Give initial, past_births or migration."
        )
        warnings.warn(message, stacklevel=4)


def _is_peopled(density: sp.Expr, top: float) -> bool:
    """A quick look, which spares most runs a count."""
    ages = _SOME_AGES[top > _SOME_AGES]
    return density != 0 and bool(
        vectorized(density, [AGE, PARTNER_AGE, DURATION])(ages, ages, ages / 2).any()
    )
