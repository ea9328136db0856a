"""Pair formation with a maturation delay (Hadeler; Skakauskas, 1.2 and 1.1).

The model by both ages and duration, (1.3) with the harmonic mating law (1.4) and constant rates, reduces to
(1.2) for the mature singles and the pairs. At zero maturation that is the ODE system (1.1).
"""

import fde
from fde.formulas import Rate
from special_cases._common import Results, primed

PARAMS = {"tau": 1.0, "m": 4.0, "sigma": 0.1, "beta_f": 0.9, "beta_m": 1.1}
PARAMS |= {"mu_f": 0.2, "mu_m": 0.3, "nu_f": 0.2, "nu_m": 0.3}


def model(maturation: Rate = "tau", **params: float) -> fde.Pairs:
    """Pairing ``m``, divorce ``sigma``, births ``beta``, and deaths ``mu`` if single and ``nu`` if paired."""
    return fde.Pairs(
        mating="harmonic",
        weights=(1, 1),
        maturation=maturation,
        pairing="m",
        divorce="sigma",
        fertility={"female": "beta_f", "male": "beta_m"},
        mortality={"female": "mu_f", "male": "mu_m"},
        paired_mortality={"female": "nu_f", "male": "nu_m"},
        initial="Piecewise((1, a < 2), (0, True))",
        params=PARAMS,
    ).with_params(params)


def derive(**params: float) -> fde.Reduction:
    """Its system is (1.2)."""
    return model(**params).reduce()


def without_delay() -> fde.Reduction:
    """Its system is (1.1)."""
    return model(maturation=0).reduce()


def results() -> Results:
    return {"At zero maturation (1.1)": primed(without_delay().system.equations)}
