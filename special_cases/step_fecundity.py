"""Constant fertility up to an age, a maximum age and migration: a delay equation (McClamroch).

This is the last special form of McClamroch's equations (22) and (23), with T for T1 and U for T2:

    B' = (b - d) B - b exp(-d T) B(t - T) + migration.

The maximum age enters the total but not the births. B(0) comes from the renewal equation, not from the
initial density at age zero, and the root -d of the delay equation is not a root of the population.
"""

from typing import Any

import sympy as sp

import fde
from fde.formulas import Rate
from special_cases._common import Results, stated

PARAMS = {"b": 0.8, "d": 0.2, "T": 2.0, "U": 5.0, "v": 0.1}
b, d, T = sp.symbols("b d T")


def model(migration: Rate = "v*exp(-a)", **params: float) -> fde.Population:
    """Fertility ``b`` below the age ``T``, mortality ``d`` up to the age ``U``, and young migrants."""
    return fde.Population(
        fertility="Piecewise((b, a < T), (0, True))",
        mortality="d",
        max_age="U",
        migration=migration,
        initial="exp(-a)",
        params=PARAMS,
    ).with_params(params)


def derive(**params: Any) -> fde.Reduction:
    return model(**params).reduce()


def net_reproduction() -> sp.Expr:
    return b * (1 - sp.exp(-d * T)) / d


def growth_rate() -> sp.Expr:
    """The real root of the characteristic equation other than -d, by Lambert's function."""
    upper, lower = (sp.LambertW(-b * T * sp.exp(-b * T), k) for k in (0, -1))
    return b - d + sp.Piecewise((upper, b * T > 1), (lower, True)) / T


def results() -> Results:
    return {
        "Closed forms": [stated("net_reproduction", net_reproduction()), stated("growth_rate", growth_rate())]
    }
