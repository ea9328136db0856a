"""Text to sympy, by walking a syntax tree. Nothing in the text is ever run."""

import ast
import math
import operator
import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import Boolean

from fde.errors import ModelError
from fde.formulas.functions import BY_NAME
from fde.formulas.slips import hint_for_text
from fde.formulas.symbols import AGE, TIME
from fde.recording import collected_warnings

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_EXPONENT = 1_000
MAX_ARGUMENTS = 20
_MAX_BITS = 4_096  # of an exact number, well beyond the range of a double
_MAX_EXACT_STEPS = 8  # a number written with more operations becomes a float
_MAX_FACTORIAL = 171  # Gamma overflows beyond it
_EXTREME = 1e50  # a factor beyond this, or below its inverse, came out of an exponent

_LOGIC = {"And": sp.And, "Or": sp.Or, "Not": sp.Not}
CONSTANTS = {"pi": sp.pi, "oo": sp.oo, "inf": sp.oo}
_RELATIONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge, ast.Eq: sp.Eq, ast.NotEq: sp.Ne}
_PRODUCTS = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Mod: sp.Mod}
# Letters that stand in for what Python's grammar would reject.
_LAMBDA, _PRIME = "ǁlambda", "ǁprime"
_SPELLING = str.maketrans(
    {
        "^": "**",
        "−": "-",
        "–": "-",
        "×": "*",
        "·": "*",
        "²": "**2",
        "³": "**3",
        "′": "'",
        "’": "'",
        "″": "''",
        "≤": "<=",
        "≥": ">=",
    }
)


class _Refusal(Exception):
    """Something in the text is not allowed; `parse` adds where."""


def parse(text: str, what: str = "formula", states: Collection[str] = ()) -> sp.Expr:
    """Read a formula in sympy's spelling.

    ``what`` names it in errors. Names in ``states`` are never read as built-in functions or constants.
    """
    try:
        return _parse(text, frozenset(states))
    except _Refusal as refusal:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ModelError(f"{what}: cannot read {shown!r}: {refusal}") from None


def plain_spelling(text: str) -> str:
    """With typeset signs, and ``^``, as a keyboard and Python have them."""
    return " ".join(text.translate(_SPELLING).split())


@lru_cache(maxsize=1024)
def _parse(text: str, states: frozenset[str]) -> sp.Expr:
    if len(text) > MAX_LENGTH:
        raise _Refusal(f"it is longer than {MAX_LENGTH:,} characters; put long data in a table")
    if "#" in text:
        raise _Refusal("'#' is not allowed")
    source = re.sub(r"\blambda\b", _LAMBDA, plain_spelling(text))
    source = re.sub(r"(?<=\w)'+", lambda primes: _PRIME * len(primes[0]), source)
    if not source:
        raise _Refusal("it is empty")
    try:
        with collected_warnings():  # of Python's grammar, which are nothing to a formula
            tree = ast.parse(source, mode="eval")
        if not text.isascii():
            _restore_spelling(tree, source)
        return normalize(_Reader(states, plain_spelling(text)).number(tree.body, 0))
    except SyntaxError as error:
        raise _Refusal(hint_for_text(plain_spelling(text)) or error.msg.split(".")[0]) from None
    except (RecursionError, MemoryError):
        raise _Refusal(f"it is nested more than {MAX_NESTING} deep") from None
    except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
        raise _Refusal(" ".join(str(error).split()) or "it cannot be evaluated") from None


def _restore_spelling(tree: ast.AST, source: str) -> None:
    """Undo Python's turning of look-alikes, such as the keyboard's µ, into other letters."""
    typed = source.encode()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = typed[node.col_offset : node.end_col_offset].decode()


def normalize(expr: sp.Expr) -> sp.Expr:
    """Write ``x(t)`` as ``x``, and derivatives of past values with the function ``x'``."""
    for node in expr.atoms(sp.Derivative):
        inner = node.expr
        if isinstance(inner, AppliedUndef) and node.variables == (TIME,) and len(inner.args) == 1:
            (when,) = inner.args
            expr = expr.xreplace({node: sp.Function(inner.name + "'")(when) * when.diff(TIME)})
    if any(map(_is_extreme, expr.atoms(sp.Float))):
        expr = expr.replace(lambda node: node.is_Mul and _is_extreme(node.args[0]), _rejoined)
    now = [f for f in expr.atoms(AppliedUndef) if f.args == (TIME,)]
    return expr.xreplace({f: sp.Symbol(f.name) for f in now if not f.name.endswith("'")})


def _is_extreme(number: sp.Basic) -> bool:
    return bool(number.is_Float and not 1 / _EXTREME < abs(float(number)) < _EXTREME and number != 0.0)


def _rejoined(product: sp.Mul) -> sp.Expr:
    """Undo sympy's writing of ``exp(-0.5*(t - 2020))`` as ``4e438*exp(-0.5*t)``, which overflows.

    A whole number in an exponent stays there.
    """
    size, *factors = product.args
    exponents = [factor.exp for factor in factors if isinstance(factor, sp.exp)]
    if not exponents:
        return product
    shift = sp.Integer(int(sp.log(abs(size))))
    others = [factor for factor in factors if not isinstance(factor, sp.exp)]
    return sp.Mul((size * sp.exp(-shift)).evalf(), sp.exp(sp.Add(shift, *exponents)), *others)


def _checked(expr: Any) -> Any:
    """Refuse numbers so large that the next operation on them might not end."""
    if expr.is_Symbol or (expr.is_Float and math.isfinite(expr)) or expr in (sp.oo, -sp.oo):
        return expr
    if expr.has(sp.nan, sp.zoo, sp.AccumBounds):
        raise _Refusal("it is undefined (NaN, or a division by zero)")
    coefficient = expr.as_coeff_Mul()[0]
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q).bit_length() > _MAX_BITS:
        raise _Refusal("a number in it is too large")
    if expr.is_number and not expr.has(sp.Integral):
        value = complex(expr)
        if value.imag:
            raise _Refusal("a number in it is not real")
        if not math.isfinite(value.real):
            raise _Refusal("a number in it is too large")
        if sp.count_ops(expr) > _MAX_EXACT_STEPS:  # evaluating it afresh at each level would take ever longer
            return sp.Float(value.real)
    return expr


class _Reader:
    def __init__(self, states: frozenset[str], source: str) -> None:
        self.states, self.source = states, source

    def number(self, node: ast.expr, depth: int) -> sp.Expr:
        value = self.read(node, depth)
        return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))

    def condition(self, node: ast.expr, depth: int) -> Boolean:
        value = self.read(node, depth)
        if isinstance(value, sp.Expr):
            raise _Refusal(f"{value} is not a condition; write (a > 1) & (a < 2), with the brackets")
        return value

    def read(self, node: ast.expr, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise _Refusal(f"it is nested more than {MAX_NESTING} deep")
        value = self._read(node, depth + 1)
        return _checked(value) if isinstance(value, sp.Expr) else value

    def _read(self, node: ast.expr, depth: int) -> Any:
        match node:
            case ast.Constant(value=bool(value)):
                return sp.true if value else sp.false
            case ast.Constant(value=int(value)):
                return sp.Integer(value)
            case ast.Constant(value=float(value)):
                if math.isinf(value):
                    raise _Refusal("a number in it is too large")
                return sp.Float(value)
            case ast.Name(id=name):
                return self.name(name)
            case ast.UnaryOp(op=ast.USub()):
                return -self.number(node.operand, depth)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.number(node.operand, depth)
            case ast.UnaryOp():
                return sp.Not(self.condition(node.operand, depth))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.sum(node, depth)
            case ast.BinOp(op=ast.Pow()):
                return self.power(self.number(node.left, depth), self.number(node.right, depth))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                join = sp.And if isinstance(node.op, ast.BitAnd) else sp.Or
                return join(self.condition(node.left, depth), self.condition(node.right, depth))
            case ast.BinOp() if type(node.op) in _PRODUCTS:
                return _PRODUCTS[type(node.op)](self.number(node.left, depth), self.number(node.right, depth))
            case ast.BoolOp():
                join = sp.And if isinstance(node.op, ast.And) else sp.Or
                return join(*(self.condition(value, depth) for value in node.values))
            case ast.Compare() if all(type(op) in _RELATIONS for op in node.ops):
                sides = [self.number(side, depth) for side in (node.left, *node.comparators)]
                return sp.And(*(_RELATIONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(node.ops)))
            case ast.IfExp():
                first = (self.number(node.body, depth), self.condition(node.test, depth))
                return sp.Piecewise(first, (self.number(node.orelse, depth), True))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self.call(name, node.args, depth)
        if isinstance(node, ast.Tuple):
            raise _Refusal("a comma is out of place; decimals take a point, as in 0.5")
        text = ast.unparse(node).replace(_LAMBDA, "lambda").replace(_PRIME, "'")
        hint = hint_for_text(self.source) or "use numbers, names, arithmetic and functions such as exp(a)"
        raise _Refusal(f"{text[:40]!r} is not allowed; {hint}")

    def name(self, name: str) -> sp.Expr:
        if name in CONSTANTS and name not in self.states:
            return CONSTANTS[name]
        if name == "nan" and name not in self.states:
            raise _Refusal("it is NaN")
        return sp.Symbol(_spelled(name))

    def sum(self, node: ast.expr, depth: int) -> sp.Expr:
        """Read a chain of terms in a loop, so that a long sum does not count as nesting."""
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.number(node.right, depth)
            terms.append(term if isinstance(node.op, ast.Add) else -term)
            node = node.left
        return sp.Add(self.number(node, depth), *reversed(terms))

    @staticmethod
    def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        constant = exponent.as_coeff_Add()[0]
        # A calendar year may stand in an exponent, as in 1.01**(t - 2020).
        if abs(constant) > 10 * MAX_EXPONENT or (exponent.is_number and abs(exponent) > MAX_EXPONENT):
            raise _Refusal(f"an exponent is too large (the limit is {MAX_EXPONENT:,})")
        result = base**exponent
        if any(p.exp.is_Number and abs(p.exp) > MAX_EXPONENT for p in result.atoms(sp.Pow)):
            raise _Refusal(f"an exponent is too large (the limit is {MAX_EXPONENT:,})")
        return result

    def call(self, name: str, nodes: list[ast.expr], depth: int) -> Any:
        if _spelled(name) in self.states and nodes:
            return sp.Function(_spelled(name))(*(self.number(node, depth) for node in nodes))
        if name in _LOGIC:
            return _LOGIC[name](*(self.condition(node, depth) for node in nodes))
        if name == "Piecewise":
            pieces = [_parts(node, 2, "each piece is (value, condition)") for node in nodes]
            return sp.Piecewise(*((self.number(v, depth), self.condition(c, depth)) for v, c in pieces))
        if name == "Integral" and len(nodes) > 1:
            limits = [_parts(node, 3, "an integral's limits are (s, lower, upper)") for node in nodes[1:]]
            bounds = [tuple(self.number(part, depth) for part in limit) for limit in limits]
            return sp.Integral(self.number(nodes[0], depth), *bounds)
        if name == "Integral":
            raise _Refusal("an integral needs limits, as in Integral(x(t - s), (s, 0, 1))")
        args = [self.number(node, depth) for node in nodes]
        if not args:
            raise _Refusal(f"{_spelled(name)}() needs an argument")
        if len(args) + sum(len(x.args) for x in args if isinstance(x, sp.Min | sp.Max)) > MAX_ARGUMENTS:
            raise _Refusal(f"{_spelled(name)}() has too many arguments (the limit is {MAX_ARGUMENTS})")
        if name in ("Derivative", "diff"):
            return self.derivative(args)
        return self.function(name, args)

    def function(self, name: str, args: list[sp.Expr]) -> sp.Expr:
        if name == "gamma" and not any(map(_varies, args)):
            name = "Gamma"
        if name not in BY_NAME:
            return sp.Function(_spelled(name))(*args)
        if name in ("Gamma", "factorial") and args[0].is_number and abs(args[0]) > _MAX_FACTORIAL:
            raise _Refusal("a number in it is too large")
        if name == "exp" and args[0].has(sp.log):  # sympy turns exp(n*log(x)) into x**n
            for term in sp.Add.make_args(args[0]):
                if term.has(sp.log):
                    self.power(sp.Dummy(), term.as_coeff_Mul()[0])
        if name in ("sin", "cos", "tan", "tanh") and args[0].is_Add and args[0].has(AppliedUndef):
            return BY_NAME[name].symbolic(*args, evaluate=False)  # sympy would search long, and find nothing
        return BY_NAME[name].symbolic(*args)

    @staticmethod
    def derivative(args: list[sp.Expr]) -> sp.Expr:
        if args[1:] != [TIME] or not isinstance(args[0], AppliedUndef):
            raise _Refusal("a derivative is written Derivative(x(t - 1), t), or x'(t - 1)")
        return sp.Derivative(*args)


def _varies(arg: sp.Expr) -> bool:
    """Whether ``gamma(arg)`` is a rate of the user's rather than Euler's function."""
    return any(s in (TIME, AGE) or s.name == "P" or s.name.startswith("P_") for s in arg.free_symbols)


def _parts(node: ast.expr, count: int, form: str) -> list[ast.expr]:
    if not isinstance(node, ast.Tuple) or len(node.elts) != count:
        raise _Refusal(form)
    return node.elts


def _spelled(name: str) -> str:
    if name.startswith("__"):
        raise _Refusal(f"the name {name!r} is not allowed")
    return name.replace(_LAMBDA, "lambda").replace(_PRIME, "'")
