"""The fewest weighted integrals in terms of which all the others can be written."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import sympy as sp

from fde.equations.reduce.exponentials import ExpPolynomial, Term, add, derivative, gather, neat, value
from fde.equations.reduce.pieces import SymbolicMesh, written
from fde.errors import NotReducible

MAX_STATES = 1_000


class Atom(NamedTuple):
    """One term of a weight, on one interval of the grid, over one of the things being integrated."""

    source: Hashable
    piece: int
    term: Term


Weight = dict[Atom, sp.Expr]


def weight_of(source: Hashable, kernels: list[ExpPolynomial]) -> Weight:
    """The weight that is one kernel on each interval."""
    return {Atom(source, i, term): c for i, kernel in enumerate(kernels) for term, c in kernel.items()}


def pieces_of(weight: Weight) -> dict[tuple[Hashable, int], ExpPolynomial]:
    """The kernels of a weight, by source and interval."""
    pieces: dict[tuple[Hashable, int], ExpPolynomial] = defaultdict(dict)
    for atom, c in weight.items():
        pieces[atom.source, atom.piece][atom.term] = c
    return dict(pieces)


def slope(weight: Weight) -> Weight:
    """The derivative of a weight between its breaks."""
    pieces = pieces_of(weight).items()
    return {Atom(*where, term): c for where, kernel in pieces for term, c in derivative(kernel).items()}


def jumps(weight: Weight, grid: SymbolicMesh) -> dict[tuple[Hashable, int], sp.Expr]:
    """How much a weight rises at each edge, by source and edge. It is zero outside the grid."""
    items = []
    for (source, i), kernel in pieces_of(weight).items():
        for edge, sign in ((i, 1), (i + 1, -1)):
            items += [((source, edge), sign * value({t: c}, grid.edges[edge])) for t, c in kernel.items()]
    return {key: neat(jump) for key, jump in gather(items).items()}


def branches(weight: Weight, grid: SymbolicMesh) -> dict[Hashable, list[sp.Expr]]:
    """For each source, the weight's formula on each interval."""
    formulas: dict[Hashable, list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(grid))
    for (source, i), kernel in pieces_of(weight).items():
        formulas[source][i] = written(kernel.items(), grid.x)
    return dict(formulas)


def _as_pivot(item: tuple[Atom, sp.Expr]) -> tuple[float, ...]:
    """The top of a chain comes first, then a coefficient that is safe to divide by."""
    atom, c = item
    return (
        atom.term.power,
        not c.is_Add,
        abs(complex(c)) if c.is_number else 0.0,
        -atom.piece,
        not atom.term.sine,
    )


class Basis:
    """States, each the integral against a weight, added only when a new weight needs them.

    Parameters
    ----------
    family
        Sorts atoms by their exponent. A state never mixes two families, so that each family is a chain.
    fresh
        Makes the name of a state from its weight.
    normalize
        Whether to scale a new weight to a leading coefficient of one.
    """

    def __init__(
        self, family: Callable[[Atom], Hashable], fresh: Callable[[Weight], sp.Symbol], normalize: bool
    ) -> None:
        self.weights: dict[sp.Symbol, Weight] = {}
        self._family, self._fresh, self._normalize = family, fresh, normalize
        # Gaussian elimination: each row is a pivot, a weight, and that weight's integral in the states.
        self._rows: dict[Hashable, list[tuple[Atom, Weight, dict[sp.Symbol, sp.Expr]]]] = defaultdict(list)

    def express(self, weight: Weight, name: sp.Symbol | None = None) -> sp.Expr:
        """The integral against ``weight`` as a combination of states.

        If it takes just one new state, ``name`` makes that state the integral itself.
        """
        families = self._families(weight)
        found: list[tuple[sp.Symbol, sp.Expr]] = []
        for key, rest in families.items():
            rest, known = self._eliminate(rest, key)
            if not rest:
                found += known.items()
                continue
            if len(self.weights) >= MAX_STATES:
                raise NotReducible(f"the reduced system would have more than {MAX_STATES:,} states")
            pivot = max(rest.items(), key=_as_pivot)[0]
            if name is not None and len(families) == 1 and not (known and rest[pivot].is_Add):
                self.weights[name] = weight
                self._rows[key].append((pivot, rest, {name: sp.S.One} | {s: -c for s, c in known.items()}))
                return name
            scale = rest[pivot] if self._normalize else sp.S.One
            rest = {atom: neat(c / scale) for atom, c in rest.items()}
            state = self._fresh(rest)
            self.weights[state] = rest
            self._rows[key].append((pivot, rest, {state: sp.S.One}))
            found += [*known.items(), (state, scale)]
        return sp.Add(*(neat(c) * state for state, c in gather(found).items()))

    def find(self, weight: Weight) -> sp.Expr | None:
        """The integral against ``weight`` in the present states, if they are enough."""
        parts = [self._eliminate(part, key) for key, part in self._families(weight).items()]
        if any(rest for rest, _ in parts):
            return None
        return sp.Add(*(c * state for _, known in parts for state, c in known.items()))

    def _families(self, weight: Weight) -> dict[Hashable, Weight]:
        families: dict[Hashable, Weight] = defaultdict(dict)
        for atom, c in weight.items():
            families[self._family(atom)][atom] = c
        return families

    def _eliminate(self, rest: Weight, key: Hashable) -> tuple[Weight, dict[sp.Symbol, sp.Expr]]:
        rest, known = dict(rest), []
        for pivot, row, states in self._rows[key]:
            if pivot in rest:
                ratio = neat(rest[pivot] / row[pivot])
                for atom, c in row.items():
                    rest[atom] = add(rest.get(atom, sp.S.Zero), -ratio * c) if atom != pivot else sp.S.Zero
                rest = {atom: c for atom, c in rest.items() if c != 0}
                known += [(state, ratio * c) for state, c in states.items()]
        return rest, gather(known)

    def close(self, equations: dict[sp.Symbol, sp.Expr], rate: Callable[[Weight], sp.Expr]) -> None:
        """Give each state its equation, and so too the states which those equations bring in."""
        while missing := [state for state in self.weights if state not in equations]:
            for state in missing:
                equations[state] = rate(self.weights[state])
