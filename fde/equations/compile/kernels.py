"""An integral with values for its parameters: where to cut its range, and where its kernel ends."""

import math
from functools import lru_cache

import numpy as np
import sympy as sp

from fde.equations.compile.integrals import Prepared
from fde.equations.compile.program import Program
from fde.equations.compile.stops import Values, landmarks
from fde.formulas import TIME, bind, breaks, features, vectorized
from fde.formulas.algebra import linear
from fde.formulas.bounds import Bounds
from fde.numerics.mesh import merged, middles
from fde.numerics.panels import GAUSS
from fde.solvers.compiled.model import Integral
from fde.solvers.compiled.workspace import Doubles
from fde.solvers.options import Options

# A kernel is scanned at these shares of a finite range, or at these lags of an endless one.
_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 2001), np.geomspace(1e-9, 1, 2001)]))
_SCAN_FOR_EVER = np.concatenate(
    [[0], np.geomspace(1e-30, 1e-9, 1000, endpoint=False), np.geomspace(1e-9, 1e9, 20_001)]
)
_QUIET_END = 200  # points of the scan at which a kernel must be negligible, if it is to have ended
_FAR = 1e3  # the lag from which the quadrature itself tests whether a slow kernel has ended
_SEEN = 0.01  # a rule that finds a part's mass to this share sees all that the scan saw
_FARTHEST_PEAK = 1e9  # of an endless kernel, as far as it is scanned
_NARROW = 0.05  # the scan's cuts suffice for a feature whose cells are wider than this share of its lag


def bound_integral(
    program: Program, form: Prepared, functions: list[str], values: Values, options: Options
) -> Integral:
    """One of the program's integrals, for one run."""
    s, (lower, upper), t0, t1 = form.variable, form.limits, options.t0, options.t1
    cuts, peaks, dates, horizon = np.empty(0), np.empty(0), np.empty(0), math.inf
    endless = upper == sp.oo
    if form.scanned or form.of_lag or form.of_date or not form.shape.is_polynomial(s):
        ends = [*_extremes(program, lower, values, options, 0.0), *_extremes(program, upper, values, options)]
        a, b = min(ends), max(ends)
        endless = b == math.inf and program.constant(upper)
        scan_end = b if program.constant(upper) or lower.has(TIME) else math.inf  # the same for every span
        cuts, horizon = _survey(form.shape, s, values, a, scan_end, max(1e-3 * options.rtol, 1e-14))
        for part in form.of_lag:
            narrow, crests = _peak_cuts(part, s, values, a, b)
            if part == form.shape:
                narrow, crests = narrow[narrow < horizon], crests[crests < horizon]
            elif narrow.size:
                horizon = max(narrow[-1], horizon if horizon < math.inf or not endless else _FAR)
            cuts, peaks = np.union1d(cuts, narrow), np.union1d(peaks, crests)
        if form.scanned:
            cuts = np.union1d(cuts, known_breaks(frozenset(form.scanned), s, values, a, b))
        if form.of_date:
            reach = b if b < math.inf else min(horizon, _FAR + t1 - t0)
            dates = landmarks(frozenset(form.of_date), TIME, values, t0 - reach, t1 - a)
    if endless and horizon == math.inf:
        horizon = max([_FAR, *peaks[-1:]])
    integrand, kernel, factor = map(program.module.address, functions)
    oscillates = upper.has(TIME) and form.shape.has(sp.sin, sp.cos)
    return Integral((integrand, kernel, factor), cuts, dates, peaks, horizon, oscillates)


def integral_stops(
    program: Program, form: Prepared, integral: Integral, values: Values, options: Options
) -> Doubles:
    """The times at which a feature of the integrand passes a limit, or a peak of the kernel."""
    t0, t1, found = options.t0, options.t1, [np.empty(0)]
    if integral.dates.size:
        found.append(integral.dates[:, None] + integral.peaks)
    for limit in (*form.limits, *form.cuts) if integral.dates.size or form.of_lag else ():
        if limit == sp.oo or not program.timed(limit):
            continue
        there = [part.xreplace({TIME: TIME - limit}) for part in form.of_date]
        there += [part.xreplace({form.variable: limit}) for part in form.of_lag]
        found.append(landmarks(frozenset(x for x in there if x.has(TIME)), TIME, values, t0, t1))
    return merged(*found)


@lru_cache(maxsize=64)
def known_breaks(
    exprs: frozenset[sp.Expr], variable: sp.Symbol, values: Values, a: float, b: float
) -> list[float]:
    """The breaks of some formulas between two points."""
    return breaks([bind(expr, dict(values)) for expr in exprs], variable, a, b).tolist()


def _extremes(
    program: Program, limit: sp.Expr, values: Values, options: Options, unknown: float = math.inf
) -> list[float]:
    """The least and the greatest value of a limit during the run."""
    if not program.timed(limit):
        return [unknown]
    bound = bind(limit, dict(values))
    if not bound.has(TIME):
        return [float(bound)]
    low, high = Bounds(TIME, np.array([options.t0]), np.array([options.t1]))(bound)
    return [float(low[0]), float(high[0])] if np.isfinite(high - low).all() else [unknown]


@lru_cache(maxsize=64)
def _peak_cuts(kernel: sp.Expr, s: sp.Symbol, values: Values, a: float, b: float) -> tuple[Doubles, Doubles]:
    """Cuts around the narrow features of a kernel, and those among them at which it is highest."""
    if not (a < b and math.isfinite(a)) or _is_broad(kernel, s):
        return np.empty(0), np.empty(0)
    bound = bind(kernel, dict(values))
    points = features(bound, s, a, min(b, a + _FARTHEST_PEAK))
    narrow = np.diff(points) < _NARROW * (points[:-1] - a)
    cuts = np.union1d(points[:-1][narrow], points[1:][narrow])
    heights = np.abs(vectorized(bound, [s], "a kernel")(cuts))
    return cuts, cuts[1:-1][(heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])]


@lru_cache(maxsize=256)
def _is_broad(kernel: sp.Expr, s: sp.Symbol) -> bool:
    """Whether it is made of exponentials, waves and powers of the lag, which make no narrow peak far out."""
    if kernel.is_Add or kernel.is_Mul:
        return all(_is_broad(part, s) for part in kernel.args)
    if isinstance(kernel, sp.exp | sp.sin | sp.cos) or (kernel.is_Pow and not kernel.exp.has(s)):
        return linear(kernel.args[0], s) is not None
    return kernel == s or not kernel.has(s)


@lru_cache(maxsize=64)
def _survey(
    shape: sp.Expr, s: sp.Symbol, values: Values, a: float, b: float, negligible: float
) -> tuple[Doubles, float]:
    """Cuts between which a Gauss rule sees all of a kernel, and where it ends."""
    symbols = [sp.Symbol(name) for name, _ in values]
    function = vectorized(shape, [s, *symbols], "a kernel")

    def size(x: Doubles) -> Doubles:
        return np.nan_to_num(abs(function(x, *(value for _, value in values))), posinf=0.0)

    if not (a < b and math.isfinite(a)):
        return np.empty(0), math.inf
    lags = a + (_SCAN_FOR_EVER if b == math.inf else (b - a) * _SCAN)
    lags = np.union1d(lags, _peak_cuts(shape, s, values, a, b)[0])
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
