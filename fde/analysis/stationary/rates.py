"""A model's rates as functions of age and duration, with its totals held at given values."""

import copy
import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import connected_components

from fde.errors import ModelError
from fde.formulas import (
    AGE,
    DURATION,
    TIME,
    as_piecewise,
    bind,
    breaks,
    check_params,
    switches,
    vectorized,
)
from fde.numerics.arrays import AnyArray
from fde.populations.checks import check_values
from fde.populations.models.base import Model
from fde.populations.structure import ONE, Structure
from fde.populations.survival import split_survival

Weights = Mapping[int, sp.Expr]
"""A function of age for some of the compartments, by their numbers."""

_VANISHED = 1e-250


class Feedback(NamedTuple):
    """A total that acts on the rates after a lag, and the symbol that stands for it in them."""

    symbol: sp.Symbol
    total: str
    lag: float


def numeric_structure(model: Any, params: Mapping[str, float] | None = None) -> Structure:
    """A population's structure with the values of all its parameters."""
    if not isinstance(model, Model):
        raise ModelError(
            f"model must be a Population, Community, Patches or Pairs, not {type(model).__name__}"
        )
    structure = model.structure.bound(model.with_params(params).params)
    structure.require_values()
    return structure


def held_at(structure: Structure, time: float | None, *, migration: bool) -> Structure:
    """The structure with its rates held as they are at ``time``. Without one they must not vary."""
    if time is not None:
        (time,) = check_params({"at": time}).values()
        hidden = {term: sp.Dummy() for term in structure.feedbacks()}
        back = {dummy: term for term, dummy in hidden.items()}
        held = structure.mapped(lambda expr: expr.xreplace(hidden).subs(TIME, time).xreplace(back))
        pasts = zip(held.compartments, structure.compartments, strict=True)
        kept = tuple(
            replace(c, past_births=old.past_births, past_migration=old.past_migration) for c, old in pasts
        )
        structure = replace(held, compartments=kept)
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


@lru_cache(maxsize=512)
def _breaks(exprs: tuple[sp.Expr, ...], variable: sp.Symbol) -> AnyArray:
    return breaks(exprs, variable)


@lru_cache(maxsize=4096)
def moves_with(expr: sp.Expr, symbol: sp.Symbol) -> bool:
    """Whether ``symbol`` shifts an age or a duration at which ``expr`` changes branch."""
    return any(g.has(symbol) and g.has(AGE, DURATION) for g in switches(expr))


class Rates:
    """The rates of a structure whose parameters have values. Compartments go by their numbers.

    ``births`` and ``totals`` are the weights that give each kind of newborn and each total that acts.
    ``groups`` are the sets of compartments that flows join.
    """

    def __init__(self, structure: Structure, acting: Iterable[str] = ()) -> None:
        terms = structure.feedbacks()
        symbols = {term: sp.Symbol(f"_{k}") for k, term in enumerate(terms)}
        self.feedbacks = [Feedback(symbols[term], name, float(lag)) for term, (name, lag) in terms.items()]
        self.structure = structure = structure.mapped(lambda e: e.xreplace(symbols)) if terms else structure
        self.acting = list(dict.fromkeys([*acting, *(feedback.total for feedback in self.feedbacks)]))
        self.values = dict.fromkeys(symbols.values(), 0.0)
        self.index = index = {name: i for i, name in enumerate(structure.names)}
        self.count, every = len(index), structure.compartments
        self.max_age = [float(c.max_age) for c in every]
        extra, self.survival = zip(*(split_survival(c.survival) for c in every), strict=True)
        self.mortality = [c.mortality + more for c, more in zip(every, extra, strict=True)]
        self.flows = [(index[flow.target], index[flow.source], flow.rate) for flow in structure.flows]
        self.loss = list(self.mortality)
        for _, source, rate in self.flows:
            self.loss[source] += rate
        self.newborn = sorted({index[birth.target] for birth in structure.births})
        self.births: list[Weights] = [
            {index[b.source]: b.rate for b in structure.births if index[b.target] == target and b.rate != 0}
            for target in self.newborn
        ]
        self.totals = [self.numbered(structure.totals[name].weights) for name in self.acting]
        self.migration = self.numbered({c.name: c.migration for c in every})
        self.parts = {name: {index[c]: ONE for c in names} for name, names in structure.parts.items()}
        self.everyone = {i: sp.Integer(c.people) for i, c in enumerate(every)}
        self.groups = _groups(self.count, tuple(flow[:2] for flow in self.flows))

    def numbered(self, weights: Mapping[str, sp.Expr]) -> dict[int, sp.Expr]:
        return {self.index[name]: weight for name, weight in weights.items() if weight != 0}

    def born_in(self, compartments: Container[int]) -> list[int]:
        """The places in ``newborn`` of those among some compartments."""
        return [k for k, c in enumerate(self.newborn) if c in compartments]

    def at(self, totals: Iterable[float]) -> "Rates":
        """The same rates with the acting totals at other values."""
        held, values = copy.copy(self), dict(zip(self.acting, totals, strict=True))
        held.values = {feedback.symbol: float(values[feedback.total]) for feedback in self.feedbacks}
        return held

    def __call__(self, expr: sp.Expr, age: Any, duration: Any = 0.0) -> AnyArray:
        if expr.is_Number:
            return np.full(np.broadcast(age, duration).shape, float(expr))
        function, used = _compiled(expr)
        return function(age, duration, *(self.values[symbol] for symbol in used))

    def alive(self, compartment: int, age: AnyArray) -> AnyArray:
        """The factor of survival that mortality leaves out: its jumps, and zero from the maximum age on."""
        share = self(self.survival[compartment], age)
        return np.where((age < self.max_age[compartment]) & (share > _VANISHED), share, 0.0)

    def breaks(self, exprs: Iterable[sp.Expr], variable: sp.Symbol) -> AnyArray:
        """Where the rates, or some further expressions, may not be smooth."""
        every = list(dict.fromkeys([*self.loss, *self.survival, *exprs]))
        for i, expr in enumerate(every):
            if any(moves_with(expr, symbol) for symbol in _compiled(expr)[1]):
                every[i] = bind(expr, {symbol.name: value for symbol, value in self.values.items()})
        ends = [age for age in self.max_age if variable == AGE and math.isfinite(age)]
        return np.union1d(_breaks(tuple(every), variable), ends)

    def slope(self, expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
        """The derivative by a total. Where that shifts a jump it is a narrow, high step."""
        if not moves_with(expr, symbol):
            return _derivative(expr, symbol)
        step = 1e-5 * abs(self.values[symbol]) or 1e-7
        return (expr.subs(symbol, symbol + step) - expr.subs(symbol, symbol - step)) / (2 * step)


@lru_cache(maxsize=4096)
def _derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    if not expr.has(symbol):
        return sp.S.Zero
    return as_piecewise(expr).diff(symbol)


@lru_cache(maxsize=4096)
def _compiled(expr: sp.Expr) -> tuple[Any, list[sp.Symbol]]:
    used = sorted((s for s in expr.free_symbols if s.name[0] == "_" and s.name[1:].isdigit()), key=str)
    return vectorized(expr, [AGE, DURATION, *used], "a rate"), used


@cache
def _groups(count: int, joined: tuple[tuple[int, int], ...]) -> list[list[int]]:
    graph = np.eye(count)
    for pair in joined:
        graph[pair] = 1
    number, labels = connected_components(graph, directed=False)
    return [np.flatnonzero(labels == k).tolist() for k in range(number)]
