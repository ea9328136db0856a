"""The stable population of any model whose rates ignore its size."""

from fde.analysis.demography.lotka import StablePopulation as StablePopulation
from fde.analysis.demography.pairs import HarmonicPopulation
from fde.analysis.stationary.rates import bound_structure, held_at, one_time
from fde.errors import ModelError
from fde.formulas import Params
from fde.populations.models.base import Model


def stable_population(
    model: Model, *, at: float | None = None, start: float | None = None, params: Params | None = None
) -> StablePopulation:
    r"""The growth and the age distribution that a model approaches, whatever its start.

    The growth rate r solves Lotka's equation, with a matrix in place of the number for several groups:

    .. math:: \int_0^\infty e^{-ra} \beta(a) S(a) \, da = 1

    For `Pairs` this is Skakauskas's persistent solution, (2.14) and (2.17), or Hadeler's for unlike sexes.

    Parameters
    ----------
    model
        A population of any class whose rates do not depend on its totals. Migration affects only the
        amplitudes, and may vary in time.
    at
        Hold rates and migration that vary in time as they are at this time.
    start
        The time at which the initial data hold: by default ``at``, or zero.
    params
        Values that replace the model's own.

    Raises
    ------
    ModelError
        If the rates depend on totals, or vary in time and ``at`` is not given.

    Examples
    --------
    >>> stable = stable_population(Population(fertility=0.5, mortality=0.3, initial="exp(-a)"))
    >>> round(stable.growth_rate, 10), round(stable.life_expectancy, 4)
    (0.2, 3.3333)
    """
    structure = bound_structure(model, params)
    if structure.acting:
        raise ModelError(
            f"the rates depend on the total {structure.acting[0]}, so the model has no stable population; "
            "use equilibria"
        )
    structure = held_at(structure, at, migration=False)
    start = one_time((at or 0.0) if start is None else start, "start")
    return HarmonicPopulation(structure, start) if structure.mating else StablePopulation(structure, start)
