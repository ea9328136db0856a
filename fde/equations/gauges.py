"""Gauges: expressions that must be near zero for a formula to make a narrow pulse, whose width is then one.

`features` finds the pulses that depend on time alone, before a run. These serve where the state decides.
"""

import sympy as sp

from fde.formulas.functions import BY_CLASS

_HIGHEST_TAME_POWER = 6  # of a sine or a cosine


def gauges_of(node: sp.Basic) -> list[sp.Expr]:
    """The gauges of one node, without those of its arguments."""
    if node.func in BY_CLASS and BY_CLASS[node.func].pace:
        return [node.args[0]]
    if isinstance(node, sp.Max | sp.Min):
        return [gauge for part in node.args for gauge in gauges_of_sum(part)]
    if not node.is_Pow:
        return []
    if node.base.is_number:
        return [node.exp * sp.log(node.base)] if node.base.is_positive else []
    if node.exp.could_extract_minus_sign():
        return gauges_of_sum(node.base)
    tame = node.exp.is_number and node.exp <= _HIGHEST_TAME_POWER
    return [node.exp * (1 - node.base**2)] if node.base.has(sp.sin, sp.cos) and not tame else []


def gauges_of_sum(total: sp.Expr) -> list[sp.Expr]:
    """For ``a + c*b**p``, which dips where ``b`` is within ``(a/c)**(1/p)`` of zero: ``b`` in that unit."""
    terms, found = sp.Add.make_args(total), []
    for term in terms if len(terms) == 2 else ():
        for factor in sp.Mul.make_args(term):
            if factor.is_Pow and not factor.base.is_number and _may_exceed_one(factor.exp):
                ratio = term / factor / (total - term)
                if not ratio.free_symbols & factor.base.free_symbols:
                    found.append(factor.base * (ratio**2) ** (1 / (2 * factor.exp)))
    return found


def every_gauge(expr: sp.Basic) -> list[sp.Expr]:
    """The gauges of all the nodes."""
    return list(dict.fromkeys(gauge for node in sp.preorder_traversal(expr) for gauge in gauges_of(node)))


def _may_exceed_one(exponent: sp.Expr) -> bool:
    return bool(exponent.is_Symbol or (exponent.is_Number and exponent > 1))
