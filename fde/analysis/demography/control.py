"""The search for the flow of migrants that keeps a count on its target.

The count is what it would be without migration plus the integral of a response to earlier arrivals, so the
flow solves a Volterra equation of the first kind. It is a polynomial on each piece of time, fitted at
Radau's points. Every correction is tried in a real run, so rates may vary in time and with the totals.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from fde.analysis.stationary.ages import numbers
from fde.analysis.stationary.axis import Axis, bisected, rule
from fde.analysis.stationary.rates import numeric_structure
from fde.analysis.steady.problem import Params
from fde.errors import ModelError, NegativeDensityWarning, SolverError, suggestion
from fde.formulas import AGE, TIME, External, bind, breaks, vectorized
from fde.numerics.arrays import AnyArray
from fde.numerics.iterate import Anderson
from fde.numerics.mesh import merged
from fde.populations.integrals import over_ages
from fde.populations.models.arguments import by_sex, read
from fde.populations.models.pairs import Pairs
from fde.populations.models.population import Population
from fde.populations.run import Run
from fde.populations.structure import ZERO

_RADAU = np.array([4 - math.sqrt(6), 4 + math.sqrt(6), 10]) / 10
_BETWEEN = np.array([0.05, 0.4, 0.85])
_MOST_PIECES = 400
_LEAST_SHARE = 1e-4


class Inflow:
    """A function of time that is a polynomial between its ``breaks``, and stays level beyond them."""

    def __init__(self, edges: AnyArray, values: AnyArray) -> None:
        self.axis, self.breaks = Axis(edges, order=len(_RADAU)), (edges,)
        self.values = values.reshape(self.axis.ages.shape)

    def __call__(self, t: ArrayLike) -> AnyArray:
        return self.axis.interpolate(self.values, np.clip(t, self.axis.edges[0], self.axis.edges[-1]))


class Control:
    """A model whose migration is a flow in time, spread over ages by a profile that integrates to one."""

    def __init__(
        self,
        model: Any,
        params: Params | None,
        t_span: Any,
        ages: tuple[float, float],
        profile: Any,
        part: Any,
        rtol: float,
    ) -> None:
        self.structure = numeric_structure(model, params).with_migrants()
        self.model, self.ages, self.part, self.rtol = model.with_params(params), ages, part, rtol
        if isinstance(model, Pairs):
            raise ModelError("Pairs has no migration; use a Population, Community or Patches")
        if isinstance(model, Population) and part is not None:
            raise ModelError("part is for a species or a patch; for one sex give profile by sex")
        if not isinstance(model, Population) and part not in self.structure.parts:
            hint = suggestion(part, self.structure.parts)
            raise ModelError(f"part must name the species or patch that receives the migrants.{hint}")
        names = self.structure.parts[part] if part else self.structure.names
        receiving = [self.structure[name] for name in names if self.structure[name].migrant]
        self.profile, self.span = {c.name: ZERO for c in receiving}, t_span
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NegativeDensityWarning)
            self.span = self.simulate(None).t_span
        if profile is None:
            shapes = [c.migration.subs(TIME, self.span[0]) for c in receiving]
        elif len(receiving) > 1:
            shapes = list(by_sex(profile, "profile", ("a",), signed=True).values())
        elif isinstance(profile, Mapping):
            raise ModelError("profile is given by sex, but the model has one; add sex_ratio")
        else:
            shapes = [read(profile, "profile", ("a",), signed=True)]
        shapes = [bind(shape, self.model.params) for shape in shapes]

        def arriving(lower: float, upper: float) -> float:
            spans = [
                (shape, min(upper, float(c.max_age))) for shape, c in zip(shapes, receiving, strict=True)
            ]
            return sum(
                float(over_ages(shape, lower, top, np.zeros(1), "profile")[0])
                for shape, top in spans
                if lower < top
            )

        whole = arriving(0, math.inf)
        if not whole:
            raise ModelError("give profile, the migrants' ages: a function of a whose integral is not zero")
        self.profile = {c.name: shape / whole for c, shape in zip(receiving, shapes, strict=True)}
        if abs(arriving(*ages) / whole) < _LEAST_SHARE:
            raise ModelError(
                "no migration with this profile can hold the target: almost nobody arrives aged "
                f"{ages[0]:g} to {ages[1]:g}, so the count cannot be moved in time; give a profile that "
                "covers those ages"
            )

    def migration(self, flow: Inflow | None) -> dict[str, sp.Expr]:
        path = External.of(flow, "policy", TIME) if flow else ZERO
        return {name: path * shape for name, shape in self.profile.items()}

    def simulate(self, flow: Inflow | None) -> Run:
        new = self.migration(flow)
        compartments = tuple(
            replace(c, migration=new.get(c.name, c.migration)) for c in self.structure.compartments
        )
        model = self.model._with_structure(replace(self.structure, compartments=compartments))
        return model.simulate(self.span, rtol=self.rtol / 10)

    def count(self, flow: Inflow | None, times: AnyArray) -> AnyArray:
        run = self.simulate(flow)
        return (run[self.part] if self.part else run).count(times, self.ages)

    def path(self, target: Any) -> sp.Expr:
        """The checked target."""
        start, times = self.span[0], np.linspace(self.span[0], self.span[1], 1001)
        first = float(self.count(None, times[:1])[0])
        wanted = (
            sp.Float(first) if target is None else bind(read(target, "target", ("t",)), self.model.params)
        )
        function = vectorized(wanted, [TIME], "target")
        values = numbers(function(times), "target", 0)
        self.size = float(values.max()) or 1.0
        if abs(values[0] - first) > self.rtol * max(first, 1e-3 * self.size):
            raise ModelError(
                f"no migration can hold the target: it begins at {values[0]:.9g}, but the count at "
                f"t = {start:g} is {first:.9g}, and a finite flow cannot make it jump"
            )
        for time in breaks(wanted, TIME, *self.span):
            if (
                abs(np.diff(function(time + np.array([-1e-11, 1e-11]) * (abs(time) + np.ptp(times)))))[0]
                > self.rtol * self.size
            ):
                raise ModelError(
                    f"no migration can hold the target: it jumps at t = {time:g}, and a count cannot"
                )
        return wanted

    def _edges(self, wanted: sp.Expr) -> AnyArray:
        """Where the flow may jump: with the rates, and as the initial groups pass the ages counted."""
        start, end = self.span
        passing = [
            age
            for age in (*self.ages, *(float(c.max_age) for c in self.structure.compartments))
            if age < math.inf
        ]
        groups = merged(0, breaks([c.initial for c in self.structure.compartments], AGE))
        jumps = merged(
            breaks([wanted, *self.structure.expressions()], TIME), start + np.subtract.outer(passing, groups)
        )
        edges = merged(start, jumps[(jumps > start) & (jumps < end - 1e-9 * (end - start))], end)
        while np.diff(edges).max() > (end - start) / 7.9:
            edges = bisected(edges, np.diff(edges) > (end - start) / 7.9)
        return edges

    def follow(self, wanted: sp.Expr) -> tuple[Inflow, float]:
        """The flow, and its greatest relative miss."""
        target, edges = vectorized(wanted, [TIME]), self._edges(wanted)
        flow, response = Inflow(edges, np.zeros((len(edges) - 1, len(_RADAU)))), None
        while True:
            times = edges[:-1, None] + np.diff(edges)[:, None] * np.array([_RADAU, _BETWEEN])[:, None]
            goal = target(times)
            scale, accelerate = np.maximum(goal, 1e-3 * self.size), Anderson()
            for step in range(41):
                try:
                    miss = (goal - self.count(flow, times)) / scale
                    fitted, between = np.abs(miss).max(axis=2)
                    if fitted.max() <= max(self.rtol / 4, between.max() / 20) or step == 40:
                        break
                    if response is None or step % 10 == 9:
                        response, accelerate = self._response(flow), Anderson()
                except SolverError as error:
                    raise _runaway(error.time or edges[-1]) from error
                correction = np.linalg.solve(
                    _influence(flow.axis, times[0].ravel(), response), (miss * scale)[0].ravel()
                )
                if not np.abs(correction).max() * np.ptp(edges) < 1e9 * self.size:
                    raise _runaway(
                        flow.axis.ages.ravel()[
                            np.argmax(np.abs(correction) * np.ptp(edges) > 1e3 * self.size)
                        ]
                    )
                flow = Inflow(edges, accelerate(flow.values.ravel(), correction))
            if fitted.max() > 1e-3 and step == 40:
                raise _runaway(edges[np.argmax(fitted > 1e-3)])
            finer = bisected(edges, between > self.rtol / 2)
            if step == 40 or not len(edges) < len(finer) <= _MOST_PIECES:
                return flow, float(np.abs(miss).max())
            edges = finer
            flow = Inflow(edges, flow(rule(len(_RADAU)).spread(edges)[0]))

    def _response(self, flow: Inflow) -> CubicSpline:
        """Roughly, how much one more migrant adds to the count, by the time since arriving."""
        times = np.linspace(self.span[0], self.span[1], 201)
        more = 1e-2 * self.size / np.ptp(times)
        gain = self.count(Inflow(flow.axis.edges, flow.values + more), times) - self.count(flow, times)
        return CubicSpline(times - times[0], gain / more).derivative()


def _influence(axis: Axis, times: AnyArray, response: CubicSpline) -> AnyArray:
    """The change of the count at each time for a unit change of each of the flow's values."""
    share = np.clip((times[:, None] - axis.edges[:-1]) / axis.widths, 0, 1)[..., None]
    x, spans = share * axis.rule.x, share * axis.widths[:, None]
    since = np.maximum(times[:, None, None] - axis.edges[:-1, None] - x * axis.widths[:, None], 0)
    return np.einsum("ipq,ipqn->ipn", response(since) * spans * axis.rule.w, axis.rule.basis(x)).reshape(
        len(times), -1
    )


def _runaway(time: float) -> ModelError:
    return ModelError(
        f"no migration with this profile was found to hold the target beyond t = {time:.6g}: each correction "
        "calls for a larger one later; shorten t_span, or give a profile closer to the ages counted"
    )
