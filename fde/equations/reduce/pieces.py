"""Cutting a formula into pieces without branches."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.reduce.exponentials import ExpPolynomial, Term, expand, neat
from fde.errors import NotReducible
from fde.formulas import External, Table, as_piecewise, bind, breaks, switches, vectorized
from fde.formulas.algebra import linear
from fde.numerics.mesh import SAME_POINT

MAX_PIECES = 300  # each break becomes a delay of the reduced system
_DRAWS = 4_000  # of stand-in values for symbolic breaks, among which to find the order that they suggest
_INSIDE = 0.618  # the share of a piece at which its branch is read: off the round numbers where ties lie


class SymbolicMesh:
    """The intervals of ``x`` on which none of some formulas changes branch.

    Breaks may be symbolic. Those without a value in ``params`` are put in the order that the formulas
    suggest, and ``conditions`` lists what was taken to hold.
    """

    def __init__(
        self,
        formulas: Iterable[sp.Expr],
        x: sp.Symbol,
        lower: sp.Expr,
        upper: sp.Expr,
        params: Mapping[str, float],
        cuts: Sequence[sp.Expr] = (),
    ) -> None:
        self.x, self.values = x, dict(params)
        formulas = list(dict.fromkeys(formulas))
        found = [*cuts, *(edge for f in formulas for edge in self._edges(f, lower, upper))]
        edges = list(dict.fromkeys([lower, upper, *found]))
        wishes = [(lower, upper), *((lower, e) for e in edges[2:]), *((e, upper) for e in edges[2:])]
        self._choose(edges, wishes + [pair for f in formulas for pair in self._suggested(f)])
        edges.sort(key=self.number)
        pairs = [(p, q) for p, q in pairwise(edges) if (p.free_symbols or q.free_symbols) and q != sp.oo]
        self.conditions = [(sp.Eq if self._same(p, q) else sp.Le)(p, q) for p, q in pairs]
        self.edges = [lower]
        for edge in edges:
            inside = self.number(lower) < self.number(edge) < self.number(upper)
            if inside and not self._same(edge, self.edges[-1]) and not self._same(edge, upper):
                self.edges.append(edge)
        self.edges.append(upper)
        if len(self) > MAX_PIECES:
            raise NotReducible(f"there are more than {MAX_PIECES} breaks in {x}")
        self.points = np.array([self.number(edge) for edge in self.edges])

    def __len__(self) -> int:
        return len(self.edges) - 1

    def number(self, expr: sp.Expr) -> float:
        """The value of a break, with stand-in values for the symbols that have none."""
        return float(bind(expr, self.values))

    def _same(self, first: sp.Expr, second: sp.Expr) -> bool:
        return math.isclose(self.number(first), self.number(second), rel_tol=SAME_POINT)

    def _edges(self, formula: sp.Expr, lower: sp.Expr, upper: sp.Expr) -> list[sp.Expr]:
        edges = []
        for switch in switches(formula):
            if not switch.has(self.x):
                continue
            line = linear(switch, self.x)
            if line and not switch.has(AppliedUndef):
                edges.append(neat(line.root))
                continue
            finite = upper.is_number and upper != sp.oo
            periodic = switch.has(sp.sin, sp.cos, sp.tan) and not finite
            if switch.free_symbols != {self.x} or periodic or switch.has(AppliedUndef):
                raise NotReducible(f"the breaks of {formula} are not a finite list of values of {self.x}")
            ends = float(lower) if lower.is_number else 0.0, float(upper) if finite else math.inf
            roots = breaks(sp.Heaviside(switch), self.x, *ends)[: MAX_PIECES + 1]
            edges += [neat(sp.Float(root)) for root in roots]
        return edges

    def _suggested(self, formula: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """Pairs of breaks, in the order that leaves every branch in use."""
        pairs = []
        for node in formula.atoms(sp.Piecewise):
            below: list[sp.Expr] = []
            above: list[sp.Expr] = []
            for _, condition in node.args:
                starts: list[sp.Expr] = []
                ends: list[sp.Expr] = []
                for side in condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
                    line = linear(side.gts - side.lts, self.x)
                    if line and line.slope.is_number and line.slope != 0:
                        (starts if line.slope > 0 else ends).append(neat(line.root))
                within = [(p, q) for p in starts for q in ends]
                pairs += [(q, p) for p, q in within] if isinstance(condition, sp.Or) else within
                pairs += [(p, q) for p in below[-1:] for q in ends]
                pairs += [(p, q) for p in starts for q in above[-1:] if not ends]
                below += ends
                above += starts
        return pairs

    def _choose(self, edges: list[sp.Expr], wishes: list[tuple[sp.Expr, sp.Expr]]) -> None:
        """Give stand-in values to the free symbols, so that most of the pairs in ``wishes`` rise."""
        symbols = sorted({s for e in edges for s in e.free_symbols if s.name not in self.values}, key=str)
        if not symbols:
            return
        rng = np.random.default_rng(0)
        draws = rng.random((len(symbols), _DRAWS)) * 10 ** rng.uniform(-2, 3, _DRAWS)
        draws[:, : _DRAWS // 2].sort(axis=0)
        gaps = [bind(q - p, self.values) for p, q in wishes if q != sp.oo]
        score = sum((vectorized(gap, symbols)(*draws) > 0 for gap in gaps), np.zeros(_DRAWS))
        self.values |= {s.name: float(v) for s, v in zip(symbols, draws[:, score.argmax()], strict=True)}

    def branch(self, expr: sp.Expr, piece: int) -> sp.Expr:
        """What a formula is on one interval."""
        left, right = self.points[piece : piece + 2]
        inside = {
            self.x: sp.Float(left + _INSIDE * (right - left) if right < math.inf else left + 1 + _INSIDE)
        }

        def there(node: sp.Basic) -> sp.Basic:
            return bind(node.xreplace(inside), self.values)

        def pick(node: sp.Basic) -> sp.Basic:
            if not node.args or not node.has(self.x):
                return node
            if isinstance(node, sp.Heaviside | sp.Abs | sp.sign | sp.Min | sp.Max):
                return pick(as_piecewise(node))
            if isinstance(node, sp.Piecewise):
                for formula, condition in node.args:
                    truth = there(condition)
                    if truth not in (sp.true, sp.false):
                        raise NotReducible(f"the condition {condition} cannot be decided from {self.x} alone")
                    if truth:
                        return pick(formula)
                return sp.S.Zero
            if isinstance(node, sp.floor | sp.ceiling):
                return there(node)
            if isinstance(node, sp.Mod):
                return pick(node.args[0]) - node.args[1] * there(sp.floor(node.args[0] / node.args[1]))
            if isinstance(node, External) and isinstance(node.function, Table):
                return _table_entry(
                    node.function, node.arguments[0], *(float(there(x)) for x in node.arguments)
                )
            return node.func(*map(pick, node.args))

        return pick(expr)

    def expanded(self, expr: sp.Expr) -> list[ExpPolynomial]:
        """A formula as one kernel on each interval."""
        return [expand(self.branch(expr, piece), self.x) for piece in range(len(self))]

    def formula(self, pieces: Sequence[sp.Expr], x: sp.Expr | None = None) -> sp.Expr:
        """One formula from its branches. The last holds from its interval on."""
        x = self.x if x is None else x
        ends = [i for i in range(len(pieces) - 1) if pieces[i] != pieces[i + 1]]
        if not ends:
            return pieces[-1]
        branches = [(pieces[i], sp.Lt(x, self.edges[i + 1], evaluate=False)) for i in ends]
        return sp.Piecewise(*branches, (pieces[-1], True), evaluate=False)


def _table_entry(table: Table, argument: sp.Expr, age: float, time: float) -> sp.Expr:
    group = int(np.searchsorted(table.ages, age, side="right")) - 1
    if not 0 <= group < table.values.shape[1]:
        return sp.S.Zero
    cell = int(np.searchsorted(table.periods[1:-1], time, side="right")), group
    level, slope, start = (sp.Float(x) for x in (table.values[cell], table.slopes[cell], table.ages[group]))
    return neat(level) * sp.exp(slope * (argument - start))


def written(terms: Iterable[tuple[Term, sp.Expr]], x: sp.Expr) -> sp.Expr:
    """A kernel's terms as a formula."""
    return sp.Add(*(neat(c) * term.at(x) for term, c in terms))


def with_powers(expr: sp.Expr, x: sp.Symbol, params: Mapping[str, float]) -> tuple[sp.Expr, list[sp.Basic]]:
    """Put in the parameters that decide a kernel's shape (powers, and curved breaks), and list them."""
    deciding = [p.exp for p in expr.atoms(sp.Pow) if p.base.has(x) and not p.exp.has(x)]
    deciding += [switch for switch in switches(expr) if switch.has(x) and not linear(switch, x)]
    used = {s: params[s.name] for part in deciding for s in part.free_symbols if s.name in params}
    values = {s.name: v for s, v in used.items()}
    return bind(expr, values), [sp.Eq(s, bind(s, values)) for s in used]
