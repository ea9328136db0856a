"""Two species that compete with a lag, down to delayed Lotka-Volterra (Gopalsamy, 1.3 to 1.6).

Each species dies of its own crowding now, and of the other's a time tau ago. With a fertility that fades
with age each has two states; with a constant one, only its total.
"""

from typing import Any

import sympy as sp

import fde
from special_cases._common import Results, primed, stated

PARAMS = {"tau": 1.5, "b_x": 1.5, "d_x": 0.2, "alpha_x": 0.5, "c_xx": 0.3, "c_xy": 0.1}
PARAMS |= {"b_y": 1.5, "d_y": 0.3, "alpha_y": 0.5, "c_yy": 0.4, "c_yx": 0.2}


def model(fading: bool = True, **params: float) -> fde.Community:
    """Fertility ``b * exp(-alpha*a)``, or ``b`` without ``fading``; mortality ``d``; competition ``c``."""
    species = {
        own: fde.Population(
            fertility=f"b_{own}*exp(-alpha_{own}*a)" if fading else f"b_{own}",
            mortality=f"d_{own} + c_{own}{own}*P_{own} + c_{own}{other}*P_{other}(t - tau)",
            initial="exp(-a)",
        )
        for own, other in ("xy", "yx")
    }
    return fde.Community(species, PARAMS).with_params(params)


def derive(**params: Any) -> fde.Reduction:
    return model(**params).reduce()


def lotka_volterra() -> fde.Reduction:
    """The reduction with constant fertility."""
    return derive(fading=False)


def coexistence() -> dict[str, sp.Expr]:
    """The stationary totals of (3.9) and (3.10), at which both net reproductions are one."""
    room = [sp.Symbol(f"b_{x}") - sp.Symbol(f"alpha_{x}") - sp.Symbol(f"d_{x}") for x in "xy"]
    competition = sp.Matrix([[sp.Symbol(f"c_{x}{y}") for y in "xy"] for x in "xy"])
    totals = competition.adjugate() * sp.Matrix(room) / competition.det()
    return dict(zip(("P_x", "P_y"), totals, strict=True))


def results() -> Results:
    return {
        "Coexistence": [stated(*item) for item in coexistence().items()],
        "With constant fertility": primed(lotka_volterra().system.equations),
    }
