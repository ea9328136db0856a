"""The figures that suit each kind of model, as the files that ``fde run`` writes."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from fde.analysis.models import AnyModel
from fde.equations.system import System
from fde.errors import ModelError
from fde.formulas import bind
from fde.plot.ages import pairs, pyramid, surface
from fde.plot.series import births, flows, phase, totals
from fde.plot.style import literal
from fde.populations.models.community import Community
from fde.populations.models.pairs import Pairs
from fde.populations.models.patches import Patches
from fde.populations.run import Run
from fde.solvers.solution import Solution

Drawings = dict[str, Callable[..., Any]]


def figures(
    model: AnyModel, result: Run[Any] | Solution, title: str, params: dict[str, float]
) -> dict[str, bytes]:
    """PNG files by name. One that the route taken cannot draw is left out, with a warning."""
    files = {}
    drawings = _of_run(result) if isinstance(result, Run) else _of_solution(model, result, params)
    for name, draw in drawings.items():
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
    figure.savefig(file, format="png", dpi=140)
    return file.getvalue()


def _of_solution(model: AnyModel, solution: Solution, params: dict[str, float]) -> Drawings:
    """The phase plane of one unknown is against its longest delay, if that is under half the run."""
    if len(solution.names) > 1:
        return {"solution": totals, "phase": phase}
    if isinstance(model, System):
        delays = [bind(delay, model.params | params) for delay in model.delays]
        longest = (solution.t[-1] - solution.t[0]) / 2
        if lags := [float(delay) for delay in delays if delay.is_number and 0 < delay < longest]:
            return {"solution": totals, "phase": partial(phase, lag=max(lags))}
    return {"solution": totals}


def _of_run(run: Run[Any]) -> Drawings:
    drawings: Drawings = {"totals": totals, "births": births, "pyramid": pyramid, "surface": surface}
    if isinstance(run.model, Community) and len(run.parts) > 1:
        drawings["phase"] = phase
    if isinstance(run.model, Patches) and run.model.structure.flows:
        drawings["flows"] = flows
    if isinstance(run.model, Pairs):
        drawings["pairs"] = pairs
    return drawings
