"""Sympy expressions as machine code, by way of LLVM's assembly language.

This takes milliseconds where compiling generated Python takes seconds for a large model. Every
function is ``double f(workspace, double s, double *out)``.
"""

import struct
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import llvmlite.binding as llvm
import sympy as sp

from fde.errors import ModelError
from fde.formulas.functions import BY_CLASS
from fde.solvers.compiled.workspace import OFFSETS

_LOGIC = {sp.And: "and", sp.Or: "or", sp.Xor: "xor"}
_MOST_OPTIMIZED = 3_000  # lines; beyond this, optimizing takes longer than most runs


def literal(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex()}"


class Module:
    """Functions being written, and then their code, which lives as long as this object."""

    def __init__(self) -> None:
        self.declarations: set[str] = set()
        self.functions: list[Function] = []

    def compile(self) -> None:
        lines = [line for function in self.functions for line in function.lines]
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        level = 2 if len(lines) < _MOST_OPTIMIZED else 0
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=level, jit=True
        )
        self._engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly("\n".join([*self.declarations, *lines])), machine
        )
        self._engine.finalize_object()
        self._addresses = {x.name: self._engine.get_function_address(x.name) for x in self.functions}
        self.functions = []

    def address(self, name: str) -> int:
        return self._addresses[name] if name else 0


class Function:
    """One function. Each subexpression is computed once; a subclass says what symbols mean."""

    def __init__(self, module: Module) -> None:
        self.module, self.name = module, f"fde{len(module.functions)}"
        module.functions.append(self)
        self.lines = [f"define double @{self.name}(i64* %w, double %s, double* %out) {{", "b0:"]
        self._known: ChainMap[Any, str] = ChainMap()
        self._block, self._count = "b0", 0

    def finish(self, result: str = "0.0") -> str:
        self.lines += [f"ret double {result}", "}"]
        return self.name

    def _fresh(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def emit(self, instruction: str) -> str:
        name = self._fresh("%v")
        self.lines.append(f"{name} = {instruction}")
        return name

    def field(self, name: str, kind: str = "double*") -> str:
        """A field of the workspace, as a double or as a pointer of some kind."""
        if name not in self._known:
            place = self.emit(f"getelementptr i64, i64* %w, i64 {OFFSETS[name] // 8}")
            typed = self.emit(f"bitcast i64* {place} to {kind}*")
            self._known[name] = self.emit(f"load {kind}, {kind}* {typed}")
        return self._known[name]

    def load(self, array: str, index: int) -> str:
        return self.emit(f"load double, double* {self._element(array, index)}")

    def store(self, array: str, index: int, value: str) -> None:
        self.lines.append(f"store double {value}, double* {self._element(array, index)}")

    def _element(self, array: str, index: int) -> str:
        return self.emit(f"getelementptr double, double* {array}, i64 {index}")

    def array(self, values: Sequence[str]) -> str:
        name = self._fresh("%v")
        self.lines.insert(2, f"{name} = alloca double, i64 {len(values) + 1}")
        for i, value in enumerate(values):
            self.store(name, i, value)
        return name

    def call_solver(self, name: str, *arguments: str) -> str:
        """Call a pointer in the workspace, on the workspace and these typed arguments."""
        kinds = ", ".join(["i64*", *(argument.split()[0] for argument in arguments)])
        pointer = self.field(name, f"double ({kinds})*")
        return self.emit(f"call double {pointer}({', '.join(['i64* %w', *arguments])})")

    def _library(self, name: str, *arguments: str) -> str:
        self.module.declarations.add(f"declare double @{name}({', '.join(['double'] * len(arguments))})")
        return self.emit(f"call double @{name}({', '.join(f'double {x}' for x in arguments)})")

    def binary(self, operation: str, x: str, y: str) -> str:
        return self.emit(f"{operation} contract double {x}, {y}")

    def _fold(self, operation: str, values: Iterable[str]) -> str:
        return reduce(lambda x, y: self.binary(operation, x, y), values)

    def choose(self, test: str, x: str, y: str) -> str:
        return self.emit(f"select i1 {test}, double {x}, double {y}")

    def value(self, expr: sp.Expr) -> str:
        if expr not in self._known:
            self._known[expr] = self.translate(expr)
        return self._known[expr]

    def value_given(self, expr: sp.Expr, parts: Mapping[sp.Expr, str]) -> str:
        """The value with other values for some of its parts."""
        stand_ins = {part: sp.Dummy() for part in parts}
        self._known.update({stand_ins[part]: value for part, value in parts.items()})
        return self.value(expr.xreplace(stand_ins))

    def radicand(self, base: sp.Expr) -> str:
        """The base of a power that may be fractional."""
        return self.value(base)

    def translate(self, expr: sp.Expr) -> str:
        """Write the code for one node."""
        if expr.is_Number or expr.is_NumberSymbol:
            return literal(float(expr))
        if expr.is_Add:
            return self._fold("fadd", [self.value(term) for term in expr.args])
        if expr.is_Mul or (expr.is_Pow and expr.exp.is_Number and expr.exp < 0):
            above, below = [], []
            for factor in sp.Mul.make_args(expr):
                if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                    below.append(self._power(factor.base, -factor.exp))
                else:
                    above.append(self.value(factor))
            product = self._fold("fmul", above or ["1.0"])
            return self.binary("fdiv", product, self._fold("fmul", below)) if below else product
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if isinstance(expr, sp.Piecewise):
            return self._branches(expr)
        if isinstance(expr, sp.Heaviside):
            return self.choose(self.at_least_zero(expr.args[0]), "1.0", "0.0")
        if isinstance(expr, sp.sign):
            up, down = (
                self.choose(self.at_least_zero(g), "1.0", "0.0") for g in (expr.args[0], -expr.args[0])
            )
            return self.binary("fsub", up, down)
        if isinstance(expr, sp.Min | sp.Max):
            beats = "olt" if isinstance(expr, sp.Min) else "ogt"

            def extreme(x: str, y: str) -> str:  # a NaN in either is kept
                best = self.choose(self.emit(f"fcmp {beats} double {x}, {y}"), x, y)
                return self.choose(self.emit(f"fcmp uno double {x}, {x}"), x, best)

            return reduce(extreme, [self.value(x) for x in expr.args])
        if isinstance(expr, sp.Mod):
            x, period = map(self.value, expr.args)
            whole = self._library("llvm.floor.f64", self.binary("fdiv", x, period))
            return self.binary("fsub", x, self.binary("fmul", whole, period))
        builtin = BY_CLASS.get(expr.func)
        if builtin and builtin.definition:
            return self.value(builtin.definition(*expr.args))
        if builtin and builtin.native:
            return self._library(builtin.native, *[self.value(x) for x in expr.args])
        remedy = (
            "use impulses" if isinstance(expr, sp.DiracDelta) else "write it with real elementary functions"
        )
        raise ModelError(f"equations: cannot compute {expr}; {remedy}")

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        halves = 2 * float(exponent) if exponent.is_Number else 0.0
        x = self.value(base) if halves and halves % 2 == 0 else self.radicand(base)
        if not (0 < halves <= 128 and halves.is_integer()):
            return self._library("llvm.pow.f64", x, self.value(exponent))
        whole, factors = int(halves) // 2, [self._library("llvm.sqrt.f64", x)] if halves % 2 else []
        while whole:
            if whole & 1:
                factors.append(x)
            if whole := whole >> 1:
                x = self.binary("fmul", x, x)
        return self._fold("fmul", factors)

    def _enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    def _branches(self, expr: sp.Piecewise) -> str:
        """Real branches, since a piece that is not chosen may look at a time that does not exist."""
        outer, end, arrivals = self._known, self._fresh("b"), []
        self._known = tests = outer.new_child()
        for value, condition in expr.args:
            chosen, otherwise = self._fresh("b"), self._fresh("b")
            self.lines.append(f"br i1 {self._test(condition)}, label %{chosen}, label %{otherwise}")
            self._enter(chosen)
            self._known = tests.new_child()
            arrivals.append(f"[{self.value(value)}, %{self._block}]")
            self.lines.append(f"br label %{end}")
            self._enter(otherwise)
            self._known = tests
        arrivals.append(f"[{literal(float('nan'))}, %{self._block}]")
        self.lines.append(f"br label %{end}")
        self._enter(end)
        self._known = outer
        return self.emit(f"phi double {', '.join(arrivals)}")

    def _test(self, condition: Any) -> str:
        if condition in (sp.true, sp.false):
            return str(condition).lower()
        if condition.func in _LOGIC:
            tests = [self._test(part) for part in condition.args]
            return reduce(lambda x, y: self.emit(f"{_LOGIC[condition.func]} i1 {x}, {y}"), tests)
        if isinstance(condition, sp.Not):
            return self.emit(f"xor i1 {self._test(condition.args[0])}, true")
        if isinstance(condition, sp.ITE):
            return self.emit("select " + ", ".join(f"i1 {self._test(part)}" for part in condition.args))
        if isinstance(condition, sp.Eq | sp.Ne):
            left, right = map(self.value, condition.args)
            return self.emit(
                f"fcmp {'oeq' if isinstance(condition, sp.Eq) else 'une'} double {left}, {right}"
            )
        excess = condition.lhs - condition.rhs
        test = self.at_least_zero(excess if isinstance(condition, sp.Ge | sp.Lt) else -excess)
        return test if isinstance(condition, sp.Ge | sp.Le) else self.emit(f"xor i1 {test}, true")

    def at_least_zero(self, expr: sp.Expr) -> str:
        """The test on which every branch rests."""
        return self.emit(f"fcmp oge double {self.value(expr)}, 0.0")
