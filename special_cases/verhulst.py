"""Mortality that rises with the total: the logistic equation (Gurtin and MacCamy, 1.2).

It is their equation (4.22) with a net rate that falls linearly with the total.
"""

import sympy as sp

import fde
from special_cases._common import Results, stated, t

PARAMS = {"b": 0.8, "d": 0.1, "c": 0.2}
b, c, d = sp.symbols("b c d")


def model(**params: float) -> fde.Population:
    """Fertility ``b``, mortality ``d + c*P`` and a total of one at the start."""
    return fde.Population(b, "d + c*P", "exp(-a)", params=PARAMS).with_params(params)


def derive(**params: float) -> fde.Reduction:
    return model(**params).reduce()


def capacity() -> sp.Expr:
    return (b - d) / c


def total() -> sp.Expr:
    return capacity() / (1 + (capacity() - 1) * sp.exp((d - b) * t))


def results() -> Results:
    return {"Closed forms": [stated("capacity", capacity()), stated("total", total())]}
