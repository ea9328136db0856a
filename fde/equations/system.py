"""Delay differential equations written as formulas, and solved in machine code."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from fde.equations.arguments import ATOL, ByName, Event, HistoryLike, absent_history, by_name, method_named
from fde.equations.base import Equations, parameters_in
from fde.equations.chains import solve_as_chains
from fde.equations.reduce.added import ReducedEquations
from fde.equations.reduce.chain_trick import derivation_steps, reduce_system
from fde.equations.reduce.derivation import Derivation, Step
from fde.equations.reduce.solve import solve_reduced
from fde.equations.stepping import STEPPERS, model_of, program_of, step_through
from fde.errors import ModelError
from fde.formulas import TIME, Params, bind
from fde.formulas.lags import read_by
from fde.inputs import Span, mapping
from fde.solvers.solution import Solution, selected


class System(Equations):
    """Ordinary, delay and integro-differential equations ``x'(t) = right side``.

    Parameters
    ----------
    equations
        The right side for each state, under the key ``x``, ``x'`` or ``dx/dt``. The key ``x''`` makes the
        states ``x`` and ``x'``. On the right ``x`` is the present value, ``x(t - tau)`` an earlier one and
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
    _BARE_ORDER = 1

    @property
    def delays(self) -> tuple[sp.Expr, ...]:
        """The discrete delays, as expressions. Those that are numbers come first, in rising order."""
        found: set[sp.Expr] = set()
        for right in self.equations.values():
            variables = {x for integral in right.atoms(sp.Integral) for x in integral.variables}
            pasts = [past for past in right.atoms(AppliedUndef) if read_by(past, self.names)[0] in self.names]
            found |= {sp.expand_mul(TIME - past.args[0]) for past in pasts if not past.has(*variables)}
        return tuple(
            sorted(found, key=lambda delay: (float(delay), "") if delay.is_number else (math.inf, str(delay)))
        )

    def solve(
        self,
        t_span: Span,
        history: HistoryLike | None = None,
        *,
        params: Params | None = None,
        y0: ByName | None = None,
        jumps: ArrayLike = (),
        method: str = "auto",
        t_eval: ArrayLike | None = None,
        events: Event | Sequence[Event] | None = None,
        rtol: float = 1e-6,
        atol: ByName = ATOL,
        max_step: float = math.inf,
        first_step: float | None = None,
        dense_output: bool = True,
        nonnegative: bool | str | Sequence[str | int] = False,
        impulses: Mapping[float, ByName | Callable[..., ArrayLike]] | None = None,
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
        method = method_named(method, STEPPERS)
        equations, values = self._bind(params)
        program = program_of(*equations.items())
        if history is None:
            history = absent_history(t_span, by_name(y0, self.names, "y0"), program.looks_back)
        options = self._options(
            t_span,
            history,
            params,
            values,
            [x.name for x in program.parameters],
            y0=y0,
            jumps=jumps,
            t_eval=t_eval,
            events=events,
            rtol=rtol,
            atol=atol,
            max_step=max_step,
            first_step=first_step,
            dense_output=dense_output,
            nonnegative=nonnegative,
            impulses=impulses,
        )
        model = model_of(equations, values, options)
        solution = solve_as_chains(equations, values, model, options) if method == "auto" else None
        return step_through(model, options, method) if solution is None else solution

    def reduce(self) -> "ReducedSystem":
        """An equivalent system with added states in place of the integrals, or `NotReducible`."""
        return ReducedSystem(self, reduce_system)

    def __repr__(self) -> str:
        return "\n".join(f"{name}' = {right}" for name, right in self.equations.items())

    def _repr_latex_(self) -> str:
        rows = [
            rf"{sp.latex(sp.Symbol(name))}' &= {sp.latex(right)}" for name, right in self.equations.items()
        ]
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


class ReducedSystem(Derivation, System):
    """A `System` derived from one with integrals, or from a `Renewal`. It prints as its derivation.

    The original unknowns come first. `solve` takes the original's history, and works out the rest.

    Attributes
    ----------
    definitions : dict
        The integral that each added state stands for.
    steps : list of Step
        The derivation; ``latex()`` typesets it.
    """

    def __init__(
        self, original: Equations, derive: Callable[[dict[str, sp.Expr], dict[str, float]], ReducedEquations]
    ) -> None:
        self._original, self._derive = original, derive
        self._reduced = derive(original.equations, original.params)
        System.__init__(self, self._reduced.equations, original.params)
        added = self._reduced.added
        self.definitions = {z.name: state.integral for z, state in added.items() if z.name in self.names}

    def reduce(self) -> "ReducedSystem":
        """Itself, since it has no integrals."""
        return self

    @cached_property
    def steps(self) -> list[Step]:
        return derivation_steps(self._original.equations, self._reduced)

    def solve(
        self,
        t_span: Span,
        history: HistoryLike | None = None,
        *,
        params: Params | None = None,
        **options: Any,
    ) -> Solution:
        """Solve as `System.solve` does.

        ``history``, and any vector among the options, may be for the original unknowns alone. Given values
        for every state, the system is solved as it stands.
        """
        original, reduced, own = self._original, self._reduced, len(self._original.names)
        if history is None and reduced.formulas:
            history = 0.0
        if not (reduced.added or reduced.formulas) or self._is_whole(history, t_span):
            return super().solve(t_span, history, params=params, **options)
        equations, values = original._bind({**self.params, **mapping(params, "params")})
        if equations != original.equations:  # a formula or a function has changed, so the reduction may too
            reduced = self._derive(equations, values)
        for condition in reduced.conditions:
            if bind(condition, values) is sp.false:
                raise ModelError(
                    f"the reduction assumed {condition}; give the original these params and reduce it"
                )
        names, continued = tuple(reduced.equations), None
        if isinstance(history, Solution) and history.names == names:
            history, continued = selected(history, slice(own)), history
        method = method_named(options.pop("method", "auto"), STEPPERS)
        atol = by_name(options.pop("atol", ATOL), names, "atol", [ATOL] * len(names))
        for_all = np.size(atol) == len(names)
        options["atol"] = np.ravel(atol)[:own] if for_all else atol
        checked = original._options(t_span, history, params, values, parameters_in(equations), **options)
        added_atol = np.ravel(atol)[own:] if for_all else checked.atol.min()
        return solve_reduced(reduced, values, checked, method, added_atol, continued)

    def _is_whole(self, history: HistoryLike | None, t_span: Span) -> bool:
        """Whether the added states are given too: by the history or, if there is none, by ``y0``."""
        if history is None:
            return True
        if isinstance(history, Mapping):
            return any(str(name) in self.definitions for name in history)
        if isinstance(history, Solution | str | sp.Basic) or not self.definitions:
            return False
        first = history(t_span[0]) if callable(history) else history
        return isinstance(first, list | tuple | np.ndarray) and np.size(first) == len(self.names)
