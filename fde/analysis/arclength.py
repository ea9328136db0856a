"""Curves of equilibria as one parameter varies, by pseudo-arclength continuation.

A point ``u`` holds the unknowns and then the parameter.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from fde.analysis.equilibrium import admits, none_found, zeros
from fde.analysis.problem import Bounds, Params, SteadyProblem, Vector
from fde.errors import AccuracyWarning

_LONGEST, _SHORTEST = 0.04, 1e-8  # steps, as parts of the parameter's range
_TURN = 0.15  # radians in one step
_SEARCHES = (0.5137, 0.2419, 0.7603, 0.1271, 0.8849, 0.3797, 0.6353, 0.0, 1.0)


@dataclass
class Tracer:
    """Follows the equilibria of a problem while the parameter ``name`` stays between two values."""

    problem: SteadyProblem
    params: Params
    bounds: Bounds
    name: str
    low: float
    high: float

    def values(self, u: Vector) -> dict[str, float]:
        return {**self.params, self.name: float(u[-1])}

    def curves(self) -> list[Vector]:
        """Every curve that passes one of several values of the parameter, as rows of points."""
        seeds = [
            np.append(x, p)
            for p in (self.low * (1 - part) + self.high * part for part in _SEARCHES)
            for x in zeros(self.problem, {**self.params, self.name: p}, self.bounds, quiet=True)
        ]
        if not seeds:
            raise none_found(self.problem, {**self.params, self.name: self.low}, self.bounds)
        sizes = np.abs(seeds)[:, :-1].T
        usual = [
            np.median(row[row > 1e-12 * sizes.max()]) if row.max() > 1e-12 * sizes.max() else 0
            for row in sizes
        ]
        self.floor = 0.1 * np.where(usual, usual, max(usual) or 1.0)
        curves: list[Vector] = []
        for seed in seeds:
            if not any(self._passes(curve, seed) for curve in curves):
                ahead, closed = self._trace(seed, 1)
                behind = [] if closed else self._trace(seed, -1)[0][:0:-1]
                curves.append(np.array(behind + ahead))
        return curves

    def scale(self, u: Vector) -> Vector:
        """The units in which steps are measured near a point."""
        return np.append(2.5 * np.maximum(np.abs(u[:-1]), self.floor), self.high - self.low)

    def _residual(self, u: Vector) -> Vector:
        return self.problem.residual(u[:-1], self.values(u))

    def bordered(self, u: Vector, direction: Vector) -> tuple[Vector, Vector]:
        """The Jacobian in scaled units with rows of length one, above a direction; and the rows' lengths."""
        scale, step = self.scale(u), np.zeros_like(u)
        step[-1] = 1e-6 * min(scale[-1], abs(u[-1]) + 1e-3 * scale[-1])
        step *= 1 if 2 * u[-1] < self.low + self.high else -1
        by_parameter = 4 * self._residual(u + step) - self._residual(u + 2 * step) - 3 * self._residual(u)
        slope = self.problem.jacobian(u[:-1], self.values(u))
        matrix = np.vstack(
            [np.column_stack([slope, by_parameter / (2 * step[-1])]) * scale, direction / scale]
        )
        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        return matrix / lengths[:, None], lengths

    def tangent(self, u: Vector, direction: Vector) -> Vector:
        """The tangent of scaled length one that is nearest to ``direction``."""
        matrix = self.bordered(u, direction)[0]
        if not np.isfinite(matrix).all():
            return direction / np.linalg.norm(direction / self.scale(u))
        _, singular, vectors = np.linalg.svd(matrix[:-1])
        null = vectors[np.append(singular, 0) < 1e-9]
        tangent = null.T @ (null @ matrix[-1])
        length = np.linalg.norm(tangent)
        return (tangent / length if length > 1e-12 else null[-1]) * self.scale(u)

    def correct(self, u: Vector, direction: Vector) -> Vector | None:
        """The equilibrium in the plane through ``u`` across ``direction``, if there is one nearby."""
        scale, last = self.scale(u), np.inf
        for i in range(24):
            residual = self._residual(u)
            if not residual.any():
                return u
            if i % 4 == 0:
                matrix, lengths = self.bordered(u, direction)
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            target = np.append(residual, 0) / lengths
            step = np.linalg.lstsq(matrix, target, 1e-12)[0]
            size, u = max(np.abs(step).max(), np.abs(target).max()), u - step * scale
            u[:-1][np.abs(u[:-1]) < 1e-14 * scale[:-1]] = 0
            u[-1] = np.clip(u[-1], self.low, self.high)
            if size < 1e-12 or last / 2 < size < 1e-9:
                return u
            if size > min(2 * last, 2 * _LONGEST):
                return None
            last = size
        return None

    def between(self, a: Vector, b: Vector, part: float) -> Vector:
        """The point of the curve some part of the way between two neighbours on it."""
        guess = a + part * (b - a)
        found = self.correct(guess, b - a)
        return guess if found is None else found

    def _passes(self, curve: Vector, u: Vector) -> bool:
        """Whether a curve goes through a point."""
        scale = self.scale(u)
        if np.abs((curve - u) / scale).max(axis=1).min() < 1e-6:
            return True
        chords, offsets = np.diff(curve, axis=0) / scale, (u - curve[:-1]) / scale
        lengths = np.linalg.norm(chords, axis=1)
        parts = np.clip((chords * offsets).sum(axis=1) / lengths**2, 0, 1)
        (near,) = np.nonzero(np.linalg.norm(offsets - parts[:, None] * chords, axis=1) < 0.1 * lengths)
        return any(np.abs((self.between(*curve[i : i + 2], parts[i]) - u) / scale).max() < 1e-5 for i in near)

    def _trace(self, start: Vector, sign: int) -> tuple[list[Vector], bool]:
        """The points in one direction from ``start``, and whether they come back to it."""
        upward = np.eye(len(start))[-1]
        points, tangent, step = [start], sign * self.tangent(start, upward), _LONGEST / 2
        while len(points) < 5000:
            u, scale = points[-1], self.scale(points[-1])
            guess = u + step * tangent
            end = float(np.clip(guess[-1], self.low, self.high))
            leaves = end != guess[-1]
            if (leaves and abs(end - u[-1]) < 1e-12 * scale[-1]) or np.any(
                np.abs(u[:-1]) > 1e6 * self.floor + 1e3 * np.abs(start[:-1])
            ):
                return points, False
            if leaves:
                guess = u + (end - u[-1]) / tangent[-1] * tangent
            new = self.correct(guess, upward if leaves else tangent)
            outside = new is not None and not admits(self.problem, new[:-1], self.values(new), self.bounds)
            if new is not None and not outside and np.linalg.norm((new - guess) / scale) < _TURN * step:
                turned = self.tangent(new, tangent)
                turn = np.linalg.norm(
                    (turned - tangent) / scale - (turned - tangent) @ (tangent / scale**2) * tangent / scale
                )
                if turn < _TURN or step < 1e-5:
                    if len(points) > 4 and self._passes(np.array([u, new]), start):
                        return [*points, start], True
                    points.append(new)
                    tangent, step = turned, min(step * (2 if turn < _TURN / 2 else 1), _LONGEST)
                    continue
            step /= 2
            if outside and step < 1e-5:
                return points, False
            if step < _SHORTEST:
                if (
                    not np.isfinite(self._residual(u + 1e-4 * tangent)).all()
                    or min(u[-1] - self.low, self.high - u[-1]) < 1e-5 * scale[-1]
                ):
                    return points, False
                break
        message = f"a branch of equilibria could not be followed past {self.name} = {points[-1][-1]:.6g}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
        return points, False
