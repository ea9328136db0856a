"""Find the header of a table among the rows of a sheet."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from fde.io.tables import labels
from fde.io.tables.request import is_position

AXES = ("age", "period", "sex", "origin", "destination")
_FIRST_AGES = (0, 10, 12, 13, 14, 15)  # of everyone or of mothers; codes and row numbers start at 1
_ENOUGH_AGES = 15


def filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_header(cells: list[str], named: bool) -> bool:
    if any(labels.is_number(cell) and not labels.is_label(cell) for cell in cells):
        return False
    if named:
        # Beside numbers, "x" is a patch or a flag rather than the age.
        numbers = any(labels.is_number(cell) and not labels.is_year(cell) for cell in cells)
        names = [cell for cell in cells if len(cell) > 1 or not numbers]
        return any(labels.role(name)[0] in AXES for name in names) and not labels.is_label(cells[0] or "-")
    return len(cells) > 1 and not labels.is_label(cells[0] or "-") and not labels.is_number(cells[0])


def _lists_years(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is of years, with blanks above the labels of the rows below, and so heads them."""
    blanks = next((i for i, cell in enumerate(cells) if cell), 0)
    return all(map(labels.is_year, filled(cells))) and any(any(row[:blanks]) for row in below)


def _is_more_data(cells: list[str], before: list[str]) -> bool:
    """Whether a row has its text and its numbers just where the row of values before it has them."""
    shapes = [[(bool(cell), labels.is_number(cell)) for cell in row] for row in (cells, before)]
    numbers = [cell for cell in before if labels.is_number(cell)]
    # Values may look like years, but then a label that both rows share shows them for data.
    shared = any(x and x == y and x not in numbers for x, y in zip(cells, before, strict=False))
    values = bool(numbers) and (shared or not all(map(labels.is_year, numbers)))
    return values and len(filled(cells)) > 2 and shapes[0] == shapes[1]


def find_header(rows: list[list[str]], named: bool, spaces: bool) -> tuple[int, int] | None:
    """The indices of the first header row and of the first row after the header."""
    candidates: list[tuple[int, int]] = []
    for first, cells in enumerate(rows):
        marks = [cell for cell in cells if labels.is_number(cell) or cell in (":", ".", "..", "...")]
        above = [i for i in range(max(first - 3, 0), first) if _is_header(rows[i], named)]
        above = [i for i in above if named or not (i and _is_more_data(rows[i], rows[i - 1]))]
        if not (above and marks and len(filled(cells)) > 1) or (named and _is_header(cells, named)):
            continue
        if _lists_years(cells, rows[first + 1 : first + 2]):
            continue
        top = above[-1]
        if not named:
            top = max(above, key=lambda i: len(filled(rows[i])))
            indexed = (not rows[top][0] and labels.age(cells[0])) or cells[0] in filled(rows[top][1:])
            indexed = indexed or counts_ages([row[0] for row in rows[first:] if labels.is_number(row[0])])
            if not (
                indexed or any(labels.is_group(cell) or labels.is_year(cell) for cell in rows[top] + cells)
            ):
                continue
        if max(map(len, rows[top:first])) < 2 or (spaces and len(rows[top]) != len(cells)):
            continue
        if not candidates or (len(filled(rows[candidates[-1][0]])) <= 2 and top > candidates[-1][0]):
            candidates.append((top, first))  # A header of two cells may have been a line of the preamble.
        dated = _lists_years(rows[first - 1], [cells])
        if len(filled(rows[top])) > 2 or dated or first > candidates[-1][1] + 2:
            break
    if not candidates:
        return None
    top, first = candidates[-1]
    return _extent(rows, top, first, spaces)


def stated_header(rows: list[list[str]], columns: Mapping[str, Any], spaces: bool) -> tuple[int, int] | None:
    """As `find_header`, by the columns that the user names. By position, it may have no rows."""
    headings = {labels.plain(str(name)) for name in columns.values() if not is_position(name)}
    if headings:
        top = next((i for i, cells in enumerate(rows) if headings <= set(map(labels.plain, cells))), None)
        if top is None:
            return None
        below = (i for i in range(top + 1, len(rows)) if any(map(labels.is_number, rows[i])))
        below = (i for i in below if not _lists_years(rows[i], rows[i + 1 : i + 2]))
        return _extent(rows, top, next(below, top + 1), spaces)
    for first, cells in enumerate(rows):
        if len(cells) <= max(1, *columns.values()) or not any(map(labels.is_number, cells)):
            continue
        if all(labels.PARSERS[role](cells[i]) for role, i in columns.items() if role in ("age", "period")):
            if "value" in columns and not labels.is_number(cells[columns["value"]]):
                continue
            if first and len(rows[first - 1]) == len(cells) and len(filled(rows[first - 1])) > 1:
                return _extent(rows, first - 1, first, spaces)
            return first, first
    return None


def counts_ages(cells: list[str]) -> bool:
    """Whether plain numbers rise as ages do: by single years or by five, perhaps after 0 and 1."""
    if not all(cell.isdecimal() and len(cell) < 4 for cell in cells):
        return False
    ages = [int(cell) for cell in dict.fromkeys(cells)][:_ENOUGH_AGES]
    steps = {y - x for x, y in pairwise(ages[2:])}
    return len(ages) > 5 and ages[0] in _FIRST_AGES and steps in ({1}, {5})


def _extent(rows: list[list[str]], top: int, first: int, spaces: bool) -> tuple[int, int]:
    """The whole of a header that includes row ``top``, and ends by row ``first``."""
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
    named = len(filled(cells)) > 1 or labels.role(cells[0])[0] in (*AXES, "place")
    named = named or (not cells[0] and any(map(labels.is_year, cells)))
    return named and "origin" not in roles and not any(map(labels.is_label, [cells[0], *under]))


def _spans_columns(cells: list[str], below: list[str]) -> bool:
    """Whether a row above the header is part of it: sexes or years, each over some columns."""
    tags = [cell for cell in filled(cells) if labels.role(cell)[0] not in AXES]
    alone = len(filled(below)) == 1
    if len(tags) > 2 and labels.role(tags[0])[0] == "place" and tags[0] == cells[0]:
        tags = tags[1:]
    if not all(labels.split_sex(cell)[0] or labels.is_year(cell) or labels.is_group(cell) for cell in tags):
        return alone and len(tags) > 0 and len(cells) > 2
    return len(tags) > 1 or (len(tags) == 1 and alone)
