"""Distributed delays as differential equations: the linear chain trick, with a delay for each break.

For a weight w and any function u of the state, ``z(t) = Integral(w(s) * u(t - s), s)`` obeys

    z'(t) = Integral(w'(s) * u(t - s), s) + the sum over breaks b of (jump of w at b) * u(t - b).

The derivatives of a piecewise exponential polynomial span a finite space, so these equations close.
See MacDonald, Time Lags in Biological Models (1978).
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.leibniz import differentiate
from fde.equations.reduce.added import AddedState, ReducedEquations
from fde.equations.reduce.basis import Basis, Weight, branches, jumps, slope, weight_of
from fde.equations.reduce.derivation import (
    Step,
    characteristic,
    collected,
    delayed,
    equation,
    rates,
    substituted,
    unused,
)
from fde.equations.reduce.exponentials import add, integral, neat
from fde.equations.reduce.pieces import SymbolicMesh, with_powers
from fde.errors import NotReducible
from fde.formulas import TIME, names_in, switches
from fde.formulas.algebra import linear, outermost, separate
from fde.formulas.lags import in_lags, read_by
from fde.formulas.parser import normalize

_KERNEL, _OUTSIDE, _INSIDE = range(3)


class _Source(NamedTuple):
    """A function of the state, and the lags over which it is integrated. Each has one chain of states."""

    inside: sp.Expr
    lower: sp.Expr
    upper: sp.Expr


class _Use(NamedTuple):
    """A term of ``node``: ``outside`` times the integral of a source against ``kernel``."""

    node: sp.Integral
    kernel: sp.Expr
    outside: sp.Expr


class _Chains:
    """The states that stand for the integrals in some equations."""

    def __init__(self, equations: Mapping[str, sp.Expr], params: Mapping[str, float]) -> None:
        self.states, self.params = [sp.Symbol(name) for name in equations], params
        self.taken = {*equations, *params, *names_in(*equations.values())}
        self.lag = unused("s", self.taken)
        self.conditions: list[sp.Basic] = []
        self.added: dict[sp.Symbol, AddedState] = {}
        self.rates: dict[sp.Symbol, sp.Expr] = {}
        self.values = dict.fromkeys(outermost(sp.Tuple(*equations.values()), sp.Integral), sp.S.Zero)
        self.uses: dict[_Source, list[_Use]] = {}
        for node in self.values:
            with _naming(node):
                self._separate(node)
        for source, uses in self.uses.items():
            self._chain(source, uses)
        self.rights = {sp.Symbol(name): right.xreplace(self.values) for name, right in equations.items()}

    def _separate(self, node: sp.Integral) -> None:
        """Add the terms of an integral to the `uses` of their sources."""
        if len(node.limits) > 1 or node.function.has(sp.Integral):
            raise NotReducible("it holds another integral; give that one an equation of its own")
        if any(read_by(f, [x.name for x in self.states])[1] for f in node.atoms(AppliedUndef)):
            raise NotReducible("it holds a derivative; integrate it by parts first")
        s, form = self.lag, in_lags(node, self.lag)
        integrand, _, lower, upper, _ = form.from_now() if form.reads_one_moment else form
        integrand, conditions = with_powers(integrand, s, self.params)
        self.conditions += conditions
        if lower.has(TIME) or linear(upper, TIME) not in ((0, upper), (1, upper - TIME)):
            raise NotReducible("its limits must be fixed lags, or run from a fixed time up to t")
        if names_in(lower, upper) & {x.name for x in self.states}:
            raise NotReducible("its limits depend on the state")

        at_no_lag = {TIME: TIME + s}

        def kind(part: sp.Basic) -> int | None:
            if not part.has(TIME, *self.states):
                return _KERNEL
            if not part.has(s):
                return _OUTSIDE
            return None if part.has(*self.states) or part.xreplace(at_no_lag).has(s) else _INSIDE

        merged: dict[tuple[sp.Expr, sp.Expr], sp.Expr] = {}
        for kernel, outside, inside in separate(integrand, kind, 3):
            present = normalize(inside.xreplace(at_no_lag))
            scale, present = present.as_independent(TIME, *self.states, as_Add=False)
            merged[outside, present] = merged.get((outside, present), sp.S.Zero) + scale * kernel
        for (outside, inside), kernel in merged.items():
            self.uses.setdefault(_Source(inside, lower, upper), []).append(_Use(node, kernel, outside))

    def _chain(self, source: _Source, uses: list[_Use]) -> None:
        """Add the states of one source, and their equations."""
        inside, lower, upper = source
        growing = upper.has(TIME)
        basis = Basis(
            lambda atom: atom.term.exponent,
            lambda _: unused(f"z{len(self.added) + len(basis.weights) + 1}", self.taken),
            normalize=False,
        )
        kernels = [use.kernel for use in uses]
        with _naming(uses[0].node):
            grid = SymbolicMesh(kernels, self.lag, lower, sp.oo if growing else upper, self.params)
            if not 0 <= grid.points[0] <= grid.points[-1]:
                raise NotReducible("its lags must rise from zero or above")
            if growing and lower != 0 and any(map(switches, kernels)):
                raise NotReducible("put its shortest lag in the kernel, and start from 0")
        for node, kernel, outside in uses:
            with _naming(node):
                pieces = grid.expanded(kernel)
                if inside == 1 and not growing:
                    total = neat(add(*(integral(k, *grid.edges[i : i + 2]) for i, k in enumerate(pieces))))
                else:
                    total = basis.express(weight_of(None, pieces))
            self.values[node] += outside * total
        self.conditions += grid.conditions

        def rate(weight: Weight) -> sp.Expr:
            total = basis.express(slope(weight))
            for (_, edge), jump in jumps(weight, grid).items():
                lag = grid.edges[edge]
                term = jump * delayed(inside, lag, self.states)
                too_early = sp.Lt(TIME, TIME - upper + lag) if growing and lag != lower else False
                total += sp.Piecewise((0, too_early), (term, True))
            return total

        basis.close(self.rates, rate)
        for state, weight in basis.weights.items():
            kernel = grid.formula(branches(weight, grid)[None])
            last = grid.edges[max(atom.piece for atom in weight) + 1]
            past = delayed(inside, self.lag, self.states)
            self.added[state] = AddedState(
                kernel, past, self.lag, lower, upper if growing else last, last != sp.oo
            )

    def reduced(
        self, rights: Mapping[sp.Symbol, sp.Expr], formulas: dict[sp.Symbol, sp.Expr]
    ) -> ReducedEquations:
        equations = {x.name: normalize(right) for x, right in rights.items()}
        return ReducedEquations(equations, self.added, formulas, list(dict.fromkeys(self.conditions)))


@contextmanager
def _naming(node: sp.Integral) -> Iterator[None]:
    """Say in which integral an obstacle was met."""
    try:
        yield
    except NotReducible as error:
        raise NotReducible(f"cannot reduce {node}: {error}") from None


def reduce_system(equations: Mapping[str, sp.Expr], params: Mapping[str, float]) -> ReducedEquations:
    """Differential equations with added states in place of their integrals, or `NotReducible`."""
    chains = _Chains(equations, params)
    return chains.reduced(chains.rights | chains.rates, {})


def reduce_renewal(
    equations: Mapping[str, sp.Expr], params: Mapping[str, float], differential: Collection[str] = ()
) -> ReducedEquations:
    """Differential equations without integrals for renewal equations, or `NotReducible`.

    Each unknown that is not ``differential`` already is differentiated, and takes the place of an added state
    in which it is linear.
    """
    chains = _Chains(equations, params)
    kept = {x: right for x, right in chains.rights.items() if x.name in differential} | chains.rates
    formulas = _explicit({x: right for x, right in chains.rights.items() if x not in kept}, kept)
    derived = {x: differentiate(right, kept, params) for x, right in formulas.items()}
    rights = chains.rights | derived | chains.rates
    relations = {x: right - x for x, right in formulas.items()}
    for x in formulas:
        for z in chains.rates:
            line = linear(relations[x], z)
            if line and line.slope != 0 and not line.slope.has(TIME, *rights):
                change, states = {z: line.root}, list(rights)
                rights = {y: substituted(right, change, states) for y, right in rights.items() if y != z}
                relations = {y: relation.xreplace(change) for y, relation in relations.items()}
                break
    return chains.reduced({x: collected(right, rights) for x, right in rights.items()}, formulas)


def _explicit(formulas: dict[sp.Symbol, sp.Expr], added: Collection[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """The unknowns as continuous formulas in the ``added`` and differential states alone."""
    for _ in range(len(formulas)):
        formulas = {x: right.xreplace(formulas) for x, right in formulas.items()}
        if any(right.has(x) for x, right in formulas.items()):
            break
    for x, right in formulas.items():
        if left := [*right.atoms(AppliedUndef), *right.free_symbols & set(formulas)]:
            raise NotReducible(f"cannot reduce the equation for {x}: {left[0]} stands outside every integral")
        rough = [switch for switch in switches(right) if switch.has(*added)]
        if rough and right.has(sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod):
            raise NotReducible(f"cannot reduce the equation for {x}: it may jump where {rough[0]} is zero")
    return formulas


def derivation_steps(original: Mapping[str, sp.Expr], reduced: ReducedEquations) -> list[Step]:
    """The way from the original equations to the reduced ones, for a reader."""
    model = [equation(x, original[x.name]) for x in reduced.formulas]
    model += rates(
        {name: right for name, right in original.items() if sp.Symbol(name) not in reduced.formulas}
    )
    integrals = [equation(z, state.integral) for z, state in reduced.added.items()]
    start = "Each added state starts at the value of its integral over the history."
    if reduced.formulas:
        start += " The unknown of each renewal equation starts at the value of its own equation."
    note = "An added state over a finite range adds a root, its kernel's exponent, that is not the model's."
    return [
        Step(
            "Assumptions", "Each kernel is piecewise an exponential polynomial.", model + reduced.conditions
        ),
        Step(
            "Kernel",
            "Each exponent gives a chain of integrals, closed under differentiation.",
            integrals,
        ),
        Step("Reduced system", "Each jump of a kernel leaves a discrete delay.", rates(reduced.equations)),
        Step("Initial data", start, [equation(*item) for item in reduced.formulas.items()]),
        characteristic(reduced.equations, note if reduced.has_windows else ""),
    ]
