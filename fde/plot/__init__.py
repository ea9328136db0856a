"""Figures. Each function draws on ``ax``, or on a new figure, and returns the matplotlib axes."""

from fde.plot.ages import pairs, pyramid, surface
from fde.plot.series import births, flows, phase, totals
from fde.plot.stability import branches, roots, stability_chart

__all__ = [
    "births",
    "branches",
    "flows",
    "pairs",
    "phase",
    "pyramid",
    "roots",
    "stability_chart",
    "surface",
    "totals",
]
