"""Fertility twice mortality: each individual ends by splitting in two (McClamroch).

McClamroch names this case, b(a) = 2 d(a), before his special forms, and leaves it open. It reduces whenever
the survival is an exponential polynomial. Here a lifetime has two stages, each left at the rate k, so that
the survival is (1 + k a) exp(-k a).
"""

from typing import Any

import sympy as sp

import fde
from special_cases._common import Results, stated

PARAMS = {"k": 1.0}
k = sp.Symbol("k")


def model(mortality: str = "k**2*a/(1 + k*a)", **params: float) -> fde.Population:
    """Cells that divide at the rate ``mortality``."""
    return fde.Population(f"2*({mortality})", mortality, "exp(-a)", params=PARAMS | params)


def derive(**params: Any) -> fde.Reduction:
    return model(**params).reduce()


def growth_rate() -> sp.Expr:
    """The root of 2 (k/(k + z))**2 = 1."""
    return (sp.sqrt(2) - 1) * k


def results() -> Results:
    return {"Closed form": [stated("growth_rate", growth_rate())]}
