"""A compiled program with values for its parameters: its delays, jumps and kernels as numbers."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from fde.equations.compile.integrals import Prepared
from fde.equations.compile.program import DISTRIBUTED, NEUTRAL, Program
from fde.errors import ModelError
from fde.formulas import TIME, External, bind, breaks, vectorized
from fde.numerics.mesh import middles
from fde.numerics.panels import GAUSS
from fde.solvers.compiled.callbacks import FUNCTION
from fde.solvers.compiled.model import CompiledModel, Integral, Outside
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.options import Options

_Values = tuple[tuple[str, float], ...]
# A kernel is scanned at these shares of a finite range, or at these lags of an endless one.
_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 2001), np.geomspace(1e-9, 1, 2001)]))
_SCAN_FOR_EVER = np.concatenate([[0], np.geomspace(1e-9, 1e9, 20_001)])
_QUIET_END = 200  # points of the scan at which a kernel must be negligible, if it is to have ended
_FAR = 1e3  # the lag from which the quadrature itself tests whether a slow kernel has ended
_SEEN = 0.01  # a rule that finds a part's mass to this share sees all that the scan saw
_MANY_BREAKS = 40  # among more, a scan of the whole range may pass some by


def bound_model(program: Program, params: Mapping[str, float], options: Options) -> CompiledModel:
    """The model for one run."""
    t0, t1 = options.t0, options.t1
    values = tuple((x.name, params[x.name]) for x in list(program.slots)[: len(program.parameters)])
    w = Workspace()
    w.constants = np.zeros(len(program.slots) + 1)
    w.constants[: len(values)] = [value for _, value in values]
    FUNCTION(program.setup)(w.address, 0.0, None)
    constants = w.constants.tolist()
    for (slot, smoothing), term in program.delays.items():
        delay = constants[slot]
        usable = 0 < delay < math.inf or (delay == 0 and smoothing != NEUTRAL)
        if not usable and smoothing != DISTRIBUTED:
            why = "is negative, which looks into the future" if delay < 0 else "must be positive and finite"
            raise ModelError(f"at t = {t0:g} the delay in {term}, {delay:g}, {why}")
    jumps = [constants[slot] for slot in program.break_slots]
    timed = [node for node in program.externals if program.timed(node)]
    if program.scanned or timed:
        jumps += _zeros(frozenset([*_as_switches(program.scanned), *timed]), TIME, values, t0, t1)
    return CompiledModel(
        names=tuple(program.equations),
        rhs=program.rhs,
        watch=program.watch,
        jacobian=lambda: program.jacobian,
        constants=w.constants,
        sites=len(program.sites),
        delays=[max(constants[slot], 0.0) for slot, _ in program.delays],
        smoothing=[smoothing for _, smoothing in program.delays],
        jumps=[t for t in jumps if t0 < t < t1],
        signals=[(moving, program.orders[k]) for (_, moving), k in program.signals.items()],
        integrals=[_integral(program, *parts, values, options.rtol) for parts in program.integrals],
        outside=[_outside(node, node in timed, values) for node in program.externals],
    )


def _as_switches(functions: Iterable[sp.Expr]) -> list[sp.Expr]:
    return [sp.Heaviside(g, evaluate=False) for g in functions]


@lru_cache(maxsize=64)
def _zeros(
    exprs: frozenset[sp.Expr], variable: sp.Symbol, values: _Values, a: float, b: float
) -> list[float]:
    """The breaks between two points. Among many, a finer scan looks for short pulses."""
    bound = [bind(expr, dict(values)) for expr in exprs]
    found = breaks(bound, variable, a, b)
    scanned = [expr for expr in bound if isinstance(expr, sp.Heaviside)]
    if found.size > _MANY_BREAKS and scanned and b < math.inf:
        parts = np.linspace(a, b, min(found.size // 20, 200) + 1)
        finer = [
            breaks(scanned, variable, low, min(high + 1e-3 * (high - low), b))
            for low, high in pairwise(parts)
        ]
        found = np.unique(np.concatenate([found, *finer]))
    return found.tolist()


def _outside(node: External, timed: bool, values: _Values) -> Outside:
    smooth = timed and hasattr(node.function, "breaks")
    return Outside(
        node.function, len(node.arguments), vectorized(bind(node, dict(values)), [TIME]) if smooth else None
    )


def _integral(
    program: Program, form: Prepared, functions: list[str], values: _Values, rtol: float
) -> Integral:
    s, (lower, upper) = form.variable, form.limits
    cuts, horizon = np.empty(0), math.inf
    endless = upper == sp.oo
    if form.scanned or not form.shape.is_polynomial(s):
        a = float(bind(lower, dict(values))) if program.constant(lower) else 0.0
        b = float(bind(upper, dict(values))) if program.constant(upper) else math.inf
        endless = b == math.inf and program.constant(upper)
        a, b = sorted((a, b))
        cuts, horizon = _survey(form.shape, s, values, a, b, max(1e-3 * rtol, 1e-14))
        if form.scanned:
            cuts = np.union1d(cuts, _zeros(frozenset(_as_switches(form.scanned)), s, values, a, b))
    if endless and horizon == math.inf:
        horizon = _FAR
    integrand, kernel, factor = map(program.module.address, functions)
    oscillates = upper.has(TIME) and form.shape.has(sp.sin, sp.cos)
    return Integral((integrand, kernel, factor), cuts, horizon, oscillates)


@lru_cache(maxsize=64)
def _survey(
    shape: sp.Expr, s: sp.Symbol, values: _Values, a: float, b: float, negligible: float
) -> tuple[Doubles, float]:
    """Cuts between which a Gauss rule sees all of a kernel, narrow peaks included; and where it ends.

    `tail_end` and `thorough_fit` sample too thinly for this: they miss a peak of width 0.01 at the lag 50.
    """
    symbols = [sp.Symbol(name) for name, _ in values]
    function = vectorized(shape, [s, *symbols], "a kernel")

    def size(x: Doubles) -> Doubles:
        return np.nan_to_num(abs(function(x, *(value for _, value in values))), posinf=0.0)

    if not (a < b and math.isfinite(a)):
        return np.empty(0), math.inf
    lags = a + (_SCAN_FOR_EVER if b == math.inf else (b - a) * _SCAN)
    with np.errstate(all="ignore"):
        heights = size(middles(lags))
        masses = np.diff(lags) * heights
        beyond = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    if not 0 < beyond[0] < math.inf:
        return np.empty(0), math.inf

    def cuts(i: int, j: int) -> list[int]:
        mass, seen = masses[i:j].sum(), GAUSS.integrate(size, lags[i], lags[j])
        middle = int(lags.searchsorted((lags[i] + lags[j]) / 2))
        # The quadrature finds by itself a peak at the very start, such as a singularity.
        falling = i == 0 and (np.diff(heights[:j]) <= 0).all() and seen > 0.1 * mass
        if falling or abs(seen - mass) <= _SEEN * mass + 1e-15 * beyond[0] or not i + 4 < middle < j - 4:
            return []
        return [*cuts(i, middle), middle, *cuts(middle, j)]

    last = int(np.searchsorted(-beyond, -negligible * beyond[0]))
    if last < lags.size - _QUIET_END:
        last += 2  # a peak as narrow as the scan's cells may reach into the next, unseen
        return lags[[*cuts(0, last), last]], float(lags[last])
    return lags[cuts(0, int(lags.searchsorted(a + _FAR)) if b == math.inf else last)], math.inf
