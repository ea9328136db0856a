"""Where, along a curve of equilibria, characteristic roots cross the imaginary axis."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fde.analysis.continuation.arclength import Tracer
from fde.analysis.spectrum.roots import Spectrum
from fde.errors import ModelError
from fde.numerics.arrays import Array, ComplexArray
from fde.numerics.contours import Unresolved

_DEEPEST, _DEEPEST_UNKNOWN = 10, 3  # halvings of a step: to follow roots, and to find where they are unknown
_DEEPEST_CHANGE = 26  # and to tell apart the events that change the number of unstable roots
_MOST_DEEP = 2000  # steps on one curve that are halved beyond _DEEPEST
_MOST_TURN = 2.0  # radians by which a delay's phase at a root may move in one step; more could hide a cycle
_SAME_ROOT = 1e3  # roots within this many times the real part that counts as zero are one multiple root
_CLEARANCE = 0.4  # a root is followed if it moves less than this share of the way to any other
_ON_AXIS = 100  # a crossing is located to this many times the real part that counts as zero


class Crossing(NamedTuple):
    """A Hopf point ``u``. `Hopf` explains the rest."""

    u: Array
    frequency: float
    direction: int
    unstable_roots: int


@dataclass(frozen=True)
class Node:
    """A point of a curve with its roots near or right of the axis, or None where they are not known.

    Real parts within ``axis`` count as zero, and roots within ``near`` of the axis must be followed.
    A multiple root is repeated. ``lags`` are the model's delays there.
    """

    u: Array
    roots: ComplexArray | None
    axis: float = 0.0
    near: float = 0.0
    lags: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def distinct(self) -> dict[complex, int]:
        """How often each root occurs."""
        counts: dict[complex, int] = {}
        for z in [] if self.roots is None else self.roots.tolist():
            same = next((w for w in counts if abs(z - w) < _SAME_ROOT * self.axis), z)
            counts[same] = counts.get(same, 0) + 1
        return counts

    @property
    def unstable_reals(self) -> int:
        return sum(count for z, count in self.distinct.items() if z.real > self.axis and not z.imag)

    @property
    def stable(self) -> bool:
        return self.roots is not None and bool(np.all(self.roots.real < -self.axis))

    @property
    def unstable(self) -> int:
        roots = np.empty(0, complex) if self.roots is None else self.roots[self.roots.real > self.axis]
        return len(roots) + int(np.count_nonzero(roots.imag))


class Scan:
    """Follows the roots along one curve, with shorter steps wherever a crossing could be overlooked.

    Attributes
    ----------
    nodes
        The points visited, in order.
    crossings
        The Hopf points among them.
    doubts
        Values of the parameter near which the roots could not be followed.
    """

    def __init__(self, tracer: Tracer, curve: Array) -> None:
        self.tracer = tracer
        self.crossings: list[Crossing] = []
        self.doubts: list[float] = []
        self._deep = 0
        self.nodes = [self._node(curve[0], None)]
        for i in range(1, len(curve), 2):
            a = self.nodes[-1]
            middle = self._node(curve[i], a.roots)
            if i + 1 < len(curve):
                self._cover(a, middle, self._node(curve[i + 1], middle.roots), 0)
            else:
                self._halve(a, middle, 0)

    def _spectrum(self, u: Array) -> Spectrum:
        return Spectrum(self.tracer.problem.linearize(u[:-1], self.tracer.values(u)))

    def _node(self, u: Array, guesses: ComplexArray | None) -> Node:
        try:
            spectrum = self._spectrum(u)
            if spectrum.linear.essential > 0:
                return Node(u, None)
            roots = spectrum.near_axis(np.empty(0, complex) if guesses is None else guesses)
        except (Unresolved, ModelError):
            self.doubts.append(float(u[-1]))
            return Node(u, None)
        lags = np.append(
            self.tracer.problem.delays(u[:-1], self.tracer.values(u)), spectrum.linear.longest_lag
        )
        return Node(u, roots, spectrum.axis, spectrum.margin / 3, lags)

    def _halve(self, a: Node, b: Node, depth: int) -> None:
        self._cover(a, self._node(self.tracer.between(a.u, b.u, 0.5), a.roots), b, depth)

    def _cover(self, a: Node, middle: Node, b: Node, depth: int) -> None:
        """Add the nodes after ``a`` up to ``b``, and the crossings between them."""
        halves, missing = ((a, middle), (middle, b)), sum(node.roots is None for node in (a, middle, b))
        before, after = (np.linalg.norm((y.u - x.u) / self.tracer.scale(middle.u)) for x, y in halves)
        if missing:
            finer = missing < 3 and depth < _DEEPEST_UNKNOWN
        else:
            plain = _smooth(a, middle, b, float(before / (before + after or 1)))
            finer = not (plain and all(_explained(*half, most_reals=1) for half in halves))
            if finer and depth >= _DEEPEST:
                finer = self._goes_deeper(a, middle, b, depth)
        if finer:
            for half in halves:
                self._halve(*half, depth + 1)
            return
        if not missing:
            for half in halves:
                self._find_crossings(*half)
        self.nodes += [middle, b]

    def _goes_deeper(self, a: Node, middle: Node, b: Node, depth: int) -> bool:
        """Whether a step that is already short must be halved again. If that is too dear, there is doubt."""
        nodes = (a, middle, b)
        changes = not a.unstable == middle.unstable == b.unstable
        if depth >= _DEEPEST_CHANGE or not (changes or any(z.imag for node in nodes for z in node.distinct)):
            return False
        self._deep += 1
        if self._deep > _MOST_DEEP:
            self.doubts.append(float(middle.u[-1]))
        return self._deep <= _MOST_DEEP

    def _find_crossings(self, a: Node, b: Node) -> None:
        for z, w in _crossing_pairs(a, b):
            self._locate(a, b, z, w)
        if not _explained(a, b, most_reals=math.inf):
            self.doubts.append(float(a.u[-1]))

    def _locate(self, a: Node, b: Node, z: complex, w: complex) -> None:
        def root(part: float) -> complex:
            spectrum, guess = self._spectrum(self.tracer.between(a.u, b.u, part)), z + part * (w - z)
            roots = spectrum.polish(np.array([guess]))
            if not abs(roots[0] - guess) <= abs(w - z):  # a multiple root, for which Newton is too slow
                roots = spectrum.near_axis(roots[:0])
            return complex(min(roots, key=lambda x: abs(x - guess), default=guess))

        if root(0).real * root(1).real < 0:
            part = brentq(lambda part: root(part).real, 0, 1, xtol=1e-12)
        else:
            part = float(abs(w.real) < abs(z.real))
        found, u = root(part), self.tracer.between(a.u, b.u, part)
        axis = _ON_AXIS * max(a.axis, b.axis)
        if abs(found.real) > axis:
            self.doubts.append(float(a.u[-1]))
            return
        direction = int(np.sign((w.real - z.real) * (b.u[-1] - a.u[-1])))
        others = replace(self._node(u, a.roots), axis=axis).unstable
        self.crossings.append(Crossing(u, found.imag, direction, others))


def _crossing_pairs(a: Node, b: Node) -> list[tuple[complex, complex]]:
    """The complex roots that change sides between two nodes, as they are at each."""
    paths = _matches(a, b, 1.0)
    return [(z, w) for z, w in paths if z.imag and w.imag and (z.real > a.axis) != (w.real > b.axis)]


def _explained(a: Node, b: Node, most_reals: float) -> bool:
    """Whether the crossing pairs, and so many real roots, account for the change in the unstable roots."""
    pairs = sum(b.distinct[w] if w.real > b.axis else -a.distinct[z] for z, w in _crossing_pairs(a, b))
    rest = b.unstable - a.unstable - 2 * pairs
    # Roots that are one multiple root pass through zero together.
    together = max((n for node in (a, b) for z, n in node.distinct.items() if not z.imag), default=1)
    return not rest or (rest == b.unstable_reals - a.unstable_reals and abs(rest) <= most_reals * together)


def _matches(a: Node, b: Node, clearance: float) -> list[tuple[complex, complex]]:
    """The roots of two nodes that are nearer to each other, by a factor, than to any other."""
    first, second = list(a.distinct), list(b.distinct)
    if not (first and second):
        return []
    gaps = np.abs(np.subtract.outer(first, second))
    pairs = []
    for i, j in enumerate(gaps.argmin(axis=1)):
        others = np.append(np.delete(gaps[i], j), np.delete(gaps[:, j], i)).min(initial=np.inf)
        if gaps[i, j] < clearance * others:
            pairs.append((first[i], second[j]))
    return pairs


def _smooth(a: Node, middle: Node, b: Node, part: float) -> bool:
    """Whether every root near the axis has a plain path, and none could touch the axis unseen."""
    nodes = (a, middle, b)
    back, ahead = dict(_matches(middle, a, _CLEARANCE)), dict(_matches(middle, b, _CLEARANCE))
    paths = [(back[z], z, ahead[z]) for z in back if z in ahead]
    for i, node in enumerate(nodes):
        followed = {path[i] for path in paths}
        for z in node.distinct:
            if z.real <= -node.near:
                continue
            if z.imag * np.abs([a.lags - middle.lags, b.lags - middle.lags]).max() > _MOST_TURN:
                return False
            if z not in followed and abs(z) > _SAME_ROOT * node.axis:
                # Two real roots can meet, cross as a pair and part again, so they are followed too.
                moves = max(_distance(z, other) for other in nodes)
                if abs(z.real) < 4 * moves or (z.imag and not a.unstable == middle.unstable == b.unstable):
                    return False
    return all(_is_plain(*path, part, middle.axis) for path in paths)


def _distance(z: complex, node: Node) -> float:
    return min((abs(z - w) for w in node.distinct), default=np.inf)


def _is_plain(first: complex, z: complex, last: complex, part: float, axis: float) -> bool:
    """Whether the parabola through a root's three places crosses the axis straight, or keeps clear of it."""
    sag = (z - first - part * (last - first)) / (4 * part * (1 - part) or 1.0)
    if not (first.imag or z.imag or last.imag) or abs(sag) < axis:
        return True
    crosses = len({x.real > axis for x in (first, z, last)}) > 1
    if crosses and (abs(sag) > 0.1 * abs(last - first) or not (first.imag and z.imag and last.imag)):
        return False
    gaps = [min(abs(end.real), abs(z.real)) for end in (first, last) if end.real * z.real > 0]
    return all(max(gap, axis) >= abs(sag.real) for gap in gaps)
