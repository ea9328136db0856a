"""Figures of characteristic roots, branches of equilibria and stability charts."""

from itertools import cycle, groupby
from typing import TYPE_CHECKING

import numpy as np

from fde.inputs import require_known
from fde.numerics.arrays import Array, Mask
from fde.plot.style import COLOURS, INK, axes, finish, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fde.analysis.continuation.branches import Diagram
    from fde.analysis.continuation.chart import Chart
    from fde.analysis.steady.problem import Equilibrium

_STABLE, _UNSTABLE = COLOURS[0], COLOURS[5]


def roots(equilibrium: "Equilibrium", count: int = 12, ax: "Axes | None" = None) -> "Axes":
    """The rightmost characteristic roots in the complex plane, with the essential spectrum shaded."""
    ax, z = axes(ax), equilibrium.roots(count)
    if z.size and z[-1].imag > 0:
        z = np.append(z, z[-1].conjugate())
    ax.scatter(z.real, z.imag, c=[_UNSTABLE if x > 0 else _STABLE for x in z.real], zorder=3, label="roots")
    ax.axvline(0, color=INK, linewidth=0.8)
    if np.isfinite(edge := equilibrium.essential):
        width = 0.15 * (np.ptp([0, edge, *z.real]) or 1.0)
        ax.axvspan(edge - width, edge, color="#dddddd", label="essential spectrum")
    return finish(ax, "Re λ", "Im λ")


def branches(diagram: "Diagram", name: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Equilibria against the parameter: solid where stable, with folds and Hopf points marked.

    ``name`` chooses one variable; by default each is drawn in a colour of its own.
    """
    known = list(diagram.branches[0].state)
    names = known if name is None else [name]
    require_known(names, known, "the diagram has no variable")
    ax = axes(ax)
    for shown, colour in zip(names, cycle(COLOURS)):
        for branch in diagram.branches:
            _by_stability(ax, branch.values, branch.state[shown], branch.stable, colour)
        if len(names) > 1:
            ax.plot([], [], color=colour, label=literal(shown))
    ax.plot([], [], "-", color=INK, label="stable")
    ax.plot([], [], "--", color=INK, label="unstable")
    for points, marker, label in ((diagram.folds, "s", "fold"), (diagram.hopf, "o", "Hopf point")):
        marks = [(point.value, point.state[shown]) for point in points for shown in names]
        if marks:
            ax.plot(*zip(*marks, strict=True), marker, color=INK, markerfacecolor="white", label=label)
    return finish(ax, literal(diagram.parameter), literal(names[0]) if len(names) == 1 else "equilibrium")


def _by_stability(ax: "Axes", x: Array, y: Array, stable: Mask, colour: str) -> None:
    """Draw a curve solid between stable points, and dashed elsewhere."""
    first = 0
    for solid, steps in groupby(stable[1:] & stable[:-1]):
        last = first + len(list(steps))
        ax.plot(x[first : last + 1], y[first : last + 1], "-" if solid else "--", color=colour)
        first = last


def stability_chart(chart: "Chart", ax: "Axes | None" = None) -> "Axes":
    """The growth rate of disturbances over two parameters, with the boundary of stability drawn in."""
    from matplotlib.colors import TwoSlopeNorm

    ax, (x, y) = axes(ax), chart.axes.values()
    growth = np.ma.masked_invalid(chart.growth.T)
    low, high = np.percentile(growth.compressed(), [10, 100]) if growth.count() else (0, 0)
    reach = max(-low, high) or 1.0
    norm = TwoSlopeNorm(0, low if low < 0 else -reach, high if high > 0 else reach)
    mesh = ax.pcolormesh(x, y, growth, norm=norm, cmap="RdBu_r", shading="nearest")
    if min(growth.shape) > 1 and growth.min() < 0 < growth.max():
        ax.contour(x, y, growth, [0], colors=INK, linewidths=1.5)
    ticks = norm.inverse(np.linspace(0, 1, 5))
    label = "growth rate of disturbances"
    ax.figure.colorbar(mesh, ax=ax, extend="min", ticks=ticks, format="%.2g", label=label)
    first, second = map(literal, chart.axes)
    ax.set(xlabel=first, ylabel=second)
    return ax
