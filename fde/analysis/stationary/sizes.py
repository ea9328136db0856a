"""The sizes of a population at which something happens, and so where its equilibria are sought."""

import math
from collections.abc import Sequence

import numpy as np

from fde.analysis.stationary.rates import Rates
from fde.formulas import DURATION
from fde.numerics.arrays import Array

AGES = np.geomspace(1e-3, 1e3, 61)  # where a rate is looked at, to judge its sign or its size

_LADDER = 10.0 ** np.arange(-100, 101)
_LEAST, _GREATEST = -7, 13  # decades: the totals that are scanned in any model
_BEYOND = 5  # and so many decades on either side of the model's own sizes
_PER_DECADE = 2.5
_OFF_ROUND = 1.0137
_SHORTEST_STAY = 1e-4  # beside that in a small population; a shorter one takes too many panels


@np.errstate(all="ignore")
def onsets(rates: Rates) -> list[float]:
    """For each rate on which totals act, the power of ten at which they begin to change it markedly."""
    exprs = {*rates.loss, *(rate for _, rate in rates.structure.rates()), *rates.migration.values()}
    exprs |= {weight for weights in (*rates.births, *rates.totals) for weight in weights.values()}
    ages = AGES[max(rates.max_ages) > AGES] if max(rates.max_ages) > 1 else AGES * max(rates.max_ages) / 2e3
    # A rate that is zero in an empty world is measured against fertility.
    fertility = [np.abs(rates(w, ages, ages / 2)) for weights in rates.births for w in weights.values()]
    usual, found = np.nan_to_num(fertility).max(initial=0) or 1.0, []
    for expr in exprs:
        if expr.has(*rates.feedbacks):
            values = rates.by_total(expr, np.append(0, _LADDER)[:, None], ages)
            change = np.abs(values[1:] - values[0]) / np.where(values[0] != 0, np.abs(values[0]), usual)
            for some in (np.fmax.reduce(change, axis=1), change[:, len(ages) // 2]):
                strength = np.nan_to_num(some)
                if strength.any():
                    found.append(float(_LADDER[np.argmax(strength >= 0.5 * min(strength.max(), 1.0))]))
    return [size for size in found if size > _LADDER[0]]


def scanned(rates: Rates, own: Sequence[float]) -> Array:
    """The totals to scan, given the model's ``own`` sizes. With durations stays can become too short."""
    decades = np.log10(own)
    below = math.ceil(_PER_DECADE * (_LEAST - (decades - _BEYOND).min(initial=_LEAST)))
    above = math.ceil(_PER_DECADE * ((decades + _BEYOND).max(initial=_GREATEST) - _LEAST))
    sizes = _OFF_ROUND * 10 ** (_LEAST + np.arange(-below, above + 1) / _PER_DECADE)
    if not any(rate.has(DURATION) for _, rate in rates.structure.rates()):
        return sizes
    held = [rates.at([size] * len(rates.acting)) for size in sizes]
    age = min(1.0, min(rates.max_ages) / 2)
    fastest = np.array([max(float(at(loss, age, age)) for loss in rates.loss) for at in held])
    return sizes[~(fastest * _SHORTEST_STAY > max(fastest[0], 1 / age))]
