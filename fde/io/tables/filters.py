"""Keep the rows, columns and sheets that ``country`` and ``where`` ask for."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from fde.errors import ModelError, suggestion
from fde.io.tables import labels
from fde.io.tables.layout import Column, Layout
from fde.io.tables.request import Request, listed


def same(cell: str, value: str) -> bool:
    """Whether a cell is this value, or has it as its code or its label, as "DE:Germany" does."""
    if cell == value:
        return True
    coded = re.fullmatch(r"([A-Z\d_.-]+) ?:(.*)|(\d+) (\D.*)", cell)
    return labels.plain(value) in map(labels.plain, [cell, *filter(None, coded.groups() if coded else ())])


def _key(heading: str) -> str:
    return labels.words(heading.partition("\\")[0]).replace(" ", "")


@dataclass
class Filter:
    """One key of ``where``. It remembers what it has seen, so as to say which value matched nothing."""

    key: str
    values: list[str]
    heading: str | None = None
    seen: dict[str, set[str]] = field(default_factory=dict)  # the values that each text matches

    def keeps(self, text: str) -> bool:
        if text not in self.seen:
            self.seen[text] = {value for value in self.values if same(text, value)}
        return bool(self.seen[text])

    def indices(self, layout: Layout) -> list[int]:
        """The columns in which to look."""
        found = [i for i, heading in enumerate(layout.headings) if _key(heading) == _key(self.key)]
        if self.key == "country":
            found = layout.with_role("place") or ([] if self._fact(layout) else layout.others)
            found = found + [i for i in layout.others if _key(layout.headings[i]) in ("name", "code")]
            found = sorted(found, key=lambda i: bool(re.search(r"id|code", layout.headings[i].lower())))
        elif not found and self.key in layout.axes:
            found = [layout.axes[self.key]]
        if found:
            self.heading = layout.headings[found[0]]
        return found

    def _fact(self, layout: Layout) -> str | None:
        for name in layout.facts:
            if _key(name) == _key(self.key) or (self.key == "country" and labels.role(name)[0] == "place"):
                return name
        return None

    def keeps_sheet(self, layout: Layout) -> bool:
        if self.indices(layout) or not (name := self._fact(layout)):
            return True
        self.heading = name
        return self.keeps(layout.facts[name])

    def keeps_column(self, layout: Layout, column: Column) -> bool:
        text = {"age": column.age, "period": column.period}.get(labels.role(self.key)[0])
        if text is None or self.indices(layout):
            return True
        self.heading = self.key
        return self.keeps(text)

    def require_column(self, layout: Layout) -> None:
        if self.heading is None:
            known = [*(layout.headings[i] for i in layout.others), *layout.facts]
            raise ModelError(
                f"{layout.sheet.name}: there is no column {self.key!r}.{suggestion(self.key, known)}"
            )

    def require_matches(self, layout: Layout) -> None:
        matched = set().union(*self.seen.values())
        if self.seen and (absent := [value for value in self.values if value not in matched]):
            texts = sorted(filter(None, self.seen), key=labels.is_number)
            problem = f"no row has {absent[0]!r} in column {self.heading!r}"
            raise ModelError(f"{layout.sheet.name}: {problem}.{suggestion(absent[0], texts)}")


def filters_of(request: Request) -> list[Filter]:
    """The country comes first, since it usually turns away the most rows."""
    wanted = request.where | ({} if request.country is None else {"country": request.country})
    found = [Filter(str(key), [str(x) for x in listed(value)]) for key, value in wanted.items()]
    return sorted(found, key=lambda f: f.key != "country" and labels.role(f.key)[0] != "place")


def kept_rows(layout: Layout, filters: list[Filter]) -> Iterator[tuple[int, list[str], int]]:
    """Each row's number, its cells (trimmed, and padded to the header's width), and how many it had.

    A row like one that the first filter has turned away costs only a look-up, so large files are quick.
    """
    tests = [(f, indices) for f in filters if (indices := f.indices(layout))]
    for found in filters:
        found.require_column(layout)
    width, places = len(layout.headings), [i for i in layout.with_role("place") if i in layout.others]
    headers = {tuple(filter(None, cells)) for cells in layout.header}
    key: Callable[[list[str]], Any] = itemgetter(*tests[0][1]) if tests else len
    reach = max(tests[0][1]) if tests else 0
    refused: set[Any] = set()
    place_above = dict.fromkeys(places, "")
    skipped: list[str] = []
    for row, raw in layout.body:
        if len(raw) > reach and key(raw) in refused:
            skipped = raw
            continue
        if skipped:
            place_above |= {i: text for i in places if i < len(skipped) and (text := skipped[i].strip())}
            skipped = []
        cells = [cell.strip() for cell in raw] + [""] * (width - len(raw))
        filled = tuple(filter(None, cells))
        if not filled or filled in headers:
            continue
        if len(filled) == 1 and (labels.sex(filled[0]) or not (tests or places)):
            yield row, cells, len(raw)  # the heading of a block, or of the notes
            continue
        own = bool(tests) and len(filled) > 1 and all(cells[i] or i not in places for i in tests[0][1])
        for i in places:  # A place may be written once for a block of rows.
            cells[i] = place_above[i] = cells[i] or place_above[i]
        verdicts = [any([f.keeps(cells[i]) for i in indices]) for f, indices in tests]
        if all(verdicts):
            yield row, cells, len(raw)
        elif own and not verdicts[0] and len(raw) > reach:
            refused.add(key(raw))
