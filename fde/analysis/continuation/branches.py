"""Following a parameter: branches of equilibria, their folds and their Hopf points."""

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from fde import inputs
from fde.analysis.continuation.arclength import Tracer
from fde.analysis.continuation.crossings import Node, Scan
from fde.analysis.equilibrium import Conserved, Survey, Where, interval, prepare
from fde.analysis.models import AnyModel
from fde.errors import AccuracyWarning
from fde.formulas import Params
from fde.inputs import Span
from fde.numerics.arrays import Array, Mask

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

    values: Array
    state: dict[str, Array]
    stable: Mask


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
    model: AnyModel,
    parameter: str,
    span: Span,
    bounds: Where = None,
    *,
    params: Params | None = None,
    conserved: Conserved = None,
) -> Diagram:
    """Follow every equilibrium, through folds, while a parameter runs over ``span``.

    The parameter may be a delay. ``bounds``, ``params`` and ``conserved`` are those of `equilibria`.

    Examples
    --------
    >>> diagram = branches(System({"x": "x*(1 - x) - h"}), "h", (0, 1))
    >>> [round(fold.value, 10) for fold in diagram.folds]
    [0.25]
    """
    low, high = inputs.span(interval(span, "span"), "span")
    problem, values, limits = prepare(model, bounds, params, conserved, {str(parameter): (low + high) / 2})
    survey = Survey(problem, limits)
    tracer = Tracer(survey, values, str(parameter), low, high)
    curves = tracer.curves()
    survey.report()
    found, folds, points, doubts = [], [], [], []
    for curve in curves:
        curve, turns = _with_folds(tracer, curve)
        scan = Scan(tracer, curve)
        found.append(_branch(tracer, scan.nodes))
        folds += [Fold(float(u[-1]), tracer.state(u)) for u in turns]
        for u, frequency, direction, unstable_roots in scan.crossings:
            points.append(Hopf(float(u[-1]), frequency, tracer.state(u), direction, unstable_roots))
        doubts += scan.doubts
    if doubts:
        message = (
            f"the roots could not be followed everywhere between {parameter} = {min(doubts):.6g} and "
            f"{max(doubts):.6g}; a Hopf point there may be missing"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return Diagram(str(parameter), found, sorted(folds, key=_order), sorted(points, key=_order))


def hopf(
    model: AnyModel,
    parameter: str,
    span: Span,
    bounds: Where = None,
    *,
    params: Params | None = None,
    conserved: Conserved = None,
) -> list[Hopf]:
    """Find where oscillations are born while a parameter, which may be a delay, runs over ``span``.

    Parameters
    ----------
    model
        A `System`, a `Renewal` equation or any population class.
    parameter, span
        The name of the parameter, and its least and greatest value.
    bounds, params, conserved
        As for `equilibria`.

    Returns
    -------
    list of Hopf
        The crossings on all branches, by rising ``value``. Left out are mirror images, which repeat a
        point but for the signs of its state, and crossings at a zero state from which solutions grow
        away in any case, if there are other equilibria. `branches` lists those too.

    Examples
    --------
    >>> [round(point.value, 10) for point in hopf(System({"x": "-x(t - tau)"}), "tau", (0, 5))]
    [1.5707963268]
    """

    def key(point: Hopf) -> Array:
        return np.array([point.value, point.frequency, *np.abs(list(point.state.values()))])

    kept: list[Hopf] = []
    diagram = branches(model, parameter, span, bounds, params=params, conserved=conserved)
    for point in diagram.hopf:
        # An odd number of unstable roots includes a real one, along which solutions leave.
        if point.unstable_roots % 2 and not any(point.state.values()) and len(diagram.branches) > 1:
            continue
        if not any(np.allclose(key(point), key(other), 1e-8, 0) for other in kept):
            kept.append(point)
    return kept


def _branch(tracer: Tracer, nodes: list[Node]) -> Branch:
    states = [tracer.state(node.u) for node in nodes]
    columns = {name: np.array([state[name] for state in states]) for name in states[0]}
    values, stable = [node.u[-1] for node in nodes], [node.stable for node in nodes]
    return Branch(np.array(values), columns, np.array(stable))


def _order(point: Fold | Hopf) -> tuple[float, float]:
    """By value, and the greater state first among those whose values differ only by rounding."""
    return float(f"{point.value:.9g}"), -sum(point.state.values())


def _with_folds(tracer: Tracer, curve: Array) -> tuple[Array, list[Array]]:
    """The curve with its folds put in, and those folds."""
    if np.unique(np.sign(np.diff(curve[:, -1]))).size < 2:  # the parameter never turns
        return curve, []
    points, folds = [curve[0]], list[Array]()
    for a, b in pairwise(curve):
        fold = _fold(tracer, a, b)
        if fold is not None and not any(np.allclose(fold, other, 1e-7, 1e-12) for other in folds):
            folds.append(fold)
            if np.abs((fold - [a, b]) / tracer.scale(a)).max(axis=1).min() > 1e-9:  # it is a new point
                points.append(fold)
        points.append(b)
    return np.array(points), folds


def _fold(tracer: Tracer, a: Array, b: Array) -> Array | None:
    """Where the parameter turns back between two points, unless another branch crosses there."""

    def rise(part: float) -> float:
        return float(tracer.tangent(tracer.between(a, b, part), b - a)[-1])

    if not rise(0) * rise(1) <= 0:
        return None
    if np.linalg.det(tracer.bordered(a, b - a)[0]) * np.linalg.det(tracer.bordered(b, b - a)[0]) <= 0:
        return None
    return tracer.between(a, b, brentq(rise, 0, 1, xtol=1e-11))
