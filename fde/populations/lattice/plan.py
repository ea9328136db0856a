"""What all the lattices of one run share: the axes kept, their extents, and the spacing of the breaks."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, breaks, vectorized
from fde.numerics.arrays import Array
from fde.populations.lattice.fields import AXES, SNAP, Formula
from fde.populations.lattice.survival import Survival
from fde.populations.structure import Structure
from fde.populations.survival import singular_mortality

BUDGET = 60.0  # seconds of processor time for a run
_PER_CELL, _PER_STOCK = 6e-9, 3e-4  # rough seconds for a step
MASS_BYTES = 96  # a step holds about twelve arrays of each stock's size
_OVERRUN = 4 / 3  # the most by which whole pieces may lengthen the run
_FARTHEST = 20  # ages and durations are searched up to this power of two


class Plan:
    """A model made ready for lattices whose steps divide ``spacing``.

    The solution is smooth between the multiples of the spacing, if that is ``exact``. The run covers a
    whole number of such ``pieces``, and so may pass its end unless told to ``stop`` there.
    """

    def __init__(
        self, structure: Structure, span: tuple[float, float], rtol: float, stop: bool = False
    ) -> None:
        self.structure, self.span, self.rtol, self.stop = structure, span, rtol, stop
        self.length = span[1] - span[0]
        self.negligible = max(1e-4 * min(rtol, 1e-4), 1e-16)
        self.feedbacks = {
            sp.Symbol(f"total {i}"): (term, name, lag)
            for i, (term, (name, lag)) in enumerate(structure.feedbacks().items())
        }
        self._terms = {term: symbol for symbol, (term, _, _) in self.feedbacks.items()}
        self._formulas: dict[sp.Expr, Formula] = {}
        compartments = structure.compartments
        self.axes = [self._axes_of(c.name) for c in compartments]
        self.signed = any(c.migration != 0 or (c.migrant and c.initial != 0) for c in compartments)
        sources = {(x, float(c.max_age)) for c in compartments for x in (c.initial, c.migration) if x != 0}
        reaches = [self._reach(*source) for source in sources]
        self.reach = tuple(np.max([(0.0, 0.0), *reaches], axis=0))
        self.oldest = min(max(float(c.max_age) for c in compartments), self.reach[0] + self.length * _OVERRUN)
        lives = [(c.survival, singular_mortality(c), float(c.max_age)) for c in compartments]
        self.mortalities = [c.mortality - life[1] for c, life in zip(compartments, lives, strict=True)]
        known = {x: Survival(*x, 2 * self.oldest + self.length) for x in set(lives) if x != (1, 0, math.inf)}
        self.survivals = [known.get(life) for life in lives]
        self.lifespan = max(map(self._lifespan, {c.mortality for c in compartments}))
        self.lengths = self._lengths()
        self.spacing, self.exact = self._spacing(self.lengths, BUDGET)

    @property
    def pieces(self) -> int:
        return max(1, math.ceil(self.length / self.spacing - SNAP))

    @property
    def smooth(self) -> bool:
        """Whether every break is on the lattice, which a moving lag or a switch by a total rules out."""
        lags = all(lag.is_number for _, _, lag in self.feedbacks.values())
        return self.exact and lags and not any(formula.wanders for formula in self._formulas.values())

    def within(self, budget: float) -> "Plan":
        """The plan with the spacing that a smaller budget allows."""
        plan = copy.copy(self)
        plan.spacing, plan.exact = self._spacing(self.lengths, budget)
        return plan

    def formula(self, expr: sp.Expr, what: str) -> Formula:
        if expr not in self._formulas:
            self._formulas[expr] = Formula(
                expr, what, self._terms, (self.span[0], self.span[0] + self.length * _OVERRUN)
            )
        return self._formulas[expr]

    def cells(self, step: float) -> tuple[int, int]:
        """How many cells of age, and of duration, the initial data and the migration fill."""
        ages, durations = (
            max(1, math.ceil(x / self.spacing - SNAP) * round(self.spacing / step)) for x in self.reach
        )
        return ages, durations

    def size(self, step: float, axes: Sequence[tuple[bool, ...]] = ()) -> float:
        """About the most masses that a lattice holds at one time."""
        ages = self.lifespan / step + 2
        durations = min(self.reach[1] + self.length, max(self.lifespan, self.reach[1])) / step + 2
        return sum(ages ** (1 + partner) * durations**duration for _, partner, duration in axes or self.axes)

    def seconds(self, step: float, axes: Sequence[tuple[bool, ...]] = ()) -> float:
        """A rough cost of one lattice."""
        return self.length / step * (_PER_CELL * self.size(step, axes) + _PER_STOCK * len(self.axes))

    def _axes_of(self, name: str) -> tuple[bool, ...]:
        structure, mating = self.structure, self.structure.mating
        births = [x.rate for x in structure.births if x.source == name]
        exits = [structure[name].mortality, *(x.rate for x in structure.flows if x.source == name)]
        both = False
        if mating and name == "pairs":
            exits = [mating.divorce, mating.female_mortality, mating.male_mortality]
            both = any(x.has(AGE, PARTNER_AGE) for x in exits) or any(
                x.has(AGE) and x.has(PARTNER_AGE) for x in births
            )
        return True, both, any(x.has(DURATION) for x in births + exits)

    def _lifespan(self, mortality: sp.Expr) -> float:
        """A guess at the oldest age that the lattice will hold, for its cost alone."""
        ages = np.linspace(0, self.oldest, 1001)
        terms = [term for term in self._terms if mortality.has(term)]
        rate = vectorized(mortality, [*AXES, TIME, *terms])
        values = rate(ages[1:], ages[1:], ages[1:] / 2, self.span[0], *[0.0] * len(terms))
        hazard = np.nan_to_num(values, posinf=0, neginf=0).cumsum() * ages[1]
        return max(self.reach[0], ages[np.count_nonzero(hazard < -math.log(self.negligible))])

    def _reach(self, density: sp.Expr, max_age: float) -> tuple[float, float]:
        """The age, and the duration, beyond which initial data or migration are negligible."""
        density = density.xreplace(dict.fromkeys(self._terms, sp.Float(0.73)))
        axes = [axis for axis in AXES if axis is AGE or density.has(axis)]
        far = np.append(0, 2.0 ** np.arange(-6, _FARTHEST, 1 / (256, 32, 8)[len(axes) - 1]))
        edges = []
        for axis in axes:
            top = min(max_age, far[-1]) if axis == AGE else far[-1]
            edges.append(np.union1d(np.append(far[far < top], top), breaks(density, axis, 0, top)))
        times = np.union1d(
            np.linspace(*self.span, 34 if density.has(TIME) else 2), breaks(density, TIME, *self.span)
        )
        every = [*edges, times]
        centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in every), indexing="ij", sparse=True)
        mass = np.abs(np.nan_to_num(vectorized(density, [*axes, TIME])(*centres), posinf=0, neginf=0))
        for width in np.meshgrid(*map(np.diff, every), indexing="ij", sparse=True):
            mass *= width
        reach = [0.0, 0.0]
        for k, axis in enumerate(axes):
            tail = mass.sum(tuple(j for j in range(mass.ndim) if j != k))[::-1].cumsum()[::-1]
            filled = np.count_nonzero(tail > 10 * self.negligible * tail[0])
            fades = 0 < filled < tail.size and edges[k][filled] not in breaks(density, axis)
            end = edges[k][filled + fades]  # a flank may lie between the samples
            if end == far[-1]:
                raise ModelError(
                    f"{density} does not die away with {axis}, so its total has no end; "
                    "make it decay faster, or set max_age"
                )
            reach[axis == DURATION] = max(reach[axis == DURATION], end)
        return reach[0], reach[1]

    def _lengths(self) -> Array:
        """The ages, durations, lags and times since the start that should fall on the lattice."""
        structure, start = self.structure, self.span[0]
        ages = [float(c.max_age) for c in structure.compartments]
        ages += [float(structure.mating.maturation)] if structure.mating else []
        times: list[float] = []
        for expr in structure.expressions():
            formula = self.formula(expr, "a rate") if expr.free_symbols else None
            if formula:
                ages += [*formula.breaks[0], *formula.breaks[1]]
                times += [*(formula.times - start)]
                ages += [x for x in formula.breaks[2] if x < self.reach[1] + self.length * _OVERRUN]
                ages += [x for x in formula.diagonals if math.isfinite(x)]
        for _, name, lag in self.feedbacks.values():
            if lag.is_number:
                past = structure.totals[name].past
                shown = np.empty(0) if past is None else breaks(past, TIME, start - float(lag), start) - start
                times += [float(lag) + x for x in [0.0, *shown]]
        lengths = [x for x in ages if x <= self.oldest] + [x for x in times if x < self.length * _OVERRUN]
        return np.unique([x for x in lengths if x > 0])

    def _spacing(self, lengths: Array, budget: float) -> tuple[float, bool]:
        """The widest spacing that fits every length, or the nearest fit among those that can be afforded."""
        least = self.length
        while self.seconds(least / 3) < budget / 2:
            least /= 1.1
        if self.stop or not lengths.size:
            lengths = np.append(lengths, self.length)
        units = (
            [self.length]
            if self.stop
            else lengths[np.linspace(0, lengths.size - 1, min(lengths.size, 8)).astype(int)]
        )
        options = np.concatenate([x / np.arange(1, max(2, min(x / least + 1, 20_000))) for x in units])
        options = np.sort(
            np.append(options[options <= self.length * _OVERRUN], self.length / np.arange(1, 9))
        )[::-1]
        misfit = sum(abs(x - options * np.round(x / options)) for x in lengths)
        (exact,) = np.nonzero(misfit <= 1e-3 * SNAP * lengths.sum())
        if not exact.size:  # leave room for several lattices
            score = np.where(options >= min(4 * least, self.length), misfit * options**-0.5, np.inf)
        spacing = float(options[exact[0] if exact.size else score.argmin()])
        for parts in range(1, 9):
            pieces = self.length / spacing * parts
            if math.ceil(pieces - SNAP) <= pieces * _OVERRUN:
                break
        return spacing / parts, bool(exact.size)


def finer(n: int) -> int:
    """The next in the sequence 1, 2, 3, 4, 6, 8, 12, ... of steps to a piece."""
    return n + 1 if n < 4 else n * 4 // 3 if n % 3 == 0 else n * 3 // 2
