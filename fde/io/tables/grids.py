"""Arrange records as a grid of age groups and periods, with no gap or overlap."""

import math
import warnings
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fde.errors import ModelError
from fde.io.tables import labels
from fde.io.tables.labels import Extent
from fde.io.tables.records import Record

Bounds = dict[str | None, tuple[float, float]]
_NO_AGE = 900  # One age so far beyond all others, such as 999, is a code.


class Group(NamedTuple):
    """An age group and its value. An open group ends at infinity."""

    start: float
    end: float
    value: float
    record: Record


def periods(records: list[Record]) -> list[tuple[float, float, list[Record]]]:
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
                warnings.warn(str(record.error(problem, "period")), stacklevel=2)
            warned = True
        elif end != after.start:
            fault = "leave a gap" if end < after.start else "overlap"
            problem = f"the periods {before} and {record.period} {fault}; mend them, or choose one period"
            raise record.error(problem, "period")
    return [(span.start, end, by_span[span]) for span, end in zip(spans, ends, strict=True)]


def bounds(records: list[Record], of_mothers: bool) -> Bounds:
    """The ages that each label covers, which may depend on the other labels."""
    first = {record.age: record for record in reversed(records)}
    spans = {text: span for text in first if text and (span := labels.age(text))}
    spans = {text: span for text, span in spans.items() if not math.isnan(span.start)}
    if sum(span.start >= _NO_AGE for span in spans.values()) == 1 and len(spans) > 2:
        spans = _without_coded_total(spans, records)
    if not spans:
        return {text: (0.0, math.inf) for text in first if not text or labels.age(text) == Extent("total")}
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
            raise record.error(f"{problem}, or write each group in full, as in 5-9", "age")
    found: Bounds = {}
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
            raise first[text].error(f"the age group {text!r} ends before it starts", "age")
        found[text] = start, end
    for key, (start, end) in found.items():
        if start < 0:  # Mothers "under 15" are not spread back to birth.
            width = min((b - a for a, b in found.values() if a == end), default=end)
            found[key] = max(end - width, 0.0) if of_mothers else 0.0, end
    return found


def _without_coded_total(spans: dict[str, Extent], records: list[Record]) -> dict[str, Extent]:
    """Pass over an age that is a code for the total. Any other code must be explained."""
    code = max(spans, key=lambda text: spans[text].start)
    if max(span.start for text, span in spans.items() if text != code) > _NO_AGE / 2:
        return spans
    values = [(r.age == code, labels.number(r.text) or 0.0) for r in records if r.age in spans]
    if not math.isclose(
        sum(x for coded, x in values if coded), sum(x for coded, x in values if not coded), rel_tol=1e-4
    ):
        remedy = f'say what it is, as in codes = {{ age = {{ {code} = "total" }} }}'
        raise next(r for r in records if r.age == code).error(f"{code} is not an age; {remedy}", "age")
    return {text: span for text, span in spans.items() if text != code}


def groups(records: list[Record], ages: Bounds, decimal: str, counts: bool) -> list[Group]:
    """Every age group of one period, in order. A missing value is NaN."""
    found: dict[tuple[float, float], Group] = {}
    rest = []
    for record in records:
        value = labels.number(record.text, decimal)
        if value is None and not labels.is_missing(record.text):
            raise record.error(f"cannot read {record.text[:40]!r} as a number")
        span = labels.age(record.age or "")
        if record.age in ages:
            group = Group(*ages[record.age], math.nan if value is None else value, record)
            if (other := found.setdefault(group[:2], group)) is not group:
                raise _repeated(other.record, record)
        elif span and span.form == "rest" and value is not None:
            rest.append((value, record))
        elif span and span.form == "unknown" and value and counts:
            warnings.warn(str(record.error(f"{value:g} people of unknown age are left out")), stacklevel=2)
    if not found:
        raise records[0].error("no age group has a value here")
    top = max((group.end for group in found.values() if not math.isnan(group.value)), default=math.inf)
    if rest and top < math.inf:
        found[top, math.inf] = Group(top, math.inf, *rest[0])
    return sorted(found.values(), key=lambda group: group[:2])


def finest(groups: list[Group], counts: bool) -> list[Group]:
    """The most groups that cover each age once, with the least missing. The rest must agree, as subtotals."""
    # For each age: the best score of a chain of groups that ends there, and the last of them.
    best: dict[float, tuple[tuple[float, int], Group | None]] = {groups[0].start: ((0.0, 0), None)}
    for group in groups:
        if group.start in best:
            (known, number), _ = best[group.start]
            width = min(group.end, _NO_AGE) - group.start
            score = known - width * math.isnan(group.value), number + 1
            if group.end not in best or score > best[group.end][0]:
                best[group.end] = score, group
    reach = max(best)
    chain: list[Group] = []
    while last := best[chain[-1].start if chain else reach][1]:
        chain.append(last)
    chain.reverse()
    used = {group[:2] for group in chain}
    for group in groups:
        if group[:2] in used or (math.isnan(group.value) and group.start <= reach):
            continue
        if group.end > reach:
            fault = "leave a gap" if group.start > reach else "overlap"
            problem = f"the ages {chain[-1].record.age!r} and {group.record.age!r} {fault}"
            raise group.record.error(f"{problem}; note that 5-9 ends at the 10th birthday", "age")
        _check_subtotal(group, [g for g in chain if g.start < group.end and g.end > group.start], counts)
    return chain


def _check_subtotal(group: Group, parts: list[Group], counts: bool) -> None:
    values = [part.value for part in parts]
    inside = [part.value for part in parts if group.start <= part.start and part.end <= group.end]
    if any(map(math.isnan, values)) or (len(parts) == 1 and not counts):
        return  # A finer rate whose neighbours are missing need not equal that of the whole group.
    if counts:
        slack = 1e-3 * abs(group.value) + len(parts) / 2
        low, high = sorted([sum(inside), sum(values)])
        agrees = low - slack <= group.value <= high + slack
    else:  # Fertility is often listed both by single ages and by five.
        agrees = 0.99 * min(values) - 1e-5 <= group.value <= 1.01 * max(values) + 1e-5
    if not agrees:
        problem = f"the ages {parts[0].record.age!r} and {group.record.age!r} overlap; keep one"
        raise group.record.error(problem, "age")


def _repeated(first: Record, second: Record) -> ModelError:
    before = first.context()
    for heading, text in second.context().items():
        if before.get(heading, text) != text:
            remedy = f'choose one, as in where = {{ "{heading}" = "{before[heading]}" }}'
            headings = second.layout.headings
            column = headings.index(heading) if heading in headings else second.column
            problem = f"the table holds both {before[heading]!r} and {text!r}"
            return second.layout.error(second.row, column, f"{problem}; {remedy}")
    what = " in ".join(filter(None, [second.age and f"age {second.age}", second.period])) or "the value"
    if first.layout is not second.layout:
        return second.error(f"{what} is also in sheet {first.layout.sheet.title!r}; choose with sheet = ...")
    if first.row == second.row:
        return second.error(f"{what} is also in column {first.column + 1}; keep one of the columns")
    remedy = "keep one, or name the column that tells them apart, as in columns = { sex = ... }"
    return second.error(f"{what} is given twice (also in row {first.row}); {remedy}", "age")
