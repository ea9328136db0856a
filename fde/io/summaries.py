"""What the commands print."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from fde import analysis
from fde.analysis.models import AnyModel
from fde.analysis.steady.problem import Values
from fde.equations.reduce.derivation import Derivation, Step, characteristic, equation, rates
from fde.equations.renewal import Renewal
from fde.equations.system import System
from fde.errors import ModelError, NotReducible
from fde.inputs import Span
from fde.io.model_file import ModelFile
from fde.populations.models.base import Model
from fde.populations.run import Run
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_STABLE = ("net_reproduction", "generation_time", "life_expectancy", "mean_age", "momentum")


def figure(value: Any) -> str:
    """A number as people read it: whole with separators if large, else to six digits."""
    if not isinstance(value, int | float | np.number):
        return "".join(c if c.isprintable() else " " for c in str(value)[:60])
    x = float(value) + 0  # no negative zero
    if math.isnan(x):
        return "-"
    return f"{x:,.0f}" if 1e4 <= abs(x) < 1e15 else f"{x:.6g}"


def excerpt(frame: "pd.DataFrame", rows: int = 12) -> str:
    """Some evenly spaced rows of a table, the first and last among them, in aligned columns."""
    least = max(math.ceil((len(frame) - 1) / (rows - 1)), 1)
    every = next((k for k in range(least, 2 * least) if (len(frame) - 1) % k == 0), least)
    shown = frame.iloc[sorted({*range(0, len(frame), every), len(frame) - 1}), :12]
    columns = [[figure(name), *map(figure, values)] for name, values in shown.items()]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(map("  ".join, zip(*aligned, strict=True)))


def of_run(file: ModelFile, result: Run[Any] | Solution, frame: "pd.DataFrame") -> str:
    start, end = file.t_span
    heading = f"{figure(file.title or type(file.model).__name__)}, from {start:g} to {end:g}"
    if isinstance(result, Solution):
        return f"{heading}, by {result.stats.get('method', 'the method of steps')}\n\n{excerpt(frame, 9)}"
    rounding = frame.abs().lt(1e-12 * frame["total"].abs(), axis=0) & (frame.columns != "time")
    frame = frame.mask(rounding, 0.0)
    if not (frame["migrants"].any() or frame["net_migration"].any()):
        frame = frame.drop(columns=["net_migration", "natives", "migrants"])
    method = f"Method: {result.method}; estimated relative error {result.error:.0e}"
    return f"{heading}\n{method}\n\n{excerpt(frame, 9)}"


class _Steps(Derivation):
    def __init__(self, steps: list[Step]) -> None:
        self._steps = steps

    @property
    def steps(self) -> list[Step]:
        return self._steps


def derivation(model: AnyModel) -> Derivation:
    """The way from a model to its ODE or delay system."""
    if isinstance(model, Model):
        return model.reduce()
    if isinstance(model, Renewal):
        return _Steps(_renewal_steps(model))
    given, reduced = model.equations, model.reduce().equations
    steps = [Step("The model", "As given.", rates(given))]
    if reduced != given:
        steps.append(Step("Reduced system", "No integral is left.", rates(reduced)))
    return _Steps([*steps, characteristic(reduced)])


def _renewal_steps(model: Renewal) -> list[Step]:
    try:
        system: System = model.reduce()
        title = "Reduced system"
    except NotReducible:
        system, title = model.to_fde(), "Retarded equation"
    given = [equation(line.lhs.expr, line.rhs) for line in rates(model.equations)]
    text = "It has more solutions than the renewal equation, which must give its start."
    return [Step("The model", "As given.", given), Step(title, text, rates(system.equations))]


def long_run(file: ModelFile, params: Values, count: int, at: float | None) -> str:
    """The stable population of a linear model, or else the equilibria and their rightmost roots."""
    model = file.model
    if isinstance(model, Model) and not model.structure.feedbacks():
        start, structure = file.settings.get("start", 0.0), model.structure
        at = start if at is None and structure.varies_in_time() else at
        heading = "Stable population" + ("" if at is None else f", with the rates of t = {at:g}")
        stable = analysis.stable_population(model, at=at, start=start, params=params)
        return "\n".join([heading, *_stable(stable, _STABLE[:-1] if structure.mating else _STABLE)])
    if at is not None:
        raise ModelError("--at applies only to populations whose rates do not depend on their totals")
    blocks = []
    for point in analysis.equilibria(model, params=params):
        roots = ", ".join(map(_root, point.roots(count))) or "none"
        verdict = "stable" if point.stable else "not stable"
        blocks.append(f"Equilibrium {_listed(point.state)}: {verdict}\n  rightmost roots: {roots}")
    return "\n".join(blocks)


def _root(z: complex) -> str:
    sign = "-" if z.imag < 0 else "+"
    return f"{z.real:.6g} {sign} {abs(z.imag):.6g}i" if z.imag else f"{z.real:.6g}"


def _stable(stable: Any, names: tuple[str, ...]) -> Iterator[str]:
    """A line for each figure. Only the growth rate must exist."""
    yield f"  growth rate: {figure(stable.growth_rate)}"
    for name in names:
        with suppress(ModelError):
            value = getattr(stable, name)
            shown = _listed(value) if isinstance(value, dict) else figure(value)
            yield f"  {name.replace('_', ' ')}: {shown}"


def hopf_points(model: AnyModel, params: Values, name: str, bounds: Span) -> str:
    lines = [
        f"Hopf point at {name} = {p.value:.6g}: "
        f"frequency {p.frequency:.6g}, period {p.period:.6g}, {_listed(p.state)}"
        for p in analysis.hopf(model, name, bounds, params=params)
    ]
    return "\n".join(lines) or f"No Hopf point for {name} from {bounds[0]:g} to {bounds[1]:g}."


def _listed(values: Values) -> str:
    return ", ".join(f"{figure(name)} = {figure(value)}" for name, value in values.items())


def outcome(file: ModelFile, fixed: Values, /, **point: float) -> dict[str, float]:
    """One row of a sweep: the values at the end, and their extremes over the second half of the run."""
    result = file.run(params={**fixed, **point})
    start, end = file.t_span
    if isinstance(result, Run):
        row = result.to_frame([end]).drop(columns="time").iloc[0].to_dict()
        late = {"total": result.total(np.linspace((start + end) / 2, end, 501))}
    else:
        late = dict(zip(result.names, result(np.linspace((start + end) / 2, end, 5001)), strict=True))
        row = {name: values[-1] for name, values in late.items()}
    for name, values in late.items():
        row |= {f"{name}_min": values.min(), f"{name}_max": values.max()}
    return {f"{name}_end" if name in point else name: float(value) for name, value in row.items()}
