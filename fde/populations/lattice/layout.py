"""What all the lattices of one run share: the axes kept, their extents, and the spacing of the breaks."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.formulas import AGE, DURATION, PARTNER_AGE, TIME, breaks, vectorized
from fde.formulas.marks import landmarks, marks, moving_marks
from fde.inputs import Span
from fde.numerics.arrays import Array
from fde.numerics.mesh import merged, middles
from fde.populations.indexed import Indexed
from fde.populations.lattice.fields import AXES, SNAP, Axes, Formula
from fde.populations.lattice.survival import Survival
from fde.populations.structure import Compartment, Structure
from fde.populations.survival import singular_mortality

# Work is counted, never timed, so that a result is the same on every machine. Its unit is one pass over one
# mass, which takes some 6 nanoseconds.
BUDGET = 1e10  # for a run: about a minute
CALL_WORK = 9_000  # the overhead of a pass over an array of masses, whatever its size
_STEP_WORK = 50_000  # the same for a whole step, at a cautious guess of its number of trials
MASS_BYTES = 96  # a step holds about twelve arrays of the masses' size
_OVERRUN = 4 / 3  # the most by which whole pieces may lengthen the run
_FARTHEST = 20  # ages and durations are searched up to this power of two
_PER_OCTAVE = {1: 256, 2: 32, 3: 8}  # the samples in that search, by the number of axes
_SOME_TOTAL = 0.73  # stands for any total in that search: no round number, at which a formula might vanish
_MOST_PARTS = 8  # into which the run, or the spacing, is cut so that the two fit each other
_PARTS_OF_A_MARK = 8  # over which a feature that no lattice resolves is averaged, to about a thousandth


class Layout(Indexed):
    """A model made ready for lattices whose steps divide ``spacing``.

    The solution is smooth between the multiples of the spacing, if that is ``exact``. The run covers a
    whole number of such ``pieces``, and so may pass its end unless told to ``stop`` there.
    ``narrowest`` is the step that resolves every narrow feature of the formulas.
    """

    def __init__(self, structure: Structure, span: Span, rtol: float, stop: bool = False) -> None:
        super().__init__(structure)
        self.span, self.length, self.rtol, self.stop = span, span[1] - span[0], rtol, stop
        self.negligible = max(1e-4 * min(rtol, 1e-4), 1e-16)  # a share that may be dropped
        feedbacks, compartments = structure.feedbacks(), self.compartments
        self._terms = {term: sp.Symbol(f"total {i}") for i, term in enumerate(feedbacks)}
        self.feedbacks = {self._terms[term]: feedback for term, feedback in feedbacks.items()}
        self.acting = structure.acting
        self._formulas: dict[sp.Expr, Formula] = {}
        self.axes = [self._axes_of(k, c) for k, c in enumerate(compartments)]
        self.signed = any(c.migration != 0 or (c.migrant and c.initial != 0) for c in compartments)
        sources = {(x, float(c.max_age)) for c in compartments for x in (c.initial, c.migration) if x != 0}
        reaches = [self._reach(*source) for source in sources]
        self.age_reach, self.duration_reach = np.max([(0.0, 0.0), *reaches], axis=0)
        self.oldest = min(max(self.max_ages), self.age_reach + self.length * _OVERRUN)
        lives = [(c.survival, singular_mortality(c), float(c.max_age)) for c in compartments]
        self.mortalities = [c.mortality - life[1] for c, life in zip(compartments, lives, strict=True)]
        known = {x: Survival(*x, 2 * self.oldest + self.length) for x in set(lives) if x != (1, 0, math.inf)}
        self.survivals = [known.get(life) for life in lives]
        self.lifespan = max(map(self._lifespan, {c.mortality for c in compartments}))
        self.lengths = self._lengths()
        self.spacing, self.exact = self._spacing(BUDGET)
        self.narrowest = min([math.inf, *self._narrow_features()])

    @property
    def pieces(self) -> int:
        return max(1, math.ceil(self.length / self.spacing - SNAP))

    @property
    def smooth(self) -> bool:
        """Whether every break is on the lattice, which a moving lag or a switch by a total rules out."""
        lags = all(lag.is_number for _, lag in self.feedbacks.values())
        return self.exact and lags and not any(formula.wanders for formula in self._formulas.values())

    def within(self, budget: float) -> "Layout":
        """The layout with the spacing that a smaller budget allows."""
        layout = copy.copy(self)
        layout.spacing, layout.exact = self._spacing(budget)
        return layout

    def formula(self, expr: sp.Expr, what: str) -> Formula:
        if expr not in self._formulas:
            span = self.span[0], self.span[0] + self.length * _OVERRUN
            self._formulas[expr] = Formula(expr, what, self._terms, span)
        return self._formulas[expr]

    def cells(self, step: float) -> tuple[int, int]:
        """How many cells of age, and of duration, the initial data and the migration fill."""
        pieces = np.ceil(np.array([self.age_reach, self.duration_reach]) / self.spacing - SNAP)
        ages, durations = (max(1, int(x) * round(self.spacing / step)) for x in pieces)
        return ages, durations

    def size(self, step: float, axes: Sequence[Axes] = ()) -> float:
        """About the most masses that a lattice holds at one time."""
        ages = self.lifespan / step + 2
        durations = min(self.duration_reach + self.length, max(self.lifespan, self.duration_reach)) / step + 2
        return sum(ages ** (1 + partner) * durations**duration for _, partner, duration in axes or self.axes)

    def work(self, step: float, axes: Sequence[Axes] = ()) -> float:
        """A forecast of the work of one lattice."""
        return self.length / step * (self.size(step, axes) + _STEP_WORK * self.count)

    def _axes_of(self, k: int, c: Compartment) -> Axes:
        births = [birth.rate for birth in self.births if birth.source == k]
        exits = [c.mortality, *(flow.rate for flow in self.flows if flow.source == k)]
        both = False
        if (mating := self.structure.mating) and c.part == "pairs":
            exits = [mating.divorce, mating.female_mortality, mating.male_mortality]
            joint_births = any(x.has(AGE) and x.has(PARTNER_AGE) for x in births)
            both = joint_births or any(x.has(AGE, PARTNER_AGE) for x in exits)
        return Axes(age=True, partner=both, duration=any(x.has(DURATION) for x in births + exits))

    def _lifespan(self, mortality: sp.Expr) -> float:
        """A guess at the oldest age that the lattice will hold, for its cost alone.

        It is where survival falls below a level, within the ages of the run: no tail has to be searched for.
        """
        ages = np.linspace(0, self.oldest, 1001)
        terms = [term for term in self._terms if mortality.has(term)]
        rate = vectorized(mortality, [*AXES, TIME, *terms])
        values = rate(ages[1:], ages[1:], ages[1:] / 2, self.span[0], *[0.0] * len(terms))
        hazard = np.nan_to_num(values, posinf=0, neginf=0).cumsum() * ages[1]
        return max(self.age_reach, ages[np.count_nonzero(hazard < -math.log(self.negligible))])

    def _reach(self, density: sp.Expr, max_age: float) -> tuple[float, float]:
        """The age, and the duration, beyond which initial data or migration are negligible.

        `oldest_age` searches one axis, and errs on the far side: for exp(-a) by a quarter, which makes a
        lattice half as slow again. This adds up the mass itself, on all the axes at once.
        """
        density = density.xreplace(dict.fromkeys(self._terms, sp.Float(_SOME_TOTAL)))
        axes = [axis for axis in AXES if axis is AGE or density.has(axis)]
        far = np.append(0, 2.0 ** np.arange(-6, _FARTHEST, 1 / _PER_OCTAVE[len(axes)]))
        tops = [min(max_age, far[-1]) if axis == AGE else far[-1] for axis in axes]
        cuts = [breaks(density, axis) for axis in axes]
        far = merged(far, *(marks([density], axis, 0, math.inf) for axis in axes))
        edges = [np.unique(np.clip(np.append(far, x), 0, top)) for x, top in zip(cuts, tops, strict=True)]
        moments = np.linspace(*self.span, 34 if density.has(TIME) else 2)
        edges.append(np.union1d(moments, landmarks([density], TIME, *self.span)))
        values = vectorized(density, [*axes, TIME])(*np.ix_(*map(middles, edges)))
        mass = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        for widths in np.ix_(*map(np.diff, edges)):
            mass *= widths
        ends = {}
        for k, axis in enumerate(axes):
            tail = mass.sum(tuple(j for j in range(mass.ndim) if j != k))[::-1].cumsum()[::-1]
            filled = np.count_nonzero(tail > 10 * self.negligible * tail[0])
            fades = 0 < filled < tail.size and edges[k][filled] not in cuts[k]
            ends[axis] = edges[k][filled + fades]  # a flank may lie between the samples
            if ends[axis] == far[-1]:
                raise ModelError(
                    f"{density} does not die away with {axis}, so its total has no end; "
                    "make it decay faster, or set max_age"
                )
        return max(ends[AGE], ends.get(PARTNER_AGE, 0.0)), ends.get(DURATION, 0.0)

    def _lengths(self) -> Array:
        """The ages, durations, lags and times since the start that should fall on the lattice."""
        structure, start = self.structure, self.span[0]
        ages = [*self.max_ages, float(structure.mating.maturation) if structure.mating else 0.0]
        times: list[float] = []
        for expr in structure.expressions():
            if expr.free_symbols:
                formula = self.formula(expr, "a rate")
                ages += [*formula.breaks[0], *formula.breaks[1]]
                times += [*(formula.times - start)]
                ages += [x for x in formula.breaks[2] if x < self.duration_reach + self.length * _OVERRUN]
                ages += [x for x in formula.diagonals if math.isfinite(x)]
        for name, lag in self.feedbacks.values():
            if lag.is_number:
                past = structure.totals[name].past
                shown = np.empty(0) if past is None else breaks(past, TIME, start - float(lag), start) - start
                times += [float(lag) + x for x in [0.0, *shown]]
        lengths = [x for x in ages if x <= self.oldest] + [x for x in times if x < self.length * _OVERRUN]
        return np.unique([x for x in lengths if x > 0])

    def _narrow_features(self) -> Iterator[float]:
        """The width of each formula's narrowest feature. One that is too narrow to resolve is averaged."""
        start, pasts = self.span[0], {total.past for total in self.structure.totals.values()}
        lasting = min(self.oldest, self.duration_reach + self.length)
        ranges = {AGE: (0.0, self.oldest), PARTNER_AGE: (0.0, self.oldest), DURATION: (0.0, lasting)}
        for expr, formula in self._formulas.items():
            for axis, ends in (ranges | ({} if expr in pasts else {TIME: self.span})).items():
                points = marks([expr], axis, *ends)
                width = _least_gap(points, ends[0])
                yield width
                if points.size and not self.resolves(width):
                    parts = np.linspace(points[:-1], points[1:], _PARTS_OF_A_MARK + 1)
                    if axis == TIME:
                        formula.times = merged(formula.times, parts)
                    else:
                        formula.cuts[AXES.index(axis)] = merged(formula.breaks[AXES.index(axis)], parts)
            for position, points in moving_marks([expr], self.oldest, self.span).items():
                slopes = position.as_coefficients_dict().values()
                yield _least_gap(points, -math.inf) / float(max(map(abs, slopes)))
        for name, lag in self.feedbacks.values():
            if (past := self.structure.totals[name].past) is not None and lag != 0:
                yield _least_gap(marks([past], TIME, start - float(lag.subs(TIME, start)), start), -math.inf)

    def resolves(self, width: float) -> bool:
        """Whether lattices that see a feature of this width can be afforded."""
        return self.work(width / 3) < BUDGET / 3

    def _spacing(self, budget: float) -> tuple[float, bool]:
        """The widest spacing that fits every length, or the nearest fit among those that can be afforded."""
        lengths, least = self.lengths, self.length
        while self.work(least / 3) < budget / 2:
            least /= 1.1
        if self.stop or not lengths.size:
            lengths = np.append(lengths, self.length)
        some = np.linspace(0, lengths.size - 1, min(lengths.size, 8)).astype(int)
        units = [self.length] if self.stop else lengths[some]  # the spacing divides at least one of these
        options = np.concatenate([x / np.arange(1, max(2, min(x / least + 1, 20_000))) for x in units])
        shares_of_run = self.length / np.arange(1, _MOST_PARTS + 1)
        options = np.sort(np.append(options[options <= self.length * _OVERRUN], shares_of_run))[::-1]
        misfit = sum(abs(x - options * np.round(x / options)) for x in lengths)
        (exact,) = np.nonzero(misfit <= 1e-3 * SNAP * lengths.sum())
        if exact.size:
            spacing = float(options[exact[0]])
        else:
            roomy = options >= min(4 * least, self.length)  # several lattices can be afforded
            spacing = float(options[np.where(roomy, misfit * options**-0.5, np.inf).argmin()])
        for parts in range(1, _MOST_PARTS + 1):
            pieces = self.length / spacing * parts
            if math.ceil(pieces - SNAP) <= pieces * _OVERRUN:
                break
        return spacing / parts, bool(exact.size)


def _least_gap(points: Array, lower: float) -> float:
    return float(np.diff(points, prepend=lower).min(initial=math.inf))


def finer(n: int) -> int:
    """The next in the sequence 1, 2, 3, 4, 6, 8, 12, ... of steps to a piece."""
    return n + 1 if n < 4 else n * 4 // 3 if n % 3 == 0 else n * 3 // 2
