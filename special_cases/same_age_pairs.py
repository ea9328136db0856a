"""Pairs that form within an age class: a linear delay system (Skakauskas, 1.7).

With constant rates the equation (2.14) for the growth rate z of a persistent solution becomes

    m beta exp(-tau (z + mu)) = (z + mu) (z + 2 mu + sigma + m).
"""

import sympy as sp
from scipy.optimize import brentq

import fde
from special_cases._common import Results, characteristic_equation, z

PARAMS = {"tau": 1.0, "m": 2.0, "sigma": 0.1, "beta": 1.5, "mu": 0.2}


def model(**params: float) -> fde.Pairs:
    """Maturation ``tau``, pairing ``m``, divorce ``sigma``, fertility ``beta`` and mortality ``mu``."""
    initial = "Piecewise((1, a < 2), (0, True))"
    return fde.Pairs(
        "same-age", "tau", "m", "sigma", "beta", "mu", initial=initial, params=PARAMS
    ).with_params(params)


def derive(**params: float) -> fde.Reduction:
    return model(**params).reduce()


def characteristic() -> sp.Eq:
    """The reduced system's characteristic equation, with the births on the left."""
    rest, renewing = sp.expand(characteristic_equation(derive()).lhs).as_independent(sp.exp, as_Add=True)
    return sp.Eq(sp.powsimp(-renewing), sp.factor(rest))


def growth_rate(**params: float) -> float:
    """Its one real root to the right of -mu."""
    values, equation = model(**params).params, characteristic()
    excess = sp.lambdify(z, (equation.lhs - equation.rhs).subs({sp.Symbol(x): v for x, v in values.items()}))
    return brentq(excess, -values["mu"], values["beta"] + values["m"], xtol=1e-15)


def results() -> Results:
    return {"The growth rate (2.14)": [characteristic(), sp.Eq(z, sp.Float(growth_rate(), 12))]}
