"""The conditions at which a formula changes branch."""

from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from fde.formulas.external import External


def switches(expr: sp.Basic) -> list[sp.Expr]:
    """Expressions that change sign wherever ``expr`` changes branch. They may hold any names."""
    every = list(switch_levels(expr))
    for node in searched_nodes(expr):
        every += zip(node.arguments, (x.tolist() for x in node.function.breaks), strict=True)
    found = (g - level if level else g for g, levels in every if not g.is_number for level in levels)
    return list(dict.fromkeys(found))


@lru_cache(maxsize=4096)
def searched_nodes(expr: sp.Basic) -> list[External]:
    """The Python functions whose breaks only a search can find."""
    nodes = dict.fromkeys(node for node in sp.preorder_traversal(expr) if isinstance(node, External))
    return [node for node in nodes if node.is_searched]


@lru_cache(maxsize=4096)
def switch_levels(expr: sp.Basic) -> list[tuple[sp.Expr, list[float]]]:
    """Expressions, each with the values at which it changes a branch. A table has many for one argument.

    Those of `searched_nodes` are left out.
    """
    found: list[sp.Expr] = []
    tabled: list[tuple[sp.Expr, list[float]]] = []
    for node in sp.preorder_traversal(expr):
        if isinstance(node, Relational):
            found.append(node.lhs - node.rhs)
        elif isinstance(node, sp.Heaviside | sp.Abs | sp.sign):
            found.append(node.args[0])
        elif isinstance(node, sp.Min | sp.Max):
            found += [x - y for i, x in enumerate(node.args) for y in node.args[:i]]
        elif isinstance(node, sp.floor | sp.ceiling):
            found.append(sp.sin(sp.pi * node.args[0]))
        elif isinstance(node, sp.Mod):
            found.append(sp.sin(sp.pi * node.args[0] / node.args[1]))
        elif isinstance(node, External) and not node.is_searched:
            points = ([float(x) for x in each] for each in getattr(node.function, "breaks", ()))
            tabled += zip(node.arguments, points, strict=False)
    return [(g, levels) for g, levels in [*((g, [0.0]) for g in found), *tabled] if not g.is_number]


def as_piecewise(expr: sp.Expr) -> sp.Expr:
    """Write ``Heaviside``, ``Abs``, ``sign``, ``Min`` and ``Max`` as ``Piecewise``, for real arguments."""

    def extreme(args: tuple[sp.Expr, ...], beats: type) -> sp.Expr:
        pieces = [(x, sp.And(*(beats(x, y) for y in args[i + 1 :]))) for i, x in enumerate(args)]
        return sp.Piecewise(*pieces)

    rules = {
        sp.Heaviside: lambda x, *_: sp.Piecewise((0, x < 0), (1, True)),
        sp.Abs: lambda x: sp.Piecewise((-x, x < 0), (x, True)),
        sp.sign: lambda x: sp.Piecewise((-1, x < 0), (1, x > 0), (0, True)),
        sp.Min: lambda *args: extreme(args, sp.Lt),
        sp.Max: lambda *args: extreme(args, sp.Gt),
    }
    return expr.replace(lambda node: node.func in rules, lambda node: rules[node.func](*node.args))
