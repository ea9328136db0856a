"""The hazard behind a column of a life table."""

import math
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from fde.io.tables import labels
from fde.io.tables.grids import Group
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule

_STEEPEST = 0.15  # per year: the most that mortality is assumed to rise beyond the table
_MOST_RISE = 3  # of the hazard's logarithm, within one age group
_SWEEPS = 40  # each at least halves the misfit of the person-years
_ORDER = 24  # Gauss nodes, which integrate survival through such a group to rounding


def hazards(groups: list[Group], measure: str, remaining: float | None) -> list[Group]:
    """Groups with constant hazards that reproduce a column of ``qx``, ``px``, ``lx`` or ``Lx``.

    Such a column says nothing of the open group. Its hazard is one over the life expectancy there:
    the table's own, or else the one that follows from continuing the rise of the hazard before it.
    """
    if measure == "Lx":
        return _from_person_years(groups)
    values = [group.value for group in groups]
    if measure == "lx":
        for group, before in zip(groups[1:], values, strict=False):
            if group.value > before:
                raise group.record.error(f"survivors rise from {before:g} to {group.value:g}")
        staying = [y / x if x else 0.0 for x, y in zip(values, [*values[1:], 0.0], strict=True)]
    else:
        for group in groups:
            if group.value > 1:
                problem = f"{group.value:g} is impossible for a probability"
                raise group.record.error(f"{problem}; if it is per 1,000, state scale = 0.001")
        staying = values if measure == "px" else [1 - q for q in values]
    found: list[Group] = []
    for group, p in zip(groups, staying, strict=True):
        if p > 0 and (found or group.end < math.inf):
            width = group.end - group.start if group.end < math.inf else found[-1].end - found[-1].start
            found.append(group._replace(value=-math.log(p) / width))
            continue
        if remaining and group is groups[-1]:
            return [*found, group._replace(value=1 / remaining)]
        if not found or not found[-1].value:
            raise group.record.error("cannot tell how long people live from here on; give death rates")
        return [*found, group._replace(value=_closing_hazard(found))]
    return found


def _from_person_years(groups: list[Group]) -> list[Group]:
    """Hazards, constant between the middles of the groups, that give each group its person-years.

    Hazards constant within the groups could do so too, but would swing from one group to the next.
    """
    from scipy.special import exprel, lambertw

    groups = list(takewhile(lambda group: group.value > 0, groups)) or groups[:1]
    last, width = groups[-1], groups[-1].end - groups[-1].start
    by_start = labels.is_number(
        last.record.age or ""
    )  # Then only its size shows that the last group is open.
    is_open = width == math.inf or (by_start and (width > 1 or last.value > groups[-2:][0].value))
    closed = groups[:-1] if is_open else groups
    edges = np.array([0.0, *(group.end for group in closed)])
    lived, half = np.array([group.value for group in closed]), np.diff(edges) / 2
    alive = lived / (2 * half)
    if len(closed) < 2 or not (is_open or alive[-1] < alive[0] / 2):
        raise last.record.error(
            "these person-years (Lx) stop while most are alive; give all ages, or lx, mx or qx"
        )
    for group, now, before in zip(closed[1:], alive[1:], alive, strict=False):
        if now > before * (1 + 1e-4):  # more than rounding
            raise group.record.error("person-years (Lx) rise here, for each year of age; give lx, mx or qx")
    radix = 10.0 ** math.ceil(math.log10(alive[0]) - 1e-9)
    if alive[0] < radix / 3:
        raise closed[0].record.error(
            "cannot tell of how many births these are the person-years; state a scale"
        )
    knots = np.array([0.0, *(edges[:-1] + half)])
    for _ in range(_SWEEPS):
        alive = np.minimum.accumulate(np.minimum(alive, radix))
        rates = -np.diff(np.log([radix, *alive])) / np.diff(knots)
        final = lambertw(alive[-1] * half[-1] / last.value).real / half[-1] if is_open else rates[-1]
        rates = np.append(rates, final)
        alive = alive * lived / (alive * half * (exprel(rates[:-1] * half) + exprel(-rates[1:] * half)))
    pieces = zip(knots, [*knots[1:], math.inf], rates, [*closed, last], strict=True)
    return [Group(start, end, abs(rate), group.record) for start, end, rate, group in pieces]


def expectancy(edges: Sequence[float] | Array, rates: Sequence[float] | Array) -> float:
    """The life expectancy under constant hazards, the last of which goes on for ever."""
    alive, years = 1.0, 0.0
    for start, end, rate in zip(edges, edges[1:], rates[:-1], strict=False):
        years += alive * (-math.expm1(-rate * (end - start)) / rate if rate else end - start)
        alive *= math.exp(-rate * (end - start))
    return years + alive / rates[-1] if rates[-1] else math.inf


def _closing_hazard(groups: list[Group]) -> float:
    from scipy.special import hyperu

    last = groups[-1]
    earlier = next((g for g in reversed(groups[:-1]) if g.start <= last.start - 5 and g.value), last)
    distance = (last.start + last.end - earlier.start - earlier.end) / 2
    slope = min(math.log(last.value / earlier.value) / distance, _STEEPEST) if distance else 0.0
    if slope < 1e-6:
        return last.value
    level = last.value * math.exp(slope * (last.end - last.start) / 2)
    return slope / float(hyperu(1, 1, level / slope))  # Gompertz's life expectancy is U(1, 1, h/b) / b


def log_linear(edges: Array, rates: Array, central: bool) -> tuple[Array, Array]:
    """Levels and slopes of a hazard that is log-linear within each closed group after the first.

    Each group keeps its deaths per person-year if the rates are ``central``, and its survival if not.
    """
    levels, slopes = rates.copy(), np.zeros_like(rates)
    (closed,) = np.nonzero((rates > 0) & np.isfinite(edges[1:]))
    if len(closed) < 2:
        return levels, slopes
    width, rate = np.diff(edges)[closed], rates[closed]
    slope = np.gradient(np.log(rate), edges[closed] + width / 2)
    slope = slope.clip(-_MOST_RISE / width, _MOST_RISE / width)
    slope[0] = 0.0
    x, weights = np.outer(width, rule(_ORDER).nodes), rule(_ORDER).weights

    def exposure(span: Array, b: Array) -> Array:
        return np.where(b == 0, span, np.expm1(b * span) / np.where(b == 0, 1, b))

    level = rate * width / exposure(width, slope)
    for _ in range(200 if central else 0):
        alive = np.exp(-level[:, None] * exposure(x, slope[:, None])) * weights
        level, before = rate * alive.sum(1) / (alive * np.exp(slope[:, None] * x)).sum(1), level
        if np.allclose(level, before, rtol=1e-14, atol=0):
            break
    levels[closed], slopes[closed] = level, slope
    return levels, slopes
