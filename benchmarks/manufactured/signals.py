"""Random inputs that are easy to step over, the ways to give them, and their exact integrals.

A signal's text is both a formula and Python. Its integrals come from a Gauss rule on panels that are laid
around its known features, and owe nothing to fde.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf

from .draws import Draws, short

# Each has a height and a width near 1 in z. The first ones are smooth, and the last has a heavy tail.
SMOOTH = ("exp(-{z}**2)", "exp(-{z}**4)", "(1 - tanh({z})**2)", "(erf({z} + 1) - erf({z} - 1))/2")
ROUGH = ("1.0*(abs({z}) < 1)", "max(0, 1 - abs({z}))", "max(0, 1 - {z}**2)", "({z} > 0)*exp(-abs({z}))")
HEAVY = ("1/(1 + {z}**2)",)

# Widths as shares of the range. Only a formula can show a pulse of any width. No method finds one in a
# function that it can only call, so there it is as wide as a day in a few years, or else it is declared.
NARROWEST, NARROWEST_UNSEEN, WIDEST = 1e-6, 1e-3, 2e-2

PULSES = ("formula", "formula", "formula", "function", "opaque")
DATA = ("series", "series", "table")

_NUMPY = {name: getattr(np, name) for name in ("exp", "tanh", "sin", "cos", "pi")}
_NUMPY |= {"erf": erf, "atan": np.arctan, "max": np.maximum, "min": np.minimum}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_GRADED = np.concatenate([np.arange(0, 4, 0.25), 4 * 1.5 ** np.arange(40)])  # in widths from a pulse


def evaluate(text: str, **values: Any) -> Any:
    """The value of one of our own formulas."""
    return eval(text, _NUMPY | values)


def _panels(function: Callable[[Any], Any], left: Any, right: Any) -> Any:
    radii = (right - left) / 2
    return function(left[..., None] + radii[..., None] * (1 + _NODES)) @ _WEIGHTS * radii


def quadrature(function: Callable[[Any], Any], low: float, high: float, edges: Any) -> Any:
    """The integral of a function that is smooth between ``edges``."""
    edges = np.unique(np.clip(np.concatenate([edges, np.linspace(low, high, 40)]), low, high))
    return _panels(function, edges[:-1], edges[1:]).sum()


@dataclass(frozen=True)
class Signal:
    """A function of one variable.

    Attributes
    ----------
    way
        How it is given: "formula", a "function" that can be traced, an "opaque" one that cannot, an opaque
        one whose times are "declared", a "series", or a "table" that a Python function looks up.
    template
        Its text, with ``{v}`` for the variable.
    edges
        Between neighbours among these it is as smooth as a polynomial.
    marks
        What a user would give as ``jumps``.
    setup
        Code that must run before the text means anything.
    """

    way: str
    template: str
    function: Callable[[Any], Any]
    edges: Any
    marks: Sequence[float] = ()
    setup: str = ""

    @property
    def symbolic(self) -> bool:
        return self.way in ("formula", "series")

    @property
    def params(self) -> str:
        return '{"data": data}' if self.way == "series" else "{}"

    @property
    def jumps(self) -> str:
        return f", jumps={list(self.marks)}" if self.way == "declared" else ""

    def text(self, variable: str) -> str:
        hidden = self.way in ("opaque", "declared", "table")
        return "(" + self.template.format(v=f"float({variable})" if hidden else variable) + ")"

    def code(self, arguments: str, around: str = "{}") -> str:
        """A formula or a function of ``arguments``, with the signal in the last of them inside ``around``."""
        body = around.format(self.text(arguments[-1]))
        return repr(body) if self.symbolic else f"lambda {arguments}: {body}"

    def integral(
        self, low: float, high: float, weight: Callable[[Any], Any] = np.ones_like, kinks: Any = ()
    ) -> Any:
        """The integral of the signal times a weight that is smooth between its ``kinks``."""
        edges = np.concatenate([self.edges, kinks])
        return quadrature(lambda v: self.function(v) * weight(v), low, high, edges)

    def cumulative(self, low: float, points: Any) -> Any:
        """The integrals from ``low`` to each of an array of later points."""
        edges = np.unique(np.clip([low, *self.edges, points.max()], low, points.max()))
        sums = np.cumsum([0, *_panels(self.function, edges[:-1], edges[1:])])
        last = np.searchsorted(edges, points, "right") - 1
        return sums[last] + _panels(self.function, edges[last], points)


def signal(
    draw: Draws,
    low: float,
    high: float,
    ways: Sequence[str],
    shapes: Sequence[str] = SMOOTH + ROUGH + HEAVY,
    trains: bool = True,
) -> Signal:
    """A signal whose integral from ``low`` to ``high`` is of the order of 1."""
    way = draw.among(ways)
    if way in DATA:
        return _data(draw, low, high, way)
    narrowest = NARROWEST_UNSEEN if way == "opaque" else NARROWEST
    # Far from zero, the rounding of the variable itself would blur a narrower pulse.
    narrowest = max(narrowest * (high - low), 1e-7 * max(abs(low), abs(high)))
    if way != "declared" and trains and draw.share() < 0.1:
        return _train(draw, low, high, way, narrowest)
    terms, edges, marks = [], [], []
    count = draw.among([1, 1, 2, 3])
    for _ in range(count):
        width = draw.size(narrowest, WIDEST * (high - low))
        centre = round(low + (high - low) * (0.1 + 0.8 * draw.share()), 6)
        height = short(draw.between(0.2, 0.6) / width / count)
        terms.append(f"{height}*" + draw.among(shapes).format(z=f"(({{v}} - {centre})/{width})"))
        edges += [centre - width * _GRADED, centre + width * _GRADED]
        marks += [centre - width, centre, centre + width]
    return _formula(way, " + ".join(terms), np.concatenate(edges), sorted(marks))


def _formula(way: str, template: str, edges: Any, marks: Sequence[float] = ()) -> Signal:
    text = template.format(v="v")
    return Signal(way, template.replace("- -", "+ "), lambda v: evaluate(text, v=v), edges, marks)


def _train(draw: Draws, low: float, high: float, way: str, narrowest: float) -> Signal:
    """Pulses that come back with a period."""
    period = short((high - low) / draw.between(2, 12))
    width = draw.size(min(narrowest, period / 50), period / 50)
    first = round(low + period * draw.between(0.2, 0.8), 6)
    sharpness, height = short((period / np.pi / width) ** 2), short(period / (high - low) / width / 2)
    centres = first + period * np.arange(-15, 30)
    edges = (centres[:, None] + width * np.arange(-8, 9)).ravel()
    return _formula(way, f"{height}*exp(-{sharpness}*sin(pi*({{v}} - {first})/{period})**2)", edges)


def _data(draw: Draws, low: float, high: float, way: str) -> Signal:
    """Even samples, which are all noise, or zero but for a few."""
    noisy = draw.share() < 0.3
    count = int(draw.size(10, 60) if noisy else draw.size(30, 800))
    wet = range(1, count - 1) if noisy else sorted({draw.among(range(2, count - 2)) for _ in range(4)})
    heights = [short(draw.between(0.1, 2) * count / len(wet) / (high - low)) for _ in wet]
    knots, values = np.linspace(low, high, count), np.zeros(count)
    values[list(wet)] = heights
    setup = f"knots, values = np.linspace({low}, {high}, {count}), np.zeros({count})\n"
    setup += f"values[{list(wet)}] = {heights}\n"
    kind = draw.among(["step", "linear", "cubic"])
    spline = CubicSpline(knots, values)
    function, lookup = {
        "step": (
            lambda v: values[np.searchsorted(knots[1:], v, "right")],
            'values[np.searchsorted(knots[1:], v, "right")]',
        ),
        "linear": (lambda v: np.interp(v, knots, values), "np.interp(v, knots, values)"),
        "cubic": (lambda v: spline(np.clip(v, low, high)), f"float(spline(min(max(v, {low}), {high})))"),
    }[kind]
    if way == "series":
        setup += f"data = fde.series(knots, values, {kind!r})\n"
    else:
        setup += "spline = CubicSpline(knots, values)\n" * (kind == "cubic") + f"data = lambda v: {lookup}\n"
    return Signal(way, "data({v})", function, knots, setup=setup)
