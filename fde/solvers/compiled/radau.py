"""Radau IIA collocation with five stages: order 9, L-stable (Hairer and Wanner, Solving ODEs II).

Later steps read the collocation polynomial, so the step size is chosen for its error inside the step,
which the usual estimate does not see in stiff components. That error is the defect, filtered by the
factored Newton matrix.

In stiff kinetics a component that falls near `atol` may still drive the others. The absolute tolerance
is therefore tightened, as far as rounding in the largest component allows.
"""

import math
from functools import cache

import numpy as np

from fde.numerics.jit import c_function, inner
from fde.solvers.compiled.native import call, shifted
from fde.solvers.compiled.past import ahead, evaluate, piece, place, polynomial, slope, tolerance, worse
from fde.solvers.compiled.sight import clear_gauges
from fde.solvers.compiled.workspace import WORKSPACE, Complexes, Doubles, Integers, Workspace

STAGES = 5
SYSTEMS = 3  # the inverse of the Butcher matrix has one real eigenvalue and two conjugate pairs
_TIGHTENING, _NOISE = 1e-3, 1e-11  # of atol, but not below this share of the largest component
_MOST_ITERATIONS = 10
_CONVERGED = 0.003  # the error left in the stages, in tolerances
_DIFFERENCE = 1.5e-8  # the relative step of a difference quotient: the root of rounding
_DIVERGED = 200.0  # the error reported if Newton's method fails, which cuts the step to a third
_SMALL = 8  # with so few components a new Jacobian at each step costs less than it saves
_PROBES = (0.0, 0.17, 0.72)  # the first sees a jump before the first node, and costs nothing


def prepare(w: Workspace) -> None:
    """Install the coefficients, and make room for the linear algebra."""
    n = w.n
    w.table, w.eigenvalues, w.left, w.right = _tables()
    w.matrix, w.factors = np.zeros(n * n), np.zeros(SYSTEMS * n * n, complex)
    w.pivots, w.solved = np.zeros(SYSTEMS * n, np.int64), np.zeros(SYSTEMS * n, complex)
    w.stale, w.threshold = 1, 2 + n / 20  # its steps cost ever more than explicit ones as n grows


@cache
def _tables() -> tuple[Doubles, Complexes, Complexes, Complexes]:
    """The nodes, the inverse Butcher matrix and the interpolation matrix; then the eigendecomposition."""
    nodes = (np.sort(np.polynomial.legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
    nodes[-1] = 1
    powers = np.arange(1, STAGES + 1)
    interpolation = np.linalg.inv(nodes[:, None] ** powers)
    inverse = (powers * nodes[:, None] ** (powers - 1)) @ interpolation
    values, right = np.linalg.eig(inverse)
    kept = np.argsort(values.imag)[STAGES - SYSTEMS :]
    table = np.vstack([nodes, inverse, interpolation])
    return table, values[kept], np.linalg.inv(right)[kept], (right[:, kept] * [1, 2, 2]).T


@inner
def _factor(a: Complexes, pivots: Integers, n: int) -> None:
    """LU with row exchanges, in place, keeping the pivots' reciprocals. Zeros cost almost nothing."""
    for k in range(n):
        best, largest = k, 0.0
        for i in range(k, n):
            size = abs(a[i * n + k].real) + abs(a[i * n + k].imag)
            if size > largest:
                best, largest = i, size
        pivots[k], end = best, k
        for j in range(n):
            a[k * n + j], a[best * n + j] = a[best * n + j], a[k * n + j]
            if a[k * n + j] != 0:
                end = j
        pivot = a[k * n + k]
        a[k * n + k] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        for i in range(k + 1, n):
            if a[i * n + k] != 0:
                a[i * n + k] = multiplier = a[i * n + k] * a[k * n + k]
                for j in range(k + 1, end + 1):
                    a[i * n + j] -= multiplier * a[k * n + j]


@inner
def _solve(w: Workspace, system: int, x: Complexes) -> None:
    n = w.n
    a, pivots = shifted(w.factors, system * n * n), shifted(w.pivots, system * n)
    for i in range(n):
        total, x[pivots[i]] = x[pivots[i]], x[i]
        for j in range(i):
            total -= a[i * n + j] * x[j]
        x[i] = total
    for i in range(n - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, n):
            total -= a[i * n + j] * x[j]
        x[i] = total * a[i * n + i]


@inner
def _exact_jacobian(w: Workspace) -> bool:
    """Fill the matrix from the model's own Jacobian, and tell whether that is finite."""
    for j in range(w.n * w.n):
        w.matrix[j] = 0.0
    call(w.jacobian, (w, 0.0, w.matrix))
    finite = True
    for j in range(w.n * w.n):
        finite = finite and math.isfinite(w.matrix[j])
    return finite


@inner
def _differences(w: Workspace) -> None:
    n, y, base, f = w.n, w.work, shifted(w.work, w.n), shifted(w.work, 2 * w.n)
    for i in range(n):
        y[i] = w.y[i]
    w.stage, w.evaluations = y, w.evaluations + n + 1
    call(w.rhs, (w, 0.0, base))
    noise = min(30 * w.rtol, 1e-3) if w.integrate else 0.0  # the step must rise above that of a quadrature
    for j in range(n):
        y[j] += max(_DIFFERENCE, noise) * max(abs(y[j]), w.atol[j], 1e-3 * abs(w.h * base[j]), 1e-100)
        # The last step is tilted to match, so that short delays and narrow kernels count.
        c = piece(w, max(w.count - 1, 0), j)
        linear = c[1]
        c[1] += y[j] - w.y[j]
        call(w.rhs, (w, 0.0, f))
        c[1] = linear
        for i in range(n):
            entry = (f[i] - base[i]) / (y[j] - w.y[j])
            w.matrix[i * n + j] = entry if math.isfinite(entry) else 0.0
        y[j] = w.y[j]


@inner
def _spectral_radius(w: Workspace) -> float:
    """Roughly, by the power method. The mean of its last two steps serves for a complex pair too."""
    n, x, image = w.n, w.work, shifted(w.work, w.n)
    for i in range(n):
        x[i] = math.sin(i + 1.0)
    before = size = 0.0
    for _ in range(4):
        before, size = size, 1e-300
        for i in range(n):
            image[i] = 0.0
            for j in range(n):
                image[i] += w.matrix[i * n + j] * x[j]
            size = max(size, abs(image[i]))
        for i in range(n):
            x[i] = image[i] / size
    return math.sqrt(before * size)


@inner
def _linearize(w: Workspace) -> None:
    place(w, w.t, w.y)
    if not (w.jacobian != 0 and _exact_jacobian(w)):
        _differences(w)
    if w.patience:
        w.radius = _spectral_radius(w)
    w.stale, w.factored = 0, 0.0


@inner
def _draft(w: Workspace, z: Doubles) -> None:
    for i in range(w.n):
        c = piece(w, w.count, i)
        c[0] = w.y[i]
        for power in range(1, w.width):
            total = 0.0
            if power <= STAGES:
                for s in range(STAGES):
                    total += w.table[(STAGES + power) * STAGES + s] * z[s * w.n + i]
            c[power] = total
        w.y_new[i] = w.y[i] + z[(STAGES - 1) * w.n + i]
    w.rates[w.count], w.drafted = 1 / w.h, 1


@inner
def _newton(w: Workspace) -> int:
    """Solve for the stages. Return the number of iterations, 0 if they diverge, or -1 for NaN."""
    n, y, z, residual = w.n, w.work, shifted(w.work, w.n), shifted(w.work, (1 + STAGES) * w.n)
    x, left, right = w.solved, w.left, w.right
    for s in range(STAGES):
        for i in range(n):
            z[s * n + i] = 0.0 if w.kinked else ahead(w, i, w.t + w.table[s] * w.h, 0) - w.y[i]
    _draft(w, z)
    before, enough = math.inf, max(_CONVERGED, 4e-15 / w.rtol)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        clear_gauges(w)
        for s in range(STAGES):
            for i in range(n):
                y[i] = w.y[i] + z[s * n + i]
            evaluate(w, w.t + w.table[s] * w.h, y, shifted(residual, s * n))
            for i in range(n):
                total = 0.0
                for j in range(STAGES):
                    total += w.table[(1 + s) * STAGES + j] * z[j * n + i]
                residual[s * n + i] -= total * w.rates[w.count]
        for k in range(SYSTEMS):
            for i in range(n):
                mixed = 0j
                for s in range(STAGES):
                    mixed += left[k * STAGES + s] * residual[s * n + i]
                x[k * n + i] = mixed
            _solve(w, k, shifted(x, k * n))
        size = 0.0
        for i in range(n):
            largest = 0.0
            for s in range(STAGES):
                change = 0.0
                for k in range(SYSTEMS):
                    change += (right[k * STAGES + s] * x[k * n + i]).real
                z[s * n + i] += change
                largest = worse(largest, abs(change))
            w.y_new[i] = w.y[i] + z[(STAGES - 1) * n + i]
            size = worse(size, largest / tolerance(w, i))
        _draft(w, z)
        if size < enough or (iteration > 1 and size * size < enough * (before - size)):
            return iteration
        if not size < (2 * before if iteration == 2 else before):
            if size != size:
                return -1
            break
        before = size
    return 0


@c_function(WORKSPACE)
def step(w: Workspace) -> float:
    """Try a step, and return its error in units of the tolerance."""
    n, noise = w.n, 0.0
    for i in range(n):
        noise = max(noise, _NOISE * abs(w.y[i]))
    for i in range(n):
        w.atol[i] = min(max(_TIGHTENING * w.atol_given[i], noise), w.atol_given[i])
    if w.stale:
        _linearize(w)
    w.stiffness = w.h * w.radius
    if abs(w.factored - w.h) > 1e-6 * w.h:
        for k in range(SYSTEMS):
            a = shifted(w.factors, k * n * n)
            for j in range(n * n):
                a[j] = -w.matrix[j]
            for i in range(n):
                a[i * n + i] += w.eigenvalues[k] * (1 / w.h)
            _factor(a, shifted(w.pivots, k * n), n)
        w.factored = w.h
    w.overlap = 0
    iterations = _newton(w)
    w.stale = int(iterations <= 0 or iterations > 3 or n <= _SMALL)
    if iterations <= 0:
        return math.nan if iterations else _DIVERGED
    y, f, x, error = w.work, shifted(w.work, n), w.solved, 0.0
    for probe in _PROBES:
        for i in range(n):
            y[i], f[i] = polynomial(piece(w, w.count, i), w.width, probe), w.f[i]
        if probe:
            evaluate(w, w.t + probe * w.h, y, f)
        for i in range(n):
            x[i] = (f[i] - slope(piece(w, w.count, i), w.width, probe) / w.h) * (1.0 if probe else 0.2)
        _solve(w, 0, x)
        for i in range(n):
            error = worse(error, abs(x[i].real) / tolerance(w, i))
    for i in range(n):
        w.f_new[i] = slope(piece(w, w.count, i), w.width, 1.0) / w.h
    return error
