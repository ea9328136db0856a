"""What the special cases share."""

import sympy as sp

import fde

Results = dict[str, list[sp.Basic]]

t, z = sp.symbols("t z")


def stated(name: str, formula: sp.Expr) -> sp.Eq:
    """A named result."""
    return sp.Eq(sp.Symbol(name), formula, evaluate=False)


def primed(equations: dict[str, sp.Expr]) -> list[sp.Basic]:
    """A system's right sides as differential equations."""
    return [sp.Eq(sp.Derivative(sp.Symbol(x), t), right, evaluate=False) for x, right in equations.items()]


def characteristic_equation(reduction: fde.Reduction) -> sp.Eq:
    """The equation in ``z`` with which a derivation ends."""
    return reduction.steps[-1].equations[0]
