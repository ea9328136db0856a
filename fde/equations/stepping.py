"""Differential equations with numbers for their parameters, compiled and taken to a stepper.

The compiler and the steppers are imported when first needed, since llvmlite, numba and scipy load slowly.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import sympy as sp

from fde.equations.base import parameters_in, require_lookups
from fde.equations.clock import START, shifted_equations, shifted_options, starts_late
from fde.errors import ModelError
from fde.formulas import TIME
from fde.solvers.compiled import METHODS
from fde.solvers.options import Options
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    from fde.equations.compile.binding import BoundModel
    from fde.equations.compile.program import Program

_IN_PYTHON = ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA", "ddeint")
STEPPERS = ("auto", *METHODS, *_IN_PYTHON)


@lru_cache(maxsize=64)
def program_of(*items: tuple[str, sp.Expr]) -> "Program":
    """Check that equations, as pairs of a name and a right side, can be solved; and compile them."""
    from fde.equations.compile.program import Program

    equations = dict(items)
    require_lookups(equations, derivatives=True)
    for name, right in items:
        for integral in right.atoms(sp.Integral):
            if any(len(x) != 3 or x[0] == TIME or x[0].name in equations for x in integral.limits):
                raise ModelError(
                    f"equations[{name!r}]: {integral} needs two limits and a variable of its own, like s"
                )
    return Program(equations, parameters_in(equations))


def model_of(equations: Mapping[str, sp.Expr], values: Mapping[str, float], options: Options) -> "BoundModel":
    """The compiled equations, ready for one run."""
    from fde.equations.compile.binding import bound_model

    return bound_model(program_of(*equations.items()), values, options)


def step_through(model: "BoundModel", options: Options, method: str) -> Solution:
    """Solve by one of the `STEPPERS`."""
    from fde.solvers.compiled.python_steppers import solve_by
    from fde.solvers.compiled.run import Origin, solve

    if method not in _IN_PYTHON and starts_late(options, model.delays):
        t0, since = options.t0, shifted_options(options, model.names)
        model = model_of(shifted_equations(model.equations, t0), {**model.params, START.name: t0}, since)
        return solve(model, since, method, Origin(t0, options.history))
    if method not in _IN_PYTHON:
        return solve(model, options, method)
    unchanged = ("t_eval", "events", "impulses", "rtol", "atol", "max_step", "first_step", "dense_output")
    given = {name: getattr(options, name) for name in unchanged}
    return solve_by(method, model, options, options.history.function, given)
