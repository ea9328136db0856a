"""The choice of an extrapolation, and the estimate of its error."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy.ndimage import maximum_filter1d

from fde.numerics.arrays import Array
from fde.populations.lattice.extrapolation import Interpolant, Scheme
from fde.populations.lattice.fields import AXES
from fde.populations.lattice.layout import Layout
from fde.populations.lattice.march import Level

DEPTH = 7  # the most lattices in one extrapolation
# The step is symmetric, so odd powers arise only where entrants meet a rate that has a slope, and are small.
_POWERS = [(2, 4, 6, 8, 10, 12, 14), (2, 4, 5, 6, 7, 8, 9), (2, 3, 4, 5, 6, 7, 8)]
_STIFF = (1, 2, 3, 4, 5, 6, 7)  # with an exit that the steps do not resolve


class Judge:
    """Compares the counts and births of extrapolations, at the ends of the pieces and between them."""

    def __init__(self, layout: Layout, levels: Sequence[Level]) -> None:
        self.layout, self.levels = layout, levels
        count, self.fractional = layout.count, _fractional_powers(layout)
        self.blocks = {x.n: x.series[:, : 2 * count].T.reshape(-1, x.n) for x in levels}
        self.points = np.linspace(0, 1, 2 * min(levels[-1].n, 4 + 100 // layout.pieces) + 2)[:, None]
        times = (np.arange(layout.pieces)[:, None] + self.points.T).ravel() * layout.spacing
        self.inside = times <= layout.length + layout.spacing * self.points[1, 0]
        self._known: dict[Scheme, Array] = {}
        # A quantity that starts from zero, or is a small share of its kind, is not held to its own size.
        size = np.abs(self.values(Scheme((levels[-1].n,), degree=1))).reshape(2, count, -1)
        near = maximum_filter1d(size, 3 + size.shape[-1] // 20)
        floor = 1e-3 * near.sum(1, keepdims=True) + 1e-12 * size.max((1, 2), keepdims=True) + 1e-300
        self.scale = np.maximum(size, np.maximum(0.1 * near, floor)).reshape(2 * count, -1)

    def values(self, scheme: Scheme) -> Array:
        if scheme not in self._known:
            values = Interpolant(scheme, [self.blocks[n] for n in scheme.ns]).everywhere(self.points)
            self._known[scheme] = values.reshape(-1, self.inside.size)[:, self.inside]
        return self._known[scheme]

    def distance(self, one: Scheme, other: Scheme) -> float:
        return float(np.max(np.abs(self.values(one) - self.values(other)) / self.scale))

    def best(self) -> tuple[Scheme, float]:
        """The extrapolation that changed least when the finest lattice was added, and its error."""
        ns = tuple(level.n for level in reversed(self.levels))
        if len(ns) == 1:
            return Scheme(ns), math.inf
        options = [(Scheme(ns[:1]), math.inf), *((x, self._error(x, ns)) for x in self._schemes(ns))]
        scheme, error = min(options, key=lambda option: option[1])
        return scheme, error + self.levels[-1].slack + 10 * self.layout.negligible

    def _schemes(self, ns: tuple[int, ...]) -> Iterator[Scheme]:
        """Each number of lattices, with each form that their error may have."""
        for depth in range(1, min(len(ns), DEPTH) + 1):
            fastest = max(level.fast[1] for level in self.levels[-depth:]) * self.layout.spacing
            forms = {powers[:depth]: 0.0 for powers in [*_POWERS, *self.fractional]}
            if fastest > ns[0] > 5 and ns[depth - 1] > 3:
                forms[_STIFF] = fastest
            for powers, fast in forms.items():
                for degree in (7, 3) if depth < 4 else (7,):
                    yield Scheme(ns[:depth], powers, degree, fast)

    def _layers(self, scheme: Scheme) -> float:
        """The error in the thin layers that a fast flow leaves after breaks, from the gaps in the counts."""
        count = self.layout.count
        ends = np.arange(self.points.size, self.scale.shape[1], self.points.size)
        values = self.values(scheme)[:count]
        gaps = np.abs(values[:, ends] - values[:, ends - 1]) / self.scale[:count, ends]
        return min(0.1 * gaps.max(initial=0), 10 / (scheme.fast * self.layout.pieces))

    def _error(self, scheme: Scheme, ns: tuple[int, ...]) -> float:
        error = self._change(scheme, ns)
        if scheme.fast:  # one rate stands for all the fast ones
            slowest = self.levels[-1].fast[0] * self.layout.spacing
            error += self.distance(scheme, replace(scheme, fast=slowest)) + self._layers(scheme)
        return error

    def _change(self, scheme: Scheme, ns: tuple[int, ...]) -> float:
        depth = len(scheme.ns)
        earlier = replace(scheme, ns=ns[1 : depth + 1])
        change = self.distance(scheme, earlier)
        if len(ns) < 3:
            return change
        before = self.distance(earlier, replace(scheme, ns=ns[2 : depth + 2]))
        if self.fractional or not self.layout.smooth:  # the error is erratic, so two may agree by chance
            return max(3 * change, before)
        # Where the changes fall slowly, what is left is the sum of many more.
        return change * min(max(1.0, change / max(before - change, 1e-300)), 4.0)


def _fractional_powers(layout: Layout) -> list[tuple[float, ...]]:
    """The powers that follow from a Weibull rate, or from survival that ends like a fractional power."""
    lowest = {2 + s.order % 1 for s in layout.survivals if s and s.order < 4}
    for _, rate in layout.structure.rates():
        for base, power in (x.args for x in rate.atoms(sp.Pow)):
            if base.as_coeff_Mul()[1] in AXES and power.is_number and -1 < power < 3:
                lowest.add(1 + float(power))
    fractions = sorted({round(x, 4) for x in lowest} - {1, 2, 3})[:2]
    series = [{2, 3, 4, 5, *(round(i + j * x, 4) for i in range(3) for j in (1, 2, 3))} for x in fractions]
    return [tuple(sorted(powers)) for powers in series]
