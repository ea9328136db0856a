"""The cells of a table, whatever its layout, as one record each; and the choice among them."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from unicodedata import normalize

from fde.errors import ModelError, suggestion
from fde.io import labels
from fde.io.layout import Column, Layout, listing

MAX_VALUES = 5_000_000
_ENOUGH_VOTES = 200
_NOTE = re.compile(r"[#*©†]|//|\(\w\)|\[|(data )?(sources?|notes?|quelle|footnotes?|copyright)\b")
_PARSERS = {"age": labels.age, "period": labels.period, "sex": labels.sex}
_EXAMPLES = {"age": "5-9, 5 or 85+", "period": "2020 or 2020-2025", "sex": "female, male or total"}


class NoSuchPeriod(ModelError):
    """A table was asked for a period that it does not hold."""


class Record(NamedTuple):
    row: int
    column: int
    text: str
    name: str
    sex: str | None
    period: str | None
    age: str | None
    route: tuple[str, str]
    others: tuple[str, ...]


def read_records(layout: Layout, columns: list[Column], where: Mapping[str, Any]) -> list[Record]:
    """One record for each cell in ``columns`` of the rows that ``where`` keeps."""
    records: list[Record] = []
    for row, cells, axis in _data_rows(layout, where):
        others = tuple(cells[i] for i in layout.others)
        for column in columns:
            origin, destination = axis.get("origin", ""), axis.get("destination", column.name)
            route = (normalize("NFC", origin), normalize("NFC", destination)) if origin else ("", "")
            records.append(
                Record(
                    row,
                    column.index,
                    cells[column.index],
                    axis.get("indicator") or column.name,
                    (column.sex if column.sex != "total" else None)
                    or labels.sex(axis.get("sex", ""))
                    or column.sex,
                    axis.get("period", column.period),
                    axis.get("age", column.age),
                    route,
                    others,
                )
            )
        if len(records) > MAX_VALUES:
            raise ModelError(f"{layout.sheet.name} is too large: the limit is {MAX_VALUES:,} values")
    return records


def _data_rows(layout: Layout, where: Mapping[str, Any]) -> Iterator[tuple[int, list[str], dict[str, str]]]:
    """Rows with the text of each axis. Notes and repeated headers are passed over."""
    width, name = len(layout.headings), layout.sheet.name
    places = [i for i in layout.others if labels.role(layout.headings[i])[0] == "place"]
    places.sort(key=lambda i: bool(re.search(r"id|code", layout.headings[i].lower())))
    filters = [_filter(layout, places, key, value) for key, value in where.items()]
    seen: list[dict[str, None]] = [{} for _ in filters]
    headers = {tuple(filter(None, cells)) for cells in layout.header}
    above = {"sex": ""}
    place: dict[int, str] = {}  # by column: in the first row kept
    place_above: dict[int, str] = {}
    for row, cells in layout.body:
        filled = tuple(filter(None, cells))
        if len(filled) == 1 and len(filled[0]) > 1 and labels.sex(filled[0]) and not labels.age(filled[0]):
            above["sex"] = filled[0]  # the heading of a block
            continue
        if not filled or filled in headers:
            continue
        length, cells = len(cells), cells + [""] * (width - len(cells))
        for i in places:
            cells[i] = place_above[i] = cells[i] or place_above.get(i, "")
        for values, (indices, _) in zip(seen, filters, strict=True):
            values[cells[indices[0]]] = None
        if not all(any(_same(cells[i], value) for i in indices) for indices, value in filters):
            continue
        axis = {"sex": above["sex"]} | {role: cells[i] for role, i in layout.axes.items()}
        unread = [role for role in _PARSERS if role in layout.axes and not _PARSERS[role](axis[role])]
        if unread or not layout.axes.keys() & _PARSERS.keys():
            numbers = [labels.is_number(cells[c.index]) for c in layout.values]
            listed = not unread and len(filled) > 1 and "origin" in axis
            if not (any(numbers) or listed) or _is_note(filled, all(numbers) or listed):
                continue
        if "origin" in axis and "total" in (axis["origin"].lower(), axis.get("destination", "").lower()):
            continue
        if unread and _is_total(filled[0]) and not any(axis[role] for role in unread if role != "sex"):
            continue
        for role in unread:
            if not axis[role] and role != "age" and above.get(role) and len(layout.axes) > 1:
                axis[role] = above[role]  # written once for a block of rows
            else:
                raise layout.error(row, layout.axes[role], _unreadable(role, axis[role]))
        for role in ("origin", "destination"):
            if role in axis and not axis[role]:
                if role != "origin" or not above.get(role):
                    raise layout.error(row, layout.axes[role], f"the {role} is missing")
                axis[role] = above[role]
        for role, i in layout.ends.items():
            if labels.is_number(axis[role]):
                start, end = labels.number(axis[role]) or 0, labels.number(cells[i]) or 0
                closed = labels.is_number(cells[i]) and end >= start
                if role == "age" or (closed and cells[i] != axis[role]):
                    axis[role] += f"-{cells[i]}" if closed else "+"
        above.update(axis)
        if any(map(labels.is_number, cells[width:])) or (layout.sheet.spaced and length != width):
            raise ModelError(
                f"{name}, row {row} has {length} cells, but the header has {width}; "
                "a number that holds the separator needs quotation marks"
            )
        for i in places:
            if not _same(place.setdefault(i, cells[i]), cells[i]):
                problem = f"the table holds both {place[i]!r} and {cells[i]!r}; choose one"
                raise layout.error(row, i, f'{problem}, as in country = "{place[i]}"')
        yield row, cells, axis
    for values, (indices, value) in zip(seen, filters, strict=True):
        if len(above) == 1 and not any(_same(other, value) for other in values):
            heading = layout.headings[indices[0]]
            raise ModelError(
                f"{name}: no row has {value!r} in column {heading!r}.{suggestion(value, values)}"
            )


def _is_note(cells: tuple[str, ...], complete: bool) -> bool:
    """Whether a row with numbers is a sentence that its commas cut up."""
    text = labels.plain(cells[0])
    dated = all(labels.is_year(cell) for cell in cells if labels.is_number(cell))
    return bool(_NOTE.match(text)) or (dated and not complete and not text[:1].isdigit() and " " in text)


def _is_total(text: str) -> bool:
    span = labels.age(text)
    return span is not None and span.form == "total"


def _unreadable(role: str, text: str) -> str:
    if not text:
        return f"the {role} is missing"
    if role == "age" and labels.is_date(text):
        return (
            f"{text[:40]!r} looks like an age group that a spreadsheet turned into a date; "
            "format the column as text and type the ages again"
        )
    return f"cannot read the {role} {text[:40]!r}; write it as {_EXAMPLES[role]}"


def _same(cell: str, value: str) -> bool:
    return cell == value or labels.plain(value) in map(labels.plain, [cell, *cell.split(":")])


def _filter(layout: Layout, places: list[int], key: str, value: Any) -> tuple[list[int], str]:
    """The columns in which to look for ``value``."""
    names = [labels.words(heading.partition("\\")[0]).replace(" ", "") for heading in layout.headings]
    indices = [i for i, name in enumerate(names) if name == labels.words(key).replace(" ", "")]
    if key == "country":
        indices = places or layout.others
    if not indices:
        known = [layout.headings[i] for i in layout.others]
        raise ModelError(f"{layout.sheet.name}: there is no column {key!r}.{suggestion(key, known)}")
    return indices, str(value)


def choose_sex(layout: Layout, records: list[Record], wanted: str | None, adds: bool) -> list[Record]:
    """The records of one sex, or of both without their total. ``adds`` says whether sexes can be summed."""
    name, present = layout.sheet.name, {record.sex for record in records}
    both: set[str | None] = {"female", "male"}
    if wanted is None:
        if present & both and not present >= both and "total" in present:
            raise ModelError(f'{name} holds one sex and the total; choose, as in sex = "total"')
        keep = present & both or present
    elif (sex := labels.sex(str(wanted))) is None:
        raise ModelError(f"{name}: sex must be 'female', 'male' or 'total', not {wanted!r}")
    elif sex in present:
        keep = {sex}
    elif sex == "total" and adds and present >= both:
        keep = both
    else:
        holds = present - {None} or {layout.stated_sex() if sex in both else None} - {None}
        if holds - {sex}:
            raise ModelError(f"{name} has no values for sex {sex!r}, only {listing(sorted(map(str, holds)))}")
        keep = present
    return [record for record in records if record.sex in keep]


def choose_period(layout: Layout, records: list[Record], wanted: Any) -> list[Record]:
    """The records of the period named, or of the one that holds the year named."""
    spans = {text: labels.period(text) for text in dict.fromkeys(r.period for r in records) if text}
    # Around a change of territory, "2011-" is the population before it and "2011+" the one after.
    known = {text: span for text, span in spans.items() if span and span.form in ("single", "range")}
    if not spans:
        return records
    if wanted is not None:
        goal = spans.get(str(wanted)) or labels.period(str(wanted))
        chosen = {text: span for text, span in spans.items() if goal and span == goal}
        if not chosen and goal and goal.form == "single":
            chosen = {text: span for text, span in known.items() if span.start <= goal.start < span.end}
        if not chosen:
            have = f"{min(spans)} to {max(spans)}" if len(spans) > 8 else listing(list(spans))
            raise NoSuchPeriod(f"{layout.sheet.name} has no period {str(wanted)!r}; it has {have}")
        return [record for record in records if record.period in chosen]
    return [record for record in records if record.period in known]


def decimal_mark(layout: Layout, records: list[Record], large: bool, scaled: bool) -> str:
    """The decimal mark that the numbers show. Only ``large`` values have thousands to separate."""
    votes, unclear = {".": 0, ",": 0}, None
    for record in records:
        if max(votes.values()) > _ENOUGH_VOTES:
            break
        if "." in record.text or "," in record.text:
            point, comma = labels.number(record.text), labels.number(record.text, ",")
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
            elif point != comma:
                unclear = unclear or record
    if any(votes.values()) or unclear is None:
        return max(votes, key=lambda mark: votes[mark])
    mark, separator = "." if "." in unclear.text else ",", layout.sheet.separator
    usual = "," if separator == ";" else "."
    if not large or (mark == usual and scaled):
        return mark
    if separator != ",":
        problem = f"the {mark!r} in {unclear.text!r} may mark decimals or thousands"
        remedy = 'state the decimal mark, decimal = "." or ","'
        if scaled:
            raise layout.error(unclear.row, unclear.column, f"{problem}; {remedy}")
        taken = f"{problem}. It is read as {labels.number(unclear.text, usual):g}; to be sure, {remedy}"
        warnings.warn(str(layout.error(unclear.row, unclear.column, taken)), stacklevel=2)
    return usual
