"""How a file was read, for people: the text of ``fde table``."""

import json
import math
from dataclasses import replace
from typing import Any

from fde.errors import ModelError
from fde.formulas import Table
from fde.io.tables import choices, labels, meaning
from fde.io.tables.kinds import KINDS
from fde.io.tables.layout import find_layouts, listing
from fde.io.tables.life_tables import expectancy
from fde.io.tables.profiles import areas
from fde.io.tables.reader import Reading, rates, read
from fde.io.tables.request import Request
from fde.io.tables.vocabulary import QUANTITIES

# The kind that reads each quantity as it stands.
_KINDS = {
    "mortality": "mortality",
    "fertility": "fertility",
    "population": "population",
    "net migrants": "net_migrants",
    "immigrants": "immigration",
    "emigrants": "emigrants",
    "deaths": "deaths",
    "births": "births",
    "exposure": "exposure",
    "life expectancy": "life_expectancy",
    "total fertility": "total_fertility",
    "shares": "age_pattern",
    "sex ratio": "sex_ratio",
}
# The key of a model file that a kind serves, and what else that needs.
_PROFILE = 'ages = "exp(-((a - 28)/12)**2)"'
_USES = {
    "population": ("initial", ""),
    "net_migrants": ("migration", ""),
    "immigration": ("migration", 'measure = "immigrants"'),
    "deaths": ("mortality", 'exposure = { file = "..." }'),
    "births": ("fertility", 'exposure = { file = "..." }'),
    "total_fertility": ("fertility", 'ages = "exp(-((a - 30)/7)**2)"'),
}
_WITHIN = {"age_pattern": "ages", "exposure": "exposure"}  # options of another table
_SELECTING = ("sheet", "column", "country", "where", "encoding", "columns", "codes")
_NO_KEY = ("life_expectancy", "emigrants")


def describe(path: str, kind: str | None, options: dict[str, Any]) -> str:
    request = Request(path, kind or _guessed_kind(path, options), **options)
    if KINDS[request.kind].stock and request.period is None:
        records, _ = meaning.wanted_records(find_layouts(request), request)
        dates = {r.period: span.start for r in records if (span := labels.period(r.period or ""))}
        if len(dates) > 1:
            options = options | {"period": max(reversed(dates), key=lambda text: dates[text])}
            request = replace(request, period=options["period"])
            return (
                f"{_lines(request, options)}\n\nThat is the last of {len(dates)} dates; choose with --period."
            )
    return _lines(request, options)


def _guessed_kind(path: str, options: dict[str, Any]) -> str:
    """The kind for the quantity that the table says it holds. Of several, the first in `_KINDS`."""
    plain = {name: value for name, value in options.items() if name in _SELECTING}
    for kind in _KINDS.values():
        request = Request(path, kind, **plain)
        try:
            records, _ = meaning.wanted_records(find_layouts(request), request)
        except meaning.UnclearColumn:
            continue
        stated = meaning.stated_quantities(records[0])[0]
        stated += ["population"] * any(labels.matches(p, records[0].name) for p in KINDS["population"].names)
        if not stated:
            break
        if stated[0] not in _KINDS:
            raise meaning.mismatch(records[0], stated[0], replace(request, kind="migration"))
        kind = _KINDS[stated[0]]
        return _USES[kind][0] if "exposure" in options and kind in ("deaths", "births") else kind
    kinds = "initial, mortality, fertility, migration or age_pattern"
    raise ModelError(f"{path} does not say what it holds; state --kind, such as {kinds}")


def _lines(request: Request, options: dict[str, Any]) -> str:
    reading = read(request, find_layouts(request))
    records, tables = reading.records, [t for by_sex in reading.tables.values() for t in by_sex.values()]
    if not tables:
        raise ModelError(f"{request.source}: the table holds no moves")
    if request.ages is not None:
        rates(reading, request)  # only to check the profile
    said = QUANTITIES[reading.quantity].said if reading.quantity in QUANTITIES else "not stated"
    name = f", in {records[0].name!r}" if records[0].name else ""
    ages = sorted(
        (span.start, span.form != "below", text)
        for text in {r.age for r in records}
        if text and (span := labels.age(text)) and span.start >= 0
    )
    periods = sorted({r.period for r in records if r.period}, key=lambda text: labels.period(text) or ())
    sexes = {choices.stated_sex(record) or "not stated" for record in {r.sex: r for r in records}.values()}
    rows = [
        ("Quantity", f"{said}{name}; read as {request.kind}"),
        ("Ages", f"{ages[0][2]} to {ages[-1][2]}, in {len(tables[0].ages) - 1} groups" if ages else "none"),
        (
            "Periods",
            f"{periods[0]} to {periods[-1]} ({len(periods)})"
            if len(periods) > 1
            else listing(periods) or "none",
        ),
        ("Sexes", listing(sorted(sexes)).replace("total", "both combined")),
    ]
    if tables[0].date is not None and KINDS[request.kind].stock:
        rows.append(("Taken to be at", f"{tables[0].date:g}"))
    rows += _figures(reading, request, periods)
    text = "\n".join(f"{label:<17}{value}" for label, value in rows)
    if request.kind in _NO_KEY:
        return f"{text}\n\nNo key of a model file takes this quantity as it stands."
    return f"{text}\n\nIn a model file:\n{_model_line(request, options, bool(ages))}"


def _figures(reading: Reading, request: Request, periods: list[str]) -> list[tuple[str, str]]:
    """What the table implies in its first period and its last."""
    rows = []
    for route, by_sex in reading.tables.items():
        for sex, table in by_sex.items():
            ends = {0: periods[0], -1: periods[-1]} if len(table.values) > 1 else {0: ""}
            figures = [(*_figure(table, i, request), period) for i, period in ends.items()]
            text = ", ".join(f"{value} in {period}" if period else value for _, value, period in figures)
            whose = " to ".join(route) if route[0] else sex if len(by_sex) > 1 else ""
            rows.append((figures[0][0], f"{text} ({whose})" if whose else text))
    return rows


def _figure(table: Table, period: int, request: Request) -> tuple[str, str]:
    kind = KINDS[request.kind]
    if request.kind == "survival":
        return "Life expectancy", f"{expectancy(table.ages, -table.slopes[period]):.2f}"
    if kind.form == "hazard":
        middles = table.ages[:-1] + [
            0.0 if w == math.inf else w / 2 for w in table.ages[1:] - table.ages[:-1]
        ]
        return "Life expectancy", f"{expectancy(table.ages, table(middles, table.periods[:-1][period])):.2f}"
    total = areas(table)[period]
    if kind.form == "fertility" or request.kind == "total_fertility":
        return "Total fertility", f"{total:.4f}"
    if kind.form == "count":
        return "Total" if kind.stock or request.kind in _WITHIN else "Total a year", f"{total:,.10g}"
    return f"At age {table.ages[0]:g}", f"{table.values[period, 0]:g}"


def _model_line(request: Request, options: dict[str, Any], by_age: bool) -> str:
    key, extra = _USES.get(request.kind, (_WITHIN.get(request.kind, request.kind), ""))
    if request.kind == "total_fertility" and by_age:
        extra = ""
    if key.endswith("migration") and not by_age:
        extra = ", ".join(filter(None, [extra, _PROFILE]))
    entries = [f"{name} = {_toml(value)}" for name, value in {"file": request.source, **options}.items()]
    entries += [entry for entry in [extra] if entry and entry.partition(" ")[0] not in options]
    return f"{key} = {{ {', '.join(entries)} }}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(str(k))} = {_toml(x)}" for k, x in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
