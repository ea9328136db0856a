"""The hazard behind a column of a life table."""

import math

import numpy as np

from fde.io.grids import Grid, Group
from fde.numerics.arrays import Array
from fde.numerics.gauss import rule

_STEEPEST = 0.15  # per year: the most that mortality is assumed to rise beyond the table
_MOST_RISE = 3  # of the hazard's logarithm, within one age group
_ORDER = 24  # Gauss nodes, which integrate survival through such a group to rounding


def hazards(grid: Grid, groups: list[Group], measure: str, expectancy: float | None) -> list[Group]:
    """Groups with constant hazards that reproduce a column of ``qx``, ``px`` or ``lx``.

    Such a column says nothing of the open group. Its hazard is one over the life expectancy there:
    the table's own, or else the one that follows from continuing the rise of the hazard before it.
    """
    values = [group.value for group in groups]
    if measure == "lx":
        for group, before in zip(groups[1:], values, strict=False):
            if group.value > before:
                raise grid.fail(group.record, f"survivors rise from {before:g} to {group.value:g}")
        staying = [y / x if x else 0.0 for x, y in zip(values, [*values[1:], 0.0], strict=True)]
    else:
        for group in groups:
            if group.value > 1:
                problem = f"{group.value:g} is impossible for a probability"
                raise grid.fail(group.record, f"{problem}; if it is per 1,000, state scale = 0.001")
        staying = values if measure == "px" else [1 - q for q in values]
    found: list[Group] = []
    for group, p in zip(groups, staying, strict=True):
        if p > 0 and (found or group.end < math.inf):
            width = group.end - group.start if group.end < math.inf else found[-1].end - found[-1].start
            found.append(group._replace(value=-math.log(p) / width))
            continue
        if expectancy and group is groups[-1]:
            return [*found, group._replace(value=1 / expectancy)]
        if not found or not found[-1].value:
            raise grid.fail(group.record, "cannot tell how long people live from here on; give death rates")
        return [*found, group._replace(value=_closing_hazard(found))]
    return found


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
