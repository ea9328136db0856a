"""Following a parameter: branches of equilibria, their folds and their Hopf points."""

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fde.analysis.continuation.arclength import Tracer
from fde.analysis.continuation.crossings import Scan
from fde.analysis.equilibrium import check_parameter, interval, prepare
from fde.analysis.steady.problem import Params, Vector
from fde.errors import AccuracyWarning, ModelError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Fold:
    """The ``value`` of the parameter, and the ``state``, at which two equilibria meet and vanish."""

    value: float
    state: dict[str, float]


@dataclass(frozen=True)
class Hopf:
    """A point at which a pair of characteristic roots crosses the imaginary axis.

    Attributes
    ----------
    value
        The value of the parameter.
    frequency
        The angular frequency ω of the roots ±iω.
    state
        The equilibrium there.
    direction
        +1 if the pair becomes unstable as the parameter rises, and -1 if it becomes stable.
    unstable_roots
        How many other roots are unstable there. With none, the equilibrium loses or gains its stability.
    """

    value: float
    frequency: float
    state: dict[str, float]
    direction: int
    unstable_roots: int

    @property
    def period(self) -> float:
        """The period of the small oscillations that are born there."""
        return 2 * math.pi / self.frequency


@dataclass(frozen=True, eq=False)
class Branch:
    """One curve of equilibria: at each of ``values``, the ``state`` by name and whether it is ``stable``."""

    values: Vector
    state: dict[str, Vector]
    stable: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Diagram:
    """The ``branches`` of equilibria as ``parameter`` varies, with their ``folds`` and ``hopf`` points."""

    parameter: str
    branches: list[Branch]
    folds: list[Fold]
    hopf: list[Hopf]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point: the number of its branch, the parameter, the state and ``stable``."""
        import pandas as pd

        frames = [
            pd.DataFrame(
                {"branch": i, self.parameter: branch.values, **branch.state, "stable": branch.stable}
            )
            for i, branch in enumerate(self.branches)
        ]
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        folds, points = ([f"{point.value:.8g}" for point in kind] for kind in (self.folds, self.hopf))
        return (
            f"<Diagram in {self.parameter}: {len(self.branches)} branches; "
            f"folds: {', '.join(folds) or 'none'}; Hopf points: {', '.join(points) or 'none'}>"
        )


def branches(
    model: Any, parameter: str, span: tuple[float, float], bounds: Any = None, *, params: Params | None = None
) -> Diagram:
    """Follow every equilibrium, through folds, while a parameter runs over ``span``.

    The parameter may be a delay. ``bounds`` and ``params`` are those of `equilibria`.

    Examples
    --------
    >>> branches(System({"x": "x*(1 - x) - h"}), "h", (0, 1)).folds
    [Fold(value=0.25, state={'x': 0.5})]
    """
    problem, values, limits = prepare(model, bounds, params)
    check_parameter(parameter, problem)
    low, high = interval(span, "span")
    if not math.isfinite(high - low):
        raise ModelError(f"span must be finite, not {span!r}")
    tracer = Tracer(problem, values, limits, str(parameter), low, high)

    def state(u: Vector) -> dict[str, float]:
        return problem.state(u[:-1], tracer.values(u))

    found, folds, points, doubts = [], [], [], []
    for curve in tracer.curves():
        curve, turns = _with_folds(tracer, curve)
        scan = Scan(tracer, curve)
        folds += [Fold(float(u[-1]), state(u)) for u in turns]
        points += [Hopf(float(u[-1]), frequency, state(u), *rest) for u, frequency, *rest in scan.crossings]
        doubts += scan.doubts
        states = [state(node.u) for node in scan.nodes]
        columns = {name: np.array([row[name] for row in states]) for name in states[0]}
        stable = np.array([node.stable for node in scan.nodes])
        found.append(Branch(np.array([node.u[-1] for node in scan.nodes]), columns, stable))
    if doubts:
        message = (
            f"the roots could not be followed everywhere between {parameter} = {min(doubts):.6g} and "
            f"{max(doubts):.6g}; a Hopf point there may be missing"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Diagram(str(parameter), found, sorted(folds, key=_order), sorted(points, key=_order))


def hopf(
    model: Any, parameter: str, span: tuple[float, float], bounds: Any = None, *, params: Params | None = None
) -> list[Hopf]:
    """Find where oscillations are born while a parameter, which may be a delay, runs over ``span``.

    Parameters
    ----------
    model
        A `System`, a `Renewal` equation or any population class.
    parameter, span
        The name of the parameter, and its least and greatest value.
    bounds, params
        As for `equilibria`.

    Returns
    -------
    list of Hopf
        The crossings on all branches, by rising ``value``. Left out are mirror images, which repeat a
        point but for the signs of its state, and crossings at a zero state from which solutions grow
        away in any case, if there are other equilibria. `branches` lists those too.

    Examples
    --------
    >>> [point.value for point in hopf(System({"x": "-x(t - tau)"}), "tau", (0, 5))]
    [1.5707963267948966]
    """

    def key(point: Hopf) -> Vector:
        return np.array([point.value, point.frequency, *np.abs(list(point.state.values()))])

    kept: list[Hopf] = []
    diagram = branches(model, parameter, span, bounds, params=params)
    for point in diagram.hopf:
        if point.unstable_roots % 2 and not any(point.state.values()) and len(diagram.branches) > 1:
            continue
        if not any(np.allclose(key(point), key(other), 1e-8, 0) for other in kept):
            kept.append(point)
    return kept


def _order(point: Fold | Hopf) -> tuple[float, float]:
    return float(f"{point.value:.9g}"), -sum(point.state.values())


def _with_folds(tracer: Tracer, curve: Vector) -> tuple[Vector, list[Vector]]:
    """The curve with its folds put in, and those folds."""
    points, folds = [curve[0]], list[Vector]()
    turning = np.ptp(np.sign(np.diff(curve[:, -1]))) > 0 if len(curve) > 1 else False
    for a, b in pairwise(curve):
        fold = _fold(tracer, a, b) if turning else None
        if fold is not None and not any(np.allclose(fold, other, 1e-7, 1e-12) for other in folds):
            folds.append(fold)
            points += (
                [fold] if min(np.abs((fold - end) / tracer.scale(a)).max() for end in (a, b)) > 1e-9 else []
            )
        points.append(b)
    return np.array(points), folds


def _fold(tracer: Tracer, a: Vector, b: Vector) -> Vector | None:
    """Where the parameter turns back between two points, unless another branch crosses there."""

    def rise(part: float) -> float:
        return float(tracer.tangent(tracer.between(a, b, part), b - a)[-1])

    if not rise(0) * rise(1) <= 0:
        return None
    if np.linalg.det(tracer.bordered(a, b - a)[0]) * np.linalg.det(tracer.bordered(b, b - a)[0]) <= 0:
        return None
    return tracer.between(a, b, brentq(rise, 0, 1, xtol=1e-11))
