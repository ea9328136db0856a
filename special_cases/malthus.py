"""Rates that depend on neither age nor the total: Malthus's law (Gurtin and MacCamy, 1.1).

It is their equation (4.22) with a constant net rate. The age-structured model adds what the law cannot say:
how the initial ages give way to the stable ones.
"""

import sympy as sp

import fde
from special_cases._common import Results, stated, t

PARAMS = {"b": 2.0, "d": 0.5}
a, b, d = sp.symbols("a b d")


def model(**params: float) -> fde.Population:
    """Fertility ``b``, mortality ``d`` and the initial density exp(-a)."""
    return fde.Population(b, d, "exp(-a)", params=PARAMS).with_params(params)


def derive(**params: float) -> fde.Reduction:
    return model(**params).reduce()


def total() -> sp.Expr:
    return sp.exp((b - d) * t)


def density() -> sp.Expr:
    """It jumps by the factor ``b`` along a = t."""
    return sp.Piecewise((b * total() * sp.exp(-b * a), a <= t), (sp.exp(t - a - d * t), True))


def results() -> Results:
    return {"Closed forms": [stated("total", total()), stated("density", density())]}
