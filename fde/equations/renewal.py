"""Renewal equations: the present value is a function of integrals over the past."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sympy.core.function import AppliedUndef

from fde.equations.arguments import ByName, HistoryLike, method_named
from fde.equations.base import Bound, Equations, parameters_in, require_lookups
from fde.equations.collocate.history import Earlier
from fde.equations.collocate.solve import solve_renewal
from fde.equations.leibniz import retarded_form
from fde.equations.reduce.chain_trick import reduce_renewal
from fde.equations.stepping import STEPPERS
from fde.equations.system import ReducedSystem, System
from fde.errors import ModelError
from fde.formulas import Params, Rate, names_in
from fde.inputs import Span, mapping, numbers, require_known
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
        or from 0 to ``t``, and may be written with ``x(t - s)`` or with ``x(s)``. Under a key such as
        ``"S'"`` or ``"dS/dt"`` it is a rate of change: a differential equation beside the others.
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
        y0: ByName | None = None,
        method: str = "auto",
        **options: Any,
    ) -> Solution:
        """Solve from ``t_span[0]``, where the value is the equation's own and may differ from the history's.

        Parameters
        ----------
        t_span, history, params
            As in `System.solve`. No history is needed where nothing reads the time before the start.
        y0
            The first values of the differential unknowns, by name or in order. By default the history's.
        method
            ``"auto"`` is ``"collocation"``, a method of steps on the renewal equation itself. The name of
            one of `System`'s steppers solves the damped `to_fde` instead, and admits all its options.
        **options
            ``rtol``, ``atol``, ``t_eval``, ``jumps``, ``max_step``, ``first_step`` and ``dense_output``,
            as in `solve_dde`.
        """
        method = method_named(method, (*STEPPERS, "collocation"))
        if method not in ("auto", "collocation"):
            return self._solve_retarded(t_span, history, params, y0, method=method, **options)
        problem = "for events, name a stepper as in method='dopri5': collocation has no option"
        require_known(options, _OPTIONS, problem)
        (equations, values), checked, earlier = self._checked(t_span, history, params, y0, options)
        return solve_renewal(equations, self._differential, values, checked, earlier)

    def _start(self, history: Any, y0: ByName | None) -> tuple[Any, dict[str, float] | None]:
        """The history, with any unknown that needs only a first value; and those values by name."""
        if y0 is None and not self._differential:
            return history, None
        rates = [name for name in self.names if name in self._differential]
        if y0 is None:
            given = {}
        elif isinstance(y0, Mapping) or hasattr(y0, "to_dict"):
            given = {str(name): value for name, value in mapping(y0, "y0").items()}
            require_known(given, self.names, "y0: there is no unknown")
        else:
            first = numbers(y0, "y0")
            first = first.repeat(len(rates)) if np.ndim(y0) == 0 else first
            given = dict(zip(rates, first, strict=True)) if first.size == len(rates) > 0 else {"": 0.0}
        if not given.keys() <= self._differential:
            remedy = f"give y0 for {', '.join(rates)} alone" if rates else "leave y0 out"
            raise ModelError(f"y0: a renewal equation gives its own first value; {remedy}")
        if history is None and (missing := [name for name in rates if name not in given]):
            raise ModelError(f"y0: the first value of {', '.join(missing)} is missing; give y0 or a history")
        if given and isinstance(history, Mapping):
            recalled = {past.name for right in self.equations.values() for past in right.atoms(AppliedUndef)}
            unread = {name: value for name, value in given.items() if name not in recalled}
            history = unread | {str(name): part for name, part in history.items()}
        return history, given or None

    def _checked(
        self, t_span: Span, history: Any, params: Params | None, y0: ByName | None, options: Mapping[str, Any]
    ) -> tuple[Bound, Options, Earlier]:
        """The equations of a run, those of its options that collocation takes, and its history."""
        history, first = self._start(history, y0)
        bound, past = self._bind(params), 0.0 if history is None else history
        own = {key: value for key, value in options.items() if key in _OPTIONS}
        needed = parameters_in(bound.equations)
        checked = self._options(t_span, past, params, bound.values, needed, y0=first, **own)
        return bound, checked, Earlier(history, lambda: self._parameters.updated(params), checked)

    def _solve_retarded(
        self,
        t_span: Span,
        history: Any,
        params: Params | None = None,
        y0: ByName | None = None,
        **options: Any,
    ) -> Solution:
        """By one of `System`'s steppers on the damped retarded form, from this equation's first value."""
        (equations, values), checked, earlier = self._checked(t_span, history, params, y0, options)
        span, rates = (checked.t0, checked.t1), self._differential
        length = checked.t1 - checked.t0
        opening = replace(
            checked, t1=checked.t0 + _OPENING * length, t_eval=None, rtol=_OPENING_RTOL * checked.rtol
        )
        first = solve_renewal(equations, rates, values, opening, earlier).y[:, 0]
        retarded = retarded_form(equations, rates, values, _DAMPING / length, span)
        named = self._parameters.updated(params).definitions  # a history or an event may use them
        system = System({f"{name}'": right for name, right in retarded.items()}, named | values)
        return system.solve(
            t_span, self._start(history, y0)[0] if earlier.exists else 0.0, y0=first, **options
        )

    def to_fde(self, damping: float = 0.0) -> System:
        """Differentiate into a retarded equation, in which each jump of a kernel is a discrete delay.

        Along its solutions ``x - F`` is constant, or with ``damping`` decays at that rate. Solved without
        ``y0``, it starts from the renewal equation's first value and keeps ``x - F`` at zero. Differential
        equations stay as they are, and a ``y0`` for their unknowns alone counts as none.
        """
        return RetardedForm(self, damping)

    def reduce(self) -> ReducedSystem:
        """A `System` without integrals that has this equation's solutions, or `NotReducible`."""
        return ReducedRenewal(self)

    def __repr__(self) -> str:
        equations = {name: str(right) for name, right in self._keyed(self.equations).items()}
        return f"Renewal({equations}, params={self.params})"


class RetardedForm(System):
    """A `System` with more solutions than its renewal equation. Without ``y0`` it follows the right one."""

    def __init__(self, renewal: Renewal, damping: float) -> None:
        equations = retarded_form(renewal.equations, renewal._differential, renewal.params, damping)
        used = names_in(*equations.values())
        super().__init__(
            {f"{name}'": right for name, right in equations.items()},
            {name: value for name, value in renewal.params.items() if name in used},
        )
        self._renewal = renewal

    def solve(
        self, t_span: Span, history: HistoryLike | None = None, *, y0: ByName | None = None, **options: Any
    ) -> Solution:
        """As `System.solve`. By default the first value is the renewal equation's, not the history's."""
        rates = self._renewal._differential
        if isinstance(y0, Mapping):
            own_start = bool(rates) and rates.issuperset(map(str, y0))
        else:
            own_start = y0 is None or np.size(y0) == len(rates)
        if own_start:
            params = self.params | dict(mapping(options.pop("params", None), "params"))
            return self._renewal._solve_retarded(t_span, history, params, y0, **options)
        return super().solve(t_span, history, y0=y0, **options)


class ReducedRenewal(ReducedSystem):
    """The reduction of a `Renewal`, which takes first values as that does."""

    def __init__(self, renewal: Renewal) -> None:
        super().__init__(renewal, partial(reduce_renewal, differential=renewal._differential))
        self._renewal = renewal

    def solve(
        self,
        t_span: Span,
        history: HistoryLike | None = None,
        *,
        params: Params | None = None,
        **options: Any,
    ) -> Solution:
        """As `ReducedSystem.solve`. ``y0`` may be for the differential unknowns alone."""
        if self._renewal._differential and (history is None or not self._is_whole(history, t_span)):
            history, options["y0"] = self._renewal._start(history, options.get("y0"))
            history = 0.0 if history is None else history
        return super().solve(t_span, history, params=params, **options)
