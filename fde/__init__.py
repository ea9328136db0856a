"""Functional differential equations and the age-structured populations behind them.

Each public name is imported when first used, so that ``import fde`` costs almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fde.errors import AccuracyWarning, ModelError, NegativeDensityWarning, NotReducible, SolverError

if TYPE_CHECKING:
    from fde.analysis.continuation.branches import hopf
    from fde.analysis.demography.stable import stable_population
    from fde.analysis.equilibrium import equilibria
    from fde.analysis.fitting.least_squares import fit
    from fde.analysis.sweeps.grid import sweep
    from fde.equations.renewal import Renewal
    from fde.equations.system import System
    from fde.io.model_file import load
    from fde.io.tables import read_table
    from fde.populations.models.community import Community
    from fde.populations.models.pairs import Pairs
    from fde.populations.models.patches import Patches
    from fde.populations.models.population import Population
    from fde.solvers.python.ddeint import ddeint
    from fde.solvers.python.driver import solve_dde

__version__ = "0.1.0"

_HOMES = {
    "Community": "populations.models.community",
    "Pairs": "populations.models.pairs",
    "Patches": "populations.models.patches",
    "Population": "populations.models.population",
    "Renewal": "equations.renewal",
    "System": "equations.system",
    "ddeint": "solvers.python.ddeint",
    "equilibria": "analysis.equilibrium",
    "fit": "analysis.fitting.least_squares",
    "hopf": "analysis.continuation.branches",
    "load": "io.model_file",
    "read_table": "io.tables",
    "solve_dde": "solvers.python.driver",
    "stable_population": "analysis.demography.stable",
    "sweep": "analysis.sweeps.grid",
}

__all__ = [
    "AccuracyWarning",
    "Community",
    "ModelError",
    "NegativeDensityWarning",
    "NotReducible",
    "Pairs",
    "Patches",
    "Population",
    "Renewal",
    "SolverError",
    "System",
    "ddeint",
    "equilibria",
    "fit",
    "hopf",
    "load",
    "read_table",
    "solve_dde",
    "stable_population",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("fde.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'fde' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"fde.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plot"]
