"""The result of a simulation, whichever route computed it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde import inputs
from fde.errors import ModelError, interruptible, suggestion
from fde.formulas import AGE, TIME, vectorized
from fde.numerics.arrays import Array
from fde.pickling import Picklable
from fde.populations.integrals import over_ages
from fde.populations.structure import Compartment, Feedback, Structure

if TYPE_CHECKING:
    import pandas as pd

AnyModel = TypeVar("AnyModel")
Values = Array | Any
"""A float for scalar arguments, and otherwise an array of their shape."""


class Trajectory(Picklable, ABC):
    """What a route computes, by compartment. Arguments are checked 1-D arrays of one length.

    Births and densities are continuous from the right in time, so ``births`` at the start is B(0+).
    ``error`` estimates the largest relative error of the totals and births.
    """

    error: float

    @abstractmethod
    def count(self, compartment: str, t: Array, lower: float, upper: float) -> Array:
        """The number with ages in [lower, upper); ``upper`` may be infinite."""

    @abstractmethod
    def density(self, compartment: str, a: Array, t: Array) -> Array:
        """The density by age."""

    @abstractmethod
    def births(self, compartment: str, t: Array) -> Array:
        """The rate at which newborns enter."""

    @abstractmethod
    def deaths(self, compartment: str, t: Array) -> Array:
        """The rate of loss by mortality, jumps in survival and the maximum age."""

    def total(self, name: str, weights: Mapping[str, sp.Expr], t: float) -> float:
        """One of the structure's totals."""
        if any(weight.has(AGE) for weight in weights.values()):
            raise ModelError(f"this route does not keep the weighted total {name}, which migration names")
        now = np.array([t])
        return sum(float(w.subs(TIME, t)) * self.count(c, now, 0.0, math.inf)[0] for c, w in weights.items())

    def flow(self, index: int, t: Array) -> Array:
        """The number passing through ``structure.flows[index]`` in unit time."""
        raise ModelError('flows between parts need method="characteristics"')

    def joint_density(self, compartment: str, a: Array, t: Array, **others: Array) -> Array:
        """The density by age and by ``duration``, ``partner_age`` or both."""
        raise ModelError(f'a density by {" and ".join(others)} needs method="characteristics"')


class Run(Picklable, Generic[AnyModel]):
    """A simulated population, or one part of it. Every query takes scalars or arrays.

    Attributes
    ----------
    method : str
        The route that was taken.
    error : float
        Its estimate of the largest relative error in totals and births.
    t_span : tuple of float
        The times that can be asked for.
    model
        The model that was run.
    """

    def __init__(
        self,
        model: AnyModel,
        structure: Structure,
        trajectory: Trajectory,
        t_span: tuple[float, float],
        method: str,
        part: str | None = None,
    ) -> None:
        self.model, self.t_span, self.method, self.error = model, t_span, method, float(trajectory.error)
        self._structure, self._trajectory, self._part = structure, trajectory, part
        chosen = structure.parts[part] if part else structure.names
        self._members = [c for c in structure.compartments if c.name in chosen]

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the sexes, species or patches, each of which answers as ``run[name]``."""
        return () if self._part else tuple(self._structure.parts)

    def __getitem__(self, part: str) -> "Run[AnyModel]":
        if part not in self.parts:
            raise UnknownPart(f"the run has no part {part!r}.{suggestion(part, self.parts)}")
        return Run(self.model, self._structure, self._trajectory, self.t_span, self.method, part)

    def total(self, t: ArrayLike) -> Values:
        """The number alive. In a whole `Pairs` run a pair counts as two."""
        return self.count(t)

    def natives(self, t: ArrayLike, ages: tuple[float, float] = (0, math.inf)) -> Values:
        """The number who have never migrated, migrants' children among them."""
        return self._count(t, ages, (False,))

    def migrants(self, t: ArrayLike, ages: tuple[float, float] = (0, math.inf)) -> Values:
        """The number of surviving migrants. Net emigration counts against it."""
        return self._count(t, ages, (True,))

    def count(self, t: ArrayLike, ages: tuple[float, float] = (0, math.inf)) -> Values:
        """The number with ages in ``[ages[0], ages[1])``. Pairs are counted by the female's age."""
        return self._count(t, ages, (False, True))

    def births(self, t: ArrayLike) -> Values:
        """Births in unit time."""
        return self._sum(self._trajectory.births, [self._times(t)])

    def deaths(self, t: ArrayLike) -> Values:
        """Deaths in unit time, those at the maximum age included."""
        if self._structure.mating:  # each death in a pair is one person's
            return self._sum(self._trajectory.deaths, [self._times(t)], per_person=False)
        return self._sum(self._trajectory.deaths, [self._times(t)])

    def net_migration(self, t: ArrayLike) -> Values:
        """Arrivals less departures in unit time: from outside and, for a patch, from other patches."""
        times = self._times(t)
        names = {c.name for c in self._members}
        result = np.zeros(times.size)
        for c in self._members:
            if c.migration != 0:
                result += self._arrivals(c, times.ravel())
        for i, flow in enumerate(self._structure.flows):
            sign = (flow.target in names) - (flow.source in names)
            if sign and self._structure[flow.target].migrant:
                result += sign * self._trajectory.flow(i, times.ravel())
        return _shaped(result, times.shape)

    def flow(self, source: str, target: str, t: ArrayLike) -> Values:
        """The number who pass from one part to another in unit time."""
        sources, targets = ({c.name for c in self[part]._members} for part in (source, target))
        times = self._times(t)
        result = np.zeros(times.size)
        for i, flow in enumerate(self._structure.flows):
            if flow.source in sources and flow.target in targets:
                result += self._trajectory.flow(i, times.ravel())
        if self._structure.mating:
            raise ModelError("flow() is for patches and same-age pairs, not harmonic mating")
        return _shaped(result, times.shape)

    def density(
        self,
        a: ArrayLike,
        t: ArrayLike,
        *,
        duration: ArrayLike | None = None,
        partner_age: ArrayLike | None = None,
    ) -> Values:
        """The density by age; the arguments broadcast.

        With ``duration`` it is that of migrants or pairs by age and duration, and with ``partner_age``
        that of pairs by both ages.
        """
        given = {"duration": duration, "partner_age": partner_age}
        others = {name: inputs.non_negative(x, name) for name, x in given.items() if x is not None}
        arrays = [inputs.non_negative(a, "an age"), self._times(t), *others.values()]
        if not others:
            return self._sum(self._trajectory.density, arrays)
        members = [c for c in self._members if c.part == "pairs" or (c.migrant and partner_age is None)]
        if not members or (partner_age is not None and not self._structure.mating):
            raise ModelError("only migrants and pairs have a duration, only harmonic pairs a partner_age")

        def joint(name: str, a: Array, t: Array, *rest: Array) -> Array:
            return self._trajectory.joint_density(name, a, t, **dict(zip(others, rest, strict=True)))

        return self._sum(joint, arrays, members)

    def to_frame(self, t: ArrayLike | None = None) -> "pd.DataFrame":
        """Totals and vital flows at times ``t`` (by default 101 even ones), with a column per part."""
        import pandas as pd

        times = np.linspace(*self.t_span, 101) if t is None else self._times(t).ravel()
        queries = (self.total, self.births, self.deaths, self.net_migration, self.natives, self.migrants)
        columns = {"time": times} | {query.__name__: query(times) for query in queries}
        for part in self.parts:
            columns[f"total_{part}" if part in columns else part] = self[part].total(times)
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        start, end = self.t_span
        name = f"Run[{self._part!r}]" if self._part else "Run"
        parts = f", parts {', '.join(self.parts[:6])}{', ...' * (len(self.parts) > 6)}" if self.parts else ""
        return (
            f"<{name} by {self.method}: total {self.total(start):.7g} at t = {start:g}, "
            f"{self.total(end):.7g} at t = {end:g}, error {self.error:.0e}{parts}>"
        )

    def _arrivals(self, c: Compartment, t: Array) -> Array:
        feedbacks = {term: x for term, x in self._structure.feedbacks().items() if c.migration.has(term)}
        if not feedbacks:
            return over_ages(c.migration, 0.0, float(c.max_age), t, "migration")
        return np.array([self._arrivals_at(c, feedbacks, x) for x in t])

    def _arrivals_at(self, c: Compartment, feedbacks: dict[sp.Expr, Feedback], t: float) -> float:
        values = {
            term: sp.Float(self._weighted(name, t - float(lag.subs(TIME, t))))
            for term, (name, lag) in feedbacks.items()
        }
        return over_ages(c.migration.xreplace(values), 0.0, float(c.max_age), np.array([t]), "migration")[0]

    def _weighted(self, name: str, t: float) -> float:
        """A total that acts on the rates, at any time up to the end."""
        total, start = self._structure.totals[name], self.t_span[0]
        if t < start and total.past is not None:
            return float(vectorized(total.past, [TIME])(t))
        return self._trajectory.total(name, total.weights, max(t, start))

    def _count(self, t: ArrayLike, ages: Sequence[float], migrant: tuple[bool, ...]) -> Values:
        lower, upper = inputs.age_range(ages)
        members = [c for c in self._members if c.migrant in migrant and lower < min(upper, c.max_age)]

        def count(name: str, t: Array) -> Array:
            return self._trajectory.count(name, t, lower, upper)

        return self._sum(count, [self._times(t)], members)

    @interruptible()
    def _sum(
        self,
        query: Callable[..., Array],
        arrays: Sequence[Array],
        members: Iterable[Compartment] | None = None,
        per_person: bool = True,
    ) -> Values:
        try:
            arrays = np.broadcast_arrays(*arrays)
        except ValueError:
            shapes = " and ".join(str(x.shape) for x in arrays)
            raise ModelError(
                f"the shapes {shapes} do not broadcast; for a grid pass a[:, None] and t"
            ) from None
        result = np.zeros(arrays[0].size)
        if not result.size:
            return _shaped(result, arrays[0].shape)
        for c in self._members if members is None else members:
            people = c.people if per_person and not self._part else 1
            result += people * query(c.name, *(x.flatten() for x in arrays))
        return _shaped(result, arrays[0].shape)

    def _times(self, t: ArrayLike) -> Array:
        return inputs.times_within(t, *self.t_span)


class UnknownPart(ModelError, KeyError):
    """A run was asked for a part that it does not have."""

    __str__ = ModelError.__str__


def _shaped(values: Array, shape: tuple[int, ...]) -> Values:
    return values.reshape(shape) if shape else float(values[0])
