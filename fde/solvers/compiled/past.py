"""Reading the solution at earlier times, and evaluating the model."""

import math

from fde.numerics.jit import c_function, inlined, inner
from fde.numerics.mesh import ROUNDINGS
from fde.numerics.panels import ORDER
from fde.solvers.compiled.native import call, shifted
from fde.solvers.compiled.workspace import (
    DERIVATIVE,
    FORGOTTEN,
    FUTURE,
    INT,
    INTEGRATED,
    MOVING,
    POINTER,
    REAL,
    WORKSPACE,
    Doubles,
    Workspace,
)

FIT_TERMS = ORDER
_HALF = FIT_TERMS // 2  # a fit's two halves are summed side by side
# As a share of the time. Evaluations stay two of these off a breaking point, an error that grows with t.
_RESOLUTION = ROUNDINGS * 2.0**-54
_DRIFT = 10  # times rtol: the error that a run may have gathered


@inlined
def resolution(w: Workspace, t: float) -> float:
    """A quarter to a half of `mesh.resolution` near ``t``, without the cost of finding an exponent."""
    return _RESOLUTION * max(abs(t), w.time_scale)


@inlined
def polynomial(c: Doubles, width: int, x: float) -> float:
    """Horner's scheme; or Estrin's, whose parts run side by side, for the explicit steppers' widths."""
    if width == 5:
        return (c[0] + x * c[1]) + x * x * ((c[2] + x * c[3]) + x * x * c[4])
    if width == 8:
        square = x * x
        low = (c[0] + x * c[1]) + square * (c[2] + x * c[3])
        high = (c[4] + x * c[5]) + square * (c[6] + x * c[7])
        return low + square * square * high
    value = c[width - 1]
    for j in range(2, width + 1):
        value = value * x + c[width - j]
    return value


@inner
def slope(c: Doubles, width: int, x: float) -> float:
    value = 0.0
    for j in range(1, width):
        value = value * x + (width - j) * c[width - j]
    return value


@inlined
def piece(w: Workspace, i: int, component: int) -> Doubles:
    return shifted(w.pieces, (i * w.n + component) * w.width)


@inner
def rank(values: Doubles, count: int, x: float) -> int:
    """How many of the first ``count`` rising values are at most ``x``."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if values[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def find(edges: Doubles, count: int, guess: int, s: float) -> int:
    """The piece, of ``count``, that holds ``s``; it is usually next to the guess."""
    if edges[guess] <= s:
        if guess + 1 >= count or s < edges[guess + 1]:
            return guess
        if guess + 2 >= count or s < edges[guess + 2]:
            return guess + 1
    elif guess > 0 and edges[guess - 1] <= s:
        return guess - 1
    return max(rank(edges, count, s) - 1, 0)


@inner
def ahead(w: Workspace, component: int, s: float, derivative: int) -> float:
    """The best guess at the solution inside the step in hand."""
    if w.kinked and not w.drafted:
        return w.f[component] if derivative else w.y[component] + (s - w.t) * w.f[component]
    i = w.count if w.drafted else w.count - 1
    x = (s - w.edges[i]) * w.rates[i]
    if derivative:
        return slope(piece(w, i, component), w.width, x) * w.rates[i]
    return polynomial(piece(w, i, component), w.width, x)


@inner
def fitted(edges: Doubles, count: int, powers: Doubles, n: int, s: float) -> float:
    """The first of the ``n`` components of a fit, laid out by `fits.by_piece`."""
    i = max(rank(edges, count, s) - 1, 0)
    u = 2 * (s - edges[i]) / (edges[i + 1] - edges[i]) - 1
    c = shifted(powers, i * n * FIT_TERMS)
    return polynomial(c, _HALF, u) + u**_HALF * polynomial(shifted(c, _HALF), _HALF, u)


@inner
def _history(w: Workspace, component: int, s: float, flags: int) -> float:
    if not w.read_history:
        return 0.0 if flags & DERIVATIVE else w.history[component]
    if flags == INTEGRATED:
        if s < w.fit_edges[0]:
            call(w.extend, (s,))
        if s >= w.fit_edges[0]:
            return fitted(w.fit_edges, w.fit_count, shifted(w.fit, component * FIT_TERMS), w.n, s)
    if flags & DERIVATIVE or s != w.history_at:
        w.history_at = math.nan if flags & DERIVATIVE else s
        w.oldest = min(w.oldest, s)
        call(w.read_history, (s, flags & DERIVATIVE))
    return w.history[component]


@inner
def _held(w: Workspace, site: int, s: float, flags: int) -> float:
    """Keep a moving lookup on its side of a jump until the crossing has been located."""
    region, jump = w.regions[site], flags & DERIVATIVE
    if region > 0 and w.mark_orders[region - 1] <= jump:
        s = max(s, w.lower[site] + resolution(w, w.lower[site]))
    if region < w.mark_count and w.mark_orders[region] <= jump:
        s = min(s, w.upper[site] - resolution(w, w.upper[site]))
    return s


@inner
def _leeway(w: Workspace) -> float:
    """How far the error in the state may carry a lookup past the present. Inner stages are only rough."""
    rough = w.t < w.now < min(w.t + 0.99 * w.h, w.latest)
    return _DRIFT * w.rtol * (w.now - w.t0) + (0.25 * w.h if rough else 0.0)


@c_function(WORKSPACE, INT, INT, REAL, INT)
def lookup(w: Workspace, site: int, component: int, s: float, flags: int) -> float:
    """One component at the time ``s``, or NaN with the reason in ``w.fault``."""
    if flags:
        if not math.isfinite(s):
            return math.nan
        if s > w.now + resolution(w, w.now) + w.rtol * w.h + (_leeway(w) if w.leeway else 0.0):
            w.fault, w.fault_time = FUTURE, s
            return math.nan
        w.reach = max(w.reach, w.now - s)
        if flags & MOVING and w.locked:
            s = _held(w, site, s, flags)
    if s >= w.t:
        if s >= w.now and not flags & (INTEGRATED | DERIVATIVE):
            return w.stage[component]
        w.overlap = 1
        if flags == DERIVATIVE | MOVING and s > w.t:
            w.vanishing = 1
        value = ahead(w, component, s, flags & DERIVATIVE)
    elif s >= w.edges[0]:
        w.cursors[site] = i = find(w.edges, w.count, w.cursors[site], s)
        x = (s - w.edges[i]) * w.rates[i]
        if flags & DERIVATIVE:
            return slope(piece(w, i, component), w.width, x) * w.rates[i]
        value = polynomial(piece(w, i, component), w.width, x)
    elif s < w.t0:
        return _history(w, component, s, flags)
    else:
        w.fault = FORGOTTEN
        return math.nan
    return 0.0 if value < w.floors[component] and not flags & DERIVATIVE else value


@c_function(WORKSPACE, INT, INT, REAL, INT)
def delayed(w: Workspace, site: int, component: int, s: float, flags: int) -> float:
    """`lookup` for a constant delay or an integral, which is mostly in the last piece used or the next."""
    edges, i = w.edges, w.cursors[site]
    i += int(s >= edges[i + 1])
    if i < w.count and edges[i] <= s < edges[i + 1] and not w.bounded:
        w.cursors[site] = i
        return polynomial(piece(w, i, component), w.width, (s - edges[i]) * w.rates[i])
    return call(w.lookup, (w, site, component, s, flags))


@c_function(POINTER, POINTER, POINTER, INT, INT, INT, POINTER, INT, INT, POINTER)
def sample(
    edges: Doubles,
    rates: Doubles,
    pieces: Doubles,
    count: int,
    n: int,
    width: int,
    times: Doubles,
    size: int,
    derivative: int,
    out: Doubles,
) -> float:
    """Fill ``out``, of shape (n, size), with the solution or its derivative."""
    i = 0
    for k in range(size):
        i += int(i + 1 < count and times[k] >= edges[i + 1])
        i = find(edges, count, i, times[k])
        x = (min(max(times[k], edges[0]), edges[count]) - edges[i]) * rates[i]
        for j in range(n):
            c = shifted(pieces, (i * n + j) * width)
            out[j * size + k] = slope(c, width, x) * rates[i] if derivative else polynomial(c, width, x)
    return 0.0


@c_function(WORKSPACE, REAL, POINTER)
def bounded_rhs(w: Workspace, s: float, out: Doubles) -> float:
    """The right side when some components may not be negative."""
    y, clipped = w.stage, w.clipped
    for i in range(w.n):
        clipped[i] = 0.0 if y[i] < w.floors[i] else y[i]
    w.stage = clipped
    call(w.rhs, (w, 0.0, out))
    for i in range(w.n):
        if w.y[i] <= w.floors[i] and y[i] <= w.atol[i] and out[i] < 0:  # it rests on zero
            out[i] = 0.0
    return 0.0


@inlined
def place(w: Workspace, t: float, y: Doubles) -> None:
    """Set the point at which the model's functions are evaluated."""
    w.now = max(min(t, w.latest), w.earliest)
    w.stage = y


@inlined
def evaluate(w: Workspace, t: float, y: Doubles, out: Doubles) -> None:
    """The right side."""
    place(w, t, y)
    w.evaluations += 1
    call(w.slopes, (w, 0.0, out))


@inlined
def tolerance(w: Workspace, i: int) -> float:
    return w.atol[i] + w.rtol * max(abs(w.y[i]), abs(w.y_new[i]))


@inlined
def worse(error: float, other: float) -> float:
    """The larger of two errors; a NaN in either is kept."""
    return other if other > error or other != other else error
