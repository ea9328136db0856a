"""A cohort scheme: the trapezoidal rule along cohorts and over ages, with Richardson's extrapolation.

Age and time have one step. Each cell of ages keeps the density at both of its ends, so a jump that lies on an
edge stays sharp. The rule is symmetric, so its error has only even powers of the step, provided that every
break, lag and time of output is a multiple of the step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

NUDGE = 1e-12  # takes a rate on one side of its jump


@dataclass
class Problem:
    """Densities u, a row for each compartment.

    ``initial(a)`` gives them at the time zero. ``change(t, a, u, totals)`` is their slope along a cohort.
    ``totals(t, a, u, integral, ago)`` gives a dict of numbers, in which "newborn" is u at the age zero;
    ``ago(lag)`` is that dict from earlier, or ``past`` before the start. Nobody outlives ``oldest``.
    """

    initial: Callable
    change: Callable
    totals: Callable
    oldest: float
    past: dict = field(default_factory=dict)


def follow(problem, end, steps):
    """The totals after each step up to ``end``, with ``steps`` steps in unit time."""
    h = 1 / steps
    edges = h * np.arange(round(problem.oldest * steps) + 1)
    ages = np.array([edges[:-1], edges[1:]])
    inside = ages + np.array([[NUDGE], [-NUDGE]])
    record = []

    def totals(step, side, u):
        def ago(lag):
            then = step - round(lag * steps)
            return record[then] if then >= 0 else problem.past

        return problem.totals(step * h + side, inside, u, lambda f: h / 2 * f.sum(), ago)

    u = np.array([np.broadcast_to(row, ages.shape) for row in problem.initial(inside)], float)
    for step in range(round(end * steps) + 1):
        before = totals(step, NUDGE, u)
        record.append(before)
        start = np.roll(u, 1, axis=-1)  # each cell's people come from the cell before it
        start[..., 0] = np.array(before["newborn"])[:, None]
        slope = np.array(problem.change(step * h + NUDGE, ages - h + NUDGE, start, before))
        u = start + h * slope
        for _ in range(200):
            after = totals(step + 1, -NUDGE, u)
            last = np.array(problem.change((step + 1) * h - NUDGE, ages - NUDGE, u, after))
            guess, u = u, start + h / 2 * (slope + last)
            u[:, 0, 0] = after["newborn"]
            if np.abs(u - guess).max() <= 1e-14 * np.abs(u).max():
                break
        else:
            raise RuntimeError("the step is too long for its iteration")
    return record


def extrapolated(problem, names, times, steps=(8, 12, 16, 24, 32)):
    """The named totals at the times, name by name, in the limit of no step."""
    limit = 0
    for n in steps:
        record = follow(problem, max(times), n)
        weight = np.prod([n**2 / (n**2 - m**2) for m in steps if m != n])  # Lagrange's, in h**2, at zero
        limit += weight * np.array([record[round(t * n)][name] for name in names for t in times])
    return limit
