"""How members pass between compartments within one step: by flows, or by harmonic mating."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.populations.guards import bad_rate
from fde.populations.lattice.compiled import pass_on
from fde.populations.lattice.fields import AXES, Axes, Field, Lattice
from fde.populations.lattice.layout import Layout
from fde.populations.lattice.masses import EVERYONE, Masses, Memo
from fde.populations.lattice.survival import CellSurvival

_INSTANT = 1e13  # the mortality, per step, of those who arrive at an age that nobody survives to
_FEMALE, _MALE, _PAIRS = range(3)  # the compartments under harmonic mating
_SEXES = _FEMALE, _MALE  # also the axes of their ages


class Exchange(ABC):
    """The masses of a model on one lattice. Compartments are known by their numbers."""

    masses: list[Masses]
    hazards: list[Array]  # unknowns of the step besides births and totals
    pairing_hazards: Sequence[Array] = ()

    def __init__(self, layout: Layout, lattice: Lattice) -> None:
        self.layout, self.lattice, self.memo = layout, lattice, Memo()
        self.compartments = layout.compartments
        self._fields: dict[tuple[sp.Expr, float, bool], Field] = {}
        self._watched: list[tuple[Field, int, str]] = []

    def field(self, expr: sp.Expr, c: int, what: str, signed: bool = False, exits: bool = False) -> Field:
        """A rate that acts on the members of compartment ``c``."""
        key = (expr, self.layout.max_ages[c], signed)
        if key not in self._fields:
            self._fields[key] = Field(self.layout.formula(expr, what), self.lattice, *key[1:])
        field = self._fields[key]
        field.exits |= exits
        self._watched.append((field, c, what))
        return field

    def mortality(self, c: int) -> Field:
        expr, name = self.layout.mortalities[c], self.compartments[c].name
        return self.field(expr, c, f"mortality of {name}", exits=not expr.has(*AXES))

    def check(self, time: float) -> None:
        """Raise if someone met a value that a rate cannot take."""
        for field, c, what in self._watched:
            if field.bad is not None and (met := self.meeting(field, c)).any():
                row = int(met.argmax())
                age = max(row - 0.5, 0) * self.lattice.step if field.formula.has.age else None
                raise bad_rate(what, field.raw[min(row, len(field.raw) - 1)].min(), age, time)

    def meeting(self, field: Field, c: int) -> Array:
        """By age, whether members meet the field's bad values."""
        assert field.bad is not None
        return (
            np.abs(self.tally(c, field.bad)) > self.layout.negligible * np.abs(self.tally(c, EVERYONE)).sum()
        )

    def loaded(self, c: int, axes: Axes, survival: CellSurvival | None = None) -> Masses:
        """The initial members of a compartment."""
        compartment, members = self.compartments[c], Masses(self.lattice, axes, survival)
        initial = self.layout.formula(compartment.initial, f"initial density of {compartment.name}")
        members.load(initial, self.layout.cells(self.lattice.step), self.layout.max_ages[c])
        return members

    @abstractmethod
    def settle(self, newborn: Array, hazards: Sequence[Array]) -> list[Array]:
        """Find the step's exposures from trial values, and return the hazards that they imply."""

    @abstractmethod
    def tally(self, c: int, rate: Array) -> Array:
        """Rate times exposure, by age."""

    @abstractmethod
    def losses(self) -> list[float]:
        """The step's deaths in each compartment, then the number through each flow."""

    @abstractmethod
    def entrants(self, i: int) -> Array:
        """The number who entered ``masses[i]`` in the step, by age and partner's age."""


class Flows(Exchange):
    """Members keep their age and pass at given rates, so each cohort is a small linear system."""

    def __init__(self, layout: Layout, lattice: Lattice, axes: Sequence[Axes]) -> None:
        super().__init__(layout, lattice)
        flows, count = layout.flows, layout.count
        self.source = np.array([flow.source for flow in flows], np.intp)
        self.target = np.array([flow.target for flow in flows], np.intp)
        self.rates = [self.field(flow.rate, flow.source, flow.what, exits=True) for flow in flows]
        self.deaths = [self.mortality(c) for c in range(count)]
        self.exits = [
            [self.deaths[c], *(self.rates[f] for f in np.nonzero(self.source == c)[0])] for c in range(count)
        ]
        self.migration = {
            c: Field(layout.formula(x.migration, "migration"), lattice, float(x.max_age), signed=True)
            for c, x in enumerate(self.compartments)
            if x.migration != 0
        }
        cells = {s: s.on_cells(lattice.step) for s in set(layout.survivals) if s}
        self.masses = [
            self.loaded(c, axes[c], cells[s] if s else None) for c, s in enumerate(layout.survivals)
        ]
        self.born = np.array([s.survival.mean[0] if s.survival else 1.0 for s in self.masses])
        self.entered = self.entry_exposure = np.zeros((count, lattice.shape[0]))
        self.hazards = []

    def _unlivable(self, shape: tuple[int, ...]) -> list[list[Array]]:
        """For each compartment, the further exit rate, if any, at ages that nobody survives to."""
        dead = [s.by_age(s.survival.mean) == 0 if s.survival else np.zeros(1, bool) for s in self.masses]
        return [[x[:, None, None] * (_INSTANT / self.lattice.step)] if x.any() else [] for x in dead]

    def settle(self, newborn: Array, hazards: Sequence[Array]) -> list[Array]:
        step, ages = self.lattice.step, self.lattice.shape[0]
        first, time = np.zeros((2, len(self.masses), ages))
        first[:, 0] = newborn * self.born * step
        unlivable = self.memo("unlivable", self._unlivable, self.lattice.shape)
        for c, members in enumerate(self.masses):
            members.expose(*[field() for field in self.exits[c]], *unlivable[c])
            time[c] = members.entry_time[:, 0]
        for c, field in self.migration.items():
            open_ages = np.clip(field.oldest / step - np.arange(ages - 1), 0, 1)
            first[c, 1:] = field().ravel()[field.formula.has.age :] * open_ages * step**2
        share = np.empty((len(self.rates), ages))
        for f, field in enumerate(self.rates):
            rate = field()
            first[self.target[f]] += self.masses[self.source[f]].tally(rate)
            share[f] = rate[:, 0, 0]
        self.entered = pass_on(first, self.source, self.target, share * time[self.source])
        self.entry_exposure = self.entered * time
        return []

    def check(self, time: float) -> None:
        super().check(time)
        if any(field.bad is not None and field.bad.any() for field in self.migration.values()):
            raise ModelError(f"migration is NaN or infinite at t = {time:.4g}; correct its formula or table")

    def tally(self, c: int, rate: Array) -> Array:
        return self.masses[c].tally(rate) + rate[:, 0, 0] * self.entry_exposure[c]

    def losses(self) -> list[float]:
        deaths = [self.tally(c, field()).sum() for c, field in enumerate(self.deaths)]
        for c, extra in enumerate(self.memo("unlivable", self._unlivable, self.lattice.shape)):
            if survival := self.masses[c].survival:
                rate = self.masses[c].by_age(survival.hazard) + (extra[0].ravel() if extra else 0)
                deaths[c] += rate @ self.tally(c, EVERYONE)
        return deaths + [
            self.tally(c, field()).sum() for c, field in zip(self.source, self.rates, strict=True)
        ]

    def entrants(self, i: int) -> Array:
        return self.entered[i][:, None]


class Harmonic(Exchange):
    """Skakauskas's (1.3) and (1.4). The masses are those of the females, the males and the pairs.

    Where no rate needs both ages at once, the pairs are held twice, once by each partner's age. The
    unknowns are each sex's hazard of pairing, and then each one's of pairing and parting within the step.
    """

    def __init__(self, layout: Layout, lattice: Lattice, axes: Sequence[Axes]) -> None:
        super().__init__(layout, lattice)
        mating = layout.structure.mating
        assert mating is not None
        assert [c.sex or c.part for c in self.compartments] == ["female", "male", "pairs"]
        self.deaths = [self.mortality(sex) for sex in _SEXES]
        self.divorce = self.field(mating.divorce, _PAIRS, "divorce", exits=True)
        self.paired = [
            self.field(mating.female_mortality, _PAIRS, "paired_mortality of females"),
            self.field(mating.male_mortality, _PAIRS, "paired_mortality of males"),
        ]
        self.pairing = self.field(mating.rate, _PAIRS, "pairing")
        self.weights = [self.field(w, _PAIRS, "weights") for w in (mating.female_weight, mating.male_weight)]
        self.maturation = float(mating.maturation)
        self.masses = [self.loaded(c, axes[c]) for c in (*_SEXES, _PAIRS)]
        if not axes[_PAIRS].partner:
            self.masses.append(self.loaded(_PAIRS, axes[_PAIRS]._replace(age=False, partner=True)))
        self.pairs = self.masses[_PAIRS], self.masses[-1]
        self.entered, self.entry_exposure, self.mature = np.zeros((3, 2, lattice.shape[0]))
        self.affinity, self.scale = EVERYONE, 0.0
        self.hazards = [np.zeros(1)] * 4

    def settle(self, newborn: Array, hazards: Sequence[Array]) -> list[Array]:
        step, ages = self.lattice.step, self.lattice.shape[0]
        divorce, *paired = (field() for field in (self.divorce, *self.paired))
        for members in self.masses[_PAIRS:]:
            members.expose(divorce, *paired)
        adult = np.clip(np.maximum(np.arange(ages), 1) - self.maturation / step, 0, 1)
        self.entered, self.entry_exposure, self.mature = np.empty((3, 2, ages))
        for sex, members in enumerate(self.masses[:_PAIRS]):
            pairing, back = hazards[sex], np.minimum(hazards[2 + sex], hazards[sex])
            members.expose(self.deaths[sex](), (adult * pairing)[:, None, None])
            time, old = members.entry_time[:, 0], members.tally(EVERYONE)
            first = self.pairs[sex].tally(divorce, sex) + self.pairs[sex].tally(paired[1 - sex], sex)
            first[0] += newborn[sex] * step
            self.mature[sex] = adult * (old + time * first) / (1 - time * adult * back)
            self.entered[sex] = first + back * self.mature[sex]
            self.entry_exposure[sex] = time * self.entered[sex]
        her, his = (weight()[..., 0] for weight in self.weights)
        crowd = _dot(her.T, self.mature[_FEMALE]) + _dot(his, self.mature[_MALE])[:, None]
        inverse = np.divide(1, crowd, out=np.zeros_like(crowd), where=crowd > 1e-290)
        self.affinity, self.scale = self.pairing(), inverse.item(0)
        if crowd.size > 1:
            self.affinity, self.scale = self.affinity * inverse[..., None], 1.0
        self.pairing_hazards = [self._with_partners(self.affinity[..., 0], sex) for sex in _SEXES]
        parting = [self.memo(sex, np.add, divorce, paired[1 - sex]) for sex in _SEXES]
        return [*self.pairing_hazards, *(self._newlywed(parting[sex], sex) for sex in _SEXES)]

    def _with_partners(self, matrix: Array, sex: int) -> Array:
        return _dot(matrix.T if sex else matrix, self.mature[1 - sex]) * self.scale

    def _newlywed(self, rate: Array, sex: int) -> Array:
        """Rate times the exposure of the step's new pairs, for each unit of a mature single's exposure."""
        if len(self.memo) > 32:  # a rate that varies is a new key at each step
            self.memo.clear()
        arrays = self.affinity, rate, self.pairs[_FEMALE].entry_time
        matrix = self.memo(("new", id(rate)), lambda m, r, time: m[..., 0] * r[..., 0] * time, *arrays)
        return self._with_partners(matrix, sex)

    def tally(self, c: int, rate: Array) -> Array:
        if c != _PAIRS:
            return self.masses[c].tally(rate) + rate[:, 0, 0] * self.entry_exposure[c]
        sex = int(rate.shape[1] > 1 and not self.pairs[_FEMALE].has.partner)
        return self.pairs[sex].tally(rate, sex) + self.mature[sex] * self._newlywed(rate, sex)

    def meeting(self, field: Field, c: int) -> Array:
        if field.bad is not None and field in (self.pairing, *self.weights):
            return self.mature[_FEMALE] * _dot(field.bad[..., 0], self.mature[_MALE]) > 0
        return super().meeting(field, c)

    def losses(self) -> list[float]:
        singles = [self.tally(c, field()).sum() for c, field in enumerate(self.deaths)]
        return [*singles, math.fsum(self.tally(_PAIRS, field()).sum() for field in self.paired)]

    def entrants(self, i: int) -> Array:
        if i < _PAIRS:
            return self.entered[i][:, None]
        if self.pairs[_FEMALE].has.partner:
            return np.outer(self.mature[_FEMALE] * self.scale, self.mature[_MALE]) * self.affinity[..., 0]
        sex = i - _PAIRS
        return np.expand_dims(self.mature[sex] * self.pairing_hazards[sex], 1 - sex)


def _dot(matrix: Array, vector: Array) -> Array:
    """A product with a matrix whose single column, if it has only one, stands for all."""
    return matrix @ vector if matrix.shape[1] > 1 else matrix[:, 0] * vector.sum()
