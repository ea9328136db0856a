"""The rightmost roots of a characteristic equation det Δ(λ) = 0.

The model bounds the region in which roots can lie, and the argument principle counts those in it, so
none is missed. Nothing is discretised, and each root is a zero of det Δ itself, so none is an artefact.
"""

import heapq
import math
import warnings
from collections.abc import Iterator
from functools import cache, cached_property
from itertools import count as counter
from typing import Protocol

import numpy as np

from fde.errors import AccuracyWarning, SolverError
from fde.numerics.arrays import ComplexArray
from fde.numerics.contours import Box, Unresolved, newton

_MOST_WAVES = 2e5  # the greatest height of a search, in units of 1/longest_lag
_NEAREST = 1e-4  # how closely the essential spectrum is approached, relative to its distance from zero
_AXIS = 1e-9  # a root this near the imaginary axis, relative to the model's rates, is on it
_CHUNK = 2048  # matrices that are held at once
# Roots favour round numbers, and one on an edge cannot be counted, so these four are not round.
_MARGIN = 0.2371  # roots are watched from this far left of the axis, in units of 1/longest_lag
_FIRST_EDGE, _FIRST_WIDTH = -0.0713, 0.3137  # of the first strip, relative to the model's rates
_HEADROOM = 1.0731  # a box is this much higher than the bound on its roots
_TOWARDS_ESSENTIAL = 0.3  # the share of the way to the essential spectrum that a margin may take
_SAME_ROOT = 1e-6  # two guesses that Newton's method brings this near, relatively, have found one root
_SMALLEST_BOX = 1e-9  # relative to |λ|; the roots in it are taken for one multiple root


class Linearization(Protocol):
    """A model near an equilibrium. Disturbances grow like exp(λt), where det Δ(λ) = 0."""

    @property
    def essential(self) -> float:
        """Δ is analytic, without poles, where Re λ is greater than this, which may be -inf."""

    @property
    def longest_lag(self) -> float:
        """The longest lag or age that matters: Δ oscillates no faster than exp(-λ lag). 0 for an ODE."""

    def matrix(self, z: ComplexArray) -> ComplexArray:
        """Δ at m points to the right of `essential`, with shape (m, n, n). It is real for real λ."""

    def radius(self, real: float) -> float:
        """A bound on |λ| for roots with Re λ >= ``real``; inf where Δ cannot be computed accurately."""


class Spectrum:
    """The search for the roots of one linearization.

    ``scale`` is a typical rate of the model, ``axis`` the real part that counts as zero, and ``floor`` the
    least real part that is searched.
    """

    def __init__(self, linear: Linearization) -> None:
        self.linear, self.radius = linear, cache(linear.radius)
        self.spacing = 1 / linear.longest_lag if linear.longest_lag > 0 else math.inf
        edge = linear.essential
        probe = edge + max(edge, min(self.spacing, 1.0))
        if edge < 0:
            probe = max(-_MARGIN * self.spacing, _TOWARDS_ESSENTIAL * edge) if linear.longest_lag else 0.0
        rate = min(self.radius(probe) or math.inf, self.spacing)
        self.scale = rate if math.isfinite(rate) else 1.0
        self.axis = _AXIS * self.scale
        gap = _NEAREST * (abs(edge) if abs(edge) > self.axis else self.scale)
        self.floor = edge + gap if math.isfinite(edge) else edge

    def log(self, z: ComplexArray) -> ComplexArray:
        """log det Δ, and NaN beyond the essential spectrum."""
        result = np.full(len(z), np.nan, complex)
        (valid,) = np.nonzero(z.real > self.linear.essential)
        with np.errstate(all="ignore"):
            for i in range(0, len(valid), _CHUNK):
                at = valid[i : i + _CHUNK]
                matrix = np.asarray(self.linear.matrix(z[at]), complex)
                if matrix.shape[1] == 1:
                    result[at] = np.log(matrix[:, 0, 0])
                else:
                    sign, size = np.linalg.slogdet(matrix)
                    result[at] = size + 1j * np.angle(sign)
        return result

    def height(self, real: float) -> float:
        """The half-height of a box that holds all roots right of ``real``; inf if it is out of reach."""
        height = _HEADROOM * self.radius(real) + 0.1 * self.scale
        return height if height <= _MOST_WAVES * self.spacing else math.inf

    def box(self, left: float, slack: float, right: float = math.inf) -> Box:
        """All roots between two real parts. If one lies on the left edge, that moves by up to ``slack``."""
        for edge in (left, left + 0.37 * slack, left + slack):
            top = self.height(edge)
            if math.isfinite(top):
                end = min(right, max(top, edge + self.scale))
                try:
                    return Box.around(self.log, edge, end, -top, top, self.spacing)
                except Unresolved:
                    continue
        raise Unresolved

    def strips(self) -> Iterator[Box]:
        """Boxes that cover the plane from the right, each about twice as high as the last."""
        right, step = math.inf, _FIRST_WIDTH * self.scale
        left = self._within_reach(max(_FIRST_EDGE * self.scale, self.floor + step), step)
        while True:
            box = self.box(left, 0.01 * min(step, left - self.linear.essential, right - left), right)
            yield box
            if left <= self.floor or (not self.linear.longest_lag and box.left < -box.top):
                return
            right, step = box.left, 2 * step
            while True:
                left = max(right - step, self.floor, right - 0.9 * (right - self.linear.essential))
                if self.height(left) <= 3 * box.top + 10 * self.scale:
                    break
                step = (right - left) / 2
                if step < 1e-10 * (self.scale + abs(right)):
                    break

    def _within_reach(self, left: float, step: float) -> float:
        """Move an edge to the right, by doubling steps, until the roots beyond it have a bound."""
        while not math.isfinite(self.height(left)):
            left, step = left + step, 2 * step
            if left > 1e12 * self.scale:
                raise Unresolved
        return left

    def locate(self, box: Box, wanted: float = math.inf) -> list[complex]:
        """The roots in a box from the right, until there are at least as many as wanted."""
        order = counter()
        queue: list[tuple[float, int, Box | complex]] = [(-box.right, next(order), box)] if box.count else []
        found: list[complex] = []
        while queue and len(found) < wanted:
            item = heapq.heappop(queue)[2]
            if not isinstance(item, Box):
                found += [item, item.conjugate()] if item.imag else [item]
                continue
            zeros = item.zeros(self.log, self.scale)
            if zeros is None and item.size < _SMALLEST_BOX * (abs(item.total) / item.count + self.scale):
                zeros = [item.total / item.count] * item.count
            if zeros is not None:
                for z in zeros:
                    heapq.heappush(queue, (-z.real, next(order), z))
                continue
            # An upright cut sheds the roots on the left, if there are many more than are wanted.
            width = item.right - item.left
            crowded = item.count > 2 * wanted + 4 and width > 1e-11 * (abs(item.left) + self.scale)
            for part in item.split(self.log, self.spacing, upright=crowded or width == item.size):
                heapq.heappush(queue, (-part.right, next(order), part))
        return found

    @cached_property
    def margin(self) -> float:
        """How far left of the imaginary axis `near_axis` looks."""
        unit = self.spacing if self.linear.longest_lag else self.scale
        margin = min(_MARGIN * unit, -_TOWARDS_ESSENTIAL * self.linear.essential)
        while margin > self.axis and self.height(-margin) > 100 * self.scale:
            if self.height(-margin) <= 4 * self.height(0.0):  # the margin is not what makes the box high
                break
            margin /= 2
        return margin

    def near_axis(self, guesses: ComplexArray) -> ComplexArray:
        """The roots with Im λ >= 0 that are unstable or nearly so. Good guesses save the search."""
        margin = self.margin
        box = self.box(-margin, 0.1 * margin) if margin > 0 else self.box(self.floor, self.axis)
        z = self.polish(guesses)
        z = z[z.real > box.left]
        z = np.where(np.abs(z.imag) < self.axis, z.real, z.real + 1j * np.abs(z.imag))
        same = np.abs(z - z[:, None]) < _SAME_ROOT * (np.abs(z) + self.scale)
        z = z[~np.triu(same, 1).any(axis=0)]
        if len(z) + np.count_nonzero(z.imag) != box.count:
            z = np.array(self.locate(box), complex)
        return z[z.imag >= 0]

    def polish(self, guesses: ComplexArray) -> ComplexArray:
        """The root that Newton's method finds from each guess, or NaN."""
        return newton(self.log, guesses, np.abs(guesses).max(initial=0) + self.scale, self.scale)


def rightmost(linear: Linearization, count: int) -> ComplexArray:
    """Up to ``count`` roots, by falling real part, with none left out between them."""
    spectrum, found, reached = Spectrum(linear), list[complex](), math.inf
    try:
        for box in spectrum.strips():
            found += spectrum.locate(box, count - len(found))
            reached = box.left
            if len(found) >= count:
                break
    except Unresolved:
        if reached > 0 and reached > linear.essential + 0.1 * spectrum.scale and not found:
            raise SolverError(
                "the characteristic roots could not be counted: the linearized model is not finite, or its "
                f"fastest rate times its longest delay exceeds {_MOST_WAVES:g}"
            ) from None
        if not reached - linear.essential < 0.1 * max(abs(reached), spectrum.scale):
            message = (
                f"only {len(found)} of the {count} roots asked for have a real part above {reached:.6g}, "
                "and the search cannot go further left"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return np.array(found[:count], complex)


def is_stable(linear: Linearization) -> bool:
    """Whether the whole spectrum lies to the left of the imaginary axis."""
    if linear.essential > 0:
        return False
    spectrum = Spectrum(linear)
    if linear.essential < -2 * spectrum.axis:
        try:
            return not spectrum.box(-spectrum.axis, -spectrum.axis).count
        except Unresolved:
            pass  # a multiple root on the axis, or a box too high to follow
    return bool(np.all(rightmost(linear, 1).real < -spectrum.axis))
