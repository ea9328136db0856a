"""Linear differential equations along many cohorts at once."""

from collections.abc import Callable

import numpy as np

from fde.errors import SolverError
from fde.numerics.arrays import Array, Index
from fde.numerics.gauss import rule

ORDER = 9
_MOST_STEPS = 20_000
_LARGEST_DIRECT = 6  # compartments; with more, iterating is cheaper than solving for all the nodes at once
_MOST_ITERATIONS = 40


def march(rates: Callable[[Index, Array], tuple[Array, Array]], y: Array, stops: Array, rtol: float) -> Array:
    """Carry each row of ``y`` along its row of ``stops``, by an adaptive discontinuous Galerkin method.

    ``rates(rows, ages)`` gives the matrices and the sources in ``y' = matrix @ y + source``.
    """
    gauss, y = rule(ORDER), y.copy()
    age, old, step = stops[:, 0].copy(), stops[:, -1], stops[:, -1] - stops[:, 0]
    tolerance = max(100 * rtol, 1e-10)  # the end of a step is far more accurate than its inside
    for _ in range(_MOST_STEPS):
        (i,) = np.nonzero(age < old)
        if not i.size:
            return y
        stop = np.where(stops[i] > age[i, None], stops[i], np.inf).min(axis=1)
        end = np.minimum(stop, age[i] + step[i])
        h = (end - age[i])[:, None]
        matrix, source = rates(i, age[i, None] + h * gauss.nodes)
        known = y[i, None] + h[..., None] * (gauss.galerkin @ source)
        inside, slack = _stages(h[..., None, None] * matrix, known)
        tail = abs(gauss.coefficients[-2:] @ inside).sum(axis=1).max(axis=1) + 1e3 * slack
        ratio = np.nan_to_num(tail / (tolerance * abs(inside).max(axis=(1, 2)) + 1e-300), nan=np.inf)
        good = (ratio <= 1) | (h[:, 0] < 1e-11 * old[i])
        y[i[good]], age[i[good]] = gauss.end @ inside[good], end[good]
        scaled = h[:, 0] * np.clip(0.8 * (ratio + 1e-30) ** (-1 / (ORDER - 2)), 0.1, 5)
        step[i] = np.where(good & (end == stop), np.maximum(step[i], scaled), scaled)
    raise SolverError('a cohort could not be followed to the age asked for; use method="characteristics"')


def _stages(matrix: Array, known: Array) -> tuple[Array, Array]:
    """The values at the nodes, and how far they may be from solving the step: many compartments iterate."""
    galerkin, count = rule(ORDER).galerkin, known.shape[-1]
    if count <= _LARGEST_DIRECT:
        size = ORDER * count
        blocks = (galerkin[:, None, :, None] * matrix.swapaxes(1, 2)[:, None]).reshape(-1, size, size)
        solved = np.linalg.solve(np.eye(size) - blocks, known.reshape(-1, size, 1))
        return np.asarray(solved, float).reshape(known.shape), np.zeros(len(known))
    inside = known
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            inside, before = known + galerkin @ (matrix @ inside[..., None])[..., 0], inside
            slack = abs(inside - before).max(axis=(1, 2))
            if (slack <= 1e-14 * abs(inside).max(axis=(1, 2))).all():
                break
    return inside, slack
