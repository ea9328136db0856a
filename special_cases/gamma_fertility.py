"""A fertility that rises and falls as a gamma curve: a chain of ODEs.

In McClamroch's renewal equation (22) the kernel is b a**n exp(-(alpha + d) a). Each power of age from n down
to zero gives one state, and there is no delay.
"""

import sympy as sp

import fde
from special_cases._common import Results, stated

PARAMS = {"b": 1.5, "n": 2.0, "alpha": 1.0, "d": 0.2}
b, n, alpha, d = sp.symbols("b n alpha d")


def model(**params: float) -> fde.Population:
    """Fertility ``b * a**n * exp(-alpha*a)`` for a whole number ``n``, and mortality ``d``."""
    return fde.Population("b*a**n*exp(-alpha*a)", "d", "exp(-a)", params=PARAMS).with_params(params)


def derive(**params: float) -> fde.Reduction:
    return model(**params).reduce()


def net_reproduction() -> sp.Expr:
    return b * sp.gamma(n + 1) / (alpha + d) ** (n + 1)


def growth_rate() -> sp.Expr:
    return (b * sp.gamma(n + 1)) ** (1 / (n + 1)) - alpha - d


def results() -> Results:
    return {
        "Closed forms": [stated("net_reproduction", net_reproduction()), stated("growth_rate", growth_rate())]
    }
