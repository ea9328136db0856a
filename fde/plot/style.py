"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fde.numerics.arrays import Array
from fde.populations.run import Run
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.ticker import Formatter

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#B8A800")
INK = "#222222"
ROUNDING = 1e-9  # fewer migrants than this share of the total are not drawn
_UNITS = {"k": 1e3, "M": 1e6, "bn": 1e9}


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object) -> str:
    """A user's name as a label that matplotlib neither typesets nor hides."""
    text = "".join(c if c.isprintable() else " " for c in str(name)[:80]).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def numbers(signed: bool = True) -> "Formatter":
    """A tick formatter that writes 2500000 as 2.5M."""
    from matplotlib.ticker import FuncFormatter

    def short(value: float, _: Any) -> str:
        sign, size = "−" if signed and value < 0 else "", abs(value)
        for suffix, unit in _UNITS.items():
            if unit <= size < 1000 * unit:
                return f"{sign}{size / unit:.6g}{suffix}"
        return f"{sign}{size:.6g}"

    return FuncFormatter(short)


def finish(ax: "Axes", xlabel: str, ylabel: str, loc: str = "best") -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend(fontsize="small", edgecolor="none", framealpha=0.85, handlelength=1.2, loc=loc)  # type: ignore[call-overload]
    return ax


def times_of(result: Run[Any] | Solution) -> Array:
    """Times close enough to draw smooth curves."""
    if isinstance(result, Run):
        return np.linspace(*result.t_span, 321)
    return np.linspace(result.t[0], result.t[-1], np.clip(4 * len(result.t), 1000, 50_000))
