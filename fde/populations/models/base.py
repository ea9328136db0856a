"""What the four population classes share: parameters, and the choice of a route."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Self

from sympy import sstr

from fde import inputs
from fde.errors import AccuracyWarning, ModelError, SolverError, interruptible
from fde.formulas import AGE, Parameters, Params, Rate
from fde.inputs import Progress, Span
from fde.pickling import Picklable
from fde.populations.checks import check_values
from fde.populations.models.slips import warn_if_empty, warn_of_totals
from fde.populations.routes import CHARACTERISTICS, RENEWAL, ROUTES, Route, require_support
from fde.populations.run import Run, Trajectory
from fde.populations.structure import VARIABLES, Structure

if TYPE_CHECKING:
    from fde.equations.renewal import Renewal
    from fde.populations.reduced.steps import Reduction

_SHOWN_RATES, _SHOWN_WIDTH = 12, 107


class Model(Picklable):
    """A population model: a `Structure` and the values of its parameters.

    Attributes
    ----------
    structure
        The compartments and their rates, with the parameters that are not numbers written into them.
    params : dict
        The parameters that are numbers.
    """

    def __init__(self, structure: Structure, params: Params | None) -> None:
        self._stated = structure
        self._adopt(Parameters(params, structure.totals, AGE))

    def _adopt(self, parameters: Parameters) -> None:
        for name in [*parameters.numbers, *parameters.definitions]:
            if name in VARIABLES:
                raise ModelError(f"params: {name!r} already means an age or a time; choose another name")
        self.params, self._definitions = parameters.numbers, parameters.definitions
        self.structure = self._stated.mapped(parameters.expand) if parameters.rewrites else self._stated
        self._read_with = parameters

    def with_params(self, params: Params | None = None, /, **more: Rate) -> Self:
        """A copy with some parameters changed."""
        changes = {**inputs.mapping(params, "params"), **more}
        own = Parameters(self._definitions | self.params, self.structure.totals, AGE)
        own.check_changes(changes, self.structure.unknowns())
        changed, twin = own.updated(changes), copy.copy(self)
        if changed.reads_like(self._read_with):
            twin.params = changed.numbers
        else:
            twin._adopt(changed)
        return twin

    def _with_structure(self, structure: Structure) -> Self:
        """A model of the same class and parameters, with other compartments or rates."""
        twin = copy.copy(self)
        twin._stated = twin.structure = structure
        return twin

    @interruptible()
    def simulate(
        self,
        t_span: Span,
        *,
        method: str = "auto",
        rtol: float = 1e-6,
        params: Params | None = None,
        progress: Progress | None = None,
    ) -> Run[Self]:
        """Follow the population over ``t_span``.

        Parameters
        ----------
        t_span
            The start and the end. The initial data hold at the start.
        method
            ``"characteristics"`` (any model), ``"fde"`` (linear rates that do not vary in time),
            ``"reduced"`` (rates with an ODE or DDE form), or ``"auto"``.
        rtol
            The relative error allowed in totals and births.
        params
            Values that replace the model's own for this run.
        progress
            Called now and then with the share of the work done, from 0 to 1.

        Raises
        ------
        ModelError
            If the input is wrong, or ``method`` does not apply.
        SolverError
            If the run cannot go on. Its ``solution`` is the run up to there.
        """
        span, rtol = inputs.span(t_span), inputs.tolerance(rtol)
        inputs.require_known([method], ["auto", *ROUTES], "unknown method")
        edited = not self._definitions.keys().isdisjoint(self.params)  # a formula was given a number
        model = self.with_params(params) if params is not None or edited else self
        structure = _checked(model.structure, tuple(model.params.items()), span)
        warn_of_totals(structure, span)
        route = CHARACTERISTICS if method == "auto" else ROUTES[method]
        require_support(route, structure, f'method="{route.name}"')
        try:
            trajectory = route.solve(structure, span, rtol, progress)
        except SolverError as error:
            if isinstance(error.solution, Trajectory) and error.time is not None:
                error.solution = Run(model, structure, error.solution, (span[0], error.time), route.name)
            raise
        if method == "auto" and trajectory.error > rtol:
            route, trajectory = next(_other_routes(structure, span, rtol), (route, trajectory))
        if not trajectory.error <= rtol:
            reached = f"reached a relative error of {trajectory.error:.1e}, not rtol = {rtol:g}"
            warnings.warn(f"method {route.name!r} {reached}", AccuracyWarning, stacklevel=3)
        warn_if_empty(structure, trajectory, span)
        return Run(model, structure, trajectory, span, route.name)

    def reduce(self) -> "Reduction":
        """Derive the ODE or DDE system that the rates imply, or raise `NotReducible`."""
        from fde.populations.reduced.route import reduce_model

        return reduce_model(self.structure, self.params)

    def renewal(self, start: float = 0.0) -> "Renewal":
        """The renewal equation for the births, where the rates are linear and do not vary in time.

        ``start`` is the time at which the initial data hold.
        """
        from fde.populations.renewal.equation import renewal_equation

        require_support(RENEWAL, self.structure, "the renewal equation")
        return renewal_equation(self.structure, self.params, start)

    def __repr__(self) -> str:
        rates = [
            f"{what}: {sstr(rate, full_prec=False)}" for what, rate in self.structure.rates() if rate != 0
        ]
        lines = [line if len(line) <= _SHOWN_WIDTH else f"{line[:_SHOWN_WIDTH]}..." for line in rates]
        if len(lines) > _SHOWN_RATES:
            lines[_SHOWN_RATES:] = ["..."]
        if self.params:
            lines.append("params: " + ", ".join(f"{name} = {value:g}" for name, value in self.params.items()))
        return "\n  ".join([type(self).__name__, *lines])


@lru_cache(maxsize=4)
def _checked(structure: Structure, params: tuple[tuple[str, float], ...], span: Span) -> Structure:
    structure = structure.bound(dict(params))
    structure.require_values()
    check_values(structure, span)
    return structure


def _other_routes(structure: Structure, span: Span, rtol: float) -> Iterator[tuple[Route, Trajectory]]:
    """The routes besides the characteristics that apply and meet the tolerance, with their results."""
    for route in ROUTES.values():
        if route is not CHARACTERISTICS and not route.obstacle(structure):
            with suppress(ModelError, SolverError):
                trajectory = route.solve(structure, span, rtol, None)
                if trajectory.error <= rtol:
                    yield route, trajectory
