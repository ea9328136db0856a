"""The characteristic matrix of a linear delay or renewal equation, and where its roots can lie."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from fde.errors import ModelError
from fde.numerics.arrays import AnyArray
from fde.numerics.laplace import Transform

_MOST_MULTIPLES = 64  # of a common step, for neutral lags to count as commensurate
# The bound on the roots is sought among these radii, over the longest lag, and then in one decade's parts.
_DECADES, _PARTS = np.geomspace(1e-12, 1e12, 25), np.linspace(0, 1 + 1e-9, 16)
_LARGEST_EXPONENT = 600  # whose exponential leaves room below overflow
_BETWEEN_SAMPLES = 1.05  # how much a maximum along a line may exceed the largest of its samples


class Kernel(Protocol):
    """A weight on the past, known by its Laplace transform. `Transform` explains the members."""

    @property
    def essential(self) -> float: ...
    @property
    def longest_lag(self) -> float: ...
    def __call__(self, z: AnyArray) -> AnyArray: ...
    def bound(self, real: float, radius: AnyArray) -> AnyArray: ...


@dataclass(frozen=True)
class Point:
    """A discrete delay."""

    weight: float
    longest_lag: float
    essential = -math.inf

    def __call__(self, z: AnyArray) -> AnyArray:
        return self.weight * np.exp(-self.longest_lag * z)

    def bound(self, real: float, radius: AnyArray) -> AnyArray:
        return np.full(radius.shape, abs(self.weight) * np.exp(-self.longest_lag * real))


@dataclass(frozen=True)
class Gamma:
    """``weight u**power exp(size - decay u)``, where u >= 0 is the lag less ``start``."""

    weight: float
    size: float
    power: float
    decay: float
    start: float

    @property
    def essential(self) -> float:
        return -self.decay

    @property
    def longest_lag(self) -> float:
        return self.start + ((self.power + 1) / self.decay if self.decay > 0 else 0.0)

    def _transform(self, shifted: AnyArray, z: AnyArray | float) -> AnyArray:
        shape = self.power + 1
        return np.exp(self.size + math.lgamma(shape) - shape * np.log(shifted) - self.start * z)

    def __call__(self, z: AnyArray) -> AnyArray:
        return self.weight * self._transform(z + self.decay, z)

    def bound(self, real: float, radius: AnyArray) -> AnyArray:
        return abs(self.weight) * self._transform(_distance(self.decay, real, radius), real)


class Damped:
    """``function(s) exp(-decay s)``. Keeping the exponential apart makes the essential spectrum exact."""

    def __init__(self, function: Callable[[AnyArray], AnyArray], edges: AnyArray, decay: float) -> None:
        self.transform = Transform(function, edges, 1e7 / decay if decay > 0 else 1e30)
        self.decay = decay
        self.essential = self.transform.essential - decay
        self.longest_lag = min(self.transform.longest_lag, edges[-2] + 3 / decay if decay > 0 else math.inf)

    def __call__(self, z: AnyArray) -> AnyArray:
        return self.transform(z + self.decay)

    def bound(self, real: float, radius: AnyArray) -> AnyArray:
        return self.transform.bound(real + self.decay, _distance(self.decay, real, radius))


def _distance(rate: float | AnyArray, real: float, radius: AnyArray) -> AnyArray:
    """The least |λ + rate| where Re λ >= real and |λ| >= radius."""
    square = np.where(rate >= 0, radius**2 + 2 * rate * real + rate**2, 0.0)
    return np.maximum(np.maximum(np.sqrt(np.maximum(square, 0)), real + rate), radius - np.abs(rate))


@dataclass(frozen=True)
class Entry:
    """One term of equation ``row``: a kernel applied to variable ``column``, or to its derivative."""

    row: int
    column: int
    order: int
    kernel: Kernel


def summed(entries: Sequence[Entry], z: AnyArray, rows: int, columns: int) -> AnyArray:
    """Σ λ**entry.order entry.kernel(λ), as a matrix at each λ."""
    result = np.zeros((len(z), rows, columns), z.dtype)
    for entry in entries:
        result[:, entry.row, entry.column] += entry.kernel(z) * z if entry.order else entry.kernel(z)
    return result


class Characteristic:
    """Δ(λ) = diag(λ**orders) - `summed`. A differential equation has order 1, and a renewal equation 0."""

    def __init__(self, orders: AnyArray, entries: Sequence[Entry]) -> None:
        self.size = size = len(orders)
        self.orders = orders
        self.entries = _in_loops(size, entries)
        self.longest_lag = max((entry.kernel.longest_lag for entry in self.entries), default=0.0)
        self.present = np.zeros((size, size))
        self.others, leading = [], []
        for entry in self.entries:
            order = orders[entry.row]
            # A differential equation smooths any loop through its variable, so that loop leads nowhere.
            if isinstance(entry.kernel, Point) and entry.order == order >= orders[entry.column]:
                leading.append((entry.row, entry.column, entry.kernel))
            elif isinstance(entry.kernel, Point) and entry.order < order and not entry.kernel.longest_lag:
                self.present[entry.row, entry.column] += entry.kernel.weight
            else:
                self.others.append(entry)
        self.difference = _Difference(size, leading) if leading else None
        self.essential = max((entry.kernel.essential for entry in entries), default=-math.inf)
        if self.difference:
            self.essential = max(self.essential, self.difference.essential)

    def matrix(self, z: AnyArray) -> AnyArray:
        return np.eye(self.size) * z[:, None, None] ** self.orders - summed(
            self.entries, z, *self.present.shape
        )

    def radius(self, real: float) -> float:
        """The least |λ| beyond which the leading part of Δ outweighs the rest (Perron and Frobenius)."""
        if real <= self.essential:
            return math.inf
        if not (self.others or self.difference):
            return _spectral_radius(self.present).item()
        inverse = self.difference.inverse_bound(real) if self.difference else None
        radii = _DECADES / (self.longest_lag or 1.0)
        for _ in range(2):
            with np.errstate(all="ignore"):
                (possible,) = np.nonzero(_spectral_radius(self._gain(real, radii, inverse)) >= 1)
            if not possible.size:
                return 0.0
            if possible[-1] == len(radii) - 1:
                return math.inf
            radii = radii[possible[-1]] * (radii[1] / radii[0]) ** _PARTS
        return float(radii[-1])

    def _gain(self, real: float, radii: AnyArray, inverse: AnyArray | None) -> AnyArray:
        """Entry by entry, a bound on the rest of Δ divided by its leading part, at each radius."""
        r = radii[:, None, None]
        # A variable's own decay joins the leading part, λ + damping, unless that is a neutral one.
        damping = np.maximum(-np.diag(self.present), 0) if inverse is None else np.zeros(self.size)
        gain = np.abs(self.present + np.diag(damping)) + np.zeros_like(r)
        for entry in self.others:
            bound = entry.kernel.bound(real, radii)
            gain[:, entry.row, entry.column] += bound * radii if entry.order else bound
        rates = self.orders == 1
        if any(entry.order for entry in self.others):
            gain[:, rates] = (gain + np.diag(damping))[:, rates] / r
        else:
            gain[:, rates] /= _distance(damping[rates, None], real, r)
        return gain if inverse is None else inverse @ gain


def _spectral_radius(matrices: AnyArray) -> AnyArray:
    finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    matrices = np.where(finite[..., None, None], matrices, 0)
    values = matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)
    return np.where(finite, np.abs(values).max(axis=-1), np.inf)


def _in_loops(size: int, entries: Sequence[Entry]) -> list[Entry]:
    """The entries that lie on a feedback loop. The determinant does not depend on the others."""
    reaches: AnyArray = np.eye(size, dtype=bool)
    for entry in entries:
        reaches[entry.row, entry.column] = True
    for _ in range(size.bit_length()):
        reaches = reaches @ reaches
    return [entry for entry in entries if reaches[entry.column, entry.row]]


class _Difference:
    """I - Σ N exp(-λ lag), the leading part of a neutral equation. Its zeros mark the essential spectrum.

    With lags that are multiples of one step it is a polynomial in exp(-λ step), and the mark is exact.
    Otherwise the moduli of the entries give a bound, which a scalar equation attains.
    """

    def __init__(self, size: int, points: Sequence[tuple[int, int, Point]]) -> None:
        self.lags = np.unique([0.0, *(point.longest_lag for _, _, point in points)])
        parts = np.zeros((len(self.lags), size, size))
        for row, column, point in points:
            parts[np.searchsorted(self.lags, point.longest_lag), row, column] += point.weight
        if np.linalg.cond(np.eye(size) - parts[0]) > 1e12:
            raise ModelError("the equations do not determine the present value at this equilibrium")
        self.present = np.linalg.inv(np.eye(size) - parts[0])
        self.parts, self.lags = self.present @ parts[1:], self.lags[1:]
        self.angles: AnyArray | None = None
        self.essential = self._abscissa(size) if self.lags.size else -math.inf
        if abs(self.essential) * self.lags.max(initial=1) < 1e-12:
            self.essential = 1e-300  # roots gather on the imaginary axis, so it is not stable

    def _abscissa(self, size: int) -> float:
        """The greatest real part of a zero. For commensurate lags it also sets the ``angles`` to sample."""
        ratios = self.lags / self.lags[-1]
        count = math.lcm(*(Fraction(x).limit_denominator(_MOST_MULTIPLES).denominator for x in ratios))
        if count <= _MOST_MULTIPLES and np.allclose(ratios * count, np.round(ratios * count), 1e-13, 0):
            companion = np.eye(count * size, k=-size)
            for multiple, part in zip(np.round(ratios * count).astype(int), self.parts, strict=True):
                companion[:size, (multiple - 1) * size : multiple * size] += part
            values, step = np.linalg.eigvals(companion), self.lags[-1] / count
            self.angles = np.append(np.angle(values), np.linspace(0, np.pi, 32 * count)) / step
            largest = np.abs(values).max()
            return math.log(largest) / step if largest else -math.inf
        low, high = -_LARGEST_EXPONENT / self.lags[-1], _LARGEST_EXPONENT / self.lags[0]
        for _ in range(80):
            middle = (low + high) / 2
            low, high = (middle, high) if _spectral_radius(self._moduli(middle)) >= 1 else (low, middle)
        return high

    def _moduli(self, real: float) -> AnyArray:
        return np.tensordot(np.exp(-real * self.lags), np.abs(self.parts), 1)

    def inverse_bound(self, real: float) -> AnyArray:
        """Entry by entry, a bound on the inverse right of ``real``. It is greatest on that line."""
        identity = np.eye(len(self.present))
        if self.angles is None:
            return np.linalg.inv(identity - self._moduli(real)) @ np.abs(self.present)
        delayed = np.tensordot(np.exp(-np.outer(real + 1j * self.angles, self.lags)), self.parts, 1)
        return _BETWEEN_SAMPLES * np.abs(np.linalg.inv(identity - delayed) @ self.present).max(axis=0)
