"""The steps from a file to the rates and densities that models accept."""

import os
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fde.errors import ModelError
from fde.formulas import Rate, Table
from fde.inputs import require_known
from fde.io.tables import categories, choices, labels, meaning
from fde.io.tables.gaps import Gaps
from fde.io.tables.kinds import KINDS
from fde.io.tables.layout import Layout, find_layouts
from fde.io.tables.profiles import areas, spread
from fde.io.tables.records import Record
from fde.io.tables.request import OPTIONS, Request
from fde.io.tables.table import Builder, added
from fde.io.tables.vocabulary import LIFE_TABLE

if TYPE_CHECKING:
    import pandas as pd

_SHARED = ("sheet", "country", "decimal", "encoding", "codes")  # by a second table from the same file
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".gz", ".zip")


def read_table(
    path: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
    kind: str,
    *,
    period: str | float | Sequence[float] | None = None,
    sex: str | None = None,
    sheet: str | int | Sequence[str | int] | None = None,
    column: str | None = None,
    country: str | None = None,
    where: Mapping[str, Any] | None = None,
    scale: float | str | None = None,
    ages: Rate | None = None,
    measure: str | None = None,
    smooth: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    codes: Mapping[str, Mapping[Any, Any]] | None = None,
    missing: float | str | None = None,
    exposure: Any = None,
    open_group: Any = None,
) -> Rate | dict[Any, Rate]:
    """Read a table of rates or counts, in whatever layout it was published or saved.

    Parameters
    ----------
    path
        A CSV, text, xlsx, xls or ods file (perhaps in a gz or zip archive), or a DataFrame or Series.
    kind
        The argument that the result is for: ``"initial"``, ``"mortality"``, ``"survival"``,
        ``"fertility"``, ``"migration"``, ``"sex_ratio"``, ``"moves"``, and so on. ``"total_fertility"``,
        ``"net_migrants"`` and ``"life_expectancy"`` give a path in time, and ``"age_pattern"`` shares by age.
    period
        A period or year, whose values then hold for all time; or a span, ``(2010, 2020)``.
    sex, sheet, column, country
        Choose within the file. ``sex`` is ``"female"``, ``"male"`` or ``"total"``.
    where
        Keeps the rows with these values in these columns, as in ``{"Variant": "Medium"}``. A list keeps
        several, and adds up their counts.
    scale
        Multiplies the values: 1000 for thousands, 0.001 for rates per 1,000. A stated 1 vouches for
        rates that no human population has.
    ages
        For totals of migration or fertility, a formula in ``a`` or a table that spreads them. It is
        scaled to integrate to one.
    measure
        ``"mx"``, ``"qx"``, ``"px"``, ``"lx"`` or ``"Lx"``, for mortality whose heading does not say;
        or the quantity that an error names, where a title misleads.
    smooth
        Make the hazard log-linear within each age group, keeping the group's death rate.
    decimal, encoding
        The decimal mark and the text encoding, where the file leaves them in doubt.
    columns
        Which column is the ``"age"``, ``"period"``, ``"sex"`` or ``"value"``: a heading, or a position from
        0.
    codes
        What coded labels mean, as in ``{"sex": {1: "male", 2: "female"}, "age": {999: "total"}}``.
    missing
        ``0`` or ``"interpolate"``, for the cells that have no value.
    exposure
        The people at risk, which turn counts of deaths or births into rates: a table, a file, or options such
        as ``{"file": ..., "column": ...}``. Options without a file refer to this one.
    open_group
        A mortality, given as ``exposure`` is or as a formula, by whose survivors an open group of people
        is spread.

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
    given = locals()
    request = Request(path, kind, **{name: given[name] for name in OPTIONS})
    return rates(read(request, find_layouts(request)), request)


@dataclass
class Reading:
    """The tables of a file, by route and sex, with the records and the quantity that they came from."""

    tables: dict[tuple[str, str], dict[Any, Table]]
    records: list[Record]
    quantity: str | None


def read(request: Request, layouts: list[Layout]) -> Reading:
    """Find the quantity asked for in a table's layout, check it, and make it a function of age and time."""
    records, expectancies = meaning.wanted_records(layouts, request)
    if not records:
        raise ModelError(f"{layouts[0].sheet.name}: no row of numbers is left to read")
    request = _by_age_or_total(request, records)
    kind = request.wanted
    records, reached = choices.choose_age_definition(records)
    measure = request.measure if request.measure in LIFE_TABLE else None
    if kind.form == "hazard" and not measure:
        measure = meaning.life_table_measure(records[0], records, request.decimal or ".")
        measure = measure or ("lx" if request.kind == "survival" else None)
    large = kind.form == "count" or measure in ("lx", "Lx")
    decimal = request.decimal or choices.decimal_mark(records, large, request.scale is not None)
    by_sheet: dict[Layout, list[Record]] = defaultdict(list)
    for record in records:
        by_sheet[record.layout].append(record)
    quantity, *_ = [meaning.check_quantity(part, request, decimal) for part in by_sheet.values()]
    records = choices.choose_sex(records, request)
    records = categories.added_up(records, request, decimal)
    gaps = Gaps(request, records, decimal, measure)
    records = choices.choose_period(records, request)
    categories.refuse_overlap(records, request)
    if not records:
        raise ModelError(f"{layouts[0].sheet.name}: the table holds only totals")
    if request.scale is None and measure not in ("lx", "Lx") and request.kind != "age_pattern":
        meaning.warn_of_scale(records[0], kind.form == "count")
    request = replace(
        request,
        exposure=_companion(request.exposure, "exposure", request),
        open_group=_companion(request.open_group, "mortality", request),
    )
    builder = Builder(request, quantity, measure, decimal, reached, gaps, expectancies)
    parts: dict[tuple[str, str], dict[str | None, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in records:
        if not record.route[0] or labels.plain(record.route[0]) != labels.plain(record.route[1]):
            parts[record.route][record.sex].append(record)
    tables = {route: builder.tables(by_sex) for route, by_sex in parts.items()}
    if gaps.notice:
        warnings.warn(gaps.notice, stacklevel=3)
    return Reading(tables, records, quantity)


def rates(reading: Reading, request: Request) -> Rate | dict[Any, Rate]:
    """A reading as the argument ``request.kind`` of a model."""
    name, results = reading.records[0].layout.sheet.name, {}
    for route, tables in reading.tables.items():
        if len(tables) > 1 and route[0]:
            raise ModelError(f'{name}: both sexes move at one rate; choose, as in sex = "female"')
        if len(tables) > 1 and request.sex is not None:
            tables = {"total": added(*tables.values())}
        if request.kind == "age_pattern":
            tables = _as_shares(tables, name)
        by_sex = {sex: _finished(table, request, name) for sex, table in tables.items()}
        # A migrants' rate of zero is kept, since one left out would equal the natives'.
        if request.kind != "moves" or any(table.values.any() for table in tables.values()):
            results[route] = by_sex if len(by_sex) > 1 else by_sex.popitem()[1]
    return results if request.kind.endswith("moves") else results["", ""]


def _by_age_or_total(request: Request, records: list[Record]) -> Request:
    """Totals may be asked of a table by age, and fertility by age of a table of totals."""
    by_age, kind = meaning.is_by_age(records), KINDS[request.kind]
    if kind.summed and by_age:
        return replace(request, kind=kind.summed)
    if kind.form == "fertility" and request.ages is not None and not by_age:
        return replace(request, kind="total_fertility")
    return request


def _companion(value: Any, kind: str, request: Request) -> Any:
    """The table that an option refers to: as it is, from its file, or by options of `read_table`."""
    named = isinstance(value, str) and (kind == "exposure" or value.lower().endswith(SUFFIXES))
    if named or isinstance(value, os.PathLike) or hasattr(value, "to_csv"):
        value = {"file": value}
    if not isinstance(value, Mapping):
        return value
    if value and value.keys() <= {"female", "male"}:
        parts = {sex: _companion(part, kind, request) for sex, part in value.items()}
        return {sex: part.get(sex, part) if isinstance(part, dict) else part for sex, part in parts.items()}
    options = dict(value)
    source = options.pop("file", options.pop("path", request.source))
    require_known(options, OPTIONS, f"the table of {kind} has no option")
    if source is request.source or (
        isinstance(source, str | os.PathLike) and str(source) == str(request.source)
    ):
        options = {name: getattr(request, name) for name in _SHARED} | options
        axes = {role: column for role, column in request.columns.items() if role != "value"}
        options["columns"] = axes | dict(options.get("columns") or {})
        options.setdefault(
            "where", {k: v for k, v in request.where.items() if labels.role(k)[0] != "indicator"}
        )
    if kind == "exposure":
        options.setdefault("period", request.period)
    return read_table(source, kind, **options)


def _as_shares(tables: dict[Any, Table], name: str) -> dict[Any, Table]:
    """Scaled so that, in each period, all sexes together integrate to one."""
    if len({tuple(table.periods) for table in tables.values()}) > 1:
        raise ModelError(f"{name}: the sexes have different periods; choose one period")
    total = np.sum([areas(table) for table in tables.values()], axis=0)
    if not (total > 0).all() or any(table.ages[-1] == np.inf for table in tables.values()):
        raise ModelError(f"{name}: an age pattern needs ages, and a positive total in every period")
    return {sex: replace(table, values=table.values / total[:, None]) for sex, table in tables.items()}


def _finished(table: Table, request: Request, name: str) -> Rate:
    """Summed over ages or spread over them, as the request has it."""
    kind, totals = KINDS[request.kind], len(table.ages) == 2 and table.ages[-1] == np.inf
    if request.ages is not None:
        if not totals:
            raise ModelError(f"{name} is already by age; leave out 'ages'")
        ages = request.ages
        if isinstance(ages, Mapping):
            raise ModelError('ages: give one profile for all; read a table by sex with sex = "total"')
        return spread(table, ages, request.kind)
    if kind.summed:
        return Table([0, np.inf], areas(table)[:, None], table.periods, name=request.kind, sex=table.sex)
    if totals and kind.form == "count" and not request.kind.endswith("births"):
        example = 'ages = "exp(-((a - 28)/12)**2)"'
        raise ModelError(f"{name} gives totals but no ages; add an 'age' column, or spread them: {example}")
    return table
