"""Say what each column of a table holds, by its heading and by its cells."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from fde.errors import ModelError, suggestion
from fde.io.tables import labels, vocabulary
from fde.io.tables.cells import HEAD_ROWS, Row, Sheet, sheets
from fde.io.tables.headers import AXES, counts_ages, filled, find_header, stated_header
from fde.io.tables.request import Request, is_position, listed

_YEAR_IN_HEADING = r"(?<![\d.,])(1[89]|2[01])\d\d(-\d{4})?(?!\d)"


@dataclass
class Column:
    """A column of values, with whatever its headings say about them."""

    index: int
    heading: str
    name: str = ""
    sex: str | None = None
    period: str | None = None
    age: str | None = None


@dataclass(eq=False)
class Layout:
    """``axes`` maps a role to its column; ``others`` are columns of text, such as the country.

    ``ends`` gives the column in which an age group or period ends, where that stands apart from its start.
    ``facts`` are what the lines above the header, or the sheet's name, say of every value, such as its sex.
    """

    sheet: Sheet
    title: list[str]
    header: list[list[str]]
    headings: list[str]
    body: Iterator[Row]
    roles: list[str] = field(default_factory=list)
    axes: dict[str, int] = field(default_factory=dict)
    values: list[Column] = field(default_factory=list)
    others: list[int] = field(default_factory=list)
    ends: dict[str, int] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    middle: str = ""  # the first period's middle, where a column gives it

    def with_role(self, role: str) -> list[int]:
        return [i for i, found in enumerate(self.roles) if found == role]

    def fact(self, role: str) -> str | None:
        """The age, period or sex of the whole sheet."""
        stated = (text for name, text in self.facts.items() if labels.role(name)[0] == role)
        return next((text for text in stated if labels.PARSERS[role](text)), None)

    def as_matrix(self) -> None:
        """Take the columns for destinations, whatever their names look like, and the rows for origins."""
        origin = self.axes.get("origin", 0)
        axes = {
            r: i for r, i in self.axes.items() if r in AXES[:3] and i != origin and len(self.headings[i]) > 1
        }
        self.axes, self.others = axes | {"origin": origin}, []
        self.values = [
            Column(i, name, name)
            for i, name in enumerate(self.headings)
            if name and i not in self.axes.values() and labels.plain(name) != "total"
        ]
        if len(self.values) < 2 or labels.role(self.headings[origin])[0] in AXES[:3]:
            raise ModelError(f"{self.sheet.name}: moves need the columns 'from' and 'to', or a matrix")

    def error(self, row: int, column: int, problem: str) -> ModelError:
        heading = self.headings[column] if column < len(self.headings) else ""
        name = repr(heading[:60]) if heading else column + 1
        return ModelError(f"{self.sheet.name}, row {row}, column {name}: {problem}")


def listing(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


def find_layouts(request: Request) -> list[Layout]:
    """The one table in a source: a layout for each sheet that it is spread over."""
    readings, failure = [], None
    for reading in sheets(request.source, request.sheet, request.encoding):
        rows = ((number, [cell.strip() for cell in cells]) for number, cells in reading.rows)
        try:
            readings.append((reading, list(islice((row for row in rows if any(row[1])), HEAD_ROWS))))
        except ModelError as error:
            failure = failure or error
    if request.sheet is None:
        readings = [
            r for r in readings if not labels.matches(vocabulary.FRONT_MATTER, r[0].title)
        ] or readings
    found = _with_headers(readings, request.columns)
    if not found:
        stated = f" with the columns {request.columns}" if request.columns else ""
        raise failure or ModelError(
            f"{readings[0][0].name if readings else request.source}: found no table{stated}. "
            "It needs a header row that names a column 'age' or 'period' (or 'year'), and rows of numbers "
            "below; or say which is which, counting from 0, as in columns = { age = 0, value = 1 }. "
            'If the labels need codes = ..., name the columns by heading: columns = { age = "Kor" }'
        )
    if found[0][0].separator:
        best = max(found, key=lambda x: _rows_that_fit(*x[1:])) if found[0][0].spaced else found[0]
        return [_describe(*best, request.columns)]
    layouts = [_describe(*table, request.columns) for table in found]
    if len(layouts) > 1:
        _join(layouts, request)
    return layouts


def _with_headers(
    readings: list[tuple[Sheet, list[Row]]], columns: Mapping[str, Any]
) -> list[tuple[Sheet, list[Row], int, int]]:
    """Headers that name an axis are preferred to those that only list labels."""
    by_heading = not all(map(is_position, columns.values()))
    for way in ("stated", "named", "labelled") if by_heading else ("named", "labelled", "stated"):
        found = []
        for sheet, head in readings:
            rows = [cells for _, cells in head]
            if way == "stated":
                bounds = stated_header(rows, columns, sheet.spaced) if columns else None
            else:
                bounds = find_header(rows, way == "named", sheet.spaced)
            if bounds:
                found.append((sheet, head, *bounds))
        if found:
            return found
    return []


def _rows_that_fit(head: list[Row], top: int, end: int) -> int:
    width = max(len(cells) for _, cells in head[top : max(end, top + 1)])
    return sum(len(cells) == width for _, cells in head)


def _join(layouts: list[Layout], request: Request) -> None:
    """Sheets are one table if laid out alike, each with ages, sexes, places or years of its own."""
    parts = []
    for layout in layouts:
        title = layout.sheet.title
        if sex := labels.split_sex(title)[0]:
            layout.facts.setdefault("Sex", sex)
        elif labels.is_year(title) and title.isdecimal():
            layout.facts.setdefault("Year", title)
        elif labels.is_group(title):
            layout.facts.setdefault("Age", title)
        parts += [(*layout.facts.values(), period) for period in {c.period for c in layout.values}]
    alike = len({frozenset(layout.axes) for layout in layouts}) == 1
    if not (alike and len(set(parts)) == len(parts)) and len(listed(request.sheet)) == 1:
        names = listing([repr(layout.sheet.title) for layout in layouts])
        raise ModelError(f"{request.source}: several sheets hold tables; choose one with sheet = {names}")


def _describe(sheet: Sheet, head: list[Row], top: int, end: int, stated: Mapping[str, Any]) -> Layout:
    header = [cells for _, cells in head[top:end]]
    width = max(map(len, header), default=len(head[top][1]))
    if len(header) > 1 or not sheet.separator:
        width = max([width, *(len(cells) for _, cells in head[end:])])
    sample = [cells + [""] * (width - len(cells)) for _, cells in head[end:] if len(filled(cells)) > 1]
    contents = [filled([row[i] for row in sample]) for i in range(width)]
    stacks = _stacks(header, width)
    above = [filled(cells) for _, cells in head[:top]]
    headings = [" ".join(stack) for stack in stacks]
    layout = Layout(
        sheet, [" ".join(cells) for cells in above], header, headings, chain(head[end:], sheet.rows)
    )
    pairs = [
        cells for cells in above if len(cells) == 2 and not re.search(vocabulary.IMPRINT, cells[0].lower())
    ]
    layout.facts = {name.rstrip(": "): text for name, text in pairs}
    named = [next((r for r in map(labels.role, reversed(stack)) if r[0]), ("", 0)) for stack in stacks]
    layout.roles = [role for role, _ in named]
    for role, choice in stated.items():
        role, index = "place" if role == "country" else role, _position(layout, stacks, choice)
        layout.roles = ["ignored" if other == role else other for other in layout.roles]
        layout.roles[index] = role
    for role in (*AXES, "indicator"):
        if candidates := [i for i in layout.with_role(role) if contents[i]]:
            layout.axes[role] = max(candidates, key=lambda i: (_fitness(role, contents[i]), -named[i][1]))
    _axes_by_content(layout, stacks, contents, stated)
    _other_columns(layout, stacks, contents)
    if "value" in stated:
        (index,) = layout.with_role("value")
        layout.values = [_column(layout, index, stacks[index], False)]
    return layout


def _stacks(header: list[list[str]], width: int) -> list[list[str]]:
    """The headings of each column, from the top down."""
    grid = [cells + [""] * (width - len(cells)) for cells in header] or [[""] * width]
    bottom = next((cells for cells in reversed(grid) if len(filled(cells)) > 1), grid[-1])
    for cells in grid[:-1]:  # A heading over merged cells is written only in the first.
        for i in range(1, width):
            if not cells[i] and bottom[i] and labels.role(cells[i - 1])[0] not in AXES:
                cells[i] = cells[i - 1]
    stacks = [filled(list(stack)) for stack in zip(*grid, strict=True)]
    return [
        [text for i, text in enumerate(stack) if not _is_caption(text, stack[i + 1 :])] for stack in stacks
    ]


def _is_caption(text: str, below: list[str]) -> bool:
    """Whether a heading only says what those below it are, as "Sex" does above "Female"."""
    parse = labels.PARSERS.get(labels.role(text)[0])
    return parse is not None and any(map(parse, below))


def _position(layout: Layout, stacks: list[list[str]], choice: Any) -> int:
    name = layout.sheet.name
    if is_position(choice):
        if not 0 <= choice < len(stacks):
            raise ModelError(f"{name}: there is no column {choice}; they count from 0 to {len(stacks) - 1}")
        return int(choice)
    for form in (str, labels.plain):
        for i, stack in enumerate(stacks):
            if form(str(choice)) in map(form, [layout.headings[i], *stack]):
                return i
    raise ModelError(f"{name}: there is no column {choice!r}.{suggestion(choice, filled(layout.headings))}")


def _mostly(test: Any, cells: list[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _fitness(role: str, cells: list[str]) -> tuple[bool, bool]:
    """A column that can be read is better than one that cannot, and a label is better than a number."""
    readable = role not in labels.PARSERS or _mostly(labels.PARSERS[role], cells)
    return readable, not _mostly(labels.is_number, cells)


def _axes_by_content(
    layout: Layout, stacks: list[list[str]], contents: list[list[str]], stated: Mapping[str, Any]
) -> None:
    """Find the axes whose headings are absent or unfamiliar, or stand only over codes."""
    free = [i for i, role in enumerate(layout.roles) if not role and contents[i]]

    def take(axis: str, columns: list[int]) -> None:
        if columns and axis not in stated:
            layout.axes[axis], layout.roles[columns[0]] = columns[0], axis
            free.remove(columns[0])

    tests = {
        "age": labels.is_group,
        "period": lambda cell: labels.is_year(cell) and not labels.is_number(cell),
        "sex": labels.sex,
    }
    for axis, test in tests.items():
        if axis not in layout.axes or not _fitness(axis, contents[layout.axes[axis]])[0]:
            take(axis, [i for i in free if _mostly(test, contents[i])])
    # Plain numbers are labels only to the left of the values, and under a heading that is not itself a label.
    bare = [i for i in free[:-1] if not any(labels.is_label(x) or labels.split_sex(x)[0] for x in stacks[i])]
    if "period" not in layout.axes and not any(map(labels.is_year, chain(*stacks))):
        years = [i for i in bare if all(map(labels.is_year, _numbers(contents[i]) or ["-"]))]
        take("period", [i for i in years if i == 0 or len(set(contents[i])) < len(contents[i]) / 2])
    if "age" not in layout.axes and not _ages_across(layout):
        periods = contents[layout.axes["period"]] if "period" in layout.axes else []
        if not periods or len(set(periods)) < len(periods):
            take("age", [i for i in bare if i in free and counts_ages(_numbers(contents[i]))])
        if not (layout.axes or stacks[0]) and 0 in free and all(map(labels.age, contents[0])):
            take("age", [0])  # an index without a name


def _numbers(cells: list[str]) -> list[str]:
    return [cell for cell in cells if labels.is_number(cell)]


def _other_columns(layout: Layout, stacks: list[list[str]], contents: list[list[str]]) -> None:
    """Sort what is not an axis into values, text, and the ends of groups."""
    inside = {labels.split_age(re.sub(_YEAR_IN_HEADING, "", heading))[0] for heading in layout.headings}
    ages_inside = "age" not in layout.axes and len(inside - {None}) > 1
    for i, (role, stack, cells) in enumerate(zip(layout.roles, stacks, contents, strict=True)):
        axis = role.removesuffix(" end")
        if role in ("place", "cohort"):
            layout.others.append(i)
        elif role == "middle" and cells:
            layout.middle = cells[0]
        elif axis != role and axis in layout.axes:
            spans = map(labels.age, contents[layout.axes[axis]])
            whole = any(span and span.form in ("range", "exact") for span in spans)
            if not whole and len(layout.with_role(axis)) == 1:  # Beside a start, the other column is a label.
                layout.ends[axis] = i
        elif not role:
            column = _column(layout, i, stack, ages_inside)
            numeric = 2 * len(_numbers(cells)) >= max(sum(not labels.is_missing(x) for x in cells), 1)
            labelled = column.sex or column.period or column.age
            if (stack and (numeric or labelled or all(map(_is_blank, cells)))) or (
                numeric and not layout.header
            ):
                layout.values.append(column)
            elif cells:
                layout.others.append(i)


def _column(layout: Layout, index: int, stack: list[str], ages_inside: bool) -> Column:
    """A column of values, with the age, period and sex that its headings name."""
    column = Column(index, layout.headings[index])
    names = []
    for text in stack:
        span = labels.age(text)
        span = None if span and span.form == "summary" else span
        if labels.is_year(text):
            column.period = text
        elif span and "age" not in layout.axes and (span.form != "total" or _ages_across(layout)):
            if column.age and labels.sex(column.age):  # "Total" was the sex
                column.sex = "total"
            column.age = text
        elif span and span.form != "total" and "period" not in layout.axes and labels.period(text):
            column.period = text
        else:
            year = re.search(_YEAR_IN_HEADING, text)
            if year and "period" not in layout.axes:
                column.period, text = year[0], text.replace(year[0], "")
            if ages_inside and not column.age:
                column.age, text = labels.split_age(text)
            found, rest = labels.split_sex(text)
            column.sex = found or column.sex
            names.append(rest if found else text.strip(" _"))
    column.name = " ".join(filled(names))
    if re.search(r"%|\bper ?cent|\bshare\b", column.heading.lower()):
        column.name = f"{column.name} %" if column.age else column.heading
    return column


def _is_blank(cell: str) -> bool:
    return labels.is_missing(cell) and not cell.isalpha()


def _ages_across(layout: Layout) -> bool:
    spans = [labels.age(cell) for cells in layout.header for cell in cells if not labels.is_year(cell)]
    return any(span and span.form not in ("total", "summary") for span in spans)
