"""Long-run questions: equilibria and their stability, stable populations, migration policy, sweeps and fits.

Each name is imported when first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fde.analysis.chart import stability_chart as stability_chart
    from fde.analysis.continuation import branches as branches
    from fde.analysis.continuation import hopf as hopf
    from fde.analysis.equilibrium import equilibria as equilibria
    from fde.analysis.fitting import fit as fit
    from fde.analysis.policy import replacement_migration as replacement_migration
    from fde.analysis.problem import Equilibrium as Equilibrium
    from fde.analysis.reproduction import net_reproduction as net_reproduction
    from fde.analysis.reproduction import next_generation as next_generation
    from fde.analysis.stable import stable_population as stable_population
    from fde.analysis.stationary import stationary_population as stationary_population
    from fde.analysis.sweeps import sweep as sweep

_HOMES = {
    "Equilibrium": "problem",
    "branches": "continuation",
    "equilibria": "equilibrium",
    "fit": "fitting",
    "hopf": "continuation",
    "net_reproduction": "reproduction",
    "next_generation": "reproduction",
    "replacement_migration": "policy",
    "stability_chart": "chart",
    "stable_population": "stable",
    "stationary_population": "stationary",
    "sweep": "sweeps",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fde.analysis' has no attribute {name!r}")
    return getattr(import_module(f"fde.analysis.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
