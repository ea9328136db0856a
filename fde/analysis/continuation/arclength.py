"""Curves of equilibria as one parameter varies, by pseudo-arclength continuation.

The method is Keller's (1977). A point ``u`` holds the unknowns and then the parameter.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from fde.analysis.equilibrium import Survey, admits, none_found, settle
from fde.analysis.steady.problem import InUnits, Values
from fde.errors import AccuracyWarning
from fde.formulas import bind, breaks, features
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, middles

_MOST_POINTS = 5000
_LONGEST, _FINE, _SHORTEST = 0.04, 2e-5, 1e-8  # steps, as parts of the parameter's range
_TURN = 0.15  # radians in one step
# Where in the range equilibria are sought: at its ends last, and elsewhere off the round values of folds.
_SEARCHES = (0.5137, 0.2419, 0.7603, 0.1271, 0.8849, 0.3797, 0.6353, 0.0, 1.0)
_PER_FEATURE = 4  # steps in each cell that `features` makes, which may hold a whole peak
_CORRECTIONS = 24
_FRESH_JACOBIAN = (0, 1, 6, 12)  # at these corrections; from the second on, it also serves for the tangent
_CONVERGED, _NOISE = 1e-12, 1e-9  # in scaled units: a correction that is done, and one that may stall
_SAME_POINT = 1e-5  # in scaled units


@dataclass
class Tracer:
    """Follows the equilibria of a problem while the parameter ``name`` stays between two values.

    ``floor`` is the size of each unknown below which it is followed by absolute steps. No step passes
    one of the ``marks``, the values between which the formulas do nothing sudden with the parameter.
    """

    survey: Survey
    params: Values
    name: str
    low: float
    high: float
    floor: Array = field(init=False)
    marks: Array = field(init=False)
    problem: InUnits = field(init=False)
    _slopes: Array = field(init=False)

    def __post_init__(self) -> None:
        self.problem, symbol = self.survey.problem, sp.Symbol(self.name)
        others = {name: value for name, value in self.params.items() if name != self.name}
        exprs = [bind(expr, others) for expr in self.problem.formulas if expr.has(symbol)]
        sudden = features(exprs, symbol, self.low, self.high)
        sudden = (sudden[:-1] + np.outer(np.linspace(0, 1, _PER_FEATURE + 1), np.diff(sudden))).ravel()
        pieces = breaks(exprs, symbol, self.low, self.high)
        pieces = middles(pieces)  # a point in each, since a break itself has no slope
        self.marks = distinct([*sudden, *pieces], self.low, self.high)

    def values(self, u: Array) -> dict[str, float]:
        return self._at(float(u[-1]))

    def _at(self, p: float) -> dict[str, float]:
        return {**self.params, self.name: p}

    def state(self, u: Array) -> dict[str, float]:
        return self.problem.state(u[:-1], self.values(u))

    def curves(self) -> list[Array]:
        """Every curve that passes one of several values of the parameter, as rows of points."""
        places = [self.low * (1 - part) + self.high * part for part in _SEARCHES]
        seeds = self._search(places[0])
        if seeds and self._is_idle(seeds, [*places, *self.marks[1:-1]]):
            self._set_floor(seeds)
            values = np.linspace(self.low, self.high, 2 * round(0.5 / _LONGEST) + 1)
            values = distinct([*values, *self.marks], self.low, self.high)
            return [np.array([[*seed[:-1], p] for p in values]) for seed in seeds]
        seeds += [seed for p in places[1:] for seed in self._search(p)]
        if not seeds:
            raise none_found(self.problem, self._at(self.low), self.survey.bounds)
        self._set_floor(seeds)
        curves: list[Array] = []
        for seed in seeds:
            if not any(self._passes(curve, seed) for curve in curves):
                ahead, closed = self._trace(seed, 1)
                behind = [] if closed else self._trace(seed, -1)[0][:0:-1]
                curves.append(np.array(behind + ahead))
        return curves

    def _search(self, p: float) -> list[Array]:
        return [np.append(x, p) for x in self.survey.listed(self._at(p))]

    def _is_idle(self, seeds: list[Array], places: list[float]) -> bool:
        """Whether the residual, on and off the equilibria, ignores the parameter, as it does a delay."""
        typical = np.abs(seeds).max(axis=0)[:-1]
        typical = np.where(typical, typical, 1.0) * np.linspace(1, 1.2, len(typical))
        probes = [0.37 * typical, 2.9 * typical]
        rows = (np.array([self._residual(np.append(x, p)) for x in probes]) for p in places)
        first = next(rows)
        if not all(np.allclose(row, first, 1e-13, 0) for row in rows):
            return False
        return all(
            np.allclose(settle(self.problem, seed[None, :-1], self._at(p)), seed[:-1], 1e-11, 0)
            for seed in seeds
            for p in (self.low, self.high)
        )

    def _set_floor(self, seeds: list[Array]) -> None:
        """A tenth of the usual size of each unknown."""
        sizes = np.abs(seeds)[:, :-1].T
        present = [row[row > 1e-12 * sizes.max()] for row in sizes]
        usual = np.array([np.median(row) if row.size else 0.0 for row in present])
        self.floor = 0.1 * np.where(usual, usual, usual.max() or 1.0)

    def scale(self, u: Array) -> Array:
        """The units in which steps are measured near a point."""
        return np.append(2.5 * np.maximum(np.abs(u[:-1]), self.floor), self.high - self.low)

    def _residual(self, u: Array) -> Array:
        return self.problem.residual(u[:-1], self.values(u))

    def _differentiate(self, u: Array) -> None:
        step = np.zeros_like(u)
        step[-1] = 1e-6 * min(self.high - self.low, abs(u[-1]) + 1e-3 * (self.high - self.low))
        step *= 1 if 2 * u[-1] < self.low + self.high else -1
        by_parameter = (self._residual(u + step) - self._residual(u)) / step[-1]
        self._slopes = np.column_stack([self.problem.jacobian(u[:-1], self.values(u)), by_parameter])

    def bordered(self, u: Array, direction: Array, fresh: bool = True) -> tuple[Array, Array]:
        """The Jacobian in scaled units with rows of length one, above a direction; and the rows' lengths.

        Unless ``fresh``, it is the Jacobian that was last computed.
        """
        if fresh:
            self._differentiate(u)
        scale = self.scale(u)
        matrix = np.vstack([self._slopes * scale, direction / scale])
        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        return matrix / lengths[:, None], lengths

    def tangent(self, u: Array, direction: Array, fresh: bool = True) -> Array:
        """The tangent of scaled length one that is nearest to ``direction``."""
        matrix = self.bordered(u, direction, fresh)[0]
        if not np.isfinite(matrix).all():
            return direction / np.linalg.norm(direction / self.scale(u))
        _, singular, vectors = np.linalg.svd(matrix[:-1])
        null = vectors[np.append(singular, 0) < 1e-9]
        tangent = null.T @ (null @ matrix[-1])
        length = np.linalg.norm(tangent)
        return (tangent / length if length > 1e-12 else null[-1]) * self.scale(u)

    def correct(self, u: Array, direction: Array) -> Array | None:
        """The equilibrium in the plane through ``u`` across ``direction``, if there is one nearby."""
        scale, last = self.scale(u), np.inf
        for i in range(_CORRECTIONS):
            residual = self._residual(u)
            if not residual.any():
                return u
            if i in _FRESH_JACOBIAN:
                matrix, lengths = self.bordered(u, direction)
                scale = self.scale(u)
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            target = np.append(residual, 0) / lengths
            step = np.linalg.lstsq(matrix, target, 1e-12)[0]
            size, u = max(np.abs(step).max(), np.abs(target).max()), u - step * scale
            u[:-1][np.abs(u[:-1]) < 1e-14 * scale[:-1]] = 0
            u[-1] = np.clip(u[-1], self.low, self.high)
            next_size = size**2 / last if i else size  # if they go on shrinking at this rate
            if size < _CONVERGED or next_size < _CONVERGED / 10 or last / 2 < size < _NOISE:
                return u
            if size > min(2 * last, 2 * _LONGEST):
                return None
            last = size
        return None

    def between(self, a: Array, b: Array, part: float) -> Array:
        """The point of the curve some part of the way between two neighbours on it."""
        guess = a + part * (b - a)
        found = self.correct(guess, b - a)
        return guess if found is None else found

    def _passes(self, curve: Array, u: Array) -> bool:
        """Whether a curve goes through a point."""
        scale = self.scale(u)
        if np.abs((curve - u) / scale).max(axis=1).min() < _SAME_POINT / 10:
            return True
        chords, offsets = np.diff(curve, axis=0) / scale, (u - curve[:-1]) / scale
        lengths = np.linalg.norm(chords, axis=1)
        parts = np.clip((chords * offsets).sum(axis=1) / lengths**2, 0, 1)
        (near,) = np.nonzero(np.linalg.norm(offsets - parts[:, None] * chords, axis=1) < 0.1 * lengths)
        nearest = (self.between(curve[i], curve[i + 1], parts[i]) for i in near)
        return any(np.abs((point - u) / scale).max() < _SAME_POINT for point in nearest)

    def _trace(self, start: Array, sign: int) -> tuple[list[Array], bool]:
        """The points in one direction from ``start``, and whether they come back to it."""
        upward = np.eye(len(start))[-1]
        far = 1e6 * self.floor + 1e3 * np.abs(start[:-1])  # a branch that gets here is going to infinity
        points, tangent, step = [start], sign * self.tangent(start, upward), _LONGEST / 2
        while len(points) < _MOST_POINTS + len(self.marks) and step >= _SHORTEST:
            u, scale = points[-1], self.scale(points[-1])
            guess = u + step * tangent
            end = float(np.clip(guess[-1], *self._marks_around(u[-1])))
            leaves = end != guess[-1]
            if (leaves and abs(end - u[-1]) < 1e-12 * scale[-1]) or np.any(np.abs(u[:-1]) > far):
                return points, False
            if leaves:
                guess = np.append((u + (end - u[-1]) / tangent[-1] * tangent)[:-1], end)
            new = self.correct(guess, upward if leaves else tangent)
            slack = _TURN * step if step > _FINE else 20 * step  # a short step may go round a corner
            if new is not None and not admits(self.problem, new[:-1], self.values(new), self.survey.bounds):
                if step < _FINE:
                    return points, False
            elif new is not None and np.linalg.norm((new - guess) / scale) < slack:
                turned = self.tangent(new, new - u, fresh=new is guess or step < _FINE)
                turn = _angle(tangent / scale, turned / scale)
                if turn < _TURN or step < _FINE:
                    if len(points) > 4 and self._passes(np.array([u, new]), start):
                        return [*points, start], True
                    points.append(new)
                    tangent, step = turned, min(step * (2 if turn < _TURN / 2 else 1), _LONGEST)
                    continue
            step /= 2
        self._warn_if_stuck(points[-1], tangent)
        return points, False

    def _marks_around(self, p: float) -> tuple[float, float]:
        """The next mark on either side, other than one at ``p``; or else the end of the range."""
        near = 2e-12 * (self.high - self.low)
        below, above = self.marks[self.marks < p - near], self.marks[self.marks > p + near]
        return below.max(initial=self.low), above.min(initial=self.high)

    def _warn_if_stuck(self, u: Array, tangent: Array) -> None:
        """A branch may end with the range, or where the model is undefined. Any other end is a failure."""
        inside = min(u[-1] - self.low, self.high - u[-1]) > 1e-4 * (self.high - self.low)
        if inside and np.isfinite(self._residual(u + 1e-4 * tangent)).all():
            message = f"a branch of equilibria could not be followed past {self.name} = {u[-1]:.6g}"
            warnings.warn(message, AccuracyWarning, stacklevel=6)


def _angle(a: Array, b: Array) -> float:
    return float(np.linalg.norm(a / np.linalg.norm(a) - b / np.linalg.norm(b)))
