"""Where, along a curve of equilibria, characteristic roots cross the imaginary axis."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fde.analysis.continuation.arclength import Tracer
from fde.analysis.spectrum.roots import Spectrum
from fde.errors import ModelError
from fde.numerics.arrays import Array, ComplexArray
from fde.numerics.contours import Unresolved

_DEEPEST, _DEEPEST_UNKNOWN = 10, 3  # halvings of a step: to follow roots, and to find where they are unknown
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
    """

    u: Array
    roots: ComplexArray | None
    axis: float = 0.0
    near: float = 0.0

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
        return Node(u, np.unique(roots), spectrum.axis, spectrum.margin / 3)

    def _halve(self, a: Node, b: Node, depth: int) -> None:
        self._cover(a, self._node(self.tracer.between(a.u, b.u, 0.5), a.roots), b, depth)

    def _cover(self, a: Node, middle: Node, b: Node, depth: int) -> None:
        """Add the nodes after ``a`` up to ``b``, and the crossings between them."""
        halves, missing = ((a, middle), (middle, b)), sum(node.roots is None for node in (a, middle, b))
        before, after = (np.linalg.norm((y.u - x.u) / self.tracer.scale(middle.u)) for x, y in halves)
        if missing:
            finer = missing < 3 and depth < _DEEPEST_UNKNOWN
        else:
            finer = depth < _DEEPEST and not _smooth(a, middle, b, float(before / (before + after or 1)))
        if finer:
            for half in halves:
                self._halve(*half, depth + 1)
            return
        if not missing:
            for half in halves:
                self._find_crossings(*half)
        self.nodes += [middle, b]

    def _find_crossings(self, a: Node, b: Node) -> None:
        count = len(self.crossings)
        for z, w in _matches(a, b, 1.0):
            if z.imag and w.imag and (z.real > a.axis) != (w.real > b.axis):
                self._locate(a, b, z, w)
        if count == len(self.crossings) and _loses_pair(a, b):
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


def _loses_pair(a: Node, b: Node) -> bool:
    """Whether a complex pair changed sides between two nodes."""
    real = [sum(z.real > node.axis and not z.imag for z in _roots(node)) for node in (a, b)]
    return abs(a.unstable - b.unstable) >= 2 and real[0] == real[1]


def _roots(node: Node) -> list[complex]:
    return [] if node.roots is None else node.roots.tolist()


def _matches(a: Node, b: Node, clearance: float) -> list[tuple[complex, complex]]:
    """The roots of two nodes that are nearer to each other, by a factor, than to any other."""
    first, second = _roots(a), _roots(b)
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
    """Whether every oscillating root near the axis has a plain path, and none could touch the axis unseen."""
    nodes = (a, middle, b)
    back, ahead = dict(_matches(middle, a, _CLEARANCE)), dict(_matches(middle, b, _CLEARANCE))
    paths = [(back[z], z, ahead[z]) for z in back if z in ahead]
    for i, node in enumerate(nodes):
        followed = {path[i] for path in paths}
        for z in _roots(node):
            if z.imag and z.real > -node.near and z not in followed:
                moves = max(_distance(z, other) for other in nodes)
                if abs(z.real) < 4 * moves or not a.unstable == middle.unstable == b.unstable:
                    return False
    return all(_is_plain(*path, part, middle.axis) for path in paths)


def _distance(z: complex, node: Node) -> float:
    return min((abs(z - w) for w in _roots(node)), default=np.inf)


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
