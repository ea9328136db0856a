"""Net reproduction and the next-generation matrix, with the totals held at given values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fde.analysis.stationary.ages import numbers
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.rates import Rates, held_at, numeric_structure
from fde.analysis.stationary.search import growth_factor
from fde.analysis.steady.problem import Params
from fde.errors import ModelError, suggestion
from fde.numerics.arrays import AnyArray
from fde.populations.models.community import Community


def _generations(model: Any, totals: Any, at: float | None, params: Params | None) -> tuple[Rates, AnyArray]:
    structure = held_at(numeric_structure(model, params), at, migration=False)
    if structure.mating:
        raise ModelError("with harmonic mating it depends on the partners at hand; use stable_population")
    rates = Rates(structure)
    if not isinstance(totals, Mapping):
        if totals is not None and len(rates.acting) > 1 and np.any(totals):
            raise ModelError(f"the rates depend on {', '.join(rates.acting)}; give the totals as a dict")
        totals = dict.fromkeys(rates.acting or ["P"], 0.0 if totals is None else totals)
    values: dict[str, Any] = {}
    for name, value in totals.items():
        key = name if name in structure.totals else f"P_{name}"
        if key not in structure.totals:
            raise ModelError(f"totals: there is no total {name!r}.{suggestion(name, structure.totals)}")
        values[key] = numbers(value, f"the total {name}")
    if "P" not in values and structure.parts and all(f"P_{part}" in values for part in structure.parts):
        values["P"] = sum(values[f"P_{p}"] * (2 if p == "pairs" else 1) for p in structure.parts)
    for name in rates.acting:
        if name not in values:
            raise ModelError(f"totals: the rates depend on {name}; give its value too")
    shape = np.broadcast_shapes(*(value.shape for value in values.values()))
    pulses = [(0.0, c) for c in rates.newborn]
    result = np.zeros((*shape, len(pulses), len(pulses)))
    for i in np.ndindex(shape):
        held = rates.at(float(np.broadcast_to(values[name], shape)[i]) for name in rates.acting)
        result[i] = Cohort(held, held.births, pulses).checked().values
    return rates, result


def next_generation(
    model: Any, totals: Any = None, *, at: float | None = None, params: Params | None = None
) -> AnyArray:
    """The next-generation matrix: entry (i, j) is the children born in i to one born in j, over a life.

    Rows and columns follow the patches or species in order; with two sexes each has females, then males.
    At an equilibrium without migration it has the eigenvalue one. Arguments are those of `net_reproduction`.
    """
    return _generations(model, totals, at, params)[1]


def net_reproduction(
    model: Any, totals: Any = None, *, at: float | None = None, params: Params | None = None
) -> Any:
    """The factor by which one generation exceeds the last, with the totals held fixed.

    For a `Population` it is Gurtin and MacCamy's R(P), the daughters per woman if there are two sexes. For a
    `Community` it is a dict by species, Gopalsamy's F₁ and F₂. For `Patches` it is the dominant eigenvalue
    of `next_generation`.

    Parameters
    ----------
    model
        A population of any class, but without harmonic mating.
    totals
        The total, or a dict by total or part such as an equilibrium's ``state``. Arrays broadcast.
        By default the population is empty.
    at
        Hold rates that vary in time as they are at this time.
    params
        Values that replace the model's own.

    Examples
    --------
    >>> net_reproduction(Population(fertility=0.8, mortality="0.1 + 0.2*P"), [0, 3.5])
    array([8., 1.])
    """
    rates, matrices = _generations(model, totals, at, params)

    def factor(kinds: Sequence[int]) -> Any:
        blocks = matrices[..., kinds, :][..., kinds]
        factors = np.vectorize(growth_factor, signature="(n,n)->()", otypes=[float])(blocks)
        return factors if factors.ndim else float(factors)

    if not isinstance(model, Community):
        return factor(range(len(rates.newborn)))
    return {name: factor(rates.born_in(part)) for name, part in rates.parts.items()}
