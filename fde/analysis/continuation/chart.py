"""Stability over a plane of two parameters."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fde import inputs
from fde.analysis.equilibrium import Conserved, Survey, Where, admits, none_found, prepare, rank, settle
from fde.analysis.models import AnyModel
from fde.analysis.steady.problem import Values
from fde.errors import ModelError
from fde.formulas import Params
from fde.numerics.arrays import Array, Mask

if TYPE_CHECKING:
    import pandas as pd

Place = tuple[int, ...]

_SEARCHES = 5  # along each axis: the values at which all equilibria are sought afresh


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

    axes: dict[str, Array]
    state: dict[str, Array]
    growth: Array
    frequency: Array
    stable: Mask

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point of the grid."""
        import pandas as pd

        grids = np.meshgrid(*self.axes.values(), indexing="ij")
        columns: dict[str, Any] = dict(zip(self.axes, grids, strict=True))
        columns |= {**self.state, "growth": self.growth, "frequency": self.frequency, "stable": self.stable}
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()})

    def __repr__(self) -> str:
        names = " and ".join(self.axes)
        return f"<Chart in {names}: stable at {self.stable.sum()} of {self.stable.size} points>"


def stability_chart(
    model: AnyModel,
    grid: Mapping[str, ArrayLike],
    bounds: Where = None,
    *,
    params: Params | None = None,
    conserved: Conserved = None,
) -> Chart:
    """Find the rightmost characteristic root at each point of a grid of two parameters.

    Of several equilibria it takes the one with the most positive parts, and then the greatest sum;
    ``bounds`` select another. ``bounds``, ``params`` and ``conserved`` are those of `equilibria`.

    Examples
    --------
    >>> stability_chart(System({"x": "-b*x(t - tau)"}), {"b": [1, 2], "tau": [0.5, 1]}).stable
    array([[ True,  True],
           [ True, False]])
    """
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise ModelError('grid must give the values of two parameters, as in {"tau": [...], "beta": [...]}')
    axes = {str(name): _axis(name, axis) for name, axis in grid.items()}
    typical = {name: float(axis[len(axis) // 2]) for name, axis in axes.items()}
    problem, values, limits = prepare(model, bounds, params, conserved, typical)
    shape = tuple(map(len, axes.values()))
    places = {
        place: values | {name: float(axis[i]) for (name, axis), i in zip(axes.items(), place, strict=True)}
        for place in np.ndindex(shape)
    }
    survey = Survey(problem, limits)
    chosen = _spread(survey, places, shape)
    survey.report()
    if not chosen:
        raise none_found(problem, places[0, 0], limits)
    state = {name: np.full(shape, np.nan) for name in problem.names}
    growth, frequency, stable = np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape, bool)
    for place, x in chosen.items():
        equilibrium = problem.equilibrium(x, places[place])
        for name in state:
            state[name][place] = equilibrium.state[name]
        roots = equilibrium.roots(1)
        root = roots[0] if roots.size else complex(equilibrium.essential, np.nan)
        growth[place], frequency[place] = root.real, root.imag
        stable[place] = root.real <= 0 and equilibrium.stable
    return Chart(axes, state, growth, frequency, stable)


def _axis(name: str, values: ArrayLike) -> Array:
    axis = inputs.numbers(values, f"grid[{name!r}]")
    if not axis.size:
        raise ModelError(f"grid[{name!r}] must be a list of finite numbers, and is empty")
    return axis


def _spread(survey: Survey, places: Mapping[Place, Values], shape: Place) -> dict[Place, Array]:
    """Search in full on a coarse grid, and let each equilibrium spread to the places where it ranks first."""
    problem, bounds = survey.problem, survey.bounds
    chosen: dict[Place, Array] = {}
    ranks: dict[Place, tuple[int, float]] = {}

    def improves(place: Place, x: Array) -> bool:
        """Choose ``x`` for the place, if it outranks the present choice by more than rounding."""
        parts, total = rank(problem, x, places[place])
        size = max(map(abs, problem.state(x, places[place]).values()))
        if place in ranks and (parts, total - 1e-6 * size) <= ranks[place]:
            return False
        chosen[place], ranks[place] = x, (parts, total)
        return True

    coarse = [np.unique(np.linspace(0, n - 1, _SEARCHES).round().astype(int)).tolist() for n in shape]
    for start in product(*coarse):
        improved = [improves(start, x) for x in survey.zeros(places[start])]
        queue = deque([start] if any(improved) else [])
        while queue:
            i, j = queue.popleft()
            for place in places.keys() & {(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)}:
                (x,) = settle(problem, chosen[i, j][None], places[place])
                if np.isfinite(x).all() and admits(problem, x, places[place], bounds) and improves(place, x):
                    queue.append(place)
    return chosen
