"""A system's equations as compiled functions, with what the solver must know of their delays and branches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.compile.codegen import Function, Module, literal
from fde.equations.compile.integrals import Prepared, only, prepared, root
from fde.errors import ModelError
from fde.formulas import TIME, External, Table, as_piecewise, expand_tables, switches
from fde.solvers.compiled.workspace import DERIVATIVE, INTEGRATED, MOVING

# The orders of smoothness that a breaking point gains over a delay.
NEUTRAL, RETARDED, DISTRIBUTED = range(3)

_STEP = sp.Dummy("h")
_KINKS = (sp.Abs, sp.Min, sp.Max)
_STAIRS = (sp.floor, sp.ceiling, sp.Mod)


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

    @property
    def looks_back(self) -> bool:
        return bool(self.sites) or any(moving for _, moving in self.signals)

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


def _growing(items: Mapping[tuple[sp.Expr, bool], int]) -> Iterator[tuple[sp.Expr, bool]]:
    """The keys of a dict, those added meanwhile included."""
    done = 0
    while fresh := list(items)[done:]:
        done += len(fresh)
        yield from fresh


class _Writer(Function):
    def __init__(
        self,
        program: Program,
        hoists: bool = True,
        module: Module | None = None,
        variable: sp.Symbol | None = None,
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
            arguments = {sp.Dummy(): x for x in expr.args}  # or the switches inside them would be found too
            for g in switches(expr.func(*arguments, evaluate=False)):
                program.note_switch(g.xreplace(arguments), 2 if isinstance(expr, _KINKS) else 1)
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
        component = program.components[past.name.rstrip("'")]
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
            if not program.timed(node):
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
