"""Integrals over the past, to a tolerance, at a cost that grows only as the logarithm of its length.

The variable is the lag. The range is walked from the recent end, cut wherever the kernel or the solution
is known not to be smooth, and each part is bisected until a Gauss rule resolves it. Where the integrand is
a kernel times a function of the past state alone, that function is summed once over blocks of 16, 32,
64, ... steps into weights for the rule's nodes. A distant block then costs one rule, however long it is.

This stands beside `adapt.integrate` because it runs inside every evaluation of a compiled right side.
"""

import math

import numpy as np

from fde.numerics.gauss import rule
from fde.numerics.jit import c_function, inlined, inner
from fde.solvers.compiled.native import call, local, shifted
from fde.solvers.compiled.past import rank, resolution
from fde.solvers.compiled.workspace import (
    DIVERGENT,
    INT,
    POINTER,
    REAL,
    WORKSPACE,
    Doubles,
    Integers,
    Workspace,
)

POINTS = 16
LEAF = 16  # steps in the smallest block
NODE = POINTS + 1  # a block's weights, and the integral of the absolute value
# The columns of ``w.integrals``: three functions; where in ``w.cuts`` its lags start, where its dates start,
# and where those end; and the leaves built so far.
INTEGRAND, KERNEL, FACTOR, FIRST_CUT, FIRST_DATE, END_DATE, BUILT, COLUMNS = range(8)

_RULE = rule(POINTS)
NODES, WEIGHTS, _TO_SERIES, _BARYCENTRIC = _RULE.nodes, _RULE.weights, _RULE.coefficients, _RULE.barycentric
_INSET = 1e-7  # of the probes next to a panel's ends
_AT_ENDS = _RULE.basis(np.array([1 - _INSET, _INSET]))
_MOST_PANELS, _DEEPEST = 2000, 70  # for one part, and of those the most that wait at once
_STACK = 4 * _DEEPEST
_POLL_EVERY = 2**14  # panels, which take some milliseconds
_NEAR = 1e-6  # a part shorter than this, relative to its lag, cannot resolve a singularity at its end
_ROUGH_ORDER = 4  # the range is cut at breaking points up to this order; bisection copes with the rest
_UNDERFLOW = 1e-290  # below this, doubles lose their relative accuracy
_UNEVEN = 40  # a part is at most so many times as long as any three steps in it, which may hold a pulse
_FARTHEST = 1e150  # an integral that still grows at this lag diverges


@inlined
def _terms(values: Doubles, degree: int) -> float:
    """The size of two neighbouring terms of the Legendre series through the values."""
    even = odd = 0.0
    for j in range(POINTS):
        even += _TO_SERIES[degree, j] * values[j]
        odd += _TO_SERIES[degree + 1, j] * values[j]
    return abs(even) + abs(odd)


@inner
def _rule(
    w: Workspace, row: Integers, a: float, b: float, pole: float, length: float
) -> tuple[float, float, float]:
    """The integral, that of the absolute value, and the error.

    With a ``length``, the variable is v, where s = pole + length * exp(-v).
    """
    g, values, total, mass = row[INTEGRAND], local(POINTS), 0.0, 0.0
    for j in range(POINTS):
        s, weight = b - (b - a) * NODES[j], 1.0  # forwards in time, as lookups prefer
        if length:
            offset = length * math.exp(-s)
            s, weight = pole + offset, abs(offset)
        values[j] = weight * call(g, (w, s, values))
        total += WEIGHTS[j] * values[j]
        mass += WEIGHTS[j] * abs(values[j])
    # The rule is exact to twice the degree of the last terms, so their decay is carried on.
    tail = _terms(values, POINTS - 2)
    decay = min(1.0, 5 * tail / (_terms(values, POINTS - 6) + 1e-300))
    error = 0.5 * tail * decay * decay
    if (w.external or not row[KERNEL]) and not length:  # an unknown kink may lie outside all the nodes
        for end in range(2):
            miss = call(g, (w, b - _INSET * (b - a) if end == 1 else a + _INSET * (b - a), values))
            for j in range(POINTS):
                miss -= _AT_ENDS[end, j] * values[j]
            error = max(error, NODES[0] * abs(miss))
    return (b - a) * total, (b - a) * mass, (b - a) * error


@inner
def _remainder(w: Workspace, g: int, pole: float, offset: float) -> float:
    """The integral over the last ``offset`` next to a singularity, taken to be a power."""
    near, far = (pole + offset) - pole, (pole + 16 * offset) - pole
    inner, outer = call(g, (w, pole + near, w.work)), call(g, (w, pole + far, w.work))
    singular = abs(inner) > _UNDERFLOW and outer / inner > 0
    power = 1 + math.log(outer / inner) / math.log(far / near) if singular else 1.0
    if power < 1e-3:
        w.fault = DIVERGENT
        return math.nan
    return inner * abs(near) * (offset / near) ** power / power


@inner
def _adaptive(w: Workspace, row: Integers, a: float, b: float, scale: float) -> tuple[float, float]:
    """Integrate over a part on which only the ends may be singular; return the mass too."""
    stack, top, total, mass, missed = local(_STACK), 0, 0.0, 0.0, 0.0
    low, high, pole, length = a, b, 0.0, 0.0
    for panels in range(_MOST_PANELS + _DEEPEST + 1):
        value, size, error = _rule(w, row, low, high, pole, length)
        w.panels += 1
        if w.panels % _POLL_EVERY == 0:
            total += call(w.poll, ())  # NaN after Ctrl-C
        scale = max(scale, size)
        allowed = max(0.1 * w.rtol, 1e-14) * scale + _UNDERFLOW
        if error > allowed and panels < _MOST_PANELS and top < _DEEPEST and high - low > 1e-13 * abs(high):
            middle, reach = (low + high) / 2, high - low
            # Next to a singularity, bisection leaves the relative error as large as it was.
            at_an_end = not length and reach < 0.3 * (b - a) and (low == a or high == b)
            if at_an_end and error > 30 * w.rtol * size:
                end, signed = (a, reach) if low == a else (b, -reach)
                depth = min(60.0, math.log(reach / (1e-10 * abs(end) + 1e-300)))
                if depth > 6:
                    total += _remainder(w, row[INTEGRAND], end, signed * math.exp(-depth))
                    low, middle, high, pole, length = 0.0, min(depth / 2, 8.0), depth, end, signed
            entry = shifted(stack, 4 * top)
            entry[0], entry[1], entry[2], entry[3] = middle, high, pole, length
            high, top = middle, top + 1
            continue
        total, mass = total + value, mass + size
        if error > allowed:
            missed += error
        if top == 0 or math.isnan(total):
            break
        top -= 1
        low, high, pole, length = stack[4 * top], stack[4 * top + 1], stack[4 * top + 2], stack[4 * top + 3]
    if missed > 10 * w.rtol * scale + 1e-3 * w.atol[0] and b - a > 1e-9 * abs(b):
        w.inexact = min(w.inexact, w.now)
    return total, mass


@inlined
def _block(w: Workspace, k: int, end: int, leaves: int) -> Doubles:
    """The weights of the block of so many leaves that ends before leaf ``end``."""
    return shifted(w.tree, (k * 2 * (w.capacity // LEAF) + 2 * end - leaves - 1) * NODE)


@inner
def _gather(block: Doubles, x: float, weight: float) -> None:
    """Share a weight at ``x``, in [0, 1], among the nodes, as interpolation does."""
    shares, total = local(POINTS), 0.0
    for j in range(POINTS):
        distance = x - NODES[j]
        shares[j] = _BARYCENTRIC[j] / (distance if distance else 1e-200)
        total += shares[j]
    for j in range(POINTS):
        block[j] += weight * (shares[j] / total)


@inner
def _build(w: Workspace, k: int, end: int) -> None:
    """Sum the leaf before ``end``, and every larger block that it completes."""
    leaves, factor = 1, w.integrals[k * COLUMNS + FACTOR]
    while end % leaves == 0:
        block, start = _block(w, k, end, leaves), w.edges[(end - leaves) * LEAF]
        length = w.edges[end * LEAF] - start
        for j in range(NODE):
            block[j] = 0.0
        for part in range(LEAF if leaves == 1 else 2):
            steps = 1 if leaves == 1 else leaves * LEAF // 2
            first = (end - leaves) * LEAF + part * steps
            a, h = w.edges[first], w.edges[first + steps] - w.edges[first]
            child = _block(w, k, (first + steps) // LEAF, leaves // 2)
            for j in range(POINTS):
                if leaves == 1:
                    weight = h * WEIGHTS[j] * call(factor, (w, a + h * NODES[j], block))
                    block[POINTS] += abs(weight)
                else:
                    weight = child[j]
                    block[POINTS] += child[POINTS] / POINTS
                _gather(block, (a - start + h * NODES[j]) / length, weight)
        leaves *= 2


@inner
def _far(
    w: Workspace, k: int, edge: int, origin: float, limit: float, scale: float
) -> tuple[int, float, float]:
    """Integrate over the longest block before an edge on which the kernel is resolved; give its steps."""
    row, end, values = shifted(w.integrals, k * COLUMNS), edge // LEAF, local(POINTS)
    leaves = end & -end
    while leaves:
        start = w.edges[(end - leaves) * LEAF]
        length = w.edges[edge] - start
        if origin - start <= limit and length < 2 * (origin - w.edges[edge]):
            while row[BUILT] < end:
                row[BUILT] += 1
                _build(w, k, row[BUILT])
            block, total, mean = _block(w, k, end, leaves), 0.0, 0.0
            for j in range(POINTS):
                values[j] = call(row[KERNEL], (w, origin - start - length * NODES[j], values))
                total += block[j] * values[j]
                mean += WEIGHTS[j] * abs(values[j])
            mass = min(mean * block[POINTS], 100 * abs(total))
            if _terms(values, POINTS - 2) * block[POINTS] <= max(0.3 * w.rtol, 1e-13) * max(mass, scale):
                return leaves * LEAF, total, mean * block[POINTS]
        leaves >>= 1
    return 0, 0.0, 0.0


@inner
def _even_since(w: Workspace, last: int, first: int) -> int:
    """The earliest edge, down to ``first``, from which the steps up to edge ``last`` are of like length."""
    shortest = math.inf
    for edge in range(last - 3, first - 1, -1):
        shortest = min(shortest, w.edges[edge + 3] - w.edges[edge])
        if w.edges[last] - w.edges[edge] > _UNEVEN * shortest:
            return edge + 1
    return first


@inner
def _smooth_until(w: Workspace, origin: float, s: float, limit: float) -> float:
    """The lag, after ``s`` and at most ``limit``, up to which the past has no known feature."""
    u = origin - s - 2 * resolution(w, origin - s) - 2 * resolution(w, origin)
    if u > w.t0:
        edge = last = rank(w.edges, w.count + 1, u) - 1
        # Stay clear of a block's end, so that a part is never so short that a singularity is just beyond it.
        edge = max(edge - 4 if s <= 0 else edge, 0) // LEAF * LEAF
        edge = _even_since(w, min(last + 1, w.count), edge)
        limit = min(limit, origin - w.edges[edge]) if u > w.edges[0] else limit
    elif w.read_history:
        if u < w.fit_edges[0]:
            call(w.extend, (origin - limit,))
        if w.fit_count and u >= w.fit_edges[0]:
            limit = min(limit, origin - w.fit_edges[rank(w.fit_edges, w.fit_count, u) - 1])
    mark = rank(w.marks, w.mark_count, u) - 1
    while mark >= 0 and origin - w.marks[mark] < limit:
        if w.mark_orders[mark] <= _ROUGH_ORDER:
            return origin - w.marks[mark]
        mark -= 1
    return limit


@inlined
def _before(cuts: Doubles, count: int, s: float, limit: float) -> float:
    """The first of some rising cuts after ``s``, or ``limit``."""
    j = rank(cuts, count, s)
    return min(limit, cuts[j]) if j < count else limit


@c_function(WORKSPACE, INT, REAL, REAL, REAL, POINTER, INT)
def integrate(
    w: Workspace, k: int, a: float, b: float, origin: float, cuts: Doubles, cut_count: int
) -> float:
    """Integral number ``k`` from ``a`` to ``b``. At the lag s its integrand looks at the time origin - s.

    ``origin`` is NaN if there is no such time. ``cuts`` are further lags at which it changes branch.
    """
    sign, row = 1.0, shifted(w.integrals, k * COLUMNS)
    if b < a:
        a, b, sign = b, a, -1.0
    if not math.isfinite(a) or math.isnan(b):
        return math.nan
    horizon = w.horizons[k]
    for j in range(cut_count):
        if cuts[j] < b:
            horizon = max(horizon, cuts[j])
    s, cut, total, mass = a, a, 0.0, 0.0
    # Beyond the kernel's horizon, windows double until what they add has died away.
    window, window_mass, previous = a + max((horizon - a) / 2, 1e-3 * abs(horizon), 1e-100), 0.0, 0.0
    while s < b and not math.isnan(total):
        limit = min(b, max(window, 2 * (origin - w.t0)) if row[KERNEL] else window)
        limit = _before(shifted(w.cuts, row[FIRST_CUT]), row[FIRST_DATE] - row[FIRST_CUT], s, limit)
        dates = shifted(w.cuts, row[FIRST_DATE])
        date = rank(
            dates, row[END_DATE] - row[FIRST_DATE], w.now - s - 2 * resolution(w, abs(w.now) + abs(s))
        )
        if date and s < w.now - dates[date - 1] < limit:
            limit = w.now - dates[date - 1]
        for j in range(cut_count):
            if s < cuts[j] < limit:
                limit = cuts[j]
        next_cut = limit
        scale, steps, value, size = 0.1 * mass + 1e-14 * w.masses[k], 0, 0.0, 0.0
        if row[KERNEL] and s > 0 and origin - s > w.edges[0]:
            edge = rank(w.edges, w.count, origin - s + resolution(w, origin)) - 1
            if edge % LEAF == 0 and origin - w.edges[edge] == s:
                steps, value, size = _far(w, k, edge, origin, limit, scale)
                if steps:
                    limit = origin - w.edges[edge - steps]
        if not steps:
            if not math.isnan(origin):
                smooth = _smooth_until(w, origin, s + _NEAR * abs(s) if s == cut else s, limit)
                limit = smooth if s < smooth < limit - _NEAR * abs(limit) else limit
            value, size = _adaptive(w, row, s, limit, scale)
        s, total, mass, window_mass = limit, total + value, mass + size, window_mass + size
        cut = next_cut
        if s >= window:
            if s >= horizon and window_mass**2 <= 0.03 * w.rtol * mass * (previous - window_mass):
                break
            if s > _FARTHEST:
                w.fault = DIVERGENT
                return math.nan
            window, window_mass, previous = 2 * s - a, 0.0, window_mass
    if not math.isnan(origin):
        w.reach = max(w.reach, w.now - origin + s)
    w.masses[k] = mass if mass < math.inf else 0.0
    return sign * total
