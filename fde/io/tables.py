"""Demographic tables as the rates and densities that models accept."""

import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from fde.errors import ModelError
from fde.formulas import Rate, Table
from fde.inputs import require_known
from fde.io import labels, life_tables, measures
from fde.io.grids import Grid, Group
from fde.io.layout import Layout, find_layout, listing
from fde.io.profiles import spread
from fde.io.records import Record, choose_period, choose_sex, decimal_mark, read_records

if TYPE_CHECKING:
    import pandas as pd

MAX_GRID = 5_000_000
_HEADCOUNTS = ("initial", "initial_migrants", "population")
_SCALES = {"thousand": 1e3, "million": 1e6, "percent": 1e-2, "per 100": 1e-2, "per 1000": 1e-3}


class SeveralPeriods(ModelError):
    """A table of several periods was given where one is needed."""


def read_table(
    path: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
    kind: str,
    *,
    period: str | float | None = None,
    sex: str | None = None,
    sheet: str | int | None = None,
    column: str | None = None,
    country: str | None = None,
    where: Mapping[str, Any] | None = None,
    scale: float | str | None = None,
    ages: Rate | None = None,
    measure: str | None = None,
    smooth: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Rate | dict[Any, Rate]:
    """Read a table of rates or counts, in whatever layout it was published or saved.

    Parameters
    ----------
    path
        A CSV, text or xlsx file (perhaps in a gz or zip archive), or a pandas DataFrame or Series.
    kind
        The argument that the result is for: ``"initial"``, ``"mortality"``, ``"survival"``,
        ``"fertility"``, ``"migration"``, ``"sex_ratio"``, ``"moves"``, and so on.
    period
        A period or year, whose values then hold for all time.
    sex, sheet, column, country
        Choose within the file. ``sex`` is ``"female"``, ``"male"`` or ``"total"``.
    where
        Keeps the rows with these values in these columns, as in ``{"Variant": "Medium"}``.
    scale
        Multiplies the values: 1000 for thousands, 0.001 for rates per 1,000. A stated 1 vouches for
        rates that no human population has.
    ages
        For migration given as totals, a formula in ``a`` that spreads them. It is scaled to integrate to one.
    measure
        ``"mx"``, ``"qx"``, ``"px"`` or ``"lx"``, for mortality whose heading does not say.
    smooth
        Make the hazard log-linear within each age group, keeping the group's death rate.
    decimal, encoding
        The decimal mark and the text encoding, where the file leaves them in doubt.

    Returns
    -------
    Table, sympy expression or dict
        A function ``table(a, t)``; counts become densities per year of age and of time. Totals spread by
        ``ages`` give an expression. A file with both sexes gives ``{"female": ..., "male": ...}``, and
        moves give ``{(origin, destination): ...}``.

    Examples
    --------
    >>> import pandas
    >>> frame = pandas.DataFrame({"age": ["0-4", "5+"], "population": [500, 400]})
    >>> float(read_table(frame, "initial")(2.5))
    100.0
    """
    require_known([kind], measures.KINDS, "there is no kind of table")
    form = measures.KINDS[kind].form
    _check_options(kind, ages, measure, smooth, decimal, where)
    layout = find_layout(path, sheet, encoding)
    filters = {**(where or {}), **({} if country is None else {"country": country})}
    records, expectancies = _records(layout, kind, column, measure, filters)
    if form == "hazard":
        measure = measure or measures.life_table_measure(layout, records[0].name)
        measure = measure or ("lx" if kind == "survival" else None)
    large = form == "count" or measure == "lx"
    grid = Grid(layout, form, decimal or decimal_mark(layout, records, large, scale is not None))
    records = choose_period(layout, choose_sex(layout, records, sex, form == "count"), period)
    if scale is None and measure != "lx":
        _warn_of_scale(layout, records, form == "count")
    builder = _Builder(grid, kind, _factor(scale), measure, smooth, expectancies)
    parts: dict[tuple[str, str], dict[str | None, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        parts[record.route][record.sex].append(record)
    results = {}
    for route, by_sex in parts.items():
        if route[0] and labels.plain(route[0]) == labels.plain(route[1]):
            continue
        tables = {key: builder.table(by_sex[key]) for key in sorted(by_sex, key=str)}
        if len(tables) > 1 and route[0]:
            raise ModelError(
                f'{layout.sheet.name}: both sexes move at one rate; choose, as in sex = "female"'
            )
        if len(tables) > 1 and sex is not None:
            tables = {"total": _sum(*tables.values())}
        rates = {key: spread(table, ages, kind, layout.sheet.name) for key, table in tables.items()}
        # A migrants' rate of zero is kept, since one left out would equal the natives'.
        if kind != "moves" or any(table.values.any() for table in tables.values()):
            results[route] = rates if len(rates) > 1 else rates.popitem()[1]
    if not records:
        raise ModelError(f"{layout.sheet.name}: the table holds only totals")
    return results if kind.endswith("moves") else results["", ""]


def _check_options(kind: str, ages: Any, measure: Any, smooth: Any, decimal: Any, where: Any) -> None:
    if (measure is not None or smooth) and measures.KINDS[kind].form != "hazard":
        raise ModelError(f"{kind}: 'measure' and 'smooth' apply only to mortality")
    if ages is not None and (measures.KINDS[kind].form != "count" or kind == "past_births"):
        raise ModelError(f"{kind}: 'ages' applies only to totals of people or migrants")
    if measure is not None:
        require_known([measure], list(measures.LIFE_TABLE), f"{kind}: unknown measure")
    if decimal not in (None, ".", ","):
        raise ModelError(f"{kind}: decimal must be '.' or ',', not {decimal!r}")
    if smooth not in (True, False):
        raise ModelError(f"{kind}: smooth must be true or false, not {smooth!r}")
    if where is not None and not isinstance(where, Mapping):
        raise ModelError(f"{kind}: 'where' must pair the names of columns with values")


def _factor(scale: Any) -> float | None:
    if scale is None:
        return None
    factor = scale
    if isinstance(scale, str):
        text = labels.words(scale.replace(",", "")).rstrip("s")
        factor = _SCALES.get(text) or labels.number(scale)
    if (
        isinstance(factor, bool)
        or not isinstance(factor, int | float | np.integer)
        or not 0 < factor < math.inf
    ):
        raise ModelError(f"scale must be a positive number, such as 1000 or 0.001, not {scale!r}")
    return float(factor)


def _records(
    layout: Layout, kind: str, column: Any, measure: str | None, filters: Mapping[str, Any]
) -> tuple[list[Record], list[Record]]:
    """The records of the quantity wanted, and those of life expectancy."""
    columns = layout.values
    if not kind.endswith("moves"):
        layout.others += [layout.axes.pop(role) for role in ("origin", "destination") if role in layout.axes]
    elif not layout.axes.keys() >= {"origin", "destination"}:
        layout.as_matrix()
        return read_records(layout, layout.values, filters), []
    if column is not None:
        column = str(column)
        titled = [c for c in columns if labels.plain(c.heading) == labels.plain(column)]
        if titled := [c for c in titled if c.heading == column] or titled[:1]:
            columns, column = titled, titled[0].name
    if "indicator" in layout.axes:
        generic = [c for c in columns if measures.matches("(obs )?value|", c.name)]
        records = read_records(layout, generic or columns, filters)
        names = list(dict.fromkeys(record.name for record in records))
    else:
        names = list(dict.fromkeys(c.name for c in columns))
    stated = [
        n for n in names if measure and column is None and measures.matches(measures.LIFE_TABLE[measure], n)
    ]
    name = measures.choose_name(layout, kind, stated or names, column)
    unnamed = {c.sex for c in columns if not c.name} >= {"female", "male"}
    if (
        unnamed
        and column is None
        and not any(c.sex for c in columns if c.name == name)
        and kind != "sex_ratio"
    ):
        name = ""  # as in "population, female, male"
    closing = [other for other in names if measures.matches(measures.EXPECTANCY, other) and other != name]
    if "indicator" not in layout.axes:
        # Where case was lost, lx and Lx have one name; lx comes first.
        once = {(c.name, c.sex, c.period, c.age): c for c in reversed(columns)}.values()
        columns = list(once)[::-1] if measures.matches("l ?x", name) else columns
        records = read_records(layout, [c for c in columns if c.name in (name, *closing)], filters)
    if not records:
        raise ModelError(f"{layout.sheet.name}: no row of numbers is left to read")
    return [r for r in records if r.name == name], [r for r in records if r.name in closing]


def _warn_of_scale(layout: Layout, records: list[Record], counts: bool) -> None:
    text = " ".join([*layout.title, *(layout.headings[r.column] for r in records[:1])]).lower()
    name, remedy = layout.sheet.name, "if so state the scale, and if not, scale = 1"
    if counts and (re.search(r"\bthousands\b|\bin 1[,. ]?000\b|'000", text) or "LocID" in layout.headings):
        warnings.warn(f"{name} seems to count in thousands; {remedy}", stacklevel=3)
    elif not counts and (per := re.search(r"\bper (1[,. ]?00[0, ]*\b|thousand)", text)):
        warnings.warn(f"{name} seems to give rates {per[0].strip()}; {remedy}", stacklevel=3)


@dataclass
class _Builder:
    grid: Grid
    kind: str
    scale: float | None
    measure: str | None
    smooth: bool
    expectancies: list[Record]

    def table(self, records: list[Record]) -> Table:
        grid, file = self.grid, self.grid.layout.sheet.name
        bounds = grid.bounds(records)
        if self.kind in (*_HEADCOUNTS, "survival"):
            if len(names := list(dict.fromkeys(str(record.period) for record in records))) > 1:
                raise SeveralPeriods(f"{file} holds several dates; choose with period = {listing(names)}")
            periods = [(0.0, 1.0, records)]
        else:
            periods = grid.periods(records)
        rows = [grid.groups(part, bounds) for _, _, part in periods]
        self._check_reach(rows)
        closing = {(r.sex, r.period, r.age): r.text for r in self.expectancies}
        pieces = [
            self._piece(row, end - start, closing) for row, (start, end, _) in zip(rows, periods, strict=True)
        ]
        edges = np.unique(np.concatenate([piece.ages for piece in pieces]))
        if len(edges) * len(pieces) > MAX_GRID:
            raise ModelError(f"{file} is too large: the limit is {MAX_GRID:,} age groups times periods")
        values = [piece(edges[:-1]) for piece in pieces]
        slopes = [p.slopes[0, np.searchsorted(p.ages[1:-1], edges[:-1], side="right")] for p in pieces]
        times = (
            [*(start for start, _, _ in periods), periods[-1][1]] if len(periods) > 1 else [-np.inf, np.inf]
        )
        sex = records[0].sex or grid.layout.stated_sex()
        name = f"{self.kind}_{sex}" if sex in ("female", "male") else self.kind
        return Table(edges, values, times, slopes, name)

    def _check_reach(self, rows: list[list[Group]]) -> None:
        low, high = min(row[0].start for row in rows), max(row[-1].end for row in rows)
        if self.grid.form == "hazard" or (
            self.kind in _HEADCOUNTS and high == math.inf and self.kind != "initial_migrants"
        ):
            low = 0.0
        for row in rows:
            for group, gap in ((row[0], (low, row[0].start)), (row[-1], (row[-1].end, high))):
                if gap[0] < gap[1]:
                    end = f"to {gap[1]:g}" if gap[1] < math.inf else "on"
                    problem = f"there is a gap: ages from {gap[0]:g} {end} are missing; add the rows"
                    raise self.grid.fail(group.record, problem, "age")

    def _piece(self, groups: list[Group], years: float, closing: Mapping[Any, str]) -> Table:
        """One period's function of age."""
        form, last = self.grid.form, groups[-1]
        if self.scale:
            groups = [group._replace(value=group.value * self.scale) for group in groups]
        self._check_values(groups)
        if self.measure in ("qx", "px", "lx"):
            key = last.record.sex, last.record.period, last.record.age
            expectancy = labels.number(closing.get(key, ""), self.grid.decimal)
            groups = life_tables.hazards(self.grid, groups, self.measure, expectancy)
        edges = np.array([*(group.start for group in groups), groups[-1].end])
        values, slopes = np.array([group.value for group in groups]), np.zeros(len(groups))
        if form == "hazard":
            edges[-1] = np.inf
        elif edges[-1] == np.inf and form != "rate" and len(groups) > 1:
            edges[-1] = 2 * edges[-2] - edges[-3]
        elif edges[-1] == np.inf and form == "count" and edges[0] > 0:
            raise self.grid.fail(last.record, "an open group alone has no width; write it as 20-64", "age")
        if form == "count":
            values /= years * (np.diff(edges) if edges[-1] < np.inf else 1.0)
        if self.kind == "survival":
            values, slopes = np.exp(-np.cumsum([0, *(values[:-1] * np.diff(edges[:-1]))])), -values
        elif self.smooth:
            values, slopes = life_tables.log_linear(edges, values, self.measure in (None, "mx"))
        return Table(edges, values, slopes=slopes)

    def _check_values(self, groups: list[Group]) -> None:
        fail, what = self.grid.fail, labels.words(self.kind)
        least, most = min(groups, key=lambda g: g.value), max(groups, key=lambda g: g.value)
        if least.value < 0 and not self.kind.endswith("migration"):
            raise fail(least.record, f"{least.record.text} is negative, and {what} cannot be")
        first, last = groups[0], groups[-1]
        if self.measure == "lx" and first.record.name[:1] == "L" and math.log10(first.value or 2) % 1:
            raise fail(first.record, "these look like person-years (Lx); give survivors (lx), mx or qx")
        if self.scale == 1 or self.measure in ("qx", "px", "lx"):
            return
        if self.grid.form == "hazard" and self.measure is None and len(groups) > 2:
            falls = all(x.value >= y.value for x, y in pairwise(groups)) and first.value > last.value
            guess = "lx" if falls and first.value in (1, 1e3, 1e4, 1e5) else "qx" if last.value == 1 else ""
            if guess:
                remedy = f'state measure = "{guess}", or measure = "mx" if they are death rates'
                raise fail((first if falls else last).record, f"these look like {guess}; {remedy}")
        if most.value > measures.KINDS[self.kind].most:
            per = "100, state scale = 0.01" if self.kind == "sex_ratio" else "1,000, state scale = 0.001"
            problem = f"{most.value:g} is impossible for human {what}"
            raise fail(most.record, f"{problem}; if it is per {per}, and if it is right, scale = 1")
        if self.grid.form == "hazard" and last.start >= 80 and 0 < most.value < 0.002 and self.scale:
            raise fail(most.record, f"{most.value:g} is impossibly low for mortality; check the scale")


def _sum(x: Table, y: Table) -> Table:
    edges, times = np.union1d(x.ages, y.ages), np.union1d(x.periods, y.periods)
    at = edges[:-1], times[:-1, None]
    return Table(edges, x(*at) + y(*at), times, name=x.name.rpartition("_")[0])
