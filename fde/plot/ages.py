"""Figures by age."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fde.errors import ModelError
from fde.io.results import FIRST_YEAR, age_edges, oldest
from fde.numerics.arrays import Array
from fde.plot.style import COLOURS, INK, ROUNDING, axes, finish, literal, numbers
from fde.populations.models.pairs import Pairs
from fde.populations.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyramid(
    run: Run[Any], t: float | None = None, *, step: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The age pyramid at time ``t`` (by default the end), with that of the start in outline.

    Two sexes, or any two parts, stand left and right. ``step`` is the width of the age groups.
    """
    start, t = run.t_span[0], run.t_span[1] if t is None else t
    edges = age_edges(run, step)
    groups = list(zip(edges[:-1], [*edges[1:-1], math.inf], strict=True))
    names = ("male", "female") if {"male", "female"} <= set(run.parts) else run.parts
    sides = {-1: run[names[0]], 1: run[names[1]]} if len(names) == 2 else {1: run}
    ax, height = axes(ax), edges[1]
    has_migrants = run.migrants(t) > ROUNDING * abs(run.total(t))
    for sign, part in sides.items():
        # A row for each age group, and a column each for the start and t.
        natives = sign * np.array([part.natives([start, t], ages=group) for group in groups])
        migrants = sign * np.array([part.migrants([start, t], ages=group) for group in groups])
        everyone = natives + migrants
        bars: dict[str, tuple[Array, Array | float]]  # their widths, and where they start
        bars = {"natives": (natives[:, 1], 0.0), "migrants": (migrants[:, 1], natives[:, 1])}
        if (sign * migrants < -ROUNDING * abs(everyone).max()).any() or not has_migrants:
            bars = {"": (everyone[:, 1], 0.0)}
        for colour, (name, (width, left)) in zip(COLOURS, bars.items(), strict=False):
            label = (name or _when(t)) if sign > 0 else None
            ax.barh(edges[:-1] + height / 2, width, 0.9 * height, left, color=colour, alpha=0.75, label=label)
        if t != start:
            label = _when(start) if sign > 0 else None
            ax.stairs(everyone[:, 0], edges, orientation="horizontal", color=INK, lw=1.2, label=label)
    if len(sides) == 2:
        reach = max(map(abs, ax.get_xlim()))
        ax.set_xlim(-reach, reach)
        ax.axvline(0, color="white", linewidth=1.2)
        for name, x, side in zip(names, (0.0, 1.0), ("left", "right"), strict=True):
            name = f"single {name}" if "pairs" in run.parts else name
            ax.text(x, 1.01, literal(name), transform=ax.transAxes, ha=side, va="bottom")
    ax.set_ylim(0, edges[-1])
    ax.xaxis.set_major_formatter(numbers(signed=len(sides) == 1))
    return finish(ax, f"number in the age group ({_when(t)})", "age", "upper right")


def surface(run: Run[Any], ax: "Axes | None" = None) -> "Axes":
    """The density over time and age. Cohorts run up the diagonals."""
    t, a = _centres(run.t_span[0], run.t_span[1], 200), _centres(0, oldest(run, 5e-3), 160)
    ax = _image(axes(ax), t, a, run.density(a[:, None], t), "density by age")
    ax.set(xlabel="time", ylabel="age")
    return ax


def pairs(run: Run[Any], t: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Pairs at time ``t`` (by default the end) by both ages, or with same-age mating by age and duration."""
    if not isinstance(run.model, Pairs):
        raise ModelError("only a run of Pairs has pairs to draw")
    t = run.t_span[1] if t is None else t
    part, harmonic = run["pairs"], run.model.mating == "harmonic"
    a = _centres(0, oldest(part, 1e-2), 80)
    # Not at the ages themselves, where a density by duration jumps.
    other = a if harmonic else _centres(0, min(a[-1], max(t - run.t_span[0], a[1])), 61)
    density = part.density(a, t, **{"partner_age" if harmonic else "duration": other[:, None]})
    ax = _image(axes(ax), a, other, density, f"density of pairs at t = {t:g}")
    ax.set(xlabel="female's age" if harmonic else "age", ylabel="male's age" if harmonic else "duration")
    return ax


def _when(t: float) -> str:
    return f"{t:g}" if t > FIRST_YEAR else f"t = {t:g}"


def _centres(low: float, high: float, count: int) -> Array:
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _image(ax: "Axes", x: Array, y: Array, values: Array, label: str) -> "Axes":
    mesh = ax.pcolormesh(x, y, values, cmap="viridis", vmin=min(values.min(), 0), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label, format=numbers()).outline.set_visible(False)
    return ax
