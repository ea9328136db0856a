"""Constant fertility and mortality, with migration: one ODE (McClamroch).

This is the first special form of McClamroch's equations (22), (23), (30) and (35). Only the number of
migrants matters to the totals, not their ages. With ``b = 0`` there are no births, and with ``d = 0`` no
deaths; the migrants' weight in the total is then exp(b (t - u)), without the paper's "- 1".
"""

import sympy as sp

import fde
from special_cases._common import Results, primed, stated, t

PARAMS = {"b": 0.5, "d": 0.3, "v": 0.2}
b, d, v = sp.symbols("b d v")


def model(**params: float) -> fde.Population:
    """Fertility ``b``, mortality ``d``, ``v`` young migrants in unit time, and a total of one at first."""
    return fde.Population(b, d, "exp(-a)", "2*v*exp(-2*a)", params=PARAMS).with_params(params)


def derive(**params: float) -> fde.Reduction:
    return model(**params).reduce()


def no_births() -> fde.Reduction:
    return fde.Population(0, d, "exp(-a)", "2*v*exp(-2*a)", params=PARAMS).reduce()


def no_deaths() -> fde.Reduction:
    return fde.Population(b, 0, "exp(-a)", "2*v*exp(-2*a)", params=PARAMS).reduce()


def total() -> sp.Expr:
    """The total at time t, for ``b != d``."""
    return sp.exp((b - d) * t) + v * (sp.exp((b - d) * t) - 1) / (b - d)


def migrants() -> sp.Expr:
    """The surviving migrants at time t, for ``d != 0``."""
    return v * (1 - sp.exp(-d * t)) / d


def results() -> Results:
    return {
        "Closed forms": [stated("total", total()), stated("migrants", migrants())],
        "No births": primed(no_births().system.equations),
        "No deaths": primed(no_deaths().system.equations),
    }
