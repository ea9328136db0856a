"""Long-run questions: equilibria and their stability, stable populations, migration policy, sweeps and fits.

Each name is imported when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fde.analysis.continuation.branches import branches as branches
    from fde.analysis.continuation.branches import hopf as hopf
    from fde.analysis.continuation.chart import stability_chart as stability_chart
    from fde.analysis.demography.policy import replacement_migration as replacement_migration
    from fde.analysis.demography.reproduction import net_reproduction as net_reproduction
    from fde.analysis.demography.reproduction import next_generation as next_generation
    from fde.analysis.demography.stable import stable_population as stable_population
    from fde.analysis.equilibrium import equilibria as equilibria
    from fde.analysis.fitting.least_squares import fit as fit
    from fde.analysis.stationary.problem import stationary_population as stationary_population
    from fde.analysis.steady.problem import Equilibrium as Equilibrium
    from fde.analysis.sweeps.grid import sweep as sweep

_HOMES = {
    "Equilibrium": "steady.problem",
    "branches": "continuation.branches",
    "equilibria": "equilibrium",
    "fit": "fitting.least_squares",
    "hopf": "continuation.branches",
    "net_reproduction": "demography.reproduction",
    "next_generation": "demography.reproduction",
    "replacement_migration": "demography.policy",
    "stability_chart": "continuation.chart",
    "stable_population": "demography.stable",
    "stationary_population": "stationary.problem",
    "sweep": "sweeps.grid",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fde.analysis' has no attribute {name!r}")
    return getattr(import_module(f"fde.analysis.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
