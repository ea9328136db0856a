"""Distributed delays: integrals of a kernel against the stored past.

The range is cut at the kernel's panels and at the solution's steps, so Gauss's rule is exact on each
part. Where one panel spans many steps, blocks of 16, 32, 64, ... steps stand in for them, each
compressed once to a rule of its own. An integral over N steps then costs about (log N)² rules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.numerics.chebyshev_panels import DEGREE, NODES, Sampler, refine, too_inexact
from fde.solvers.history import History
from fde.solvers.python.kernel_mesh import KernelMesh
from fde.solvers.python.tape import Tape

_POINTS = 12
_X, _W = legendre.leggauss(_POINTS)
_FRACTIONS = (1 + _X) / 2
_LAGRANGE = np.linalg.inv(legendre.legvander(_X, _POINTS - 1))
_TO_POWERS = np.linalg.inv(polynomial.polyvander(NODES, DEGREE))
_LEAF = 16

Rule = tuple[Array, Array]  # points, and the state there times the weights


def _gauss(left: Array, right: Array) -> tuple[Array, Array]:
    widths = (right - left)[:, None]
    return (left[:, None] + widths * _FRACTIONS).ravel(), (widths * (_W / 2)).reshape(-1, 1)


class _Blocks:
    """Rules that integrate any polynomial kernel against a tape."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.known: dict[tuple[int, int], Rule] = {}

    def rules(self, t: float, edges: Array) -> list[Rule]:
        """Rules in the lag for the panels with these edges, looking back from ``t``."""
        tape, rules = self.tape, []
        starts = tape.starts[: tape.count]
        # The whole pieces in panel i are those from after[i + 1] to after[i] - 2.
        after = starts.searchsorted(t - edges)
        direct, covered, begin = [], [], after[-1]
        for i in np.nonzero(after[:-1] - after[1:] > 3 * _LEAF)[0][::-1].tolist():
            first = -(-int(after[i + 1]) // _LEAF) * _LEAF
            last = (min(int(after[i]), tape.count - 1) - 1) // _LEAF * _LEAF  # the newest piece may change
            direct.append(starts[begin : first + 1])
            covered.append(t - starts[last])
            begin = last
            while first < last:
                size = 1 << ((last - first).bit_length() - 1)
                size = min(size, first & -first or size)
                points, weighted = self._block(first, size)
                rules.append((t - points, weighted))
                first += size
        lags = t - np.concatenate([*direct, starts[begin : after[0]]])
        cuts = np.union1d(edges, np.clip(lags, edges[0], edges[-1]))
        left, right = cuts[:-1], cuts[1:]
        if covered:
            bare = ~np.isin(left, np.clip(covered, edges[0], edges[-1]))
            left, right = left[bare], right[bare]
        points, weights = _gauss(left, right)
        return [*rules, (points, weights * tape.rows(t - points))]

    def _block(self, first: int, size: int) -> Rule:
        if (first, size) not in self.known:
            edges = self.tape.starts[first : first + size + 1]
            if size == _LEAF:
                points, weights = _gauss(edges[:-1], edges[1:])
                weighted = weights * self.tape.rows(points)
            else:
                halves = self._block(first, size // 2), self._block(first + size // 2, size // 2)
                points, weighted = (np.concatenate(pair) for pair in zip(*halves, strict=True))
            start, width = edges[0], edges[-1] - edges[0]
            basis = legendre.legvander(2 * (points - start) / width - 1, _POINTS - 1) @ _LAGRANGE
            self.known[first, size] = start + width * _FRACTIONS, basis.T @ weighted
        return self.known[first, size]


class Convolution:
    """Integrals over the history and the tape of one run."""

    def __init__(self, tape: Tape, history: History, tolerance: float, atol: float) -> None:
        self._history, self._tolerance, self._atol = history, tolerance, atol
        self._recent = _Blocks(tape)
        self._early = _Blocks(Tape(history.size, DEGREE))  # the history, as far back as has been needed
        self._meshes: dict[Any, KernelMesh] = {}
        self._accurate = True

    @property
    def accurate(self) -> bool:
        """Whether every integral so far met the tolerance."""
        return self._accurate and all(mesh.accurate for mesh in self._meshes.values())

    def forget_blocks(self) -> None:
        """Call this when the tape's pieces have been renumbered."""
        self._recent.known.clear()

    def integral(
        self, site: int, t: float, kernel: Any, lower: float, upper: float, of: Callable[[Array], Any] | None
    ) -> tuple[Array, float]:
        """The model's integral number ``site`` at time ``t``, and the longest lag that counted."""
        key = site, getattr(kernel, "__code__", type(kernel))
        if key not in self._meshes:
            self._meshes[key] = KernelMesh(self._tolerance)
        mesh = self._meshes[key]
        sample = mesh.sampler(kernel)
        edges = mesh.edges(sample, lower, upper, lambda s: np.abs(self._rows(t - s)).max(axis=1) + self._atol)
        reach, age = float(edges[-1]), t - self._history.t0
        parts = []
        if lower < age:
            parts.append((self._recent, np.append(edges[edges < min(age, reach)], min(age, reach))))
        if reach > age:
            self._extend(t - reach)
            parts.append((self._early, np.append(max(age, lower), edges[edges > max(age, lower)])))
        if of is not None:
            return sum(self._nonlinear(sample, of, b.tape, t, cuts) for b, cuts in parts), reach  # type: ignore[return-value]
        rules = [rule for blocks, cuts in parts for rule in blocks.rules(t, cuts)]
        lags, weighted = (np.concatenate(column) for column in zip(*rules, strict=True))
        values = sample(lags)
        if values.shape[1] not in (1, weighted.shape[1]):
            raise ModelError("a kernel must return one number, or one for each component")
        return (values * weighted).sum(axis=0), reach

    def _nonlinear(
        self, kernel: Sampler, of: Callable[[Array], Any], tape: Tape, t: float, edges: Array
    ) -> Array:
        def integrand(s: Array) -> Array:
            states = tape.rows(t - s)
            try:
                values = np.asarray(of(states.T), float).reshape(-1, s.size).T
                single = np.ravel(of(states[0]))
                if values[0].shape == single.shape and np.allclose(values[0], single, 1e-12, 0):
                    return kernel(s) * values
            except (TypeError, ValueError):
                pass  # it wants one state at a time
            return kernel(s) * np.array([of(y) for y in states], float).reshape(s.size, -1)

        lags = t - tape.starts[tape.index(t - edges[-1]) : tape.index(t - edges[0]) + 1]
        cuts = np.union1d(edges, np.clip(lags, edges[0], edges[-1]))
        panels, complete = refine(integrand, cuts, too_inexact(self._tolerance))
        self._accurate &= complete
        return panels.integrals().sum(axis=0)

    def _rows(self, times: Array) -> Array:
        values, early = np.empty((times.size, self._history.size)), times < self._history.t0
        values[~early] = self._recent.tape.rows(times[~early])
        if early.any():
            self._extend(float(times.min()))
            values[early] = self._early.tape.rows(times[early])
        return values

    def _extend(self, start: float) -> None:
        """Approximate the history back to ``start``, a stretch at a time so that each has its own scale."""
        history, old = self._history, self._early.tape
        end = float(old.starts[0]) if old.count else history.t0
        if start >= end and old.count:
            return
        pieces = [(old.starts[i], 2 * old.radii[i], old.series[i]) for i in range(old.count)]
        if history.constant is not None:
            pieces, end = [(-1e300, 1e300, history.constant[None])], start
        known = np.array([*history.breaks, *(history.solution.t if history.solution is not None else ())])
        start = min(start, np.nextafter(history.t0, -np.inf))
        while history.constant is None and end > start:
            begin = max(start, end - max(history.t0 - end, 1.0, 1e-9 * abs(end)))
            edges = np.union1d(np.linspace(begin, end, 4), known[(known > begin) & (known < end)])
            panels, complete = refine(lambda u: history.many(u).T, edges, too_inexact(self._tolerance), 2_000)
            self._accurate &= complete
            pieces[:0] = zip(panels.left, panels.widths, _TO_POWERS @ panels.values, strict=True)
            end = begin
        tape = Tape(history.size, DEGREE)
        for i, piece in enumerate(pieces):
            tape.put(i, *piece)
        self._early = _Blocks(tape)
