"""Figures. Each function draws on ``ax``, or on a new figure, and returns the matplotlib axes."""

from fde.plot.ages import pairs, pyramid, surface
from fde.plot.series import births, flows, phase, totals

__all__ = ["births", "flows", "pairs", "phase", "pyramid", "surface", "totals"]
