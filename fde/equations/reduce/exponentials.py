"""Exponential polynomials: sums of ``c * x**k * exp(rate*x)``, each perhaps times a cosine or a sine.

They are the functions whose derivatives span a finite space, which is why an integral against one
becomes finitely many differential equations. One is held as a dict from `Term` to coefficient. All the
algebra is done here, term by term and within fixed limits, so that no input can keep sympy busy.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeVar

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.errors import NotReducible
from fde.formulas import External
from fde.formulas.algebra import MAX_DEGREE, MAX_TERMS, linear

_SMALL = 60  # operations in an expression that sympy still rewrites quickly
_ROUNDING = 1e-13  # a sum below this share of its parts has cancelled

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Term:
    """``x**power * exp(rate*x)`` times ``cos(frequency*x)``, or its sine. Equality ignores rounding."""

    power: int = 0
    rate: sp.Expr = field(default=sp.S.Zero, compare=False)
    frequency: sp.Expr = field(default=sp.S.Zero, compare=False)
    sine: bool = False
    exponent: tuple[str, str] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "exponent", (fingerprint(self.rate), fingerprint(self.frequency)))

    def at(self, x: sp.Expr) -> sp.Expr:
        return x**self.power * sp.exp(self.rate * x) * (sp.sin if self.sine else sp.cos)(self.frequency * x)


ExpPolynomial = dict[Term, sp.Expr]


@lru_cache(maxsize=16384)
def probe(expr: sp.Expr) -> complex:
    """The value at a fixed point in general position: how equal expressions are told from unequal ones."""
    unknown = expr.free_symbols | expr.atoms(AppliedUndef, External, sp.Integral, sp.Piecewise)
    point = {x: sp.Float(0.5 + zlib.crc32(str(x).encode()) / 2**32) for x in unknown}
    try:
        return complex(expr.xreplace(point))
    except (TypeError, OverflowError):
        return complex(math.nan)


def fingerprint(expr: sp.Expr) -> str:
    """A key that two spellings of the same quantity share."""
    value = probe(expr)
    return f"{value.real + 0.0:.12e}" if math.isfinite(value.real) else str(expr)


ONE = Term()


def add(*parts: sp.Expr) -> sp.Expr:
    """The sum, which is exactly zero where the parts cancel up to rounding."""
    total = sp.Add(*parts)
    if len(parts) > 1 and total != 0:
        values = [probe(part) for part in parts]
        if abs(sum(values)) < _ROUNDING * sum(map(abs, values)) < math.inf:
            return sp.S.Zero
    if not total.is_Atom and total.is_number and total.has(sp.Float) and not total.has(sp.Integral):
        return total.evalf()
    return total


def neat(expr: sp.Expr) -> sp.Expr:
    """The shortest of a few cheap rewritings of a small expression; a large one is left as it is."""
    if expr.is_Float:
        x = float(expr)
        whole = 0.5 < abs(x) < 1e6 and abs(x - round(x)) < 4e-16 * abs(x)
        return sp.Integer(round(x)) if whole else expr
    if expr.is_Atom or expr.has(sp.Piecewise, sp.Integral, External):
        return expr
    if expr.is_number and expr.has(sp.Float) and (number := expr.evalf()).is_Float:
        return neat(number)
    if sp.count_ops(expr) > _SMALL:
        return expr
    expr = expr.xreplace({x: neat(x) for x in expr.atoms(sp.Float)})
    flat = sp.expand(expr, deep=False, multinomial=False, power_exp=False, power_base=False, log=False)
    forms = [sp.signsimp(_merged(form)) for form in (expr, flat)]
    if forms[1].is_Add and forms[1].has(sp.exp):
        forms.append(sp.factor_terms(forms[1]))
    return min(forms, key=sp.count_ops)


def _merged(expr: sp.Expr) -> sp.Expr:
    """With one exponential in each product, and its exponent multiplied out."""
    if not expr.has(sp.exp):
        return expr
    expr = sp.powsimp(expr, combine="exp")
    return expr.xreplace({e: sp.exp(sp.expand_mul(e.args[0])) for e in expr.atoms(sp.exp)})


def gather(items: Iterable[tuple[Key, sp.Expr]]) -> dict[Key, sp.Expr]:
    """Add up the coefficients of each key, and drop those that come to nothing."""
    groups = defaultdict(list)
    for key, coefficient in items:
        groups[key].append(coefficient)
    totals = {key: add(*parts) for key, parts in groups.items()}
    return {key: total for key, total in totals.items() if not (total.is_Number and total.is_zero)}


def _wave(power: int, rate: sp.Expr, frequency: sp.Expr, sine: bool, c: sp.Expr) -> tuple[Term, sp.Expr]:
    if frequency.is_zero:
        return Term(power, rate), sp.S.Zero if sine else c
    if probe(frequency).real < 0:
        frequency, c = -frequency, -c if sine else c
    return Term(power, rate, frequency, sine), c


def multiply(first: ExpPolynomial, second: ExpPolynomial) -> ExpPolynomial:
    """The product of two kernels."""
    left, right = ([(term, x) for term, c in k.items() for x in sp.Add.make_args(c)] for k in (first, second))
    if len(left) * len(right) > MAX_TERMS:
        raise NotReducible(f"it has more than {MAX_TERMS:,} terms when multiplied out")
    items = []
    for p, c in left:
        for q, d in right:
            power, rate = p.power + q.power, add(p.rate, q.rate)
            if power > MAX_DEGREE:
                raise NotReducible(f"its degree is above {MAX_DEGREE}")
            if p.frequency == 0 or q.frequency == 0:
                items.append((Term(power, rate, p.frequency + q.frequency, p.sine or q.sine), c * d))
                continue
            for sign in (1, -1):
                flip = (sign if q.sine else 1) * (-1 if p.sine and q.sine else 1)
                frequency = add(p.frequency, sign * q.frequency)
                items.append(_wave(power, rate, frequency, p.sine != q.sine, flip * c * d / 2))
    return gather(items)


def derivative(kernel: ExpPolynomial) -> ExpPolynomial:
    """The derivative of a kernel."""
    items = []
    for term, c in kernel.items():
        items.append((term, c * term.rate))
        if term.power:
            items.append((replace(term, power=term.power - 1), c * term.power))
        if term.frequency != 0:
            items.append((replace(term, sine=not term.sine), c * term.frequency * (1 if term.sine else -1)))
    return gather(items)


def antiderivative(kernel: ExpPolynomial) -> ExpPolynomial:
    """An antiderivative, by parts. A symbolic rate is taken not to be zero."""
    done: list[tuple[Term, sp.Expr]] = []
    while kernel:
        left = []
        for term, c in kernel.items():
            if term.exponent == ONE.exponent:
                done.append((Term(term.power + 1), c / (term.power + 1)))
                continue
            if term.frequency == 0:
                step = [(term, c / term.rate)]
            else:
                c, turn = c / (term.rate**2 + term.frequency**2), -1 if term.sine else 1
                step = [(term, c * term.rate), (replace(term, sine=not term.sine), c * turn * term.frequency)]
            done += step
            left += [(replace(p, power=p.power - 1), -p.power * d) for p, d in step if p.power]
        kernel = gather(left)
    return gather(done)


def value(kernel: ExpPolynomial, x: sp.Expr) -> sp.Expr:
    """The kernel at ``x``. At infinity it is taken to have died out."""
    return sp.S.Zero if x == sp.oo else add(*(add(c * term.at(x)) for term, c in kernel.items()))


def integral(kernel: ExpPolynomial, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
    """The definite integral."""
    if upper == sp.oo and any(term.rate.is_number and term.rate >= 0 for term in kernel):
        raise NotReducible("its integral to infinity does not converge")
    primitive = antiderivative(kernel)
    return add(value(primitive, upper), -value(primitive, lower))


def expand(expr: sp.Expr, x: sp.Symbol) -> ExpPolynomial:
    """Write a formula without branches as a kernel in ``x``, or raise `NotReducible` naming the obstacle."""
    if not expr.has(x):
        return gather([(ONE, expr)])
    if expr == x:
        return {Term(1): sp.S.One}
    if expr.is_Add:
        return gather(item for arg in expr.args for item in expand(arg, x).items())
    if expr.is_Mul:
        product: ExpPolynomial = {ONE: sp.S.One}
        for arg in expr.args:
            product = multiply(product, expand(arg, x))
        return product
    if isinstance(expr, sp.exp | sp.sin | sp.cos | sp.sinh | sp.cosh) and (line := linear(expr.args[0], x)):
        return _elementary(expr.func, *line)
    if expr.is_Pow and not expr.base.has(x) and (line := linear(expr.exp, x)):
        return {Term(0, line.slope * sp.log(expr.base)): expr.base**line.offset}
    if expr.is_Pow and not expr.exp.has(x):
        base, power = expand(expr.base, x), neat(expr.exp)
        if len(base) == 1 and not (term := next(iter(base))).power and term.frequency == 0:
            return {Term(0, term.rate * power): base[term] ** power}
        if power.is_Integer and power > 0:
            product = base
            for _ in range(power - 1):
                product = multiply(product, base)
            return product
    if isinstance(expr, External):
        raise NotReducible(f"{expr} is known only by its values (write it as a formula)")
    raise NotReducible(f"{expr} is not a sum of terms c*{x}**k*exp(r*{x}), with sines and cosines")


def _elementary(function: type, slope: sp.Expr, offset: sp.Expr) -> ExpPolynomial:
    if function is sp.exp:
        return {Term(0, slope): sp.exp(offset)}
    if function in (sp.sinh, sp.cosh):
        sign = 1 if function is sp.cosh else -1
        return gather([(Term(0, slope), sp.exp(offset) / 2), (Term(0, -slope), sign * sp.exp(-offset) / 2)])
    cos, sin = sp.cos(offset), sp.sin(offset)
    even, odd = (cos, -sin) if function is sp.cos else (sin, cos)
    return gather([_wave(0, sp.S.Zero, slope, False, even), _wave(0, sp.S.Zero, slope, True, odd)])
