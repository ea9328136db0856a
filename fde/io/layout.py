"""Find the table among the rows of a sheet, and say what each of its columns holds."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from fde.errors import ModelError
from fde.io import labels
from fde.io.sources import Row, Sheet, sheets

_HEAD_ROWS = 200
_AXES = ("age", "period", "sex", "origin", "destination")


@dataclass
class Column:
    """A column of values, with whatever its headings say about them."""

    index: int
    heading: str
    name: str = ""
    sex: str | None = None
    period: str | None = None
    age: str | None = None


@dataclass
class Layout:
    """``axes`` maps a role to its column; ``others`` are columns of text, such as the country.

    ``ends`` gives the column in which an age group or period ends, where that stands apart from its start.
    """

    sheet: Sheet
    title: list[str]
    header: list[list[str]]
    headings: list[str]
    body: Iterator[Row]
    axes: dict[str, int] = field(default_factory=dict)
    values: list[Column] = field(default_factory=list)
    others: list[int] = field(default_factory=list)
    ends: dict[str, int] = field(default_factory=dict)

    def as_matrix(self) -> None:
        """Take the columns for destinations, whatever their names look like, and the rows for origins."""
        origin = self.axes.get("origin", 0)
        axes = {
            r: i for r, i in self.axes.items() if r in _AXES[:3] and i != origin and len(self.headings[i]) > 1
        }
        self.axes, self.others = axes | {"origin": origin}, []
        self.values = [
            Column(i, name, name)
            for i, name in enumerate(self.headings)
            if name and i not in self.axes.values() and labels.plain(name) != "total"
        ]
        if len(self.values) < 2 or labels.role(self.headings[origin])[0] in _AXES[:3]:
            raise ModelError(f"{self.sheet.name}: moves need the columns 'from' and 'to', or a matrix")

    def stated_sex(self) -> str | None:
        """The one sex that the title names."""
        found = {labels.split_sex(line)[0] for line in self.title} & {"female", "male"}
        return found.pop() if len(found) == 1 else None

    def error(self, row: int, column: int, problem: str) -> ModelError:
        heading = self.headings[column] if column < len(self.headings) else ""
        name = repr(heading[:60]) if heading else column + 1
        return ModelError(f"{self.sheet.name}, row {row}, column {name}: {problem}")


def find_layout(source: Any, sheet: str | int | None, encoding: str | None) -> Layout:
    """The one table in ``source``. Headers that name an axis are preferred to those that only list labels."""
    readings, found, fits, failure = [], [], [], None
    for reading in sheets(source, sheet, encoding):
        try:
            head = list(islice((row for row in reading.rows if any(row[1])), _HEAD_ROWS))
        except ModelError as error:
            failure = failure or error
            continue
        readings.append((reading, head))
    for named in (True, False):
        for reading, head in readings:
            if bounds := _find_header([cells for _, cells in head], named, reading.spaced):
                found.append(_describe(reading, head, *bounds))
                fits.append(sum(len(cells) == len(found[-1].headings) for _, cells in head))
        if found:
            break
    if not found:
        raise failure or ModelError(
            f"{readings[0][0].name if readings else source}: found no table. It needs a header row that "
            "names a column 'age' or 'period' (or 'year'), and rows of numbers below"
        )
    if len(found) > 1 and not found[0].sheet.separator:
        names = [repr(layout.sheet.title) for layout in found]
        raise ModelError(f"{source}: several sheets hold tables; choose one with sheet = {listing(names)}")
    return found[fits.index(max(fits))] if found[0].sheet.spaced else found[0]


def listing(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_label(cell: str) -> bool:
    return labels.is_year(cell) or labels.age(cell) is not None


def _is_group(cell: str) -> bool:
    """Whether a cell can be nothing but an age group."""
    span = labels.age(cell)
    return span is not None and span.form not in ("single", "total") and not labels.is_year(cell)


def _is_header(cells: list[str], named: bool) -> bool:
    if any(labels.is_number(cell) and not _is_label(cell) for cell in cells):
        return False
    if named:
        # Beside numbers, "x" is a patch or a flag rather than the age.
        numbers = any(labels.is_number(cell) and not labels.is_year(cell) for cell in cells)
        names = [cell for cell in cells if len(cell) > 1 or not numbers]
        return any(labels.role(name)[0] in _AXES for name in names) and not _is_label(cells[0] or "-")
    return len(cells) > 1 and not _is_label(cells[0] or "-") and not labels.is_number(cells[0])


def _find_header(rows: list[list[str]], named: bool, spaces: bool) -> tuple[int, int] | None:
    """The indices of the first header row and of the first row after the header."""
    candidates: list[tuple[int, int]] = []
    for first, cells in enumerate(rows):
        marks = [cell for cell in cells if labels.is_number(cell) or cell in (":", ".", "..", "...")]
        above = [i for i in range(max(first - 3, 0), first) if _is_header(rows[i], named)]
        if not (above and marks and len(_filled(cells)) > 1) or (named and _is_header(cells, named)):
            continue
        top = above[-1]
        if not named:
            top = max(above, key=lambda i: len(_filled(rows[i])))
            indexed = (not rows[top][0] and labels.age(cells[0])) or cells[0] in _filled(rows[top][1:])
            if not (indexed or any(_is_group(cell) or labels.is_year(cell) for cell in rows[top] + cells)):
                continue
        if max(map(len, rows[top:first])) < 2 or (spaces and len(rows[top]) != len(cells)):
            continue
        if not candidates or (len(_filled(rows[candidates[-1][0]])) <= 2 and top > candidates[-1][0]):
            candidates.append((top, first))  # A header of two cells may have been a line of the preamble.
        if len(_filled(rows[top])) > 2 or first > candidates[-1][1] + 2:
            break
    if not candidates:
        return None
    top, first = candidates[-1]
    end = top + 1
    while end < first and _continues(rows[top], rows[end]):
        end += 1
    while top > 0 and not spaces and _spans_columns(rows[top - 1], rows[top]):
        top -= 1
    return top, end


def _continues(header: list[str], cells: list[str]) -> bool:
    """Whether a row without numbers is more of the header, rather than data with its values missing."""
    roles = [labels.role(name)[0] for name in header]
    under = [cell for role, cell in zip(roles, cells, strict=False) if role in ("age", "period")]
    return len(_filled(cells)) > 1 and "origin" not in roles and not any(map(_is_label, [cells[0], *under]))


def _spans_columns(cells: list[str], below: list[str]) -> bool:
    """Whether a row above the header is part of it: sexes or years, each over some columns."""
    tags = [cell for cell in _filled(cells) if labels.role(cell)[0] not in _AXES]
    alone = len(_filled(below)) == 1
    if not all(labels.split_sex(cell)[0] or labels.is_year(cell) or _is_group(cell) for cell in tags):
        return alone and len(tags) > 0 and len(cells) > 2
    return len(tags) > 1 or (len(tags) == 1 and alone)


def _describe(sheet: Sheet, head: list[Row], top: int, end: int) -> Layout:
    header = [cells for _, cells in head[top:end]]
    width = max(map(len, header))
    if len(header) > 1 or not sheet.separator:
        width = max(width, *(len(cells) for _, cells in head[end:]))
    grid = [cells + [""] * (width - len(cells)) for cells in header]
    bottom = next((cells for cells in reversed(grid) if len(_filled(cells)) > 1), grid[-1])
    for cells in grid[:-1]:  # A heading over merged cells is written only in the first.
        for i in range(1, width):
            if not cells[i] and bottom[i] and labels.role(cells[i - 1])[0] not in _AXES:
                cells[i] = cells[i - 1]
    stacks = [_filled(list(stack)) for stack in zip(*grid, strict=True)]
    title = [" ".join(_filled(cells)) for _, cells in head[:top]]
    layout = Layout(sheet, title, header, [" ".join(s) for s in stacks], chain(head[end:], sheet.rows))
    sample = [cells for _, cells in head[end:] if len(_filled(cells)) > 1]
    roles = [next((r for r in map(labels.role, reversed(stack)) if r[0]), ("", 0)) for stack in stacks]
    for i in sorted(range(width), key=lambda i: roles[i][1]):
        if roles[i][0] in (*_AXES, "indicator") and any(i < len(cells) and cells[i] for cells in sample):
            layout.axes.setdefault(roles[i][0], i)
    for i, stack in enumerate(stacks):
        cells = [row[i] for row in sample if i < len(row) and row[i]]
        if roles[i][0] == "place":
            layout.others.append(i)
        elif not roles[i][0]:
            _classify(layout, i, stack, cells)
        elif (axis := roles[i][0].removesuffix(" end")) != roles[i][0] and axis in layout.axes:
            starts = [labels.age(cell) for row in sample for cell in row[layout.axes[axis] :][:1]]
            ranges = any(span and span.form in ("range", "exact") for span in starts)
            if not ranges:
                layout.ends[axis] = i
    if not (layout.axes or stacks[0] or _ages_across(layout)) and all(labels.age(row[0]) for row in sample):
        layout.axes["period" if labels.is_year(sample[0][0]) else "age"] = 0  # an index without a name
        layout.others = [i for i in layout.others if i]
    return layout


def _classify(layout: Layout, index: int, stack: list[str], cells: list[str]) -> None:
    """Decide by its cells what a column with an unfamiliar name holds."""
    tests: dict[str, Callable[[str], Any]] = {
        "age": _is_group,
        "period": lambda cell: labels.is_year(cell) and not labels.is_number(cell),
        "sex": labels.sex,
    }
    for axis, test in tests.items():
        if axis not in layout.axes and sum(map(bool, map(test, cells))) > len(cells) / 2:
            layout.axes[axis] = index
            return
    column = Column(index, layout.headings[index])
    names = []
    for text in stack:
        span = labels.age(text)
        if labels.is_year(text):
            column.period = text
        elif span and "age" not in layout.axes and (span.form != "total" or _ages_across(layout)):
            column.age = text
        elif span and span.form != "total" and "period" not in layout.axes and labels.period(text):
            column.period = text
        else:
            year = re.search(r"(?<![\d.,])(1[89]|2[01])\d\d(-\d{4})?(?!\d)", text)
            if year and "period" not in layout.axes:
                column.period, text = year[0], text.replace(year[0], "")
            found, rest = labels.split_sex(text)
            column.sex = found or column.sex
            names.append(rest if found else text.strip(" _"))
    column.name = " ".join(_filled(names))
    numeric = 2 * sum(map(labels.is_number, cells)) >= max(sum(not labels.is_missing(x) for x in cells), 1)
    if re.search(r"%|\bper ?cent|\bshare\b", column.heading.lower()):
        column.name = column.heading
    if stack and (numeric or column.sex or column.period or column.age or all(map(_is_blank, cells))):
        layout.values.append(column)
    elif cells:
        layout.others.append(index)


def _is_blank(cell: str) -> bool:
    return labels.is_missing(cell) and not cell.isalpha()


def _ages_across(layout: Layout) -> bool:
    spans = [labels.age(cell) for cells in layout.header for cell in cells if not labels.is_year(cell)]
    return any(span and span.form != "total" for span in spans)
