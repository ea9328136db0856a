"""Two crowded patches with moves between them: two ODEs (Arino and Smith, 1.4 to 1.11).

With rates that depend on neither age nor duration, and no maximum age, the totals close on themselves.
Migrants who breed at a rate of their own add one state. The outflow multiplies the patch's own density, as in
the paper's (3.1) and unlike its (1.8) and (1.9).
"""

from typing import Any

import sympy as sp

import fde
from fde.formulas import Rate
from special_cases._common import Results, primed, stated

PARAMS = {"b_n": 0.8, "d_n": 0.1, "c_n": 0.2, "m_n": 0.3, "b_s": 0.3, "d_s": 0.2, "c_s": 0.1, "m_s": 0.1}


def model(migrant_fertility: dict[str, Rate] | None = None, **params: float) -> fde.Patches:
    """In each patch, fertility ``b``, mortality ``d + c*P`` and a rate ``m`` of leaving for the other."""
    places = {x: fde.Population(f"b_{x[0]}", f"d_{x[0]} + c_{x[0]}*P", "exp(-a)") for x in ("north", "south")}
    moves = {("north", "south"): "m_n", ("south", "north"): "m_s"}
    return fde.Patches(places, moves, migrant_fertility=migrant_fertility, params=PARAMS | params)


def derive(**params: Any) -> fde.Reduction:
    return model(**params).reduce()


def growth_rate() -> sp.Expr:
    """The growth rate while both patches are nearly empty. They fill up if it is positive."""
    system = derive().system
    totals = [sp.Symbol(name) for name in system.names]
    matrix = sp.Matrix(list(system.equations.values())).jacobian(totals).subs(dict.fromkeys(totals, 0))
    gap = matrix[0, 0] - matrix[1, 1]
    return (matrix.trace() + sp.sqrt(gap**2 + 4 * matrix[0, 1] * matrix[1, 0])) / 2


def results() -> Results:
    apart = derive(migrant_fertility={"south": "g_s"})
    natives = stated("A", apart.definitions["A"])
    return {
        "Closed form": [stated("growth_rate", growth_rate())],
        "With a fertility of their own for migrants in the south": [natives, *primed(apart.system.equations)],
    }
