"""A system's equations as compiled functions, with what the solver must know of their delays and branches."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.codegen import Function, Module, literal
from fde.errors import ModelError
from fde.formulas import TIME, External, Table, as_piecewise, expand_tables, switches
from fde.solvers.compiled.workspace import DERIVATIVE, MOVING, SPREAD

_STEP = sp.Dummy("h")
_KINKS = (sp.Abs, sp.Min, sp.Max)
_STAIRS = (sp.floor, sp.ceiling, sp.Mod)


def root(g: sp.Expr, variable: sp.Symbol) -> sp.Expr | None:
    """Where ``g`` is zero, if it is linear in the variable."""
    for form in (g, None):
        offset, rest = (sp.expand_mul(g) if form is None else form).as_independent(variable, as_Add=True)
        parts = [term.as_independent(variable, as_Add=False) for term in sp.Add.make_args(rest)]
        if all(core == variable for _, core in parts):
            return -offset / sp.Add(*(slope for slope, _ in parts))
    return None


@dataclass(frozen=True)
class Spread:
    """An integral in its lag variable, with the names of its integrand, kernel and other factor."""

    functions: tuple[str, str, str]
    variable: sp.Symbol
    shape: sp.Expr  # the factors that depend on the variable and the parameters alone
    scanned: list[sp.Expr]  # switches that have to be searched for their zeros
    limits: tuple[sp.Expr, sp.Expr]


class Program:
    """Compiled equations. The parameters, and all that depends on them alone, are slots filled at run time."""

    def __init__(self, equations: Mapping[str, sp.Expr], parameters: Sequence[str]) -> None:
        self.equations, self.parameters = equations, {sp.Symbol(name) for name in parameters}
        self.components = {name: i for i, name in enumerate(equations)}
        self.slots: dict[sp.Expr, int] = {sp.Symbol(name): i for i, name in enumerate(parameters)}
        self.sites: dict[sp.Expr, int] = {}
        self.delays: dict[tuple[int, int], sp.Expr] = {}  # by slot and smoothing
        self.break_slots: set[int] = set()
        self.scanned: set[sp.Expr] = set()
        self.signals: dict[tuple[sp.Expr, bool], int] = {}  # by expression, and whether a moving lookup
        self.orders: dict[int, int] = {}
        self.spreads: list[Spread] = []
        self.externals: list[External] = []
        self.variables: set[sp.Symbol] = set()
        self._constant: dict[sp.Basic, bool] = {}
        self.finished = False
        self.module = Module()
        rhs, watch, setup = _Writer(self), _Writer(self), _Writer(self, hoists=False)
        for i, right in enumerate(equations.values()):
            rhs.store("%out", i, rhs.value(right))
        for k, (signal, _) in enumerate(_growing(self.signals)):
            watch.store("%out", k, watch.value(signal))
        self.finished = True
        for expr, slot in self.slots.items():
            if expr not in self.parameters and expr not in self.variables:
                setup.store(setup.field("constants"), slot, setup.value(expr))
        names = rhs.finish(), watch.finish(), setup.finish()
        self.module.compile()
        self.rhs, self.watch, self.setup = map(self.module.address, names)

    def constant(self, expr: sp.Basic) -> bool:
        """Whether an expression depends on the parameters alone."""
        if expr not in self._constant:
            if expr.is_Symbol or isinstance(expr, AppliedUndef | External | sp.Integral):
                self._constant[expr] = expr in self.parameters
            else:
                self._constant[expr] = all(map(self.constant, expr.args))
        return self._constant[expr]

    def only(self, expr: sp.Expr, variable: sp.Symbol) -> bool:
        """Whether an expression depends on nothing but the variable and the parameters."""
        return expr.free_symbols - self.parameters <= {variable} and not expr.has(AppliedUndef)

    def slot(self, expr: sp.Expr) -> int:
        return self.slots.setdefault(expr, len(self.slots))

    def signal(self, expr: sp.Expr, moving: bool, order: int) -> int:
        k = self.signals.setdefault((expr, moving), len(self.signals))
        self.orders[k] = min(order, self.orders.get(k, order))
        return k

    def note_switch(self, g: sp.Expr, order: int) -> int | None:
        """Arrange for the zeros of ``g`` to be breaking points. Return its signal's number, if it needs one."""
        if self.finished or self.constant(g) or g.free_symbols & self.variables:
            return self.signals.get((g, False))
        if not self.only(g, TIME):
            return self.signal(g, False, order)
        time = root(g, TIME)
        if time is not None and self.constant(time):
            self.break_slots.add(self.slot(time))
        else:
            self.scanned.add(g)
        return None

    @cached_property
    def jacobian(self) -> int:
        """The address of the Jacobian, or 0 where differences must do.

        A value whose delay is much shorter than the step moves with the present one, and counts in part.
        """
        if self.spreads or any(moving for _, moving in self.signals):
            return 0
        self._jacobian_module = module = Module()
        writer, n = _Writer(self, hoists=False, module=module), len(self.equations)
        with suppress(ModelError):
            for i, right in enumerate(self.equations.values()):
                entries: dict[int, sp.Expr] = {}
                stand_ins = {past: sp.Dummy() for past in right.atoms(AppliedUndef)}
                sources = {dummy: past for past, dummy in stand_ins.items()}
                for term in sp.Add.make_args(as_piecewise(right.xreplace(stand_ins))):
                    for x in term.free_symbols:
                        source = sources.get(x, x)
                        if (j := self.components.get(source.name)) is not None:
                            share = _share(TIME - source.args[0]) if x in sources else 1
                            entries[j] = entries.get(j, 0) + share * term.diff(x).xreplace(sources)
                for j, entry in entries.items():
                    writer.store("%out", i * n + j, writer.value(entry))
            name = writer.finish()
            module.compile()
            return module.address(name)
        return 0


def _share(delay: sp.Expr) -> sp.Expr:
    return sp.Max(0, 1 - sp.expand_mul(delay) / _STEP, evaluate=False)


def _growing(items: Mapping[Any, Any]) -> Any:
    """The keys of a dict, those added meanwhile included."""
    done = 0
    while fresh := list(items)[done:]:
        done += len(fresh)
        yield from fresh


class _Writer(Function):
    def __init__(
        self, program: Program, hoists: bool = True, module: Module | None = None, variable: sp.Symbol | None = None
    ) -> None:
        super().__init__(module or program.module)
        self.program, self.hoists, self.variable = program, hoists, variable
        if variable is not None:  # inner integrals read it from there
            self.store(self.field("constants"), program.slot(variable), "%s")

    def translate(self, expr: sp.Expr) -> str:
        program = self.program
        if expr.is_Symbol:
            if expr == self.variable:
                return "%s"
            if expr in (TIME, _STEP):
                return self.field("now" if expr == TIME else "h", "double")
            if expr in program.slots:
                return self.load(self.field("constants"), program.slots[expr])
            return self.load(self.field("stage"), program.components[expr.name])
        if self.hoists and expr.args and program.constant(expr):
            return self.load(self.field("constants"), program.slot(expr))
        if isinstance(expr, AppliedUndef):
            return self._lookup(expr)
        if isinstance(expr, External):
            return self._external(expr)
        if isinstance(expr, sp.Integral):
            return self._integral(expr)
        if isinstance(expr, _KINKS + _STAIRS):
            for g in switches(expr.func(*(dummies := [sp.Dummy() for _ in expr.args]), evaluate=False)):
                program.note_switch(g.xreplace(dict(zip(dummies, expr.args, strict=True))), 1 + isinstance(expr, _KINKS))
        return super().translate(expr)

    def at_least_zero(self, expr: sp.Expr) -> str:
        """While branches are locked, the answer is the one found at the last restart."""
        test, k = super().at_least_zero(expr), self.program.note_switch(expr, 1)
        if k is None:
            return test
        locked = self.emit(f"icmp ne i64 {self.field('locked', 'i64')}, 0")
        held = self.emit(f"fcmp oeq double {self.load(self.field('lower'), k)}, 0.0")
        return self.emit(f"select i1 {locked}, i1 {held}, i1 {test}")

    def _lookup(self, past: sp.Expr) -> str:
        program, (when,) = self.program, past.args
        flags = DERIVATIVE if past.name.endswith("'") else 0
        delay = TIME - when
        delay = sp.expand_mul(delay) if delay.has(TIME) else delay
        if program.constant(delay):
            if not program.finished:
                program.delays[program.slot(delay), int(not flags)] = past
            site, time = -1 - program.sites.setdefault(delay, len(program.sites)), self.value(delay)
            time = self.binary("fsub", self.value(TIME), time)
        elif when.free_symbols & program.variables:
            site, time, flags = -1 - program.sites.setdefault(when, len(program.sites)), self.value(when), flags | SPREAD
        else:
            site, time, flags = program.signal(when, True, int(not flags)), self.value(when), flags | MOVING
        component = program.components[past.name.rstrip("'")]
        return self.call_kernel("lookup", f"i64 {site}", f"i64 {component}", f"double {time}", f"i64 {flags}")

    def _external(self, node: External) -> str:
        program = self.program
        if isinstance(node.function, Table) and not program.only(node, TIME):
            return self.value(expand_tables(node))
        if node not in program.externals:
            if program.finished:
                raise ModelError(f"{node} was not known when the model was compiled")
            program.externals.append(node)
            if not program.only(node, TIME):
                for g in switches(node):
                    program.note_switch(g, 1)
        arguments = self.array([self.value(x) for x in node.arguments])
        return self.call_kernel("external", f"i64 {program.externals.index(node)}", f"double* {arguments}")

    def _integral(self, node: sp.Integral) -> str:
        program, s = self.program, sp.Dummy("s")
        program.variables.add(s)
        integrand, lower, upper = _in_lags(node, s)
        if lower == -sp.oo:
            reflected = sp.Integral(integrand.xreplace({s: -s}), (s, -upper if upper != sp.oo else 0, sp.oo))
            return self.value(reflected + (sp.Integral(integrand, (s, 0, upper)) if upper == sp.oo else 0))
        pasts = [past for past in _pasts(integrand) if past.has(s)]
        origins = [origin for past in pasts if not (origin := past.args[0] + s).has(s)]
        origin = origins[0] if origins and origins[0].free_symbols <= node.free_symbols | {TIME} else None
        remembered = sp.Mul(*(factor for factor in sp.Mul.make_args(integrand) if factor.has(*pasts)))
        separable = (
            origin is not None
            and program.constant(TIME - origin)
            and len({past.args for past in pasts}) == 1
            and not (remembered.xreplace({past: sp.Dummy() for past in pasts}).has(s, TIME, AppliedUndef, sp.Integral))
            and not remembered.free_symbols - {s, TIME} - program.parameters
            and not switches(remembered)
            and not any(past.name.endswith("'") for past in pasts)
        )
        terms = sp.Add.make_args(sp.expand_mul(integrand, deep=False))
        if not separable and 1 < len(terms) <= 4 and upper.has(TIME) and all(term.has(*pasts) for term in terms):
            return self.value(sp.Add(*(sp.Integral(term, (s, lower, upper)) for term in terms)))
        parts = [integrand]
        if separable:
            kernel = sp.Mul(*(factor for factor in sp.Mul.make_args(integrand) if not factor.has(*pasts)))
            parts += [kernel, remembered.xreplace({past: past.func(s) for past in pasts})]
        writers = [_Writer(program, variable=s) for _ in parts]
        names = [writer.finish(writer.value(part)) for writer, part in zip(writers, parts, strict=True)]
        roots = {g: root(g, s) for g in switches(integrand) if g.has(s)}
        known = node.free_symbols | {TIME}
        cuts = [cut for cut in roots.values() if cut is not None and cut.free_symbols <= known]
        for edge in (lower, upper, *cuts) if origin is not None else ():
            if edge != sp.oo and program.constant(delay := TIME - origin + edge):
                program.delays[program.slot(delay), 2] = node
        shape = sp.Mul(*(x for x in sp.Mul.make_args(integrand) if x.has(s) and program.only(x, s)))
        scanned = [g for g, cut in roots.items() if cut is None and program.only(g, s)]
        program.spreads.append(Spread((*names, "", "")[:3], s, shape, scanned, (lower, upper)))
        k = len(program.spreads) - 1
        limits = [self.value(lower), self.value(upper), literal(float("nan")) if origin is None else self.value(origin)]
        places = self.array([self.value(cut) for cut in cuts])
        return self.call_kernel(
            "integrate", f"i64 {k}", *(f"double {x}" for x in limits), f"double* {places}", f"i64 {len(cuts)}"
        )


def _pasts(expr: sp.Expr) -> list[sp.Expr]:
    return list(dict.fromkeys(node for node in sp.preorder_traversal(expr) if isinstance(node, AppliedUndef)))


def _in_lags(node: sp.Integral, s: sp.Symbol) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The outermost integrand and its limits, in a variable ``s`` that runs back in time where possible."""
    *inner, (variable, lower, upper) = node.limits
    integrand = (sp.Integral(node.function, *inner) if inner else node.function).subs(variable, s)
    for past in _pasts(integrand):
        when = past.args[0]
        slope = when.diff(s) if not when.has(AppliedUndef) else sp.S.Zero
        if slope == -1:
            break
        if slope.is_number and slope.is_nonzero and when.free_symbols <= node.free_symbols | {s, TIME}:
            integrand = integrand.xreplace({s: (TIME - s - when.subs(s, 0)) / slope}) / abs(slope)
            ends = [-slope * end if end.is_infinite else TIME - when.subs(s, end) for end in (lower, upper)]
            lower, upper = map(sp.expand_mul, ends[::-1] if slope > 0 else ends)
            break
    tidy = {past: past.func(sp.expand_mul(past.args[0])) for past in _pasts(integrand) if past.has(s)}
    return integrand.xreplace(tidy), lower, upper
