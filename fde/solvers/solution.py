"""What every solver returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fde.errors import ModelError, suggestion
from fde.numerics.arrays import Array
from fde.pickling import Picklable

if TYPE_CHECKING:
    import pandas as pd


class Solution(Picklable):
    """The solution of a delay or renewal equation, with shapes as in scipy's ``solve_ivp``.

    ``sol(t)`` is the state at any time of the run, continuous from the right at a jump, and
    ``sol["x"]`` is a row of ``y``. Pass it as ``history`` to continue the run.

    Attributes
    ----------
    t : ndarray, shape (points,)
        The steps taken, or ``t_eval``.
    y : ndarray, shape (n, points)
    t_events, y_events : list of ndarray, or None
        For each event function, the times at which it fired and the states just before.
    stats : dict
        The method used and the work done.
    names : tuple of str
        The components' names.
    """

    def __init__(
        self,
        t: ArrayLike,
        y: ArrayLike,
        dense: Callable[[Array], Array] | None,
        *,
        t_events: list[Array] | None = None,
        y_events: list[Array] | None = None,
        stats: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
        span: tuple[float, float] | None = None,
        history: Any = None,
        breaks: Mapping[float, int] | None = None,
    ) -> None:
        self.t = np.asarray(t, float)
        self.y = np.asarray(y, float)
        self.t_events = t_events
        self.y_events = y_events
        self.stats = dict(stats or {})
        self.names = tuple(names) if names is not None else tuple(f"y{i}" for i in range(len(self.y)))
        self._dense: Any = dense
        # The times covered by `dense`; they differ from the ends of `t` when that is `t_eval`.
        self._span = span or (
            (float(self.t[0]), float(self.t[-1])) if self.t.size else (float("nan"), float("nan"))
        )
        # For continuing the run: the History before it, and its breaking points with their orders.
        self._history = history
        self._breaks = dict(breaks or {})

    def __call__(self, t: ArrayLike) -> Array:
        """The state at ``t``: shape (n,) for one time, (n, len(t)) for several."""
        return self._evaluate(t, derivative=False)

    def derivative(self, t: ArrayLike) -> Array:
        """The rate of change at ``t``, shaped as ``sol(t)``."""
        return self._evaluate(t, derivative=True)

    def _evaluate(self, t: ArrayLike, derivative: bool) -> Array:
        if self._dense is None:
            raise ModelError("this solution kept only its output points; solve with dense_output=True")
        times = np.asarray(t, float)
        flat = times.ravel()
        start, end = self._span
        slack = 1e-12 * max(abs(start), abs(end))
        early = (flat < start) & (self._history is not None)
        outside = ~(early | ((flat >= start - slack) & (flat <= end + slack)))
        if outside.any():
            raise ModelError(f"t = {flat[outside][0]:g} is outside the run, from {start:g} to {end:g}")
        inside = self._dense.derivative if derivative else self._dense
        values = np.empty((len(self.y), flat.size))
        if early.any():
            values[:, early] = self._history.many(flat[early], derivative)
        if not early.all():
            values[:, ~early] = inside(np.clip(flat[~early], start, end))
        return values.reshape(len(self.y), *times.shape)

    def __getitem__(self, name: str | int) -> Array:
        if isinstance(name, int | np.integer):
            return self.y[name]
        if str(name) not in self.names:
            raise ModelError(f"the solution has no component {name!r}.{suggestion(name, self.names)}")
        return self.y[self.names.index(str(name))]

    def to_frame(self) -> "pd.DataFrame":
        """A table with a row per time and a column per component."""
        import pandas as pd

        return pd.DataFrame(self.y.T, index=pd.Index(self.t, name="t"), columns=list(self.names))

    def __repr__(self) -> str:
        names = ", ".join(self.names[:6]) + (", ..." if len(self.names) > 6 else "")
        method = f", by {self.stats['method']}" if "method" in self.stats else ""
        start, end = self._span
        return f"<Solution for {names}: {self.t.size} points from t = {start:g} to {end:g}{method}>"
