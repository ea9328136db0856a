"""Add up the counts of the categories that a list in ``where`` keeps, such as the single and the married."""

import re
from collections import defaultdict

from fde.io.tables import labels, vocabulary
from fde.io.tables.filters import filters_of
from fde.io.tables.records import Record
from fde.io.tables.request import Request

Cell = list[tuple[tuple[str, ...], Record]]  # the records of one sex, period and age, with their categories
_UNEVEN = "they do not each have one value for every sex, period and age"


def added_up(records: list[Record], request: Request, decimal: str) -> list[Record]:
    """One record for each sex, period and age, if the categories can be added; else the records as given."""
    cells = _cells(records, request)
    if not cells or _obstacle(cells, request):
        return records
    sums = []
    for cell in cells:
        values = [labels.number(record.text, decimal) for _, record in cell]
        if None in values:  # A sum with a part missing is missing.
            sums.append(cell[values.index(None)][1])
        else:
            text = f"{sum(filter(None, values)):.15g}".replace(".", decimal)
            sums.append(cell[0][1]._replace(text=text))
    return sums


def refuse_overlap(records: list[Record], request: Request) -> None:
    """Say why categories that still share a sex, period and age were not added."""
    cells = _cells(records, request)
    for (first, _), *rest in cells:
        for category, record in rest:
            if category != first:
                both = f"'where' keeps both {', '.join(first)!r} and {', '.join(category)!r}"
                reason = _obstacle(cells, request) or _UNEVEN
                raise record.error(f"{both}, which cannot be added, since {reason}; keep one in 'where'")


def _cells(records: list[Record], request: Request) -> list[Cell]:
    lists = [found for found in filters_of(request) if len(found.values) > 1]
    positions = {
        layout: [layout.others.index(i) for f in lists for i in f.indices(layout) if i in layout.others]
        for layout in ({record.layout for record in records} if lists else ())
    }
    cells: dict[object, Cell] = defaultdict(list)
    for r in records if any(positions.values()) else ():
        cells[r.sex, r.period, r.age, r.route].append((tuple(r.others[i] for i in positions[r.layout]), r))
    return list(cells.values())


def _obstacle(cells: list[Cell], request: Request) -> str:
    """Why the categories cannot be added, if they cannot."""
    if request.wanted.form != "count" or "shares" in request.wanted.holds:
        return "only counts add up"
    categories = sorted({category for cell in cells for category, _ in cell})
    texts = [labels.words(text) for category in categories for text in category]
    keys = [labels.words(found.key) for found in filters_of(request) if len(found.values) > 1]
    if any(re.fullmatch(vocabulary.WHOLE, text) for text in texts):
        return "a total includes the others"
    if any(re.search(vocabulary.ALTERNATIVES, key) for key in keys) or any(
        re.search(vocabulary.ALTERNATIVES, text) for text in texts
    ):
        return "they seem to count the same people"
    return _UNEVEN if any(sorted(category for category, _ in cell) != categories for cell in cells) else ""
