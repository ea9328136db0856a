"""Crowded rates, and a fertility that fades with age: two ODEs (Gurtin and MacCamy, 4.8 and 4.20).

Their assumption (4.1) is a mortality lam(P) and a fertility beta(P) exp(-alpha a). The reduction gives
(4.20), in which the second equation is A' = (beta - lam - alpha) A; the paper misprints the sign of alpha.
"""

import sympy as sp

import fde
from fde.formulas import Rate
from special_cases._common import Results, primed

PARAMS = {"alpha": 0.5}
P, A, B, alpha = sp.symbols("P A B alpha")
beta, lam = sp.Function("beta")(P), sp.Function("lam")(P)


def model(beta: Rate = "1.2/(1 + P)", lam: Rate = "0.5 + 0.1*P", **params: float) -> fde.Population:
    """Fertility ``beta * exp(-alpha*a)`` and mortality ``lam``, both formulas in the total ``P``."""
    return fde.Population(f"({beta})*exp(-alpha*a)", lam, "exp(-a)", params=PARAMS | params)


def derive() -> fde.Reduction:
    """The reduction with both functions left unspecified. Its system is (4.20)."""
    return model(beta, lam).reduce()


def in_births() -> dict[str, sp.Expr]:
    """The system (4.8), by the change of variable B = beta(P) A of (4.19)."""
    reduction = derive()
    rates, births = reduction.system.equations, reduction.formulas["births"]
    change = births.diff(P) * rates["P"] + births.diff(A) * rates["A"]
    return {
        name: sp.expand(right.subs(A, B / beta)) for name, right in {"P": rates["P"], "B": change}.items()
    }


def stability_condition() -> sp.Basic:
    """The condition (4.16), from the Jacobian at the equilibrium (4.4) and (4.5).

    The determinant is this difference times lam(P) P, and where it is positive the trace is negative.
    """
    jacobian = sp.Matrix(list(derive().system.equations.values())).jacobian([P, A])
    determinant = jacobian.det().subs({A: lam * P / beta, alpha: beta - lam})
    return sp.expand(determinant / (lam * P)) > 0


def results() -> Results:
    return {
        "In the total and the births (4.8)": primed(in_births()),
        "An equilibrium (4.4) is stable if and only if (4.16)": [
            sp.Eq(beta, lam + alpha),
            stability_condition(),
        ],
    }
