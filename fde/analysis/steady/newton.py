"""Newton's method for equilibria, from many starts at once."""

from collections.abc import Callable

import numpy as np

from fde.numerics.arrays import AnyArray, Mask

Stacked = Callable[[AnyArray], AnyArray]  # a function of many points, one in each row

_MOST_STEPS = 120  # a multiple zero gains less than a bit in each
_DAMPINGS = (1, 0.5, 0.2, 0.05, 0.005)
_ROUNDING = 1e-13  # a share of a number that is lost in computing with it
_NOISE = 1e-7  # relative steps that stop shrinking below this follow the residual's rounding
_SOLVED = 1e-9  # the residual is no more than this relative change in the unknowns would make
_LEAST_SIZE = 1e-6  # of an unknown, as a share of the largest one


def converge(residual: Stacked, jacobian: Stacked, starts: AnyArray) -> AnyArray:
    """The zero reached from each row of ``starts``, or NaN."""
    x = np.array(starts, float)
    active, found = np.arange(len(x)), np.zeros(len(x), bool)
    with np.errstate(all="ignore"):
        f, last = residual(x), np.full(len(x), np.inf)
        for _ in range(_MOST_STEPS):
            found[active[(f[active] == 0).all(axis=1)]] = True
            active = active[~found[active] & np.isfinite(f[active]).all(axis=1)]
            if not active.size:
                break
            here, slope = x[active], jacobian(x[active])
            slope[~np.isfinite(slope).all(axis=(1, 2))] = 0
            inverse = _inverse(slope)
            step = -_apply(inverse, f[active])
            size = np.abs(here) + _LEAST_SIZE * np.abs(here).max(axis=1, keepdims=True) + 1e-30
            length = np.abs(step / size).max(axis=1)
            small = (length <= _ROUNDING) | ((length <= _NOISE) & (length >= 0.9 * last[active]))
            solved = (np.abs(f[active]) <= _SOLVED * _apply(np.abs(slope), size)).all(axis=1)
            found[active[small & solved]] = True
            last[active] = length
            trying = np.flatnonzero(~small)
            for damping in _DAMPINGS:
                if not trying.size:
                    break
                trial = here[trying] + damping * step[trying]
                trial[np.abs(trial) <= 1e-11 * np.abs(here[trying])] = 0  # all that is left is rounding
                value = residual(trial)
                better = _is_progress(step[trying], _apply(inverse[trying], value), size[trying])
                moved = active[trying[better]]
                x[moved], f[moved] = trial[better], value[better]
                trying = trying[~better]
            small[trying] = True  # no damping helped, so these are given up
            active = active[~small]
    x[~found] = np.nan
    return _snapped(residual, x)


def _is_progress(step: AnyArray, next_step: AnyArray, size: AnyArray) -> Mask:
    """Whether the Newton correction shrinks: Deuflhard's natural monotonicity test, which has no units."""
    weight = 1 / (size + np.abs(step))
    before, after = np.linalg.norm(step * weight, axis=1), np.linalg.norm(next_step * weight, axis=1)
    in_the_noise = np.abs(step / size).max(axis=1) <= _NOISE
    return (after < before) | (in_the_noise & np.isfinite(after))


def _snapped(residual: Stacked, x: AnyArray) -> AnyArray:
    """Set unknowns that are lost in rounding to zero, unless the residual shows that they matter."""
    tiny = (x != 0) & (np.abs(x) < _ROUNDING * np.abs(x).max(axis=1, keepdims=True) + 1e-35)
    (rows,) = np.nonzero(tiny.any(axis=1))
    if rows.size:
        trial = np.where(tiny, 0.0, x)[rows]
        noise = np.abs(residual(x[rows])) + np.abs(residual(x[rows] * (1 + 1e-12)))
        there = np.abs(residual(trial))
        harmless = (there <= noise).all(axis=1)
        x[rows[harmless]] = trial[harmless]
        x[rows[np.isnan(there).any(axis=1)]] = np.nan  # only a limit, as zero is for x log(x)
    return x


def _apply(matrices: AnyArray, vectors: AnyArray) -> AnyArray:
    return np.einsum("mij,mj->mi", matrices, vectors)


def balanced(matrices: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The matrices with rows and columns divided by their largest entries, and those divisors."""
    rows = np.abs(matrices).max(axis=-1, keepdims=True)
    rows[rows < 1e-300] = 1
    columns = np.abs(matrices / rows).max(axis=-2, keepdims=True)
    columns[columns < 1e-300] = 1
    return matrices / rows / columns, rows, columns


def _inverse(matrices: AnyArray) -> AnyArray:
    scaled, rows, columns = balanced(matrices)
    return np.linalg.pinv(scaled, _ROUNDING) / (rows * columns).swapaxes(-1, -2)


def distinct(points: AnyArray, tolerance: float) -> AnyArray:
    """The finite rows, without those that repeat an earlier one."""
    points, kept = points[np.isfinite(points).all(axis=1)], []
    while len(points):
        kept.append(points[0])
        size = np.abs(points[0]) + _LEAST_SIZE * np.abs(points[0]).max() + 1e-18
        points = points[(np.abs(points - points[0]) > tolerance * size).any(axis=1)]
    return np.array(kept).reshape(-1, points.shape[1])
