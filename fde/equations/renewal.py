"""Renewal equations: the present value is a function of integrals over the past."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import sympy as sp

from fde.equations.arguments import history_of
from fde.equations.base import Equations, parameters_in, require_lookups
from fde.equations.collocate.solve import solve_renewal
from fde.equations.leibniz import differentiate, require_continuous
from fde.errors import ModelError, suggestion
from fde.formulas import Params, Rate, require_values
from fde.solvers.options import check_options
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    from fde.equations.system import System

_OPTIONS = ("rtol", "atol", "t_eval", "jumps", "max_step", "first_step", "dense_output")
_DAMPING = 30.0  # over the length of a run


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
    0.801307
    """

    _EXAMPLE = '{"x": "Integral(x(t - s), (s, 1, 2))"}'

    def __init__(self, equations: Mapping[Any, Rate], params: Params | None = None) -> None:
        super().__init__(equations, params)
        require_lookups(self.equations, derivatives=False)

    def solve(
        self,
        t_span: tuple[float, float],
        history: Any = None,
        *,
        params: Mapping[Any, Any] | None = None,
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
        collocate = method in ("auto", "collocation")
        return self._solve(t_span, history, params=params, method=None if collocate else method, **options)

    def _solve(
        self,
        t_span: tuple[float, float],
        history: Any,
        *,
        params: Mapping[Any, Any] | None = None,
        method: str | None = "auto",
        **options: Any,
    ) -> Solution:
        """By collocation if ``method`` is None, and otherwise by that stepper on the retarded form."""
        equations, values = self._bind(params)
        past, rough, used = history_of(0.0 if history is None else history, self.names, values)
        needed = parameters_in(equations)
        self._check_changes(params, [*needed, *used])
        require_values(needed, values, self.names)
        if rough:
            options["jumps"] = [*options.get("jumps", ()), *rough]
        own = {key: value for key, value in options.items() if key in _OPTIONS}
        checked = check_options(t_span, past, names=self.names, **own)
        if "y0" in options:
            raise ModelError("y0: a renewal equation gives its own first value; leave y0 out")
        if method is None:
            for key in options.keys() - own.keys():
                raise ModelError(
                    f"collocation has no option {key!r}; for events, name a stepper as in method='dopri5'."
                    + suggestion(key, _OPTIONS)
                )
            return solve_renewal(equations, values, checked, history is not None)
        span = checked.t1 - checked.t0
        opening = replace(checked, t1=checked.t0 + 1e-3 * span, t_eval=None, rtol=1e-2 * checked.rtol)
        y0 = solve_renewal(equations, values, opening, history is not None).y[:, 0]
        system = Renewal(equations, values).to_fde(damping=_DAMPING / span)
        return system.solve(t_span, history=past, y0=y0, method=method, **options)

    def to_fde(self, damping: float = 0.0) -> "System":
        """Differentiate into a retarded equation, in which each jump of a kernel is a discrete delay.

        Along its solutions ``x - F`` is constant, or with ``damping`` decays at that rate. Solved without
        ``y0``, it starts from the renewal equation's first value and keeps ``x - F`` at zero.
        """
        from fde.equations.retarded import RetardedForm

        rates = {sp.Symbol(name): sp.Dummy() for name in self.names}
        for right in self.equations.values():
            require_continuous(right, self.params)
        rights = sp.Matrix(
            [
                differentiate(right, rates, self.params) + (damping * (right - x) if damping else 0)
                for x, right in zip(rates, self.equations.values(), strict=True)
            ]
        )
        if rights.has(*rates.values()):
            coupling = sp.eye(len(rates)) - rights.jacobian(list(rates.values()))
            rights = coupling.LUsolve(rights.xreplace(dict.fromkeys(rates.values(), sp.S.Zero)))
        used = {x.name for x in rights.free_symbols}
        params = {name: value for name, value in self.params.items() if name in used}
        return RetardedForm(dict(zip(self.names, rights, strict=True)), params, self._solve)

    def reduce(self) -> "System":
        """A `System` without integrals that has this equation's solutions, or `NotReducible`."""
        from fde.equations.reduce.chain_trick import reduce_renewal

        return reduce_renewal(self)

    def __repr__(self) -> str:
        equations = {name: str(right) for name, right in self.equations.items()}
        return f"Renewal({equations}, params={self.params})"
