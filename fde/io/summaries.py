"""What the commands print."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

import fde
from fde.formulas import TIME, names_in
from fde.io.model_file import ModelFile

if TYPE_CHECKING:
    import pandas as pd

Params = Mapping[str, float]
_STABLE = ("net_reproduction", "generation_time", "life_expectancy", "mean_age", "momentum")


def figure(value: Any) -> str:
    """A number as people read it: whole with separators if large, else to six digits."""
    if not isinstance(value, int | float | np.number):
        return "".join(c if c.isprintable() else " " for c in str(value)[:60])
    x = float(value) + 0
    return "-" if np.isnan(x) else f"{x:,.0f}" if 1e4 <= abs(x) < 1e15 else f"{x:.6g}"


def excerpt(frame: "pd.DataFrame", rows: int = 12) -> str:
    """Some evenly spaced rows of a table, the first and last among them, in aligned columns."""
    least = max(-(-(len(frame) - 1) // (rows - 1)), 1)
    every = next((k for k in range(least, 2 * least) if (len(frame) - 1) % k == 0), least)
    shown = frame.iloc[sorted({*range(0, len(frame), every), len(frame) - 1}), :12]
    columns = [[figure(name), *map(figure, values)] for name, values in shown.items()]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(map("  ".join, zip(*aligned, strict=True)))


def of_run(file: ModelFile, result: Any, frame: "pd.DataFrame") -> str:
    start, end = file.t_span
    heading = f"{figure(file.title or type(file.model).__name__)}, from {start:g} to {end:g}"
    if not hasattr(result, "total"):
        return f"{heading}, by {result.stats.get('method', 'the method of steps')}\n\n{excerpt(frame, 9)}"
    frame = frame.mask(frame.abs().lt(1e-12 * frame["total"].abs(), axis=0) & (frame.columns != "time"), 0.0)
    if not (frame["migrants"].any() or frame["net_migration"].any()):
        frame = frame.drop(columns=["net_migration", "natives", "migrants"])
    method = f"Method: {result.method}; estimated relative error {result.error:.0e}"
    return f"{heading}\n{method}\n\n{excerpt(frame, 9)}"


def derivation(model: Any) -> Any:
    """Something that prints as a derivation, and has ``latex()``."""
    if hasattr(model, "simulate"):
        return model.reduce()
    from fde.equations.reduce.derivation import Derivation, Step, characteristic, equation, rates

    renewal, title = hasattr(model, "to_fde"), "Reduced system"
    text = "It has more solutions than the renewal equation, which must give its start." if renewal else ""
    try:
        system = model.reduce()
    except fde.NotReducible:
        if not renewal:
            raise
        system, title = model.to_fde(), "Retarded equation"
    given = rates(model.equations)
    given = [equation(line.lhs.expr, line.rhs) for line in given] if renewal else given
    found = [Step("The model", "As given.", given)]
    if rates(system.equations) != given:
        found.append(Step(title, text or "No integral is left.", rates(system.equations)))
    if not renewal:
        found.append(characteristic(system.equations))

    class Steps(Derivation):
        steps = found

    return Steps()


def long_run(file: ModelFile, params: Params, count: int, at: float | None) -> str:
    """The stable population of a linear model, or else the equilibria and their rightmost roots."""
    model, structure = file.model, getattr(file.model, "structure", None)
    if structure and not structure.feedbacks():
        start = file.settings.get("start", 0.0)
        at = start if at is None and structure.varies_in_time() else at
        heading = "Stable population" + ("" if at is None else f", with the rates of t = {at:g}")
        stable = fde.stable_population(model, at=at, start=start, params=params)
        return "\n".join([heading, *_stable(stable, _STABLE[:-1] if structure.mating else _STABLE)])
    if at is not None:
        raise fde.ModelError("--at applies only to populations whose rates do not depend on their totals")
    blocks = []
    for point in fde.equilibria(model, params=params):
        roots = [
            f"{z.real:.6g}" + f" {'+-'[int(z.imag < 0)]} {abs(z.imag):.6g}i" * bool(z.imag)
            for z in point.roots(count)
        ]
        verdict = "stable" if point.stable else "not stable"
        blocks.append(
            f"Equilibrium {_listed(point.state)}: {verdict}\n  rightmost roots: {', '.join(roots) or 'none'}"
        )
    return "\n".join(blocks)


def _stable(stable: Any, names: tuple[str, ...]) -> Iterator[str]:
    """A line for each figure. Only the growth rate must exist."""
    yield f"  growth rate: {figure(stable.growth_rate)}"
    for name in names:
        with suppress(fde.ModelError):
            value = getattr(stable, name)
            shown = _listed(value) if isinstance(value, dict) else figure(value)
            yield f"  {name.replace('_', ' ')}: {shown}"


def hopf_points(model: Any, params: Params, name: str, bounds: tuple[float, float]) -> str:
    lines = [
        f"Hopf point at {name} = {p.value:.6g}: "
        f"frequency {p.frequency:.6g}, period {p.period:.6g}, {_listed(p.state)}"
        for p in fde.hopf(model, name, bounds, params=params)
    ]
    return "\n".join(lines) or f"No Hopf point for {name} from {bounds[0]:g} to {bounds[1]:g}."


def _listed(values: Params) -> str:
    return ", ".join(f"{figure(name)} = {figure(value)}" for name, value in values.items())


def parameter_names(model: Any) -> set[str]:
    if hasattr(model, "structure"):
        return model.structure.unknowns() | set(model.params)
    return names_in(*model.equations.values()) - {TIME.name, *model.names} | set(model.params)


def outcome(file: ModelFile, fixed: Params, /, **point: float) -> dict[str, float]:
    """One row of a sweep: the values at the end, and their extremes over the second half of the run."""
    result = file.run(params={**fixed, **point})
    start, end = file.t_span
    if hasattr(result, "total"):
        row = result.to_frame([end]).drop(columns="time").iloc[0].to_dict()
        late = {"total": result.total(np.linspace((start + end) / 2, end, 501))}
    else:
        late = dict(zip(result.names, result(np.linspace((start + end) / 2, end, 5001)), strict=True))
        row = {name: values[-1] for name, values in late.items()}
    for name, values in late.items():
        row |= {f"{name}_min": values.min(), f"{name}_max": values.max()}
    return {f"{name}_end" if name in point else name: float(value) for name, value in row.items()}
