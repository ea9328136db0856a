"""Counts of events, divided by the people at risk."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.special import exprel

from fde.errors import ModelError
from fde.formulas import Table
from fde.io.tables.grids import Group


def at_risk(exposure: Any, sex: str | None, of_mothers: bool) -> list[Table]:
    """The tables whose sum is at risk of the events of this sex."""
    tables = list(exposure.values()) if isinstance(exposure, dict) else [exposure]
    if not all(isinstance(table, Table) and table.ages[-1] < math.inf for table in tables):
        raise ModelError("exposure must be a table of people by age, or its options, as in { file = ... }")
    sex = "female" if of_mothers else sex
    if isinstance(exposure, dict):
        held = exposure
    elif exposure.sex is None or sex is None:
        return tables
    else:
        held = {exposure.sex: exposure}
    wanted = [sex] if sex in ("female", "male") else ["female", "male"]
    if absent := [key for key in wanted if key not in held]:
        raise ModelError(f"exposure has no values for sex {absent[0]!r}; choose the same sex in both tables")
    return [held[key] for key in wanted]


def rates(groups: list[Group], people: list[Table], span: tuple[float, float] | None) -> list[Group]:
    """Events per person-year, on the age groups that both tables share. With nobody at risk, that is NaN."""
    edges, record = people[0].ages, groups[0].record
    if any(g.value > 0 and g.end <= edges[0] for g in groups):
        raise record.error(f"the exposure starts at age {edges[0]:g}, but there are events before it")
    if any(g.value > 0 and g.start >= edges[-1] for g in groups) and groups[-1].end < math.inf:
        raise groups[-1].record.error(
            f"the exposure ends at age {edges[-1]:g}, but there are events after it"
        )
    shared = set(edges[:-1].tolist())
    merged: list[Group] = []
    for group in groups:
        if merged and group.start not in shared:
            merged[-1] = merged[-1]._replace(end=group.end, value=merged[-1].value + group.value)
        else:
            merged.append(group)
    if edges[0] < merged[0].start < edges[-1]:
        merged[0] = merged[0]._replace(start=float(edges[edges <= merged[0].start][-1]))
    if merged[-1].end < edges[-1]:
        merged[-1] = merged[-1]._replace(end=float(edges[edges >= merged[-1].end][0]))
    lived = np.sum([_person_years(table, merged, span) for table in people], axis=0)
    return [g._replace(value=g.value / x if x > 0 else math.nan) for g, x in zip(merged, lived, strict=True)]


def _person_years(table: Table, groups: list[Group], span: tuple[float, float] | None) -> list[float]:
    record, times = groups[0].record, table.periods
    if len(table.values) == 1:
        weights = np.array([span[1] - span[0] if span else 1.0])
        if span and table.date is not None and not span[0] <= table.date <= span[1]:
            problem = f"the exposure is of {table.date:g}, but serves for the events of other years"
            warnings.warn(f"{record.layout.sheet.name}: {problem}", stacklevel=2)
    elif span and times[0] <= span[0] and span[1] <= times[-1]:
        weights = np.diff(times.clip(*span))
    else:
        have = f"the exposure runs from {times[0]:g} to {times[-1]:g}"
        raise record.error(f"{have}; choose a period that both tables have", "period")
    widths, used = np.diff(table.ages), weights > 0
    by_group = weights[used] @ (table.values[used] * widths * exprel(table.slopes[used] * widths))
    return [float(by_group[(table.ages[:-1] >= g.start) & (table.ages[:-1] < g.end)].sum()) for g in groups]
