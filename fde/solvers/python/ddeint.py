"""The call of the ddeint package, answered by the adaptive solver."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import ModelError
from fde.inputs import numbers
from fde.numerics.arrays import Array
from fde.solvers.history import History, HistoryLike
from fde.solvers.past import Past
from fde.solvers.python.driver import solve_dde


def ddeint(
    func: Callable[..., Any], g: HistoryLike, tt: ArrayLike, fargs: Sequence[Any] | None = None
) -> Array:
    """Solve ``Y'(t) = func(Y, t, *fargs)`` with the arguments and result of ``ddeint.ddeint``.

    The steps are chosen for accuracy, so the answer does not depend on the spacing of ``tt``.

    Parameters
    ----------
    func : callable
        ``Y(s)`` is the state at any time up to ``t``: a number if ``g`` returns one, else an array.
    g : callable
        The history, up to ``tt[0]``.
    tt : array_like
        The times to report, in rising order.
    fargs : tuple, optional

    Returns
    -------
    ndarray, shape (len(tt), n)

    Examples
    --------
    >>> ddeint(lambda Y, t: -Y(t - 1), lambda t: 1, [0, 1, 2]).round(6)[-1]
    array([-0.5])
    """
    times = numbers(tt, "tt")
    if not times.size or (np.diff(times) < 0).any():
        raise ModelError("tt must hold at least one time, in rising order")
    start, end = float(times[0]), float(times[-1])
    first = History(g, start)(start)
    if start == end:
        return np.tile(first, (times.size, 1))
    given: Any = g(start) if callable(g) else g
    scalar = np.ndim(given) == 0
    extra = () if fargs is None else tuple(fargs)

    def fun(t: float, y: Array, past: Past) -> Any:
        return func((lambda s: past(s)[0]) if scalar else past, t, *extra)

    # Nothing is declared, so the steps are capped lest one pass over a pulse in a quiet stretch.
    return solve_dde(
        fun,
        (start, end),
        g,
        t_eval=times,
        rtol=1e-10,
        atol=1e-12 * min(np.abs(first).max() or 1.0, 1.0),
        max_step=(end - start) / 200,
    ).y.T
