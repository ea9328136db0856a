"""What the four population classes share: parameters, and the choice of a route."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

from sympy import sstr

from fde.errors import AccuracyWarning, ModelError, SolverError, suggestion
from fde.formulas import check_params
from fde.populations.checks import check_values
from fde.populations.run import Run, Trajectory
from fde.populations.structure import VARIABLES, Structure

if TYPE_CHECKING:
    from fde.equations.renewal import Renewal

# Each module has solve(structure, t_span, rtol, progress) -> Trajectory. The structure has its parameters
# bound and its values checked. A route that does not apply raises ModelError. A SolverError carries the
# Trajectory computed so far in .solution, and its end in .time.
_ROUTES = {
    "characteristics": "fde.populations.routes",
    "fde": "fde.populations.renewal",
    "reduced": "fde.populations.reduced.route",
}


class Model:
    """A population model: a `Structure` and the values of its parameters."""

    def __init__(self, structure: Structure, params: Mapping[str, float] | None) -> None:
        self.structure = structure
        self.params = check_params(params)
        for name in self.params:
            if name in VARIABLES or name in structure.totals:
                raise ModelError(
                    f"params: {name!r} already means an age, a time or a total; choose another name"
                )

    def with_params(self, params: Mapping[str, float] | None = None, /, **more: float) -> Self:
        """A copy with some parameters changed."""
        known = self.structure.unknowns() | set(self.params)
        changed = copy.copy(self)
        changed.params = self.params | check_params(params, known) | check_params(more, known)
        return changed

    def simulate(
        self,
        t_span: tuple[float, float],
        *,
        method: str = "auto",
        rtol: float = 1e-6,
        params: Mapping[str, float] | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> Run:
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
        span = _span(t_span)
        if method not in ("auto", *_ROUTES):
            raise ModelError(f"unknown method {method!r}.{suggestion(method, ['auto', *_ROUTES])}")
        if not (isinstance(rtol, Real) and 0 < rtol < 1):
            raise ModelError(f"rtol must be a number between 0 and 1, not {rtol!r}")
        model = self.with_params(params) if params else self
        structure = _checked(self.structure, tuple(model.params.items()), span)
        route = "characteristics" if method == "auto" else method
        try:
            trajectory = import_module(_ROUTES[route]).solve(structure, span, rtol, progress)
        except SolverError as error:
            if isinstance(error.solution, Trajectory) and error.time is not None:
                error.solution = Run(model, structure, error.solution, (span[0], error.time), route)
            raise
        for other in ("fde", "reduced") if method == "auto" else ():
            if trajectory.error > rtol:
                with suppress(ModelError, SolverError):
                    second = import_module(_ROUTES[other]).solve(structure, span, rtol, None)
                    route, trajectory = (other, second) if second.error <= rtol else (route, trajectory)
        if not trajectory.error <= rtol:
            message = (
                f"method {route!r} reached a relative error of {trajectory.error:.1e}, not rtol = {rtol:g}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return Run(model, structure, trajectory, span, route)

    def reduce(self) -> Any:
        """Derive the ODE or DDE system that the rates imply, or raise `NotReducible`."""
        from fde.populations.reduced.route import reduce_model

        return reduce_model(self)

    def renewal(self, start: float = 0.0) -> "Renewal":
        """The renewal equation for the births, where the rates are linear and do not vary in time.

        ``start`` is the time at which the initial data hold.
        """
        from fde.populations.renewal import renewal_equation

        return renewal_equation(self, start)

    def __repr__(self) -> str:
        lines = [
            f"{what}: {sstr(rate, full_prec=False)}" for what, rate in self.structure.rates() if rate != 0
        ]
        lines = [line[:107] + "..." * (len(line) > 107) for line in lines[:12]] + ["..."] * (len(lines) > 12)
        if self.params:
            lines.append("params: " + ", ".join(f"{name} = {value:g}" for name, value in self.params.items()))
        return "\n  ".join([type(self).__name__, *lines])


@lru_cache(maxsize=4)
def _checked(
    structure: Structure, params: tuple[tuple[str, float], ...], span: tuple[float, float]
) -> Structure:
    structure = structure.bound(dict(params))
    structure.require_values()
    check_values(structure, span)
    return structure


def _span(t_span: Any) -> tuple[float, float]:
    try:
        start, end = map(float, t_span)
    except (TypeError, ValueError):
        raise ModelError(f"t_span must be two numbers, (start, end), not {t_span!r}") from None
    if not (math.isfinite(start) and math.isfinite(end)):
        raise ModelError(f"t_span must be finite, not {t_span!r}")
    if end <= start:
        raise ModelError(
            f"t_span is reversed or empty: the end ({end:g}) must come after the start ({start:g})"
        )
    return start, end
