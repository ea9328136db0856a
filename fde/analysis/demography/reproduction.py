"""Net reproduction and the next-generation matrix, with the totals held at given values."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fde import inputs
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.rates import Rates, bound_structure, held_at
from fde.analysis.stationary.search import growth_factor
from fde.errors import ModelError
from fde.formulas import Params
from fde.numerics.arrays import Array
from fde.populations.models.base import Model
from fde.populations.models.community import Community
from fde.populations.structure import Structure

Totals = ArrayLike | Mapping[str, ArrayLike] | None


def _by_name(structure: Structure, totals: Totals) -> dict[str, Array]:
    """The user's totals under the names that the rates have for them. All that act are among them."""
    acting, parts = structure.acting, structure.parts
    if not isinstance(totals, Mapping):
        if totals is not None and len(acting) > 1 and np.any(totals):
            raise ModelError(f"the rates depend on {', '.join(acting)}; give the totals as a dict")
        totals = dict.fromkeys(acting or ["P"], 0.0 if totals is None else totals)
    inputs.require_known(totals, [*structure.totals, *parts], "totals: there is no total")
    values = {}
    for name, value in totals.items():
        sizes = inputs.array(value, f"the total {name}")
        inputs.numbers(sizes.ravel(), f"the total {name}")
        values[name if name in structure.totals else f"P_{name}"] = sizes
    if "P" not in values and parts and all(f"P_{part}" in values for part in parts):
        # A part counts each member once. A member may be two people, and two parts may share it.
        shares = Counter(name for names in parts.values() for name in names)
        people = {part: structure[names[0]].people / shares[names[0]] for part, names in parts.items()}
        values["P"] = np.asarray(sum(values[f"P_{part}"] * people[part] for part in parts))
    if missing := [name for name in acting if name not in values]:
        raise ModelError(f"totals: the rates depend on {missing[0]}; give its value too")
    return values


def _generations(
    model: Model, totals: Totals, at: float | None, params: Params | None
) -> tuple[Rates, Array]:
    structure = held_at(bound_structure(model, params), at, migration=False)
    if structure.mating:
        raise ModelError("with harmonic mating it depends on the partners at hand; use stable_population")
    rates, values = Rates(structure), _by_name(structure, totals)
    shape = np.broadcast_shapes(*(value.shape for value in values.values()))
    result = np.zeros((*shape, len(rates.newborns), len(rates.newborns)))
    for i in np.ndindex(shape):
        held = rates.at(float(np.broadcast_to(values[name], shape)[i]) for name in rates.acting)
        result[i] = Cohort(held, held.births, held.newborns).checked().values
    return rates, result


def next_generation(
    model: Model, totals: Totals = None, *, at: float | None = None, params: Params | None = None
) -> Array:
    """The next-generation matrix: entry (i, j) is the children born in i to one born in j, over a life.

    Rows and columns follow the patches or species in order; with two sexes each has females, then males.
    At an equilibrium without migration it has the eigenvalue one. Arguments are those of `net_reproduction`.
    """
    return _generations(model, totals, at, params)[1]


def net_reproduction(
    model: Model, totals: Totals = None, *, at: float | None = None, params: Params | None = None
) -> float | Array | dict[str, float | Array]:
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

    def factor(kinds: Sequence[int]) -> float | Array:
        blocks = matrices[..., kinds, :][..., kinds]
        factors = np.vectorize(growth_factor, signature="(n,n)->()", otypes=[float])(blocks)
        return factors if factors.ndim else float(factors)

    born = rates.indexed.newborn
    if not isinstance(model, Community):
        return factor(range(len(born)))
    species = rates.indexed.parts
    return {name: factor([k for k, c in enumerate(born) if c in species[name]]) for name in species}
