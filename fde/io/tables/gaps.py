"""Values for the cells that have none: at the highest ages of a life table, and as ``missing`` says."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np

from fde.io.tables import labels
from fde.io.tables.grids import Group
from fde.io.tables.records import Record
from fde.io.tables.request import Request

_OLD = 90  # Past this age, published death rates run out for want of survivors,
_OLDEST = 100  # and past this, a zero says only that nobody happened to die.
_RECENT = 10  # years of age, over which noisy rates are averaged


@dataclass
class Gaps:
    """``records`` are those of all periods, chosen or not. ``notice`` tells of the first table closed."""

    request: Request
    records: list[Record]
    decimal: str
    measure: str | None
    notice: str = ""

    def closed(self, groups: list[Group]) -> list[Group]:
        """A life table whose highest ages have neither gaps nor a rate that lets people live for ever."""
        rates = self.measure in (None, "mx", "qx")

        def is_void(group: Group, age: float) -> bool:
            return (math.isnan(group.value) and group.start >= _OLD) or (
                rates and group.value == 0 and group.start >= age
            )

        good = list(groups)
        while len(good) > 1 and is_void(good[-1], _OLD - _RECENT):
            good.pop()
        if not rates:
            good = good[: next((i for i, g in enumerate(good) if i and is_void(g, _OLD)), None)]
        if not _level(good) > 0:
            return groups
        holes = [i for i, group in enumerate(good) if rates and is_void(group, _OLDEST)]
        for i in holes:
            good[i] = good[i]._replace(value=_level(good[: i + 1]))
        last = good[-1]
        noisy = rates and last.start >= _OLD and last.value < _level(good) / 2
        if not (holes or noisy or len(good) < len(groups)):
            return groups
        value = _level(good) if noisy else last.value
        first = min([*holes, len(good) - noisy])
        problem = f"values run out, or are noise, from age {groups[first].start:g} on"
        how = f"the rates before them fill the gaps, and {value:.3g} holds from age {last.start:g} on"
        message = groups[first].record.error(f"{problem}; {how}. Any other years are closed likewise")
        self.notice = self.notice or str(message)
        return [*good[:-1], last._replace(end=math.inf, value=value)]

    def filled(self, groups: list[Group], counts: bool) -> list[Group]:
        """The groups of one period, each with a value."""
        return [self._fill(g, groups, counts) if math.isnan(g.value) else g for g in groups]

    def _fill(self, group: Group, groups: list[Group], counts: bool) -> Group:
        record, missing = group.record, self.request.missing
        if missing is None:
            shown = f" ({record.text!r})" if record.text else ""
            span = "choose other years with period = [first, last], or " if record.period else ""
            raise record.error(f'the value is missing{shown}; {span}state missing = 0 or "interpolate"')
        if missing != "interpolate":
            return group._replace(value=float(missing))
        series, time = self._series.get((record.sex, record.age, record.route), []), _time(record)
        if series and series[0][0] < time < series[-1][0]:
            return group._replace(value=float(np.interp(time, *np.transpose(series))))
        known = [g for g in groups if not math.isnan(g.value) and (g.end < math.inf or not counts)]
        if known and known[0].start < group.start < known[-1].start:
            widths = [g.end - g.start if counts else 1.0 for g in (group, *known)]
            densities = [g.value / width for g, width in zip(known, widths[1:], strict=True)]
            density = np.interp(_middle(group), [_middle(g) for g in known], densities)
            return group._replace(value=float(density) * widths[0])
        if series:
            return group._replace(value=min(series, key=lambda point: abs(point[0] - time))[1])
        raise record.error(
            "the value is missing, with nothing on one side to interpolate from; state missing = 0"
        )

    @cached_property
    def _series(self) -> dict[Any, list[tuple[float, float]]]:
        """The times and values that are known, for each sex, age and route."""
        found = defaultdict(list)
        for record in self.records:
            if (value := labels.number(record.text, self.decimal)) is not None and not math.isnan(
                _time(record)
            ):
                found[record.sex, record.age, record.route].append((_time(record), value))
        return {key: sorted(points) for key, points in found.items()}


def _level(groups: list[Group]) -> float:
    """The mean of the last rates that are positive."""
    recent = [
        g.value for g in groups[-_RECENT - 1 :] if g.start >= groups[-1].start - _RECENT and g.value > 0
    ]
    return fmean(recent) if recent else math.nan


def _middle(group: Group) -> float:
    return (group.start + group.end) / 2 if group.end < math.inf else group.start


def _time(record: Record) -> float:
    span = labels.period(record.period or "")
    return span.start if span else math.nan
