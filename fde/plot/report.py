"""The figures that suit each kind of model, as the files that ``fde run`` writes."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from fde.errors import ModelError
from fde.formulas import bind, formula
from fde.plot.ages import pairs, pyramid, surface
from fde.plot.series import births, flows, phase, totals
from fde.plot.style import literal


def figures(model: Any, result: Any, title: str, params: dict[str, float]) -> dict[str, bytes]:
    """PNG files by name. One that the route taken cannot draw is left out, with a warning."""
    files = {}
    for name, draw in _chosen(model, result, params).items():
        try:
            files[f"{name}.png"] = png(partial(draw, result), title)
        except ModelError as error:
            warnings.warn(f"{name}.png is left out: {error}", stacklevel=2)
    return files


def png(draw: Callable[..., Any], title: str) -> bytes:
    """What ``draw(ax=...)`` draws, without any window or global state."""
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(7, 4.4), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    if title:
        figure.suptitle(literal(title))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi=140)
    return file.getvalue()


def _chosen(model: Any, result: Any, params: dict[str, float]) -> dict[str, Callable[..., Any]]:
    kind = type(model).__name__
    if kind in ("System", "Renewal"):
        lags = [bind(formula(lag, "a delay"), model.params | params) for lag in getattr(model, "delays", ())]
        lags = [float(lag) for lag in lags if lag.is_number and 0 < lag < (result.t[-1] - result.t[0]) / 2]
        if len(result.names) > 1 or lags:
            return {
                "solution": totals,
                "phase": phase if len(result.names) > 1 else partial(phase, lag=max(lags)),
            }
        return {"solution": totals}
    chosen: dict[str, Callable[..., Any]] = {
        "totals": totals,
        "births": births,
        "pyramid": pyramid,
        "surface": surface,
    }
    if kind == "Community" and len(result.parts) > 1:
        chosen["phase"] = phase
    if kind == "Patches" and model.structure.flows:
        chosen["flows"] = flows
    if kind == "Pairs":
        chosen["pairs"] = pairs
    return chosen
