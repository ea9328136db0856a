"""Records as a grid of age groups and periods, with no gap, overlap or missing value."""

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fde.errors import ModelError
from fde.io import labels
from fde.io.labels import Extent
from fde.io.layout import Layout
from fde.io.records import Record

_OLDEST = 100  # Past this age, published death rates run out for want of survivors.


class Group(NamedTuple):
    """An age group and its value. An open group ends at infinity."""

    start: float
    end: float
    value: float
    record: Record


@dataclass
class Grid:
    """Arranges the records of one table. ``form`` is "count", "hazard", "fertility" or "rate"."""

    layout: Layout
    form: str
    decimal: str

    def fail(self, record: Record, problem: str, axis: str = "") -> ModelError:
        return self.layout.error(record.row, self.layout.axes.get(axis, record.column), problem)

    def periods(self, records: list[Record]) -> list[tuple[float, float, list[Record]]]:
        """Each period's start, end and records, in order."""
        by_span: dict[Extent | None, list[Record]] = defaultdict(list)
        for record in records:
            by_span[labels.period(record.period) if record.period else None].append(record)
        spans = sorted((span for span in by_span if span), key=lambda span: span.start)
        if not spans:
            return [(0.0, 1.0, records)]
        # "2010-2014, 2015-2019" names the last year of each period, not its end.
        steps = {after.start - span.end for span, after in pairwise(spans) if span.form == "range"}
        last_year = steps == {1} and (len(spans) > 2 or spans[0].end - spans[0].start > 1)
        ends = [span.end + last_year if span.form == "range" else span.start + 1 for span in spans]
        warned = False
        for span, end, after in zip(spans, ends, spans[1:], strict=False):
            record, before = by_span[after][0], by_span[span][0].period
            if end < after.start and span.form == "single":
                if not warned:
                    problem = f"the years jump from {before} to {record.period}; each holds until the next"
                    warnings.warn(str(self.fail(record, problem, "period")), stacklevel=2)
                warned = True
            elif end != after.start:
                fault = "leave a gap" if end < after.start else "overlap"
                problem = f"the periods {before} and {record.period} {fault}; mend them, or choose one period"
                raise self.fail(record, problem, "period")
        return [(span.start, end, by_span[span]) for span, end in zip(spans, ends, strict=True)]

    def bounds(self, records: list[Record]) -> dict[str | None, tuple[float, float]]:
        """The ages that each label covers, which may depend on the other labels."""
        first = {record.age: record for record in reversed(records)}
        spans = {text: span for text in first if text and (span := labels.age(text))}
        spans = {text: span for text, span in spans.items() if not math.isnan(span.start)}
        if not spans:
            return {
                text: (0.0, math.inf) for text in first if not text or labels.age(text) == Extent("total")
            }
        starts = sorted({span.start for span in spans.values()})
        ranges = sorted({span for span in spans.values() if span.form == "range"})
        shared_ends = len(ranges) > 1 and all(x.end == y.start for x, y in pairwise(ranges))
        start_ages = not any(span.form in ("range", "exact") for span in spans.values())
        following = dict(pairwise(starts))
        widths = np.diff(starts).round(9)
        if start_ages and len(starts) > 1:
            following[starts[-1]] = starts[-1] + widths[-1]
            skips = [i for i in range(len(widths) - 1) if widths[i] / widths[i + 1] in range(2, 100)]
            if len(widths) > 3 and widths[-1] > widths[-2] == widths[-3] == widths[-4]:
                skips.append(len(widths) - 1)
            if skips:
                before, after = starts[skips[0]], starts[skips[0] + 1]
                record = next(first[text] for text, span in spans.items() if span.start == after)
                problem = f"there is a gap in the ages between {before:g} and {after:g}; add the row"
                raise self.fail(record, f"{problem}, or write each group in full, as in 5-9", "age")
        found: dict[str | None, tuple[float, float]] = {}
        for text, (form, start, end) in spans.items():
            if form == "dash":
                form, start = ("below", start + 1) if start == starts[0] else ("above", start)
            if form == "range" and not shared_ends:
                end += 1
            elif form == "single":
                end = following.get(start, start + 1) if start_ages else start + 1
            elif form == "above":
                end = math.inf
            elif form == "below":
                start, end = -math.inf, start
            if end <= start:
                raise self.fail(first[text], f"the age group {text!r} ends before it starts", "age")
            found[text] = start, end
        for key, (start, end) in found.items():
            if start < 0:  # Mothers "under 15" are not spread back to birth.
                width = min((b - a for a, b in found.values() if a == end), default=end)
                found[key] = max(end - width, 0.0) if self.form == "fertility" else 0.0, end
        return found

    def groups(self, records: list[Record], bounds: dict[str | None, tuple[float, float]]) -> list[Group]:
        """The finest age groups of one period, in order."""
        found: dict[tuple[float, float], Group] = {}
        rest = []
        for record in records:
            value = labels.number(record.text, self.decimal)
            if value is None and not labels.is_missing(record.text):
                raise self.fail(record, f"cannot read {record.text[:40]!r} as a number")
            span = labels.age(record.age or "")
            if record.age in bounds:
                group = Group(*bounds[record.age], math.nan if value is None else value, record)
                if (other := found.setdefault(group[:2], group)) is not group:
                    raise self._repeated(other.record, record)
            elif span and span.form == "rest" and value is not None:
                rest.append((value, record))
            elif span and span.form == "unknown" and value and self.form == "count":
                problem = f"{value:g} people of unknown age are left out"
                warnings.warn(str(self.fail(record, problem)), stacklevel=2)
        groups = sorted(found.values(), key=lambda group: group[:2])
        given = [group for group in groups if not math.isnan(group.value)]
        if not given:
            raise self._missing(groups[0].record if groups else records[0])
        top = max(group.end for group in given)
        if rest and top < math.inf:
            given.append(Group(top, math.inf, *rest[0]))
        elif self.form == "hazard" and _OLDEST < top < groups[-1].end:
            while given[-1].value == 0 and given[-1].start > _OLDEST:
                given.pop()
            problem = f"values run out after this one, so it holds from age {given[-1].start:g} on"
            warnings.warn(str(self.fail(given[-1].record, problem)), stacklevel=2)
            groups = given = [*given[:-1], given[-1]._replace(end=math.inf)]
        for group in groups:
            if math.isnan(group.value):
                covered = sorted(g[:2] for g in given if g.start < group.end and g.end > group.start)
                reach = group.start
                for start, end in covered:
                    reach = max(reach, end) if start <= reach else reach
                if reach < group.end:
                    raise self._missing(group.record)
        return self._tile(given)

    def _tile(self, groups: list[Group]) -> list[Group]:
        """Drop subtotals: groups that finer ones fill exactly, and whose value agrees with theirs."""
        finest, wider = [groups[0]], []
        for group in groups[1:]:
            last = finest[-1]
            if group.start == last.end:
                finest.append(group)
            elif group.start == last.start:
                wider.append(group)
            else:
                fault = "leave a gap" if group.start > last.end else "overlap"
                problem = f"the ages {last.record.age!r} and {group.record.age!r} {fault}"
                raise self.fail(group.record, f"{problem}; note that 5-9 ends at the 10th birthday", "age")
        for group in wider:
            parts = [part for part in finest if group.start <= part.start and part.end <= group.end]
            values = [part.value for part in parts]
            if self.form == "count":
                agrees = abs(sum(values) - group.value) <= 1e-3 * abs(group.value) + len(parts) / 2
            else:  # Eurostat lists fertility both by single ages and by five.
                agrees = 0.99 * min(values) - 1e-5 <= group.value <= 1.01 * max(values) + 1e-5
            if not agrees or parts[-1].end != group.end:
                problem = f"the ages {parts[0].record.age!r} and {group.record.age!r} overlap; keep one"
                raise self.fail(group.record, problem, "age")
        return finest

    def _missing(self, record: Record) -> ModelError:
        shown = f" ({record.text!r})" if record.text else ""
        return self.fail(record, f"the value is missing{shown}; fill it in, with 0 if there is none")

    def _repeated(self, first: Record, second: Record) -> ModelError:
        for column, x, y in zip(self.layout.others, first.others, second.others, strict=True):
            if x != y:
                remedy = f'choose one, as in where = {{ "{self.layout.headings[column]}" = "{x}" }}'
                return self.layout.error(
                    second.row, column, f"the table holds both {x!r} and {y!r}; {remedy}"
                )
        what = " in ".join(filter(None, [second.age and f"age {second.age}", second.period])) or "the value"
        if first.row == second.row:
            return self.fail(second, f"{what} is also in column {first.column + 1}; keep one of the columns")
        return self.fail(second, f"{what} is given twice (also in row {first.row}); keep one", "age")
