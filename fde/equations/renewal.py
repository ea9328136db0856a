"""Renewal equations: the present value is a function of integrals over the past."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fde.equations.arguments import ByName, HistoryLike, method_named
from fde.equations.base import Bound, Equations, parameters_in, require_lookups
from fde.equations.collocate.solve import solve_renewal
from fde.equations.leibniz import retarded_form
from fde.equations.reduce.chain_trick import reduce_renewal
from fde.equations.stepping import STEPPERS
from fde.equations.system import ReducedSystem, System
from fde.errors import ModelError
from fde.formulas import Params, Rate, names_in
from fde.inputs import Span, require_known
from fde.solvers.options import Options
from fde.solvers.solution import Solution

_OPTIONS = ("rtol", "atol", "t_eval", "jumps", "max_step", "first_step", "dense_output")  # of collocation
_DAMPING = 30.0  # over the length of a run, so that an early error in x - F fades to rounding
# A stepper's first value comes from collocation over this share of the run, at this share of its rtol.
_OPENING, _OPENING_RTOL = 1e-3, 1e-2


class Renewal(Equations):
    """Equations ``x(t) = F(t, integrals over the past of x)``.

    Parameters
    ----------
    equations
        The right side for each unknown. An integral may run over a finite lag, over the whole past,
        or from 0 to ``t``, and may be written with ``x(t - s)`` or with ``x(s)``.
    params
        The values of the other names. Those left out stay symbolic until they are needed.

    Examples
    --------
    >>> renewal = Renewal({"x": "exp(-t) + Integral(2*s*exp(-s)*x(t - s), (s, 0, t))"})
    >>> round(float(renewal.solve((0, 1))["x"][-1]), 6)
    0.801309
    """

    _EXAMPLE = '{"x": "Integral(x(t - s), (s, 1, 2))"}'

    def __init__(self, equations: Mapping[Any, Rate], params: Params | None = None) -> None:
        super().__init__(equations, params)
        require_lookups(self.equations, derivatives=False)

    def solve(
        self,
        t_span: Span,
        history: HistoryLike | None = None,
        *,
        params: Params | None = None,
        method: str = "auto",
        **options: Any,
    ) -> Solution:
        """Solve from ``t_span[0]``, where the value is the equation's own and may differ from the history's.

        Parameters
        ----------
        t_span, history, params
            As in `System.solve`. No history is needed where nothing reads the time before the start.
        method
            ``"auto"`` is ``"collocation"``, a method of steps on the renewal equation itself. The name of
            one of `System`'s steppers solves the damped `to_fde` instead, and admits all its options.
        **options
            ``rtol``, ``atol``, ``t_eval``, ``jumps``, ``max_step``, ``first_step`` and ``dense_output``,
            as in `solve_dde`.
        """
        method = method_named(method, (*STEPPERS, "collocation"))
        if "y0" in options:
            raise ModelError("y0: a renewal equation gives its own first value; leave y0 out")
        if method not in ("auto", "collocation"):
            return self._solve_retarded(t_span, history, params, method=method, **options)
        problem = "for events, name a stepper as in method='dopri5': collocation has no option"
        require_known(options, _OPTIONS, problem)
        bound, checked = self._checked(t_span, history, params, options)
        return solve_renewal(bound.equations, bound.values, checked, history is not None)

    def _checked(
        self, t_span: Span, history: HistoryLike | None, params: Params | None, options: Mapping[str, Any]
    ) -> tuple[Bound, Options]:
        """The equations of a run, and those of its options that collocation takes."""
        bound, past = self._bind(params), 0.0 if history is None else history
        own = {key: value for key, value in options.items() if key in _OPTIONS}
        return bound, self._options(t_span, past, params, bound.values, parameters_in(bound.equations), **own)

    def _solve_retarded(
        self, t_span: Span, history: HistoryLike | None, params: Params | None = None, **options: Any
    ) -> Solution:
        """By one of `System`'s steppers on the damped retarded form, from this equation's first value."""
        (equations, values), checked = self._checked(t_span, history, params, options)
        length = checked.t1 - checked.t0
        opening = replace(
            checked, t1=checked.t0 + _OPENING * length, t_eval=None, rtol=_OPENING_RTOL * checked.rtol
        )
        y0 = solve_renewal(equations, values, opening, history is not None).y[:, 0]
        system = System(retarded_form(equations, values, _DAMPING / length), values)
        return system.solve(t_span, 0.0 if history is None else history, y0=y0, **options)

    def to_fde(self, damping: float = 0.0) -> System:
        """Differentiate into a retarded equation, in which each jump of a kernel is a discrete delay.

        Along its solutions ``x - F`` is constant, or with ``damping`` decays at that rate. Solved without
        ``y0``, it starts from the renewal equation's first value and keeps ``x - F`` at zero.
        """
        return RetardedForm(self, damping)

    def reduce(self) -> ReducedSystem:
        """A `System` without integrals that has this equation's solutions, or `NotReducible`."""
        return ReducedSystem(self, reduce_renewal)

    def __repr__(self) -> str:
        equations = {name: str(right) for name, right in self.equations.items()}
        return f"Renewal({equations}, params={self.params})"


class RetardedForm(System):
    """A `System` with more solutions than its renewal equation. Without ``y0`` it follows the right one."""

    def __init__(self, renewal: Renewal, damping: float) -> None:
        equations = retarded_form(renewal.equations, renewal.params, damping)
        used = names_in(*equations.values())
        super().__init__(equations, {name: value for name, value in renewal.params.items() if name in used})
        self._renewal = renewal

    def solve(
        self, t_span: Span, history: HistoryLike | None = None, *, y0: ByName | None = None, **options: Any
    ) -> Solution:
        """As `System.solve`. By default the first value is the renewal equation's, not the history's."""
        if y0 is None:
            return self._renewal._solve_retarded(t_span, history, **options)
        return super().solve(t_span, history, y0=y0, **options)
