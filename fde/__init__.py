"""Functional differential equations and the age-structured populations behind them.

Each public name is imported when first used, so that ``import fde`` costs almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fde.errors import AccuracyWarning, ModelError, NegativeDensityWarning, NotReducible, SolverError

if TYPE_CHECKING:
    from fde.analysis.continuation import hopf
    from fde.analysis.equilibrium import equilibria
    from fde.analysis.fitting import fit
    from fde.analysis.stable import stable_population
    from fde.analysis.sweeps import sweep
    from fde.equations.renewal import Renewal
    from fde.equations.system import System
    from fde.io.model_file import load
    from fde.io.tables import read_table
    from fde.populations.community import Community
    from fde.populations.pairs import Pairs
    from fde.populations.patches import Patches
    from fde.populations.population import Population
    from fde.solvers.compat import ddeint
    from fde.solvers.driver import solve_dde

__version__ = "0.1.0"

_HOMES = {
    "Community": "populations.community",
    "Pairs": "populations.pairs",
    "Patches": "populations.patches",
    "Population": "populations.population",
    "Renewal": "equations.renewal",
    "System": "equations.system",
    "ddeint": "solvers.compat",
    "equilibria": "analysis.equilibrium",
    "fit": "analysis.fitting",
    "hopf": "analysis.continuation",
    "load": "io.model_file",
    "read_table": "io.tables",
    "solve_dde": "solvers.driver",
    "stable_population": "analysis.stable",
    "sweep": "analysis.sweeps",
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
