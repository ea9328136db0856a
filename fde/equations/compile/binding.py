"""A compiled program with values for its parameters: its delays, jumps and kernels as numbers."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from fde.equations.compile.integrals import Spread
from fde.equations.compile.program import Program
from fde.errors import ModelError
from fde.formulas import TIME, External, bind, breaks, vectorized
from fde.solvers.compiled.model import FUNCTION, Integral, Model, Outside
from fde.solvers.compiled.quadrature import NODES, WEIGHTS
from fde.solvers.compiled.workspace import Doubles, Workspace
from fde.solvers.options import Options

_Values = tuple[tuple[str, float], ...]
_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 2001), np.geomspace(1e-9, 1, 2001)]))
_SCAN_FOR_EVER = np.concatenate([[0], np.geomspace(1e-9, 1e9, 20_001)])


def bound_model(program: Program, params: Mapping[str, float], options: Options) -> Model:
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
        if smoothing < 2 and not (0 <= delay < math.inf and (delay or smoothing)):
            why = "is negative, which looks into the future" if delay < 0 else "must be positive and finite"
            raise ModelError(f"at t = {t0:g} the delay in {term}, {delay:g}, {why}")
    jumps = [constants[slot] for slot in program.break_slots]
    timed = [node for node in program.externals if program.timed(node)]
    if program.scanned or timed:
        jumps += _zeros(frozenset([*_as_switches(program.scanned), *timed]), TIME, values, t0, t1)
    return Model(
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
        integrals=[_integral(program, *spread, values, options.rtol) for spread in program.spreads],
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
    if found.size > 40 and scanned and b < math.inf:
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
    program: Program, spread: Spread, functions: list[str], values: _Values, rtol: float
) -> Integral:
    s, (lower, upper) = spread.variable, spread.limits
    cuts, horizon = np.empty(0), 1e3 if upper == sp.oo else math.inf
    if spread.scanned or not spread.shape.is_polynomial(s):
        a = float(bind(lower, dict(values))) if program.constant(lower) else 0.0
        b = float(bind(upper, dict(values))) if program.constant(upper) else math.inf
        cuts, reach = _survey(spread.shape, s, values, min(a, b), max(a, b), max(1e-3 * rtol, 1e-14))
        horizon = reach if reach < math.inf else 1e3 if b == math.inf and program.constant(upper) else reach
        if spread.scanned:
            cuts = np.union1d(
                cuts, _zeros(frozenset(_as_switches(spread.scanned)), s, values, min(a, b), max(a, b))
            )
    integrand, kernel, factor = map(program.module.address, functions)
    return Integral(
        (integrand, kernel, factor), cuts, horizon, upper.has(TIME) and spread.shape.has(sp.sin, sp.cos)
    )


@lru_cache(maxsize=64)
def _survey(
    shape: sp.Expr, s: sp.Symbol, values: _Values, a: float, b: float, negligible: float
) -> tuple[Doubles, float]:
    """Cuts between which a Gauss rule sees all of a kernel, narrow peaks included; and where it ends."""
    symbols = [sp.Symbol(name) for name, _ in values]
    function = vectorized(shape, [s, *symbols], "a kernel")

    def size(x: Doubles) -> Doubles:
        return np.nan_to_num(abs(function(x, *(value for _, value in values))), posinf=0.0)

    if not (a < b and math.isfinite(a)):
        return np.empty(0), math.inf
    grid = a + (_SCAN_FOR_EVER if b == math.inf else (b - a) * _SCAN)
    with np.errstate(all="ignore"):
        pieces = np.diff(grid) * size((grid[:-1] + grid[1:]) / 2)
        beyond = np.append(np.cumsum(pieces[::-1])[::-1], 0.0)
    if not 0 < beyond[0] < math.inf:
        return np.empty(0), math.inf
    last = int(np.searchsorted(-beyond, -negligible * beyond[0]))
    ends = last < grid.size - 200
    if b == math.inf and not ends:
        last = int(grid.searchsorted(a + 1e3))
    cuts, todo = [last] if ends else [], [(0, last)]
    while todo:
        i, j = todo.pop()
        mass, seen = (
            pieces[i:j].sum(),
            (grid[j] - grid[i]) * size(grid[i] + (grid[j] - grid[i]) * NODES) @ WEIGHTS,
        )
        middle = int(grid.searchsorted((grid[i] + grid[j]) / 2))
        falling = i == 0 and (np.diff(pieces[:j] / np.diff(grid[: j + 1])) <= 0).all() and seen > 0.1 * mass
        if abs(seen - mass) > 0.01 * mass + 1e-15 * beyond[0] and i + 4 < middle < j - 4 and not falling:
            cuts.append(middle)
            todo += [(i, middle), (middle, j)]
    return grid[sorted(cuts)], float(grid[last]) if ends else math.inf
