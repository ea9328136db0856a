"""Choose among the records of one quantity: the sex, the periods, and how to read the numbers."""

import re
import warnings

from fde.errors import ModelError
from fde.io.tables import labels, vocabulary
from fde.io.tables.layout import listing
from fde.io.tables.meaning import title_of
from fde.io.tables.records import Record
from fde.io.tables.request import Request

_ENOUGH_VOTES = 200
_SAME_DAY = 0.01  # years
_BOTH: set[str | None] = {"female", "male"}


def stated_sex(record: Record) -> str | None:
    """The sex of a value: its own, or else the one that its name or its title states."""
    if record.sex:
        return record.sex
    lines = [record.name, *record.layout.title]
    found = {labels.split_sex(line)[0] for line in lines} & _BOTH
    if len(found) == 1:
        return found.pop()
    return "total" if re.search(vocabulary.BOTH_SEXES, labels.plain(" ".join(lines))) else None


def choose_sex(records: list[Record], request: Request) -> list[Record]:
    """The records of one sex, or of both without their total."""
    name, present = records[0].layout.sheet.name, {record.sex for record in records}
    adds = request.wanted.form == "count"
    if request.sex is None:
        if present & _BOTH and not present >= _BOTH and "total" in present:
            raise ModelError(f'{name} holds one sex and the total; choose, as in sex = "total"')
        keep = present & _BOTH or present
    elif (sex := labels.sex(str(request.sex))) is None:
        raise ModelError(f"{name}: sex must be 'female', 'male' or 'total', not {request.sex!r}")
    elif sex in present:
        keep = {sex}
    elif sex == "total" and adds and present >= _BOTH:
        keep = _BOTH
    else:
        holds = present - {None} or {stated_sex(records[0])} - {None}
        of_mothers = present == {None} and request.wanted.form == "fertility" and sex != "male"
        if holds - {sex} and not of_mothers:
            only = "both sexes combined" if holds == {"total"} else listing(sorted(map(str, holds)))
            raise ModelError(f"{name} has no values for sex {sex!r}, only {only}; leave out 'sex'")
        if adds and not holds and sex != "total":
            problem = f"{name} does not say which sex it counts, so all are taken for {sex}"
            warnings.warn(f"{problem}; if it holds both sexes, leave out 'sex'", stacklevel=2)
        keep = present
    return [record for record in records if record.sex in keep]


def choose_age_definition(records: list[Record]) -> tuple[list[Record], bool]:
    """Ages in completed years where there are any; and whether they are instead those reached in the year."""
    layout = records[0].layout
    for at, index in enumerate(layout.others):
        if labels.matches(vocabulary.AGE_DEFINITION, layout.headings[index]):
            texts = {record.others[at] for record in records}
            completed = {text for text in texts if labels.matches(vocabulary.AGE_COMPLETED, text)}
            if completed:
                return [record for record in records if record.others[at] in completed], False
            return records, all(labels.matches(vocabulary.AGE_REACHED, text) for text in texts)
    return records, any(re.fullmatch(vocabulary.AGE_REACHED, labels.words(line)) for line in layout.title)


def date_of(record: Record) -> float | None:
    """When people were counted, in years: 2020.5 for 1 July 2020. A bare year stands for its start."""
    layout, day = record.layout, labels.reference_day(record.period or "")
    span = labels.period(record.period or layout.fact("period") or "")
    if span is None or span.form != "single":
        return None
    if day is None and (middle := labels.number(layout.middle)):
        day = middle % 1
    if day is None:
        headings = [layout.headings[record.column], layout.headings[layout.axes.get("period", record.column)]]
        day = labels.reference_day(" ".join([title_of(layout), record.name, *headings]))
    return span.start + (day or 0.0) if span.start.is_integer() else span.start


def choose_period(records: list[Record], request: Request) -> list[Record]:
    """The records of the period or span named, or of the period that holds the year named."""
    first = {record.period: record for record in reversed(records) if record.period}
    if not first:
        return records
    spans = {text: labels.period(text) for text in reversed(first)}
    # Around a change of territory, "2011-" is the population before it and "2011+" the one after.
    known = {text: span for text, span in spans.items() if span and span.form in ("single", "range")}
    wanted, counted = request.period, request.wanted.stock and request.wanted.form == "count"
    if wanted is None and request.wanted.stock and request.start is not None and len(known) > 1:
        dates = {text: date_of(first[text]) if counted else None for text in known}
        chosen = [text for text, date in dates.items() if date and abs(date - request.start) < _SAME_DAY]
        chosen = chosen or _holding(known, request.start) or list(known)
    elif wanted is None:
        chosen = list(known) if request.wanted.stock else _without_empty_ends(known, records, request)
    elif isinstance(wanted, tuple):
        low, high = wanted
        chosen = [
            t
            for t, s in known.items()
            if (low <= s.start <= high if s.form == "single" else s.start < high and s.end > low)
        ]
    elif str(wanted) in spans:
        chosen = [text for text, span in spans.items() if span == spans[str(wanted)]]
        chosen = [str(wanted)] if counted and labels.is_date(str(wanted)) else chosen
    else:
        goal = labels.period(str(wanted))
        chosen = [text for text, span in spans.items() if goal and span == goal]
        if goal and goal.form == "single":
            chosen = chosen or _holding(known, goal.start)
            if counted and not labels.is_date(str(wanted)):
                chosen = _at_start_of(goal.start, {text: first[text] for text in known}, chosen)
    if not chosen and wanted is not None:
        have = f"{min(spans)} to {max(spans)}" if len(spans) > 8 else listing(list(spans))
        shown = f"{wanted[0]:g} to {wanted[1]:g}" if isinstance(wanted, tuple) else str(wanted)
        raise ModelError(f"{records[0].layout.sheet.name} has no period {shown!r}; it has {have}")
    keep = set(chosen)
    return [record for record in records if record.period in keep]


def _holding(spans: dict[str, labels.Extent], time: float) -> list[str]:
    return [t for t, s in spans.items() if s.start <= time < (s.end if s.form == "range" else s.start + 1)]


def _at_start_of(year: float, first: dict[str, Record], in_year: list[str]) -> list[str]:
    """The people of 31 December are those with whom the next year starts."""
    exact = [text for text, record in first.items() if date_of(record) == year]
    late = [text for text in in_year if labels.reference_day(text) == 1]
    if late and exact:
        problem = (
            f"the start of {year:g} is {exact[0]}, which is read; for its end, state period = {late[0]!r}"
        )
        warnings.warn(str(first[exact[0]].error(problem, "period")), stacklevel=2)
    elif late:
        problem = f"{late[0]} is the start of {year + 1:g}, not of {year:g}"
        warnings.warn(str(first[late[0]].error(problem, "period")), stacklevel=2)
    return exact or in_year


def _without_empty_ends(
    spans: dict[str, labels.Extent], records: list[Record], request: Request
) -> list[str]:
    """Downloads give every country the same years, though its own series starts later or ends sooner."""
    order = sorted(spans, key=lambda text: spans[text].start)
    given = {record.period for record in records if not labels.is_missing(record.text)}
    used = [i for i, text in enumerate(order) if text in given]
    if not used or request.missing not in (None, "interpolate"):
        return order
    kept = order[used[0] : used[-1] + 1]
    if len(kept) < len(order):
        name = records[0].layout.sheet.name
        problem = f"{name} has values only from {kept[0]} to {kept[-1]}; beyond them the nearest period holds"
        warnings.warn(f"{problem}. Choose a span, as in period = [first, last], to say so", stacklevel=2)
    return kept


def warn_of_date(record: Record, request: Request) -> None:
    """Say so if people were not counted when the run starts."""
    date, start = date_of(record), request.start
    if date is None or start is None or not labels.is_year(f"{start:.0f}") or abs(date - start) < _SAME_DAY:
        return
    if str(request.period) != f"{date:g}":  # unless that very day was asked for
        problem = f"{record.layout.sheet.name} counts people at {date:g}"
        day = {0.0: f" (the start of {date:g})", 0.5: " (mid-year)"}.get(date % 1, "")
        warnings.warn(f"{problem}{day}, but the run starts at {start:g}; set start = {date:g}", stacklevel=2)


def decimal_mark(records: list[Record], large: bool, scaled: bool) -> str:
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
    mark, separator = "." if "." in unclear.text else ",", unclear.layout.sheet.separator
    usual = "," if separator == ";" else "."
    if not large or (mark == usual and scaled):
        return mark
    if separator != ",":
        problem = f"the {mark!r} in {unclear.text!r} may mark decimals or thousands"
        remedy = 'state the decimal mark, decimal = "." or ","'
        if scaled:
            raise unclear.error(f"{problem}; {remedy}")
        taken = f"{problem}. It is read as {labels.number(unclear.text, usual):g}; to be sure, {remedy}"
        warnings.warn(str(unclear.error(taken)), stacklevel=2)
    return usual
