"""How members pass between stocks within one step: by flows, or by harmonic mating."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.populations.lattice.fields import AXES, Field, Grid
from fde.populations.lattice.kernels import pass_on
from fde.populations.lattice.plan import Plan
from fde.populations.lattice.stocks import EVERYONE, Memo, Stock

_INSTANT = 1e13  # the mortality, per step, of those who arrive at an age that nobody survives to


class Law(ABC):
    """The stocks of a model on one lattice. Compartments are known by their place in the structure."""

    stocks: list[Stock]
    hazards: list[Array]  # unknowns of the step besides births and totals
    pairing_hazards: Sequence[Array] = ()

    def __init__(self, plan: Plan, grid: Grid) -> None:
        self.plan, self.grid, self.memo = plan, grid, Memo()
        self.compartments = plan.structure.compartments
        self.place = {c.name: i for i, c in enumerate(self.compartments)}
        self._fields: dict[tuple[sp.Expr, float, bool], Field] = {}
        self._watched: list[tuple[Field, int, str]] = []

    def field(self, expr: sp.Expr, c: int, what: str, signed: bool = False, exits: bool = False) -> Field:
        """A rate that acts on the members of compartment ``c``."""
        key = (expr, float(self.compartments[c].max_age), signed)
        if key not in self._fields:
            self._fields[key] = Field(self.plan.formula(expr, what), self.grid, *key[1:])
        field = self._fields[key]
        field.exits |= exits
        self._watched.append((field, c, what))
        return field

    def mortality(self, c: int) -> Field:
        expr, name = self.plan.mortalities[c], self.compartments[c].name
        return self.field(expr, c, f"mortality of {name}", exits=not expr.has(*AXES))

    def check(self, time: float) -> None:
        """Raise if someone met a value that a rate cannot take."""
        for field, c, what in self._watched:
            if field.bad is not None and (met := self.meeting(field, c)).any():
                row = int(met.argmax())
                nan = np.isnan(field.raw[min(row, len(field.raw) - 1)]).any()
                where = f" and age {max(row - 0.5, 0) * self.grid.step:.3g}" if field.formula.has[0] else ""
                raise ModelError(
                    f"{what} is {'NaN' if nan else 'negative'} at t = {time:.4g}{where}; "
                    "correct its formula, or bound it with Max(0, ...)"
                )

    def meeting(self, field: Field, c: int) -> Array:
        """By age, whether members meet the field's bad values."""
        assert field.bad is not None
        return np.abs(self.tally(c, field.bad)) > self.plan.negligible * np.abs(self.tally(c, EVERYONE)).sum()

    def load(self, stock: Stock, c: int) -> Stock:
        compartment = self.compartments[c]
        initial = self.plan.formula(compartment.initial, f"initial density of {compartment.name}")
        stock.load(initial, self.plan.cells(self.grid.step), float(compartment.max_age))
        return stock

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
    def entrants(self, stock: int) -> Array:
        """The number who entered a stock in the step, by age and partner's age."""


class Flows(Law):
    """Members keep their age and pass at given rates, so each cohort is a small linear system."""

    def __init__(self, plan: Plan, grid: Grid, keep: dict[int, tuple[bool, ...]]) -> None:
        super().__init__(plan, grid)
        flows, count = plan.structure.flows, len(self.compartments)
        self.source = np.array([self.place[flow.source] for flow in flows], np.int64)
        self.target = np.array([self.place[flow.target] for flow in flows], np.int64)
        self.rates = [
            self.field(x.rate, self.place[x.source], f"the rate from {x.source} to {x.target}", exits=True)
            for x in flows
        ]
        self.deaths = [self.mortality(c) for c in range(count)]
        self.exits = [
            [self.deaths[c], *(self.rates[f] for f in np.nonzero(self.source == c)[0])] for c in range(count)
        ]
        self.migration = {
            c: Field(plan.formula(x.migration, "migration"), grid, float(x.max_age), signed=True)
            for c, x in enumerate(self.compartments)
            if x.migration != 0
        }
        cells = {s: s.on_cells(grid.step) for s in set(plan.survivals) if s}
        self.stocks = [
            self.load(Stock(grid, keep.get(c, plan.axes[c]), cells[s] if s else None), c)
            for c, s in enumerate(plan.survivals)
        ]
        self.born = np.array([s.survival.mean[0] if s.survival else 1.0 for s in self.stocks])
        self.entered = self.entry_exposure = np.zeros((count, grid.shape[0]))
        self.hazards = []

    def _unlivable(self, shape: tuple[int, ...]) -> list[list[Array]]:
        dead = [s.by_age(s.survival.mean) == 0 if s.survival else np.zeros(1, bool) for s in self.stocks]
        return [[x[:, None, None] * (_INSTANT / self.grid.step)] if x.any() else [] for x in dead]

    def settle(self, newborn: Array, hazards: Sequence[Array]) -> list[Array]:
        step, ages = self.grid.step, self.grid.shape[0]
        first, time = np.zeros((2, len(self.stocks), ages))
        first[:, 0] = newborn * self.born * step
        unlivable = self.memo("unlivable", self._unlivable, self.grid.shape)
        for c, stock in enumerate(self.stocks):
            stock.expose(*[field() for field in self.exits[c]], *unlivable[c])
            time[c] = stock.entry_time[:, 0]
        for c, field in self.migration.items():
            open_ages = np.clip(field.oldest / step - np.arange(ages - 1), 0, 1)
            first[c, 1:] = field().ravel()[field.formula.has[0] :] * open_ages * step**2
        share = np.empty((len(self.rates), ages))
        for f, field in enumerate(self.rates):
            rate = field()
            first[self.target[f]] += self.stocks[self.source[f]].tally(rate)
            share[f] = rate[:, 0, 0]
        self.entered = pass_on(first, self.source, self.target, share * time[self.source])
        self.entry_exposure = self.entered * time
        return []

    def check(self, time: float) -> None:
        super().check(time)
        if any(field.bad is not None and field.bad.any() for field in self.migration.values()):
            raise ModelError(f"migration is NaN or infinite at t = {time:.4g}; correct its formula or table")

    def tally(self, c: int, rate: Array) -> Array:
        return self.stocks[c].tally(rate) + rate[:, 0, 0] * self.entry_exposure[c]

    def losses(self) -> list[float]:
        deaths = [self.tally(c, field()).sum() for c, field in enumerate(self.deaths)]
        for c, extra in enumerate(self.memo("unlivable", self._unlivable, self.grid.shape)):
            if survival := self.stocks[c].survival:
                rate = self.stocks[c].by_age(survival.hazard) + (extra[0].ravel() if extra else 0)
                deaths[c] += rate @ self.tally(c, EVERYONE)
        return deaths + [
            self.tally(c, field()).sum() for c, field in zip(self.source, self.rates, strict=True)
        ]

    def entrants(self, stock: int) -> Array:
        return self.entered[stock][:, None]


class Harmonic(Law):
    """Skakauskas's (1.3) and (1.4). The stocks are the females, the males and the pairs.

    Where no rate needs both ages at once, the pairs are two stocks, one by each partner's age. The
    unknowns are, for each sex, the hazard of pairing and that of pairing and parting within the step.
    """

    def __init__(self, plan: Plan, grid: Grid, keep: dict[int, tuple[bool, ...]]) -> None:
        super().__init__(plan, grid)
        mating = plan.structure.mating
        assert mating is not None
        self.deaths = [self.mortality(0), self.mortality(1)]
        self.divorce = self.field(mating.divorce, 2, "divorce", exits=True)
        self.paired = [
            self.field(mating.female_mortality, 2, "paired_mortality of females"),
            self.field(mating.male_mortality, 2, "paired_mortality of males"),
        ]
        self.pairing = self.field(mating.rate, 2, "pairing")
        self.weights = [self.field(w, 2, "weights") for w in (mating.female_weight, mating.male_weight)]
        self.maturation = float(mating.maturation)
        axes = keep.get(2, plan.axes[2])
        kinds = [axes] if axes[1] else [axes, (False, True, axes[2])]
        self.stocks = [self.load(Stock(grid, plan.axes[c]), c) for c in (0, 1)]
        self.stocks += [self.load(Stock(grid, has), 2) for has in kinds]
        self.pairs = self.stocks[2], self.stocks[-1]
        self.entered, self.entry_exposure, self.mature = np.zeros((3, 2, grid.shape[0]))
        self.affinity, self.scale = EVERYONE, 0.0
        self.hazards = [np.zeros(1)] * 4

    def settle(self, newborn: Array, hazards: Sequence[Array]) -> list[Array]:
        step, ages = self.grid.step, self.grid.shape[0]
        divorce, *paired = (field() for field in (self.divorce, *self.paired))
        for stock in self.stocks[2:]:
            stock.expose(divorce, *paired)
        adult = np.clip(np.maximum(np.arange(ages), 1) - self.maturation / step, 0, 1)
        self.entered, self.entry_exposure, self.mature = np.empty((3, 2, ages))
        for sex, stock in enumerate(self.stocks[:2]):
            pairing, back = hazards[sex], np.minimum(hazards[2 + sex], hazards[sex])
            stock.expose(self.deaths[sex](), (adult * pairing)[:, None, None])
            time, old = stock.entry_time[:, 0], stock.tally(EVERYONE)
            first = self.pairs[sex].tally(divorce, sex) + self.pairs[sex].tally(paired[1 - sex], sex)
            first[0] += newborn[sex] * step
            self.mature[sex] = adult * (old + time * first) / (1 - time * adult * back)
            self.entered[sex] = first + back * self.mature[sex]
            self.entry_exposure[sex] = time * self.entered[sex]
        crowd = (
            _dot(self.weights[0]()[..., 0].T, self.mature[0])
            + _dot(self.weights[1]()[..., 0], self.mature[1])[:, None]
        )
        inverse = np.divide(1, crowd, out=np.zeros_like(crowd), where=crowd > 1e-290)
        self.affinity, self.scale = self.pairing(), inverse.item(0)
        if crowd.size > 1:
            self.affinity, self.scale = self.affinity * inverse[..., None], 1.0
        self.pairing_hazards = [self._with_partners(self.affinity[..., 0], sex) for sex in (0, 1)]
        parting = [self.memo(sex, np.add, divorce, paired[1 - sex]) for sex in (0, 1)]
        return [*self.pairing_hazards, *(self._newlywed(parting[sex], sex) for sex in (0, 1))]

    def _with_partners(self, matrix: Array, sex: int) -> Array:
        return _dot(matrix.T if sex else matrix, self.mature[1 - sex]) * self.scale

    def _newlywed(self, rate: Array, sex: int) -> Array:
        """Rate times the exposure of the step's new pairs, for each unit of a mature single's exposure."""
        if len(self.memo) > 32:
            self.memo.clear()
        arrays = self.affinity, rate, self.pairs[0].entry_time
        matrix = self.memo(("new", id(rate)), lambda m, r, time: m[..., 0] * r[..., 0] * time, *arrays)
        return self._with_partners(matrix, sex)

    def tally(self, c: int, rate: Array) -> Array:
        if c < 2:
            return self.stocks[c].tally(rate) + rate[:, 0, 0] * self.entry_exposure[c]
        sex = int(rate.shape[1] > 1 and not self.pairs[0].has[1])
        return self.pairs[sex].tally(rate, sex) + self.mature[sex] * self._newlywed(rate, sex)

    def meeting(self, field: Field, c: int) -> Array:
        if field.bad is not None and field in (self.pairing, *self.weights):
            return self.mature[0] * _dot(field.bad[..., 0], self.mature[1]) > 0
        return super().meeting(field, c)

    def losses(self) -> list[float]:
        singles = [self.tally(c, field()).sum() for c, field in enumerate(self.deaths)]
        return [*singles, math.fsum(self.tally(2, field()).sum() for field in self.paired)]

    def entrants(self, stock: int) -> Array:
        if stock < 2:
            return self.entered[stock][:, None]
        if len(self.stocks) == 3:
            return np.outer(self.mature[0] * self.scale, self.mature[1]) * self.affinity[..., 0]
        return np.expand_dims(self.mature[stock - 2] * self.pairing_hazards[stock - 2], 3 - stock)


def _dot(matrix: Array, vector: Array) -> Array:
    """A product with a matrix whose single column, if it has only one, stands for all."""
    return matrix @ vector if matrix.shape[1] > 1 else matrix[:, 0] * vector.sum()
