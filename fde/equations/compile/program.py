"""A system's equations as compiled functions, with what the solver must know of their delays and branches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.compile.codegen import Function, Module, literal
from fde.equations.compile.integrals import Prepared, only, prepared, root
from fde.equations.gauges import gauges_of, gauges_of_sum
from fde.errors import ModelError
from fde.formulas import TIME, External, Table, as_piecewise, expand_tables, switches
from fde.formulas.lags import read_by
from fde.solvers.compiled.workspace import DERIVATIVE, INTEGRATED, MOVING

# The orders of smoothness that a breaking point gains over a delay.
NEUTRAL, RETARDED, DISTRIBUTED = range(3)

_STEP = sp.Dummy("h")
_KINKS = (sp.Abs, sp.Min, sp.Max)
_STAIRS = (sp.floor, sp.ceiling, sp.Mod)
_DIP = 30  # times atol: a state that is so little below zero may truly be zero or above


class Program:
    """Compiled equations. Parameters, and what depends on them alone, are slots filled at run time."""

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
        self.integrals: list[tuple[Prepared, list[str]]] = []  # with the names of their functions
        self.externals: list[External] = []
        self.gauges: dict[sp.Expr, int] = {}
        self.variables: set[sp.Symbol] = set()
        self._constant: dict[sp.Basic, bool] = {}
        self.finished = False
        self.module = Module()
        rhs, watch, setup = _Writer(self, gauged=True), _Writer(self), _Writer(self, hoists=False)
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

    @property
    def looks_back(self) -> bool:
        return bool(self.sites) or any(moving for _, moving in self.signals)

    @cached_property
    def state_dependent(self) -> bool:
        """Whether the state moves a lookup, or a limit of an integral."""
        times = [when for when, moving in self.signals if moving]
        return not all(map(self.timed, [*times, *(x for form, _ in self.integrals for x in form.limits)]))

    @cached_property
    def forcing(self) -> frozenset[sp.Expr]:
        """The terms in which a function of time may be sudden. Integrals have their own stops."""
        terms = {term for right in self.equations.values() for term in sp.Add.make_args(right)}
        if self.integrals:
            terms = {term.xreplace({x: sp.Dummy() for x in term.atoms(sp.Integral)}) for term in terms}
        return frozenset(filter(_may_be_sudden, terms))

    def timed(self, expr: sp.Expr) -> bool:
        """Whether an expression depends on nothing but the time and the parameters."""
        return only(expr, TIME, self.parameters)

    def slot(self, expr: sp.Expr) -> int:
        return self.slots.setdefault(expr, len(self.slots))

    def site(self, expr: sp.Expr) -> int:
        """The number of a lookup that is no signal. These count down from -1, and signals up from 0."""
        return -1 - self.sites.setdefault(expr, len(self.sites))

    def signal(self, expr: sp.Expr, moving: bool, order: int) -> int:
        k = self.signals.setdefault((expr, moving), len(self.signals))
        self.orders[k] = min(order, self.orders.get(k, order))
        return k

    def note_switch(self, g: sp.Expr, order: int) -> int | None:
        """Make the zeros of ``g`` breaking points. Return its signal's number, if it needs one."""
        if self.finished or self.constant(g) or g.free_symbols & self.variables:
            return self.signals.get((g, False))
        if not self.timed(g):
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
        if self.integrals or any(moving for _, moving in self.signals):
            return 0
        self._jacobian_module = module = Module()
        writer, n = _Writer(self, hoists=False, module=module), len(self.equations)
        with suppress(ModelError):
            for i, right in enumerate(self.equations.values()):
                for j, entry in self._derivatives(right).items():
                    writer.store("%out", i * n + j, writer.value(entry))
            name = writer.finish()
            module.compile()
            return module.address(name)
        return 0

    def _derivatives(self, right: sp.Expr) -> dict[int, sp.Expr]:
        """A row of the Jacobian, by column."""
        entries: dict[int, sp.Expr] = {}
        stand_ins = {past: sp.Dummy() for past in right.atoms(AppliedUndef)}
        sources = {dummy: past for past, dummy in stand_ins.items()}
        for term in sp.Add.make_args(as_piecewise(right.xreplace(stand_ins))):
            for x in term.free_symbols:
                source = sources.get(x, x)
                if (j := self.components.get(source.name)) is not None:
                    delay = sp.expand_mul(TIME - source.args[0]) if x in sources else None
                    share = 1 if delay is None else sp.Max(0, 1 - delay / _STEP, evaluate=False)
                    entries[j] = entries.get(j, 0) + share * term.diff(x).xreplace(sources)
        return entries


def _may_be_sudden(expr: sp.Basic) -> bool:
    sudden = expr.is_Pow or isinstance(expr, External) or bool(expr.is_Function and gauges_of(expr))
    return (sudden and _shows_time(expr)) or any(map(_may_be_sudden, expr.args))


def _shows_time(expr: sp.Basic) -> bool:
    """Whether it depends on time other than through values of the past."""
    return expr == TIME or (not isinstance(expr, AppliedUndef) and any(map(_shows_time, expr.args)))


def _growing(items: Mapping[tuple[sp.Expr, bool], int]) -> Iterator[tuple[sp.Expr, bool]]:
    """The keys of a dict, those added meanwhile included."""
    done = 0
    while fresh := list(items)[done:]:
        done += len(fresh)
        yield from fresh


def _states_in(expr: sp.Basic) -> list[sp.Expr]:
    """The names and lookups in an expression, without those inside lookups."""
    if expr.is_Symbol or isinstance(expr, AppliedUndef):
        return [expr]
    return [x for part in expr.args for x in _states_in(part)]


class _Writer(Function):
    def __init__(
        self,
        program: Program,
        hoists: bool = True,
        module: Module | None = None,
        variable: sp.Symbol | None = None,
        gauged: bool = False,
    ) -> None:
        super().__init__(module or program.module)
        self.program, self.hoists, self.variable, self.gauged = program, hoists, variable, gauged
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
            arguments = {sp.Dummy(): x for x in expr.args}  # or the switches inside them would be found too
            for g in switches(expr.func(*arguments, evaluate=False)):
                program.note_switch(g.xreplace(arguments), 2 if isinstance(expr, _KINKS) else 1)
        if self.hoists and expr.is_Add and len(fixed := [x for x in expr.args if program.constant(x)]) > 1:
            rest = sp.Add(*(x for x in expr.args if x not in fixed))  # large constants may cancel each other
            return self.binary("fadd", self.value(sp.Add(*fixed)), self.value(rest))
        if self.gauged:
            self._record(gauges_of(expr))
        return super().translate(expr)

    def _record(self, gauges: list[sp.Expr]) -> None:
        """Widen the range that each gauge has had in this step, if the state moves it."""
        for gauge in gauges:
            if not self.program.timed(gauge):
                k = self.program.gauges.setdefault(gauge, len(self.program.gauges))
                value, ranges = self.value(gauge), self.field("gauges")
                for place, beats in ((2 * k, "olt"), (2 * k + 1, "ogt")):
                    old = self.load(ranges, place)
                    self.store(
                        ranges,
                        place,
                        self.choose(self.emit(f"fcmp {beats} double {value}, {old}"), value, old),
                    )

    def radicand(self, base: sp.Expr) -> str:
        """If it is negative, it is computed again with the states that are barely below zero at zero."""
        value, program, lifted = self.value(base), self.program, {}
        if program.constant(base) or base.has(sp.Integral, External) or switches(base):
            return value
        for x in _states_in(base):
            name, order = read_by(x, program.components) if x.args else (x.name, 0)
            if name in program.components and not order:
                state, atol = self.value(x), self.load(self.field("atol_given"), program.components[name])
                barely = self.emit(f"fcmp oge double {state}, {self.binary('fmul', atol, literal(-_DIP))}")
                below = self.emit(f"fcmp olt double {state}, 0.0")
                lifted[x] = self.choose(self.emit(f"and i1 {barely}, {below}"), "0.0", state)
        if not lifted:
            return value
        gauged, self.gauged = self.gauged, False
        again = self.value_given(base, lifted)
        self.gauged = gauged
        return self.choose(self.emit(f"fcmp olt double {value}, 0.0"), again, value)

    def at_least_zero(self, expr: sp.Expr) -> str:
        """While branches are locked, the answer is the one found at the last restart."""
        test, k = super().at_least_zero(expr), self.program.note_switch(expr, 1)
        if self.gauged:
            self._record(gauges_of_sum(expr))
        if k is None:
            return test
        locked = self.emit(f"icmp ne i64 {self.field('locked', 'i64')}, 0")
        held = self.emit(f"fcmp oeq double {self.load(self.field('lower'), k)}, 0.0")
        return self.emit(f"select i1 {locked}, i1 {held}, i1 {test}")

    def _lookup(self, past: sp.Expr) -> str:
        program, (when,) = self.program, past.args
        name, order = read_by(past, program.components)
        flags = DERIVATIVE if order else 0
        offset, rest = when.as_coeff_Add()
        delay = -offset if rest == TIME else sp.expand_mul(TIME - when)
        gain = NEUTRAL if flags else RETARDED
        if program.constant(delay):
            if not program.finished:
                program.delays[program.slot(delay), gain] = past
            site, time = program.site(delay), self.binary("fsub", self.value(TIME), self.value(delay))
        elif when.free_symbols & program.variables:
            site, time, flags = program.site(when), self.value(when), flags | INTEGRATED
        else:
            site, time, flags = program.signal(when, True, gain), self.value(when), flags | MOVING
        component = program.components[name]
        arguments = f"i64 {site}", f"i64 {component}", f"double {time}", f"i64 {flags}"
        return self.call_solver("lookup" if flags & (DERIVATIVE | MOVING) else "delayed", *arguments)

    def _external(self, node: External) -> str:
        program = self.program
        if isinstance(node.function, Table) and not program.timed(node):
            return self.value(expand_tables(node))
        if node not in program.externals:
            if program.finished:
                raise ModelError(f"{node} was not known when the model was compiled")
            program.externals.append(node)
            if not (program.timed(node) or node.free_symbols & program.variables):
                for g in switches(node):
                    program.note_switch(g, 1)
        arguments = self.array([self.value(x) for x in node.arguments])
        return self.call_solver("external", f"i64 {program.externals.index(node)}", f"double* {arguments}")

    def _integral(self, node: sp.Integral) -> str:
        program, s = self.program, sp.Dummy("s")
        program.variables.add(s)
        integral = prepared(node, s, program.parameters)
        if not isinstance(integral, Prepared):
            return self.value(integral)
        writers = [_Writer(program, variable=s) for _ in integral.parts]
        names = [
            writer.finish(writer.value(part)) for writer, part in zip(writers, integral.parts, strict=True)
        ]
        origin = literal(math.nan)
        if integral.origin is not None:
            origin = self.value(integral.origin)
            for edge in (*integral.limits, *integral.cuts):
                if edge != sp.oo and program.constant(delay := TIME - integral.origin + edge):
                    program.delays[program.slot(delay), DISTRIBUTED] = node
        ends = [f"double {x}" for x in (*map(self.value, integral.limits), origin)]
        cuts = self.array([self.value(cut) for cut in integral.cuts])
        program.integrals.append((integral, [*names, "", ""][:3]))
        k = len(program.integrals) - 1
        return self.call_solver(
            "integrate", f"i64 {k}", *ends, f"double* {cuts}", f"i64 {len(integral.cuts)}"
        )
