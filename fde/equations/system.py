"""Delay differential equations written as formulas, and solved in machine code."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.arguments import (
    absent_history,
    by_name,
    events_of,
    history_of,
    impulses_of,
)
from fde.equations.base import Equations, parameters_in, require_lookups
from fde.errors import ModelError, suggestion
from fde.formulas import TIME, require_values
from fde.inputs import numbers
from fde.solvers.compiled import METHODS
from fde.solvers.options import check_options
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    from fde.equations.compile.program import Program

_HANDED_OVER = ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA", "ddeint")
_METHODS = {name.lower(): name for name in ("auto", *METHODS, *_HANDED_OVER)}


class System(Equations):
    """Ordinary, delay and integro-differential equations ``x'(t) = right side``.

    Parameters
    ----------
    equations
        The right side for each state. ``x`` is the present value, ``x(t - tau)`` an earlier one and
        ``x'(t - tau)`` an earlier derivative. A delay may depend on time and on the state, and an
        ``Integral`` may run over any part of the past.
    params
        The values of the other names. Those left out stay symbolic until the system is solved. A value
        may also be a formula or function of ``t``, or a function that the equations call by that name.

    Attributes
    ----------
    names : tuple of str
    equations : dict
        Each state's right side, as a sympy expression.
    params : dict
        The parameters' values.

    Examples
    --------
    >>> system = System({"x": "-x(t - tau)"}, params={"tau": 1})
    >>> round(float(system.solve((0, 5), history=1.0)["x"][-1]) * 120, 4)
    19.0
    """

    _EXAMPLE = '{"x": "-x(t - 1)"}'

    @property
    def delays(self) -> tuple[sp.Expr, ...]:
        """The discrete delays, as expressions. Those that are numbers come first, in rising order."""
        found: set[sp.Expr] = set()
        for right in self.equations.values():
            variables = {x for integral in right.atoms(sp.Integral) for x in integral.variables}
            pasts = [past for past in right.atoms(AppliedUndef) if past.name.rstrip("'") in self.names]
            found |= {sp.expand_mul(TIME - past.args[0]) for past in pasts if not past.has(*variables)}
        return tuple(
            sorted(found, key=lambda delay: (float(delay), "") if delay.is_number else (math.inf, str(delay)))
        )

    def solve(
        self,
        t_span: Any,
        history: Any = None,
        *,
        params: Mapping[Any, Any] | None = None,
        y0: Any = None,
        jumps: Any = (),
        method: str = "auto",
        t_eval: Any = None,
        events: Any = None,
        rtol: float = 1e-6,
        atol: Any = 1e-9,
        max_step: float = math.inf,
        first_step: float | None = None,
        dense_output: bool = True,
        nonnegative: Any = False,
        impulses: Mapping[float, Any] | None = None,
    ) -> Solution:
        """Solve from ``t_span[0]`` to ``t_span[1]``.

        Parameters
        ----------
        t_span
            The start and the end.
        history
            The state before the start: a number, a vector, a function or formula of ``t``, a dict of
            these by name, or an earlier solution. If nothing looks before the start, ``y0`` will do.
        params
            Values that replace the system's own for this run. New numbers compile nothing.
        method
            ``"auto"`` starts with ``"dopri5"`` or, at tight tolerances, ``"dopri8"``, and uses
            ``"radau9"`` while the problem is stiff. scipy's steppers and ``"ddeint"``
            run through `solve_dde`.
        y0, jumps, t_eval, events, rtol, atol, max_step, first_step, dense_output, nonnegative, impulses
            As in `solve_dde`. ``y0``, ``atol`` and an impulse may be dicts by name, and an event a
            formula. Jumps that the formulas show are found without being declared.

        Raises
        ------
        ModelError
            For input that is not a solvable problem.
        SolverError
            If the run cannot go on. Its ``solution`` is the part computed.
        """
        from fde.equations.chains import solve_as_chains
        from fde.equations.compile.binding import bound_model
        from fde.solvers.compiled.run import solve
        from fde.solvers.python.driver import _adapted

        name = _METHODS.get(str(getattr(method, "__name__", method)).lower())
        if name is None:
            raise ModelError(f"there is no method {method!r}.{suggestion(method, _METHODS.values())}")
        equations, values = self._bind(params)
        program = _program(tuple(equations.items()))
        needed = {x.name for x in program.parameters}
        if history is None:
            history = absent_history(t_span, by_name(y0, self.names, "y0"), program.looks_back)
        past, rough, used = history_of(history, self.names, values)
        self._check_changes(params, needed | used)
        require_values(needed, values, self.names)
        rough = [t for t in rough if (t < numbers(t_span, "t_span")).all()]
        shared = {
            "jumps": [*numbers(() if jumps is None else jumps, "jumps"), *rough] if rough else jumps,
            "t_eval": t_eval,
            "events": events_of(events, self.names, values),
            "impulses": impulses_of(impulses, self.names),
            "rtol": rtol,
            "atol": by_name(atol, self.names, "atol", [1e-9] * len(self.names)),
            "max_step": max_step,
            "first_step": first_step,
            "dense_output": dense_output,
        }
        if isinstance(y0, Mapping):
            start = check_options(t_span, past, names=self.names).y0
            y0 = by_name(y0, self.names, "y0", start)
        options = check_options(t_span, past, names=self.names, y0=y0, nonnegative=nonnegative, **shared)
        model = bound_model(program, values, options)
        chains = name == "auto" and model.integrals
        if chains and (solution := solve_as_chains(equations, values, model, options, past)):
            return solution
        if name not in _HANDED_OVER:
            calls = [_adapted(event, 3, (), "an event", "(t, y, past)") for event in options.events or ()]
            return solve(model, options, name, calls)
        from fde.solvers.compiled.handover import solve_by

        return solve_by(name, model, options, past, shared)

    def reduce(self) -> "System":
        """An equivalent system with added states in place of the integrals, or `NotReducible`."""
        from fde.equations.reduce.chain_trick import reduce_system

        return reduce_system(self)

    def __repr__(self) -> str:
        return "\n".join(f"{name}' = {right}" for name, right in self.equations.items())

    def _repr_latex_(self) -> str:
        rows = [
            rf"{sp.latex(sp.Symbol(name))}' &= {sp.latex(right)}" for name, right in self.equations.items()
        ]
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


@lru_cache(maxsize=64)
def _program(items: tuple[tuple[str, sp.Expr], ...]) -> "Program":
    """Check that equations can be solved, and compile them."""
    from fde.equations.compile.program import Program

    equations = dict(items)
    require_lookups(equations, derivatives=True)
    for name, right in items:
        for integral in right.atoms(sp.Integral):
            if any(
                len(limit) != 3 or limit[0] == TIME or limit[0].name in equations for limit in integral.limits
            ):
                raise ModelError(
                    f"equations[{name!r}]: {integral} needs two limits and a variable of its own, like s"
                )
    return Program(equations, parameters_in(equations))
