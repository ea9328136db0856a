"""The steps of a derivation, as text, as LaTeX and in a notebook."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from fde.equations.reduce.exponentials import add, neat
from fde.formulas import TIME, names_in

_DIGITS = 12  # so that rounding does not show
_TERMS_PER_ROW = 4  # of a long sum, to fit the width of a page
_LARGEST_MATRIX = 6  # that is still readable when written out


def _positive_first(terms: list[sp.Expr]) -> list[sp.Expr]:
    """So that a delay reads t - T, and not -T + t."""
    first = next((i for i, term in enumerate(terms) if not term.could_extract_minus_sign()), 0)
    return [terms[first], *terms[:first], *terms[first + 1 :]]


def _primed(node: sp.Derivative) -> sp.Expr | None:
    inner = node.expr
    if inner.is_Symbol:
        return sp.Symbol(f"{inner}'")
    if isinstance(inner, AppliedUndef) and node.variables == inner.args and len(inner.args) == 1:
        return sp.Function(f"{inner.name}'")(*inner.args)
    return None


class _Text(StrPrinter):
    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return _positive_first(expr.as_ordered_terms())

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.{_DIGITS}g}"

    def _print_Derivative(self, node: sp.Derivative) -> str:
        short = _primed(node)
        return self._print(short) if short is not None else super()._print_Derivative(node)

    def _print_Determinant(self, node: sp.Determinant) -> str:
        rows = (f"[{', '.join(map(self._print, row))}]" for row in node.arg.tolist())
        return "det([" + ",\n         ".join(rows) + "])"

    def _print_Relational(self, node: sp.Rel) -> str:
        return f"{self._print(node.lhs)} {node.rel_op.replace('==', '=')} {self._print(node.rhs)}"


class _Latex(LatexPrinter):
    _as_ordered_terms = _Text._as_ordered_terms

    def _print_Float(self, number: sp.Float) -> str:
        mantissa, _, power = f"{float(number):.{_DIGITS}g}".partition("e")
        return rf"{mantissa} \cdot 10^{{{int(power)}}}" if power else mantissa

    def _print_Derivative(self, node: sp.Derivative) -> str:
        if _primed(node) is None:
            return super()._print_Derivative(node)
        name = self._deal_with_super_sub(node.expr.name)
        return f"{name}'" + "".join(f"({self._print(x)})" for x in node.expr.args)

    def _deal_with_super_sub(self, string: str, style: str = "plain") -> str:
        shown = super()._deal_with_super_sub(re.sub(r"^lam(?=$|_)", "lambda", string), style)
        return re.sub(r"(?<![\\A-Za-z])[A-Za-z]{3,}", r"\\mathit{\g<0>}", shown)

    def equation(self, line: sp.Basic) -> str:
        """One row of an aligned block, or several for a long sum."""
        if not isinstance(line, sp.Rel):
            return f"& {self.doprint(line)}"
        terms = line.rhs.as_ordered_terms() if line.rhs.is_Add else [line.rhs]
        size = _TERMS_PER_ROW if len(terms) > 1.5 * _TERMS_PER_ROW else len(terms)
        rows = [self.doprint(sp.Add(*terms[i : i + size])) for i in range(0, len(terms), size)]
        rest = "".join(rf" \\ &\quad {'' if row.startswith('-') else '+ '}{row}" for row in rows[1:])
        sign = {"==": "=", "<=": r"\le", ">=": r"\ge", "!=": r"\ne"}.get(line.rel_op, line.rel_op)
        return f"{self.doprint(line.lhs)} &{sign} {rows[0]}{rest}"


def equation(left: sp.Expr, right: sp.Expr | float) -> sp.Eq:
    """An equation that stays as it is written."""
    return sp.Eq(left, right, evaluate=False)


def rates(equations: Mapping[Any, sp.Expr]) -> list[sp.Eq]:
    """Right sides by name as differential equations."""
    return [equation(sp.Derivative(sp.Symbol(str(x)), TIME), right) for x, right in equations.items()]


def _escaped(text: str) -> str:
    words = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    return re.sub(r"[\\~^&%$#_{}]", lambda match: words.get(match[0], "\\" + match[0]), text)


@dataclass(frozen=True)
class Step:
    """One step of a derivation: a title, a few words, and sympy equations."""

    title: str
    text: str
    equations: Sequence[sp.Basic] = ()

    def __str__(self) -> str:
        lines = [f"    {_Text().doprint(line)}" for line in self.equations]
        words = textwrap.wrap(self.text, 100, initial_indent="  ", subsequent_indent="  ")
        return "\n".join([self.title, *words, *lines])

    def _rows(self) -> str:
        return " \\\\\n".join(map(_Latex().equation, self.equations))

    def latex(self) -> str:
        """The step as a LaTeX paragraph; it needs amsmath."""
        block = f"\n\\begin{{align*}}\n{self._rows()}\n\\end{{align*}}" if self.equations else ""
        return f"\\paragraph{{{_escaped(self.title)}}} {_escaped(self.text)}{block}"

    def _repr_markdown_(self) -> str:
        block = f"\n\n$$\\begin{{aligned}}\n{self._rows()}\n\\end{{aligned}}$$" if self.equations else ""
        return f"**{self.title}.** {self.text}{block}"


class Derivation:
    """Something that prints as its ``steps``."""

    @property
    def steps(self) -> list[Step]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n\n".join(f"{i}. {step}" for i, step in enumerate(self.steps, 1))

    def latex(self) -> str:
        """The derivation as LaTeX, for the body of a document that loads amsmath."""
        return "\n\n".join(step.latex() for step in self.steps)

    def _repr_markdown_(self) -> str:
        return "\n\n".join(step._repr_markdown_() for step in self.steps)

    def _repr_latex_(self) -> str:
        rows = [rf"& \textbf{{{step.title}}} \\ {step._rows()}" for step in self.steps if step.equations]
        return "$$\\begin{aligned}\n" + " \\\\[1ex]\n".join(rows) + "\n\\end{aligned}$$"


def unused(name: str, taken: set[str]) -> sp.Symbol:
    """A symbol called ``name``, or nearly so if that is taken. Its name is added to ``taken``."""
    chosen = next(x for i in range(len(taken) + 1) if (x := f"{name}_{i}" if i else name) not in taken)
    taken.add(chosen)
    return sp.Symbol(chosen)


def delayed(expr: sp.Expr, lag: sp.Expr, states: Sequence[sp.Symbol]) -> sp.Expr:
    """What ``expr`` was a time ``lag`` ago."""
    if lag == 0:
        return expr
    when, present = TIME - lag, expr.free_symbols.intersection(states)
    return expr.xreplace({TIME: when} | {x: sp.Function(x.name)(when) for x in present})


def substituted(expr: sp.Expr, formulas: Mapping[sp.Symbol, sp.Expr], states: Sequence[sp.Symbol]) -> sp.Expr:
    """Put formulas in the states in place of some names, at present and at earlier times."""
    by_name = {x.name: formula for x, formula in formulas.items()}
    earlier = [f for f in expr.atoms(AppliedUndef) if f.name in by_name]
    return expr.xreplace(
        {**formulas, **{f: delayed(by_name[f.name], TIME - f.args[0], states) for f in earlier}}
    )


def collected(expr: sp.Expr, states: Collection[sp.Symbol]) -> sp.Expr:
    """A sum with the constant coefficients of each state, present or past, brought together."""
    groups = defaultdict(list)
    for term in sp.Add.make_args(expr):
        scale, rest = term.as_independent(TIME, *states, as_Add=False)
        for part in sp.Add.make_args(rest):
            inner, core = part.as_independent(TIME, *states, as_Add=False)
            groups[core].append(scale * inner)
    terms = []
    for core, scales in groups.items():
        scale = neat(add(*scales))
        negative = scale.is_Add and all(x.could_extract_minus_sign() for x in scale.args)
        terms.append(-(-scale * core) if negative else scale * core)
    return sp.Add(*terms)


def characteristic(equations: Mapping[str, sp.Expr], note: str = "", clocks: Collection[str] = ()) -> Step:
    """The characteristic equation of a system, linearized about an equilibrium if it is not linear.

    The states named in ``clocks`` go on rising at an equilibrium.
    """
    states = [sp.Symbol(name) for name in equations]
    rights = list(equations.values())
    z = unused("z", {*equations, *names_in(*rights)})
    title = "Characteristic equation"
    if len(states) > _LARGEST_MATRIX:
        words = f"With {len(states)} states it is too long to write out; fde.equilibria finds its roots."
        return Step(title, words)
    pasts = {f: sp.Dummy() for right in rights for f in right.atoms(AppliedUndef) if f.name in equations}
    steady = {slot: sp.Symbol(past.name) for past, slot in pasts.items()}
    for past, slot in pasts.items():
        if past.name in clocks:
            steady[slot] -= (TIME - past.args[0]) * equations[past.name].xreplace(pasts).xreplace(steady)
    matrix = z * sp.eye(len(states))
    for i, right in enumerate(rights):
        plain = right.xreplace(pasts)
        for past, slot in [*((x, x) for x in states), *pasts.items()]:
            lag = sp.S.Zero if past.is_Symbol else TIME - past.args[0]
            entry = plain.diff(slot).xreplace(steady) * sp.exp(-z * lag)
            matrix[i, states.index(sp.Symbol(past.name))] -= entry
    words = f"Solutions proportional to exp({z} t) need"
    if matrix.has(*states):
        words = f"With the states at an equilibrium, small departures proportional to exp({z} t) need"
    if len(states) > 2:
        return Step(
            title, f"{note} {words}".strip(), [equation(sp.Determinant(sp.ImmutableMatrix(matrix)), 0)]
        )
    value = matrix[0] if len(states) == 1 else matrix[0] * matrix[3] - matrix[1] * matrix[2]
    return Step(title, f"{note} {words}".strip(), [equation(value, 0)])
