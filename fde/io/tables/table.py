"""From the records of one quantity to a function of age and time."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fde.errors import ModelError
from fde.formulas import Table
from fde.io.tables import choices, exposures, grids, labels, life_tables, plausible, profiles
from fde.io.tables.gaps import Gaps
from fde.io.tables.grids import Bounds, Group
from fde.io.tables.kinds import KINDS, Kind
from fde.io.tables.layout import listing
from fde.io.tables.records import Record
from fde.io.tables.request import Request

MAX_GRID = 5_000_000
_WIDEST_OPEN = 5  # years, for the open group of mothers
_MOTHERS = 10, 60  # An age pattern within these ages is one of fertility.
Span = tuple[float, float] | None


@dataclass
class Builder:
    """``measure`` is the column of a life table; ``reached`` says that ages are those reached in the year."""

    request: Request
    quantity: str | None
    measure: str | None
    decimal: str
    reached: bool
    gaps: Gaps
    expectancies: list[Record]

    @property
    def kind(self) -> Kind:
        return KINDS[self.request.kind]

    def tables(self, by_sex: dict[str | None, list[Record]]) -> dict[Any, Table]:
        """A table for each sex."""
        request, first = self.request, next(iter(by_sex.values()))[0]
        if self.kind.stock and self.kind.form == "count":
            choices.warn_of_date(first, request)
        if request.exposure is None or len(by_sex) == 1:
            return {sex: self._table(by_sex[sex]) for sex in sorted(by_sex, key=str)}
        if self.kind.form != "fertility" and not isinstance(request.exposure, dict):
            raise ModelError(
                f'{first.layout.sheet.name} is by sex but its exposure is not; choose with sex = "total"'
            )
        tables = {sex: self._table(by_sex[sex]) for sex in sorted(by_sex, key=str)}
        if self.kind.form == "fertility":  # The sexes are the children's.
            return {"total": added(*tables.values())}
        if request.sex is not None:
            raise ModelError(f"{first.layout.sheet.name} has no total of the sexes; leave out 'sex'")
        return tables

    def _table(self, records: list[Record]) -> Table:
        file, name = records[0].layout.sheet.name, self.request.kind
        ages = grids.bounds(records, self._of_mothers(records))
        if self.kind.stock and len(dates := list(dict.fromkeys(str(r.period) for r in records))) > 1:
            raise ModelError(f"{file} holds several dates; choose with period = {listing(dates)}")
        periods = grids.periods(records)
        counts = self.request.wanted.form == "count" and self.quantity != "fertility"
        rows = [
            grids.finest(grids.groups(part, ages, self.decimal, counts), counts) for _, _, part in periods
        ]
        self._check_reach(rows)
        pieces = [
            self._piece(row, ages, (start, end) if part[0].period else None)
            for row, (start, end, part) in zip(rows, periods, strict=True)
        ]
        edges = np.unique(np.concatenate([piece.ages for piece in pieces]))
        if len(edges) * len(pieces) > MAX_GRID:
            raise ModelError(f"{file} is too large: the limit is {MAX_GRID:,} age groups times periods")
        values = [piece(edges[:-1]) for piece in pieces]
        slopes = [p.slopes[0, np.searchsorted(p.ages[1:-1], edges[:-1], side="right")] for p in pieces]
        times = (
            [*(start for start, _, _ in periods), periods[-1][1]] if len(periods) > 1 else [-np.inf, np.inf]
        )
        sex = choices.stated_sex(records[0])
        sex = sex if sex in ("female", "male") else None
        dated = self.kind.form == "count" and "population" in self.kind.holds[:2] and len(periods) == 1
        date = choices.date_of(records[0]) if dated else None
        return Table(edges, values, times, slopes, f"{name}_{sex}" if sex else name, sex, date)

    def _of_mothers(self, records: list[Record]) -> bool:
        if self.request.kind != "age_pattern":
            return self.kind.form == "fertility" or self.request.kind == "births"
        spans = map(labels.age, {record.age or "" for record in records})
        return not any(span and (span.start < _MOTHERS[0] or span.start > _MOTHERS[1]) for span in spans)

    def _check_reach(self, rows: list[list[Group]]) -> None:
        low, high = min(row[0].start for row in rows), max(row[-1].end for row in rows)
        if self.kind.form == "hazard" or (
            self.request.kind in ("initial", "population") and high == math.inf
        ):
            low = 0.0
        for row in rows:
            for group, gap in ((row[0], (low, row[0].start)), (row[-1], (row[-1].end, high))):
                if gap[0] < gap[1]:
                    end = f"to {gap[1]:g}" if gap[1] < math.inf else "on"
                    problem = f"there is a gap: ages from {gap[0]:g} {end} are missing; add the rows"
                    raise group.record.error(problem, "age")

    def _piece(self, groups: list[Group], ages: Bounds, span: Span) -> Table:
        """One period's function of age."""
        request, form = self.request, self.kind.form
        if request.wanted.form == "hazard":
            groups = self.gaps.closed(groups)
        groups = self.gaps.filled(groups, request.wanted.form == "count")
        plausible.check(groups, request, self.quantity, self.measure)
        if request.scale:
            groups = [group._replace(value=group.value * request.scale) for group in groups]
        if request.open_group is not None:
            return self._people(groups)
        groups = [*groups[:-1], self._last(groups, ages)]
        if request.exposure is not None:
            groups = self._rates(groups, span)
        elif self.measure not in (None, "mx"):
            last = groups[-1].record
            remaining = labels.number(self._closing.get((last.sex, last.period, last.age), ""), self.decimal)
            groups = life_tables.hazards(groups, self.measure, remaining)
            plausible.check_expectancy(groups, request)
        edges = np.array([*(group.start for group in groups), groups[-1].end])
        values, slopes = np.array([group.value for group in groups]), np.zeros(len(groups))
        if self.reached:
            edges = self._completed_ages(edges, groups[0].record)
        if form == "hazard":
            edges[-1] = np.inf
            if values[-1] == 0 and values.any() and request.scale != 1:
                problem = f"nobody dies after age {edges[-2]:g}; if that is meant, state scale = 1"
                warnings.warn(f"{groups[-1].record.layout.sheet.name}: {problem}", stacklevel=2)
        elif form == "count" and self.quantity != "fertility":
            # People are there throughout a period, but events and person-years add up over it.
            present = self.kind.stock or (request.kind == "exposure" and self.quantity != "exposure")
            years = span[1] - span[0] if span and not present else 1.0
            values /= years * (np.diff(edges) if edges[-1] < np.inf else 1.0)
        if request.kind == "survival":
            values, slopes = np.exp(-np.cumsum([0, *(values[:-1] * np.diff(edges[:-1]))])), -values
        elif request.smooth:
            values, slopes = life_tables.log_linear(edges, values, self.measure in (None, "mx"))
        return Table(edges, values, slopes=slopes)

    @cached_property
    def _closing(self) -> dict[Any, str]:
        return {(r.sex, r.period, r.age): r.text for r in self.expectancies}

    def _last(self, groups: list[Group], ages: Bounds) -> Group:
        """An open group of people or mothers is as wide as its neighbour."""
        last, form = groups[-1], self.kind.form
        if last.end < math.inf or form in ("hazard", "rate"):
            return last
        if len(groups) == 1:
            if form == "count" and last.start > 0:
                raise last.record.error("an open group alone has no width; write it as 20-64", "age")
            return last
        start = groups[-2].start
        if (
            form == "fertility"
        ):  # Where rates are listed by one year and by five, the open group is one of five.
            beside = [a for a, b in ages.values() if b == last.start and b - a <= _WIDEST_OPEN]
            start = min([start, *beside])
        return last._replace(end=2 * last.start - start)

    def _rates(self, groups: list[Group], span: Span) -> list[Group]:
        sex, hazard = choices.stated_sex(groups[0].record), self.kind.form == "hazard"
        people = exposures.at_risk(self.request.exposure, sex, self.kind.form == "fertility")
        rates = exposures.rates(groups, people, span)
        rates = self.gaps.closed(rates) if hazard else rates
        for rate in rates:
            events = math.isnan(rate.value) and any(
                g.value for g in groups if rate.start <= g.start < rate.end
            )
            if math.isnan(rate.value) and (hazard or events):
                raise rate.record.error("nobody is at risk at this age in the exposure, so there is no rate")
        rates = [rate._replace(value=0.0) if math.isnan(rate.value) else rate for rate in rates]
        plausible.check_rates(rates, self.kind)
        return rates

    def _completed_ages(self, edges: Any, record: Record) -> Any:
        """Those who reach 30 in a year are on average half a year younger than those aged 30."""
        if self.kind.stock or self.kind.form == "hazard" or self.request.exposure is not None:
            problem = (
                "ages are those reached in the year, but are read as completed years, half a year too old"
            )
            warnings.warn(f"{record.layout.sheet.name}: {problem}", stacklevel=2)
            return edges
        return np.maximum(edges - 0.5, 0.0)

    def _people(self, groups: list[Group]) -> Table:
        """A population whose last group is spread by a life table."""
        *closed, last = groups
        mortality, sex = self.request.open_group, choices.stated_sex(last.record)
        if isinstance(mortality, dict):
            sexes = [sex] if sex in mortality else list(mortality)
        else:
            mortality, sexes = {sex: mortality}, [sex]
        if not closed or (last.end < math.inf and not labels.is_number(last.record.age or "")):
            raise last.record.error("there is no open age group to spread; leave out 'open_group'", "age")
        time = choices.date_of(last.record) or self.request.start or 0.0
        edges, levels, slopes = profiles.by_survival(
            last.start, last.value, [mortality[s] for s in sexes], time
        )
        return Table(
            [*(group.start for group in closed), *edges],
            [*(group.value / (group.end - group.start) for group in closed), *levels],
            slopes=[*[0.0] * len(closed), *slopes],
        )


def added(x: Table, y: Table) -> Table:
    """The sum of the two sexes."""
    edges, times = np.union1d(x.ages, y.ages), np.union1d(x.periods, y.periods)
    at = edges[:-1], times[:-1, None]
    values = x(*at) + y(*at)
    if x.slopes.any() or y.slopes.any():  # Each group keeps its people, spread evenly.
        values = profiles.means(x) + profiles.means(y)
    return Table(edges, values, times, name=x.name.rpartition("_")[0], date=x.date)
