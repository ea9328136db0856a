"""The search for the flow of migrants that keeps a count on its target.

The count is what it would be without migration plus the integral of a response to earlier arrivals, so the
flow solves a Volterra equation of the first kind. It is a polynomial on each piece of time, fitted at
Radau's points. Every correction is tried in a real run, so rates may vary in time and with the totals.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy.interpolate import CubicSpline

from fde import inputs
from fde.analysis.stationary.rates import bound_structure
from fde.errors import ModelError, SolverError, suggestion
from fde.formulas import AGE, TIME, External, Rate, bind, breaks, vectorized
from fde.formulas.numeric import Vectorized
from fde.inputs import Span
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule
from fde.numerics.iterate import Anderson
from fde.numerics.mesh import distinct, merged, refine, split
from fde.numerics.piecewise import Piecewise
from fde.populations.integrals import over_ages
from fde.populations.models.arguments import by_sex, read
from fde.populations.models.base import Model
from fde.populations.models.pairs import Pairs
from fde.populations.models.population import Population
from fde.populations.run import Run
from fde.populations.structure import ZERO, Compartment

Profile = Rate | Mapping[str, Rate] | None

_GAUSS = rule(3)
_TO_POWERS = np.linalg.inv(np.vander(2 * _GAUSS.nodes - 1, increasing=True))
# The shares of a piece at which the count is fitted, which are Radau's, and at which it is then checked.
_FITTED = np.array([4 - math.sqrt(6), 4 + math.sqrt(6), 10]) / 10
_CHECKED = np.array([0.05, 0.4, 0.85])
_FIRST_PIECES, _MOST_PIECES = 7.9, 400  # the first is eight, whatever the rounding
_MOST_CORRECTIONS, _REFRESH = 40, 10  # on one mesh, and between measurements of the response
_LEAST_SHARE = 1e-4  # of the migrants, that must arrive at the ages counted
_FLOOR = 1e-3  # a target below this share of its greatest value is held to an absolute error
_FAR_OFF = 1e-3  # a relative miss that shows the corrections not to converge


class Inflow(Piecewise):
    """The arrivals in unit time, given by their ``values`` at the Gauss nodes of each piece."""

    def __init__(self, edges: Array, values: Array) -> None:
        self.values, self.breaks = values.reshape(-1, _GAUSS.nodes.size), (edges,)
        self.times, self.weights = _GAUSS.between(edges)
        super().__init__(edges, _TO_POWERS @ self.values.T)


class Control:
    """A model whose migration is a flow in time, spread over ages by a profile that integrates to one."""

    def __init__(
        self,
        model: Model,
        span: Span,
        target: Rate | None,
        ages: Span,
        profile: Profile,
        part: str | None,
        rtol: float,
    ) -> None:
        self.structure = bound_structure(model, None).with_migrants()
        self.model, self.span, self.ages, self.part, self.rtol = model, span, ages, part, rtol
        if isinstance(model, Pairs):
            raise ModelError("Pairs has no migration; use a Population, Community or Patches")
        if isinstance(model, Population) and part is not None:
            raise ModelError("part is for a species or a patch; for one sex give profile by sex")
        if not isinstance(model, Population) and part not in self.structure.parts:
            hint = suggestion(part, self.structure.parts)
            raise ModelError(f"part must name the species or patch that receives the migrants.{hint}")
        receiving = [c for c in self.structure.compartments if c.migrant and c.part == (part or "")]
        self.profile = self._profile(receiving, profile)
        self.wanted, self.size = self._target(target)
        self._response: CubicSpline | None = None

    def _profile(self, receiving: list[Compartment], profile: Profile) -> dict[Compartment, sp.Expr]:
        """The checked ages at which each compartment gets its share of one migrant."""
        if profile is None:
            shapes = {c: c.migration.subs(TIME, self.span[0]) for c in receiving}
        elif len(receiving) > 1:
            sexes = by_sex(profile, "profile", ("a",), signed=True)
            shapes = {c: sexes[c.sex] for c in receiving}
        elif isinstance(profile, Mapping):
            raise ModelError("profile is given by sex, but the model has one; add sex_ratio")
        else:
            shapes = {receiving[0]: read(profile, "profile", ("a",), signed=True)}
        shapes = {c: bind(shape, self.model.params) for c, shape in shapes.items()}

        def arriving(lower: float, upper: float) -> float:
            tops = {c: min(upper, float(c.max_age)) for c in shapes if lower < min(upper, c.max_age)}
            return sum(over_ages(shapes[c], lower, top, np.zeros(1), "profile")[0] for c, top in tops.items())

        whole = float(arriving(0, math.inf))
        if not whole:
            raise ModelError("give profile, the migrants' ages: a function of a whose integral is not zero")
        if abs(arriving(*self.ages) / whole) < _LEAST_SHARE:
            raise ModelError(
                "no migration with this profile can hold the target: almost nobody arrives aged "
                f"{self.ages[0]:g} to {self.ages[1]:g}, so the count cannot be moved in time; give a profile "
                "that covers those ages"
            )
        return {c: shape / whole for c, shape in shapes.items()}

    def _target(self, target: Rate | None) -> tuple[sp.Expr, float]:
        """The checked target, and its greatest value."""
        (start, end), times = self.span, np.linspace(*self.span, 1001)
        first = float(self._count(None, times[:1])[0])
        wanted = sp.Float(first) if target is None else read(target, "target", ("t",))
        wanted = bind(wanted, self.model.params)
        function = vectorized(wanted, [TIME], "target")
        values = inputs.numbers(inputs.non_negative(function(times), "target"), "target")
        size = float(values.max()) or 1.0
        if abs(values[0] - first) > self.rtol * max(first, _FLOOR * size):
            raise ModelError(
                f"no migration can hold the target: it begins at {values[0]:.9g}, but the count at "
                f"t = {start:g} is {first:.9g}, and a finite flow cannot make it jump"
            )
        for t in breaks(wanted, TIME, start, end):
            before, after = function(t + np.array([-1e-11, 1e-11]) * (abs(t) + end - start))
            if abs(after - before) > self.rtol * size:
                raise ModelError(
                    f"no migration can hold the target: it jumps at t = {t:g}, and a count cannot"
                )
        return wanted, size

    def migration(self, flow: Inflow | None) -> dict[Compartment, sp.Expr]:
        path = External.of(flow, "policy", TIME) if flow else ZERO
        return {c: path * shape for c, shape in self.profile.items()}

    def simulate(self, flow: Inflow | None) -> Run:
        new = self.migration(flow)
        compartments = tuple(
            replace(c, migration=new.get(c, c.migration)) for c in self.structure.compartments
        )
        model = self.model._with_structure(replace(self.structure, compartments=compartments))
        return model.simulate(self.span, rtol=self.rtol / 10)

    def _count(self, flow: Inflow | None, times: Array) -> Array:
        run = self.simulate(flow)
        return np.asarray((run[self.part] if self.part else run).count(times, self.ages))

    def _first_edges(self) -> Array:
        """Where the flow may jump: with the rates, and as the initial groups pass the ages counted."""
        (start, end), compartments = self.span, self.structure.compartments
        passing = np.array([*self.ages, *(float(c.max_age) for c in compartments)])
        groups = merged(0, breaks([c.initial for c in compartments], AGE))
        changes = breaks([self.wanted, *self.structure.expressions()], TIME)
        jumps = np.append(changes, start + np.subtract.outer(passing, groups))
        edges = distinct(jumps, start, end, gap=1e-9 * (end - start))
        widest = (end - start) / _FIRST_PIECES
        return refine(edges, lambda edges: (np.diff(edges) > widest) / 2, edges.size + _MOST_PIECES)[0]

    def follow(self) -> tuple[Inflow, float]:
        """The flow, and its greatest relative miss."""
        target, edges = vectorized(self.wanted, [TIME]), self._first_edges()
        flow = Inflow(edges, np.zeros((len(edges) - 1, _FITTED.size)))
        while True:
            try:
                flow, fitted, checked, settled = self._corrected(flow, target)
            except SolverError as error:
                raise _runaway(error.time or edges[-1]) from error
            if not settled and fitted.max() > _FAR_OFF:
                raise _runaway(edges[np.argmax(fitted > _FAR_OFF)])
            edges = split(edges, (checked > self.rtol / 2) / 2)
            if not (settled and len(flow.edges) < len(edges) <= _MOST_PIECES):
                return flow, float(max(fitted.max(), checked.max()))
            flow = Inflow(edges, flow(_GAUSS.between(edges)[0]))

    def _corrected(self, flow: Inflow, target: Vectorized) -> tuple[Inflow, Array, Array, bool]:
        """A better flow, each piece's miss where it is fitted and checked, and whether it settled."""
        times = flow.edges[:-1, None] + flow.lengths[:, None] * np.array([_FITTED, _CHECKED])[:, None]
        goal, accelerate = target(times), Anderson()
        for step in range(1, _MOST_CORRECTIONS + 2):
            miss = goal - self._count(flow, times)
            fitted, checked = np.abs(miss / np.maximum(goal, _FLOOR * self.size)).max(axis=2)
            settled = fitted.max() <= max(self.rtol / 4, checked.max() / 20)
            if settled or step > _MOST_CORRECTIONS:
                break
            if self._response is None or step % _REFRESH == 0:
                self._response, accelerate = self._measured_response(flow), Anderson()
            correction = np.linalg.solve(_influence(flow, times[0].ravel(), self._response), miss[0].ravel())
            populations = np.abs(correction) * np.ptp(flow.edges) / self.size  # that it would add or remove
            if not populations.max() < 1e9:
                raise _runaway(flow.times.ravel()[np.argmax(populations > 1e3)])
            flow = Inflow(flow.edges, accelerate(flow.values.ravel(), correction))
        return flow, fitted, checked, settled

    def _measured_response(self, flow: Inflow) -> CubicSpline:
        """Roughly, how much one more migrant adds to the count, by the time since arriving."""
        times = np.linspace(*self.span, 201)
        more = 0.01 * self.size / np.ptp(times)
        gain = self._count(Inflow(flow.edges, flow.values + more), times) - self._count(flow, times)
        return CubicSpline(times - times[0], gain / more).derivative()


def _influence(flow: Inflow, times: Array, response: CubicSpline) -> Array:
    """The change of the count at each time for a unit change of each of the flow's values."""
    since_start, lengths = (times[:, None] - flow.edges[:-1])[..., None], flow.lengths[:, None]
    share = np.clip(since_start / lengths, 0, 1)  # of each piece, that lies before each time
    x = share * _GAUSS.nodes
    weighted = response(np.maximum(since_start - x * lengths, 0)) * share * flow.weights
    return np.einsum("ipq,ipqn->ipn", weighted, _GAUSS.basis(x)).reshape(len(times), -1)


def _runaway(time: float) -> ModelError:
    return ModelError(
        f"no migration with this profile was found to hold the target beyond t = {time:.6g}: each correction "
        "calls for a larger one later; shorten t_span, or give a profile closer to the ages counted"
    )
