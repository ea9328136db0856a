"""Figures of totals and flows over time."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from fde.errors import ModelError
from fde.inputs import require_known
from fde.numerics.arrays import Array
from fde.plot.style import COLOURS, INK, ROUNDING, axes, finish, literal, numbers, times_of
from fde.populations.run import Run
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def totals(result: Run[Any] | Solution, ax: "Axes | None" = None) -> "Axes":
    """Totals over time: natives and migrants of one population, each part of several, or a solution."""
    ax, t = axes(ax), times_of(result)
    if isinstance(result, Solution):
        _lines(ax, t, _curves(result, t))
        return _over_time(ax, literal(result.names[0]) if len(result.names) == 1 else "", zero=False)
    if not set(result.parts) <= {"female", "male"}:
        _lines(ax, t, _curves(result, t))
        return _over_time(ax, "population")
    natives, migrants = result.natives(t), result.migrants(t)
    everyone, emigration = natives + migrants, (migrants < -ROUNDING * abs(natives)).any()
    if emigration:
        ax.plot(t, natives, color=COLOURS[0], label="without net migrants")
        ax.fill_between(t, natives, everyone, color=COLOURS[1], alpha=0.6, lw=0, label="net migrants")
    elif migrants.any():
        ax.stackplot(t, natives, migrants, colors=COLOURS[:2], labels=["natives", "migrants"], alpha=0.75)
    ax.plot(t, everyone, color=INK, label="total")
    return _over_time(ax, "population", "best" if emigration else "lower left")


def births(run: Run[Any], ax: "Axes | None" = None) -> "Axes":
    """Births, deaths and net migration over time."""
    ax, t = axes(ax), times_of(run)
    curves = {"births": run.births(t), "deaths": run.deaths(t), "net migration": run.net_migration(t)}
    _lines(ax, t, {name: y for name, y in curves.items() if y.any() or name == "births"})
    return _over_time(ax, "number per unit of time")


def flows(run: Run[Any], ax: "Axes | None" = None) -> "Axes":
    """The numbers moving between patches over time. Of many flows, the largest are named."""
    structure = run.model.structure
    part = {compartment: name for name, members in structure.parts.items() for compartment in members}
    moves = dict.fromkeys((part[flow.source], part[flow.target]) for flow in structure.flows)
    if not moves:
        raise ModelError("the model has no moves between its parts")
    ax, t = axes(ax), times_of(run)
    _lines(ax, t, {f"{x} → {y}": run.flow(x, y, t) for x, y in moves})
    return _over_time(ax, "moves per unit of time")


def phase(
    result: Run[Any] | Solution,
    x: str | None = None,
    y: str | None = None,
    *,
    lag: float = 0.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """One part or component against another (by default the first two), or against itself ``lag`` ago."""
    t = times_of(result)
    if not 0 <= lag < t[-1] - t[0]:
        raise ModelError(f"lag must be zero or more, and shorter than the run, not {lag!r}")
    t = np.linspace(t[0] + lag, t[-1], len(t))
    now = _curves(result, t)
    before = _curves(result, t - lag) if lag else now
    x = x or next(iter(now))
    y = y or (x if lag else next((name for name in now if name != x), None))
    if y is None:
        raise ModelError("a phase plane needs two parts or components, or a lag")
    require_known([x, y], now, "there is no part or component")
    ax = axes(ax)
    ax.plot(now[x], before[y], color=COLOURS[0], linewidth=1.2)
    ax.plot(now[x][0], before[y][0], "o", color=INK, markerfacecolor="white", label=f"t = {t[0]:g}")
    ax.plot(now[x][-1], before[y][-1], "o", color=INK, label=f"t = {t[-1]:g}")
    return finish(ax, literal(x), literal(y) + (f"(t − {lag:g})" if lag else ""))


def _curves(result: Run[Any] | Solution, t: Array) -> dict[str, Array]:
    if isinstance(result, Solution):
        return dict(zip(result.names, result(t), strict=True))
    return {name: result[name].total(t) for name in result.parts} or {"P": result.total(t)}


def _lines(ax: "Axes", t: Array, curves: dict[str, Array]) -> None:
    """The largest curves in colour, with their names, and any others in grey."""
    named = set(sorted(curves, key=lambda name: -np.abs(curves[name]).mean())[: len(COLOURS)])
    colours = cycle(COLOURS)
    for name, y in curves.items():
        if name in named:
            ax.plot(t, y, color=next(colours), label=literal(name))
        else:
            ax.plot(t, y, color="#cccccc", linewidth=0.6, zorder=1)


def _over_time(ax: "Axes", ylabel: str, loc: str = "best", zero: bool = True) -> "Axes":
    ax.margins(x=0)
    if zero and ax.dataLim.y0 >= 0:
        ax.set_ylim(0, 1.06 * ax.dataLim.y1 or 1.0)
    ax.yaxis.set_major_formatter(numbers())
    return finish(ax, "time", ylabel, loc)
