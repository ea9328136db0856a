"""Distributed delays as differential equations: the linear chain trick, with a delay for each break.

For a weight w and any function u of the state, ``z(t) = Integral(w(s) * u(t - s), s)`` obeys

    z'(t) = Integral(w'(s) * u(t - s), s) + the sum over breaks b of (jump of w at b) * u(t - b).

The derivatives of a piecewise exponential polynomial span a finite space, so these equations close.
"""

from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.leibniz import differentiate, in_lags
from fde.equations.reduce.basis import Basis, Weight, branches, jumps, slope, weight_of
from fde.equations.reduce.derivation import collected, delayed, substituted, unused
from fde.equations.reduce.exponentials import add, integral, neat
from fde.equations.reduce.memory import Memory
from fde.equations.reduce.pieces import Grid, with_powers
from fde.equations.reduce.system import ReducedSystem
from fde.errors import NotReducible
from fde.formulas import TIME, names_in, switches
from fde.formulas.algebra import linear, outermost, separate
from fde.formulas.parser import normalize

_KERNEL, _OUTSIDE, _INSIDE = range(3)


class _Chains:
    """The states that stand for the integrals in some equations."""

    def __init__(self, equations: Mapping[str, sp.Expr], params: Mapping[str, float]) -> None:
        self.states, self.params = [sp.Symbol(name) for name in equations], params
        self.taken = {*equations, *params, *names_in(*equations.values())}
        self.lag = unused("s", self.taken)
        self.conditions: list[sp.Basic] = []
        self.memories: dict[sp.Symbol, Memory] = {}
        self.rates: dict[sp.Symbol, sp.Expr] = {}
        products: dict[sp.Integral, list[tuple[sp.Expr, sp.Expr, tuple[sp.Expr, ...]]]] = {}
        for node in outermost(sp.Tuple(*equations.values()), sp.Integral):
            try:
                products[node] = self._products(node)
            except NotReducible as error:
                raise NotReducible(f"cannot reduce {node}: {error}") from None
        self.values = dict.fromkeys(products, sp.S.Zero)
        for source in dict.fromkeys(source for parts in products.values() for *_, source in parts):
            uses = [
                (node, *part[:2]) for node, parts in products.items() for part in parts if part[2] == source
            ]
            self._chain(source, uses)
        self.rights = {name: right.xreplace(self.values) for name, right in equations.items()}

    def _products(self, node: sp.Integral) -> list[tuple[sp.Expr, sp.Expr, tuple[sp.Expr, ...]]]:
        """The integrand as terms (kernel, factor outside, (function remembered, limits))."""
        if len(node.limits) > 1 or node.function.has(sp.Integral):
            raise NotReducible("it holds another integral; give that one an equation of its own")
        if any(f.name.endswith("'") for f in node.atoms(AppliedUndef)):
            raise NotReducible("it holds a derivative; integrate it by parts first")
        s = self.lag
        standard = in_lags(node) or node
        variable, lower, upper = standard.limits[0]
        function, conditions = with_powers(standard.function.xreplace({variable: s}), s, self.params)
        self.conditions += conditions
        if lower.has(TIME) or linear(upper, TIME) not in ((0, upper), (1, upper - TIME)):
            raise NotReducible("its limits must be fixed lags, or run from a fixed time up to t")
        if names_in(lower, upper) & {x.name for x in self.states}:
            raise NotReducible("its limits depend on the state")

        def then(part: sp.Basic) -> sp.Basic:
            times = {f: f.func(*(sp.expand_mul(x) for x in f.args)) for f in part.atoms(AppliedUndef)}
            return part.xreplace(times).xreplace({TIME: TIME + s})

        def kind(part: sp.Basic) -> int | None:
            if not part.has(TIME, *self.states):
                return _KERNEL
            if not part.has(s):
                return _OUTSIDE
            return None if part.has(*self.states) or then(part).has(s) else _INSIDE

        merged: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = {}
        for product in separate(function, kind, 3):
            scale, inside = normalize(then(product[_INSIDE])).as_independent(TIME, *self.states, as_Add=False)
            key = product[_OUTSIDE], inside
            merged[key] = merged.get(key, sp.S.Zero) + scale * product[_KERNEL]
        return [(kernel, outside, (inside, lower, upper)) for (outside, inside), kernel in merged.items()]

    def _chain(self, source: tuple[sp.Expr, ...], uses: list[tuple[sp.Integral, sp.Expr, sp.Expr]]) -> None:
        inside, lower, upper = source
        growing = upper.has(TIME)
        basis = Basis(
            lambda atom: atom.term.exponent,
            lambda _: unused(f"z{len(self.memories) + len(basis.weights) + 1}", self.taken),
            normalize=False,
        )
        kernels, end = [kernel for _, kernel, _ in uses], sp.oo if growing else upper
        node = uses[0][0]
        try:
            grid = Grid(kernels, self.lag, lower, end, self.params)
            if not grid.points[0] <= grid.points[-1] or grid.points[0] < 0:
                raise NotReducible("its lags must rise from zero or above")
            for node, kernel, outside in uses:
                pieces = grid.kernels(kernel)
                if inside == 1 and not growing:
                    total = neat(add(*(integral(k, *grid.edges[i : i + 2]) for i, k in enumerate(pieces))))
                else:
                    total = basis.express(weight_of(None, pieces))
                self.values[node] += outside * total
        except NotReducible as error:
            raise NotReducible(f"cannot reduce {node}: {error}") from None
        self.conditions += grid.conditions

        def rate(weight: Weight) -> sp.Expr:
            total = basis.express(slope(weight))
            for (_, edge), jump in jumps(weight, grid).items():
                lag = grid.edges[edge]
                term = jump * delayed(inside, lag, self.states)
                begun = sp.Lt(TIME, TIME - upper + lag) if growing and lag != lower else False
                total += sp.Piecewise((0, begun), (term, True))
            return total

        if growing and lower != 0 and any(map(switches, kernels)):
            raise NotReducible(f"cannot reduce {node}: put its shortest lag in the kernel, and start from 0")
        basis.close(self.rates, rate)
        for state, weight in basis.weights.items():
            kernel = grid.formula(branches(weight, grid)[None])
            last = grid.edges[max(atom.piece for atom in weight) + 1]
            past = delayed(inside, self.lag, self.states)
            self.memories[state] = Memory(
                kernel, past, self.lag, lower, upper if growing else last, last != sp.oo
            )


def reduce_system(system: Any) -> ReducedSystem:
    """A `System` with added states in place of its integrals, or `NotReducible`."""
    chains = _Chains(system.equations, system.params)
    rates = {sp.Symbol(name): right for name, right in chains.rights.items()} | chains.rates
    return ReducedSystem(system, rates, chains.memories, {}, chains.conditions)


def reduce_renewal(renewal: Any) -> ReducedSystem:
    """A `System` without integrals for a `Renewal`'s unknowns and some added states, or `NotReducible`.

    Each unknown is differentiated, and takes the place of an added state in which it is linear.
    """
    chains = _Chains(renewal.equations, renewal.params)
    formulas = {sp.Symbol(name): right for name, right in chains.rights.items()}
    for _ in formulas:
        formulas = {x: right.xreplace(formulas) for x, right in formulas.items()}
        if any(right.has(x) for x, right in formulas.items()):
            break
    for x, right in formulas.items():
        rough = [switch for switch in switches(right) if switch.has(*chains.rates)]
        for term in [*right.atoms(AppliedUndef), *right.free_symbols & set(formulas)]:
            raise NotReducible(f"cannot reduce the equation for {x}: {term} stands outside every integral")
        if rough and right.has(sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod):
            raise NotReducible(f"cannot reduce the equation for {x}: it may jump where {rough[0]} is zero")
    rates = {x: differentiate(right, chains.rates, renewal.params) for x, right in formulas.items()}
    rates |= chains.rates
    relations = {x: right - x for x, right in formulas.items()}
    for x in formulas:
        lines = {z: linear(relations[x], z) for z in chains.rates if z in rates and relations[x].has(z)}
        fit = [(z, line) for z, line in lines.items() if line and not line[0].has(TIME, *rates)]
        if fit:
            z, (factor, offset) = fit[0]
            change = {z: -offset / factor}
            rates = {y: substituted(rate, change, list(rates)) for y, rate in rates.items() if y != z}
            relations = {y: relation.xreplace(change) for y, relation in relations.items()}
    rates = {x: collected(rate, rates) for x, rate in rates.items()}
    return ReducedSystem(renewal, rates, chains.memories, formulas, chains.conditions)
