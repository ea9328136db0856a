"""A model's rates as functions of age and duration, with its totals held at given values."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import ModelError
from fde.formulas import (
    AGE,
    DURATION,
    TIME,
    Params,
    as_piecewise,
    bind,
    breaks,
    features,
    switches,
    vectorized,
)
from fde.formulas.numeric import Vectorized
from fde.numerics.arrays import Array
from fde.populations.checks import check_values
from fde.populations.indexed import Indexed
from fde.populations.models.base import Model
from fde.populations.structure import ZERO, Structure
from fde.populations.survival import with_hazards

ENDLESS = 1e30  # stands for an infinite rate or total, so that none of it is still none
TINY = 1e-300  # added to a divisor that may be zero
_VANISHED = 1e-250  # a survival that is too small to divide by
_OLDEST = 1e4  # narrow features are sought at least up to this age
_NARROW = 0.01  # a share of its age: the panels' own samples show a feature that is wider
_BY_POLE = 0.2  # a cell wider than this share of the way to the maximum age only approaches a pole there
_STEP = 1e-5  # of a central difference, which is then right to about its square


def with_values(model: Model, params: Params | None) -> Model:
    """A checked population, with some parameters changed."""
    if not isinstance(model, Model):
        raise ModelError(
            f"model must be a Population, Community, Patches or Pairs, not {type(model).__name__}"
        )
    return model.with_params(params)


def bound_structure(model: Model, params: Params | None) -> Structure:
    """A population's structure with the values of all its parameters."""
    model = with_values(model, params)
    structure = model.structure.bound(model.params)
    structure.require_values()
    return structure


def one_time(value: float, what: str) -> float:
    """A checked time."""
    times = inputs.numbers(value, what)
    if times.size != 1:
        raise ModelError(f"{what} must be one time, not {value!r}")
    return float(times[0])


def held_at(structure: Structure, time: float | None, *, migration: bool) -> Structure:
    """The checked structure with its rates as they are at ``time``. Without one they must not vary."""
    if time is not None:
        time = one_time(time, "at")
        hidden = {term: sp.Dummy() for term in structure.feedbacks()}
        back = {dummy: term for term, dummy in hidden.items()}
        held = structure.mapped(lambda expr: expr.xreplace(hidden).subs(TIME, time).xreplace(back))
        with_pasts = tuple(
            replace(c, past_births=old.past_births, past_migration=old.past_migration)
            for c, old in zip(held.compartments, structure.compartments, strict=True)
        )
        structure = replace(held, compartments=with_pasts)
    require_steady(structure, migration=migration)
    check_values(structure, (0.0, 1.0))
    return structure


def require_steady(structure: Structure, *, migration: bool) -> None:
    """Raise if a rate, or perhaps migration, depends on time."""
    varying = structure.varies_in_time()
    now = {term: sp.Dummy() * (1 + lag) for term, (_, lag) in structure.feedbacks().items()}
    if migration and any(c.migration.xreplace(now).has(TIME) for c in structure.compartments):
        varying.append("migration")
    if varying:
        raise ModelError(
            f"the model's rates vary in time ({varying[0]} does), so it has no equilibrium or stable "
            "population; hold them at one time, as stable_population(model, at=TIME) does, or simulate it"
        )


class Rates:
    """The rates of a structure whose parameters have values. Compartments go by their numbers.

    ``acting`` may name totals to count as acting although these values of the parameters remove them.

    Attributes
    ----------
    feedbacks
        Each `Feedback`, by the symbol that stands for it in the rates.
    loss
        Each compartment's mortality and flows out.
    births, totals, parts, everyone
        The weights that give each kind of newborn, each acting total, each part and the whole.
    newborns
        One newborn of each kind, as the pulses that start a `Cohort`.
    """

    def __init__(self, structure: Structure, acting: Iterable[str] = ()) -> None:
        self.acting = list(dict.fromkeys([*acting, *structure.acting]))
        terms = structure.feedbacks()
        symbols = {term: sp.Symbol(f"_{k}") for k, term in enumerate(terms)}
        self.feedbacks = {symbols[term]: feedback for term, feedback in terms.items()}
        self._held = dict.fromkeys(self.feedbacks, 0.0)
        if terms:
            structure = structure.mapped(lambda expr: expr.xreplace(symbols))
        self.indexed = indexed = Indexed(with_hazards(structure))
        self.structure, self.compartments = indexed.structure, indexed.compartments
        self.count, self.flows, self.max_ages = indexed.count, indexed.flows, indexed.max_ages
        self.survival = [c.survival for c in self.compartments]
        self.loss = [c.mortality for c in self.compartments]
        for flow in self.flows:
            self.loss[flow.source] += flow.rate
        self.newborns = [(0.0, c) for c in indexed.newborn]
        self.births = [indexed.fertility(c) for c in indexed.newborn]
        self.totals = [indexed.totals[name] for name in self.acting]
        self.parts = [dict.fromkeys(members, sp.S.One) for members in indexed.parts.values()]
        self.everyone = indexed.numbered({c.name: sp.Integer(c.people) for c in self.compartments})
        self.migration = indexed.numbered({c.name: c.migration for c in self.compartments})

    def at(self, totals: Iterable[float]) -> "Rates":
        """The same rates with the acting totals at other values."""
        twin, values = copy.copy(self), dict(zip(self.acting, totals, strict=True))
        twin._held = {symbol: float(values[feedback.total]) for symbol, feedback in self.feedbacks.items()}
        return twin

    def __call__(self, expr: sp.Expr, age: ArrayLike, duration: ArrayLike = 0.0) -> Array:
        if expr.is_Number:
            return np.full(np.broadcast(age, duration).shape, float(expr))
        function, used = _compiled(expr)
        return function(age, duration, *(self._held[symbol] for symbol in used))

    def by_total(self, expr: sp.Expr, totals: Array, age: Array) -> Array:
        """A rate halfway through a stay that began at birth, if every total has the value ``totals``."""
        function, used = _compiled(expr)
        return function(age, age / 2, *[totals] * len(used))

    def alive(self, compartment: int, age: Array) -> Array:
        """The factor of survival that mortality leaves out: its jumps, and zero from the maximum age on."""
        share = self(self.survival[compartment], age)
        return np.where((age < self.max_ages[compartment]) & (share > _VANISHED), share, 0.0)

    def breaks(self, exprs: Iterable[sp.Expr], variable: sp.Symbol) -> Array:
        """Where the rates, or some further expressions, may not be smooth."""
        every = list(dict.fromkeys([*self.loss, *self.survival, *exprs]))
        for i, expr in enumerate(every):
            if any(_moves_with(expr, symbol) for symbol in self._held):
                every[i] = bind(expr, {symbol.name: value for symbol, value in self._held.items()})
        ends = [age for age in self.max_ages if variable == AGE and math.isfinite(age)]
        return np.union1d(_breaks(tuple(every), variable), ends)

    def features(self, exprs: Iterable[sp.Expr], variable: sp.Symbol, reach: float = 0.0) -> Array:
        """Edges between which neither the rates nor some further expressions hide a narrow feature."""
        end, found = min(max(self.max_ages), max(_OLDEST, reach)), [np.empty(0)]
        for expr in dict.fromkeys([*self.loss, *self.survival, *exprs]):
            held = tuple((x, value) for x, value in self._held.items() if _shapes(expr, x, variable))
            found.append(_narrow_features(expr, variable, end, held))
        return np.concatenate(found)

    def slope(self, expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
        """The derivative by a total. Where that shifts a jump it is a narrow, high step."""
        if not _moves_with(expr, symbol):
            return _derivative(expr, symbol)
        step = _STEP * (abs(self._held[symbol]) or 0.01)
        return (expr.subs(symbol, symbol + step) - expr.subs(symbol, symbol - step)) / (2 * step)


# A search meets the same expressions at thousands of totals, so sympy's answers are kept.
_breaks = lru_cache(maxsize=512)(breaks)


@lru_cache(maxsize=4096)
def _narrow_features(
    expr: sp.Expr, variable: sp.Symbol, end: float, held: tuple[tuple[sp.Symbol, float], ...]
) -> Array:
    points = features(expr, variable, 0.0, end, dict(held))
    widths = np.diff([0.0, *points, end])
    return points[
        np.minimum(widths[1:], widths[:-1]) < np.minimum(_NARROW * points, _BY_POLE * (end - points))
    ]


@lru_cache(maxsize=2**15)
def _shapes(expr: sp.Expr, symbol: sp.Symbol, variable: sp.Symbol) -> bool:
    """Whether ``symbol`` can move a feature along ``variable``, and not only scale it."""
    nodes = (x for x in expr.atoms(sp.Pow, sp.Function) if not isinstance(x, sp.Piecewise))
    return any(node.has(symbol) and node.has(variable) for node in nodes)


@lru_cache(maxsize=2**15)
def _moves_with(expr: sp.Expr, symbol: sp.Symbol) -> bool:
    """Whether ``symbol`` shifts an age or a duration at which ``expr`` changes branch."""
    return expr.has(symbol) and any(g.has(symbol) and g.has(AGE, DURATION) for g in switches(expr))


@lru_cache(maxsize=4096)
def _derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return as_piecewise(expr).diff(symbol) if expr.has(symbol) else ZERO


@lru_cache(maxsize=4096)
def _compiled(expr: sp.Expr) -> tuple[Vectorized, list[sp.Symbol]]:
    """The function of age, duration and some totals; and those totals."""
    used = sorted(expr.free_symbols - {AGE, DURATION, TIME}, key=str)
    return vectorized(expr, [AGE, DURATION, *used], "a rate"), used
