"""The cells of a table, whatever its layout, as one record each."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from unicodedata import normalize

from fde.errors import ModelError
from fde.io.tables import labels, vocabulary
from fde.io.tables.filters import Filter, filters_of, kept_rows, same
from fde.io.tables.layout import Column, Layout
from fde.io.tables.request import Request

MAX_VALUES = 5_000_000
_NOTE = re.compile(vocabulary.NOTE)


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
    layout: Layout

    def error(self, problem: str, axis: str = "") -> ModelError:
        """An error that points at this value, or at the cell that gives its ``axis``."""
        return self.layout.error(self.row, self.layout.axes.get(axis, self.column), problem)

    def context(self) -> dict[str, str]:
        """The text beside this value and above its table, by heading."""
        headings = [self.layout.headings[i] or f"column {i}" for i in self.layout.others]
        return self.layout.facts | dict(zip(headings, self.others, strict=True))


def read_records(tables: list[tuple[Layout, list[Column]]], request: Request) -> list[Record]:
    """One record for each cell, in these columns of these sheets, that the request keeps."""
    records: list[Record] = []
    filters = filters_of(request)
    for layout, columns in tables:
        whole = {role: layout.fact(role) for role in labels.PARSERS}
        if len(tables) == 1:
            whole["period"] = (
                None  # A year above a lone table does not limit the years for which it may serve.
            )
        columns = [column for column in columns if all(f.keeps_column(layout, column) for f in filters)]
        if not all(f.keeps_sheet(layout) for f in filters):
            continue
        for row, cells, axis in _data_rows(layout, request, filters):
            others = tuple(cells[i] for i in layout.others)
            name, age, sex = axis.get("indicator"), axis.get("age"), labels.sex_in_column(axis["sex"])
            if name and not age and (split := labels.split_age(name))[0]:  # "Population ages 0-4, female"
                age, (inside, name) = split[0], labels.split_sex(split[1])
                sex = sex or inside
            for column in columns:
                origin, destination = axis.get("origin", ""), axis.get("destination", column.name)
                own = column.sex if column.sex != "total" else None
                records.append(
                    Record(
                        row,
                        column.index,
                        cells[column.index],
                        name or column.name,
                        own or sex or column.sex or labels.sex_in_column(whole["sex"] or ""),
                        axis.get("period", column.period) or whole["period"],
                        age or column.age or whole["age"],
                        (normalize("NFC", origin), normalize("NFC", destination)) if origin else ("", ""),
                        others,
                        layout,
                    )
                )
            if len(records) > MAX_VALUES:
                raise ModelError(f"{layout.sheet.name} is too large: the limit is {MAX_VALUES:,} values")
    for found in filters:
        found.require_matches(tables[0][0])
    return records


def _data_rows(
    layout: Layout, request: Request, filters: list[Filter]
) -> Iterator[tuple[int, list[str], dict[str, str]]]:
    """Rows with the text of each axis. Notes and repeated headers are passed over."""
    width, places = len(layout.headings), layout.with_role("place")
    places.sort(key=lambda i: bool(re.search(r"id|code", layout.headings[i].lower())))
    above, in_notes = {"sex": ""}, False
    place: dict[int, str] = {}  # by column: in the first row kept
    for row, cells, length in kept_rows(layout, filters):
        filled = tuple(filter(None, cells))
        if length == 1 or len(filled) == 1:
            if len(filled[0]) > 1 and labels.sex(filled[0]) and not labels.age(filled[0]):
                above["sex"] = filled[0]  # the heading of a block
                continue
            in_notes = in_notes or bool(_NOTE.match(labels.plain(filled[0])))
        axis = {"sex": above["sex"]} | {role: cells[i] for role, i in layout.axes.items()}
        for role, codes in request.codes.items():
            if role in layout.axes:
                axis[role] = codes.get(axis[role], axis[role])
        texts = [cells[c.index] for c in layout.values] if in_notes else []
        if any(" " in text for text in texts) and not any(map(labels.is_number, texts)):
            continue  # a numbered footnote
        unread = [
            role for role, parse in labels.PARSERS.items() if role in layout.axes and not parse(axis[role])
        ]
        if unread or not layout.axes.keys() & labels.PARSERS.keys():
            numbers = [labels.is_number(cells[c.index]) for c in layout.values]
            listed = not unread and len(filled) > 1 and "origin" in axis
            if not (any(numbers) or listed) or _is_note(filled, all(numbers) or listed):
                continue
        if "origin" in axis and "total" in (axis["origin"].lower(), axis.get("destination", "").lower()):
            continue
        if unread and _is_total(filled[0]) and not any(axis[role] for role in unread if role != "sex"):
            continue
        for role in unread:
            inner = role == "age" and layout.axes[role] == max(layout.axes.values())
            if not axis[role] and not inner and above.get(role) and len(layout.axes) > 1:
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
                f"{layout.sheet.name}, row {row} has {length} cells, but the header has {width}; "
                "a number that holds the separator needs quotation marks"
            )
        for i in places:
            if i in layout.others and not same(place.setdefault(i, cells[i]), cells[i]):
                problem = f"the table holds both {place[i]!r} and {cells[i]!r}; choose one"
                raise layout.error(row, i, f'{problem}, as in country = "{place[i]}"')
        yield row, cells, axis


def _is_note(cells: tuple[str, ...], complete: bool) -> bool:
    """Whether a row with numbers is a sentence that its commas cut up."""
    text = labels.plain(cells[0])
    dated = all(labels.is_year(cell) for cell in cells if labels.is_number(cell))
    return bool(_NOTE.match(text)) or (dated and not complete and not text[:1].isdigit() and " " in text)


def _is_total(text: str) -> bool:
    span = labels.age(text)
    return span is not None and span.form in ("total", "summary")


def _unreadable(role: str, text: str) -> str:
    if not text:
        return f"the {role} is missing"
    if role == "age" and labels.is_date(text):
        return (
            f"{text[:40]!r} looks like an age group that a spreadsheet turned into a date; "
            "format the column as text and type the ages again"
        )
    numbers = re.findall(r"\d+", text)
    clear = len(numbers) == 2 if role == "age" else numbers and all(map(labels.is_year, numbers))
    example = f'codes = {{ {role} = {{ "{text[:40]}" = "{"-".join(numbers) if clear else "..."}" }} }}'
    return f"cannot read the {role} {text[:40]!r}; say what it is ({labels.EXAMPLES[role]}), as in {example}"
