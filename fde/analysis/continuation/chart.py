"""Stability over a plane of two parameters."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fde.analysis.equilibrium import admits, check_parameter, none_found, prepare, settle, zeros
from fde.analysis.steady.problem import Bounds, Params, SteadyProblem, Vector
from fde.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

Cell = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Chart:
    """The stability of an equilibrium on a grid. Arrays are indexed [first parameter, second parameter].

    Attributes
    ----------
    axes
        The values of the two parameters, by name.
    state
        The equilibrium, by name; NaN where there is none.
    growth, frequency
        The real and imaginary part of the rightmost root. Where no root lies right of the essential
        spectrum, ``growth`` is where that begins and ``frequency`` is NaN.
    stable
        Whether there is an equilibrium and it is stable.
    """

    axes: dict[str, Vector]
    state: dict[str, Vector]
    growth: Vector
    frequency: Vector
    stable: NDArray[np.bool_]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point of the grid."""
        import pandas as pd

        columns: dict[str, Any] = dict(
            zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True)
        )
        columns |= {**self.state, "growth": self.growth, "frequency": self.frequency, "stable": self.stable}
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()})

    def __repr__(self) -> str:
        names = " and ".join(self.axes)
        return f"<Chart in {names}: stable at {self.stable.sum()} of {self.stable.size} points>"


def stability_chart(
    model: Any, grid: Mapping[str, ArrayLike], bounds: Any = None, *, params: Params | None = None
) -> Chart:
    """Find the rightmost characteristic root at each point of a grid of two parameters.

    Of several equilibria it takes the one with the most positive parts, and then the greatest sum;
    ``bounds`` select another. ``bounds`` and ``params`` are those of `equilibria`.

    Examples
    --------
    >>> stability_chart(System({"x": "-b*x(t - tau)"}), {"b": [1, 2], "tau": [0.5, 1]}).stable
    array([[ True,  True],
           [ True, False]])
    """
    problem, values, limits = prepare(model, bounds, params)
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise ModelError('grid must give the values of two parameters, as in {"tau": [...], "beta": [...]}')
    axes = {name: _axis(name, axis, problem) for name, axis in grid.items()}
    shape = tuple(map(len, axes.values()))
    cells = {
        cell: values | {name: float(axis[i]) for (name, axis), i in zip(axes.items(), cell, strict=True)}
        for cell in np.ndindex(shape)
    }
    chosen = _spread(problem, cells, shape, limits)
    if not chosen:
        raise none_found(problem, cells[0, 0], limits)
    state = {name: np.full(shape, np.nan) for name in problem.names}
    growth, frequency, stable = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, bool)
    for cell, x in chosen.items():
        equilibrium = problem.equilibrium(x, cells[cell])
        for name in state:
            state[name][cell] = equilibrium.state[name]
        root = [*equilibrium.roots(1), complex(equilibrium.essential, np.nan)][0]
        growth[cell], frequency[cell] = root.real, root.imag
        stable[cell] = root.real <= 0 and equilibrium.stable
    return Chart(axes, state, growth, frequency, stable)


def _axis(name: str, values: ArrayLike, problem: SteadyProblem) -> Vector:
    check_parameter(name, problem)
    try:
        axis = np.array(values, float)
    except (TypeError, ValueError):
        axis = np.empty(0)
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise ModelError(f"grid[{name!r}] must be a list of finite numbers")
    return axis


def _spread(
    problem: SteadyProblem, cells: Mapping[Cell, Params], shape: Cell, bounds: Bounds
) -> dict[Cell, Vector]:
    """Search in full on a coarse grid, and let each equilibrium spread to the cells where it ranks first."""
    chosen: dict[Cell, Vector] = {}
    ranks: dict[Cell, tuple[int, float]] = {}

    def improves(cell: Cell, x: Vector) -> bool:
        state = np.array(list(problem.state(x, cells[cell]).values()))
        size = np.abs(state).max()
        parts = int(np.sum(state > 1e-9 * size))
        if cell in ranks and (parts, state.sum() - 1e-6 * size) <= ranks[cell]:
            return False
        chosen[cell], ranks[cell] = x, (parts, state.sum())
        return True

    for start in product(*(np.unique(np.linspace(0, n - 1, 5).round().astype(int)).tolist() for n in shape)):
        if not [x for x in zeros(problem, cells[start], bounds, quiet=True) if improves(start, x)]:
            continue
        queue = deque([start])
        while queue:
            i, j = queue.popleft()
            for cell in cells.keys() & {(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)}:
                (x,) = settle(problem, chosen[i, j][None], cells[cell])
                if np.isfinite(x).all() and admits(problem, x, cells[cell], bounds) and improves(cell, x):
                    queue.append(cell)
    return chosen
