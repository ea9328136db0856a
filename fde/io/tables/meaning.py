"""Which quantity a table holds, by its headings, units and title; and whether that is the one asked for."""

import math
import re
import warnings
from pathlib import Path

from fde.errors import ModelError, suggestion
from fde.io.tables import labels, vocabulary
from fde.io.tables.kinds import KINDS
from fde.io.tables.labels import matches
from fde.io.tables.layout import Column, Layout, listing
from fde.io.tables.records import Record, read_records
from fde.io.tables.request import Request
from fde.io.tables.vocabulary import EXPECTANCY, GENERIC, LIFE_TABLE, QUANTITIES

_COUNTS = ("deaths", "births", "emigrants")


class UnclearColumn(ModelError):
    """No column, or more than one, holds what was asked for."""


def title_of(layout: Layout) -> str:
    """What the lines above a table say about its numbers."""
    return " ; ".join(re.sub(vocabulary.IMPRINT, "", labels.plain(line)) for line in layout.title)


def quantities_in(text: str, whole: bool = False) -> list[str]:
    """The quantities that a text names. ``whole`` says that it is a heading or unit, and may be a symbol."""
    if whole and (found := [key for key, q in QUANTITIES.items() if matches(q.symbols, text)]):
        return found
    text = " ".join(labels.words(word) for word in text.replace("%", " percent ").split())
    text, found = re.sub(vocabulary.DENOMINATOR, "", text), []
    for key, quantity in QUANTITIES.items():
        text, count = re.subn(quantity.words, ";", text)
        if count:
            found.append(key)
    return found


def stated_quantities(record: Record) -> tuple[list[str], bool]:
    """What a value is said to be; and whether its own heading or unit says so, rather than the title."""
    layout, context = record.layout, record.context()
    units = [text for name, text in context.items() if matches(vocabulary.UNIT, name)]
    for text in (record.name, *units):
        if found := quantities_in(text, whole=True):
            return found, True
    beside = [text for name, text in context.items() if name not in layout.facts and not labels.role(name)[0]]
    if found := quantities_in(" ; ".join([title_of(layout), *beside])):
        return found, False
    file = labels.words(Path(layout.sheet.name).name)
    return [key for key, code in vocabulary.DATA_SETS.items() if re.search(code, file)], False


def mismatch(record: Record, quantity: str, request: Request, seems: bool = False) -> ModelError:
    """The error for a table of one quantity where another was asked for."""
    held = QUANTITIES[quantity]
    problem = f"these {'seem to be' if seems else 'are'} {held.said}, which cannot serve as {request.kind!r}"
    if request.exposure is not None:
        return record.error(f"{problem} with an exposure; leave out 'exposure', or give the counts")
    overrule = f'If that is wrong, state measure = "{request.wanted.holds[0]}"'
    return record.error(f"{problem}; {held.remedy}. {overrule}")


def check_quantity(records: list[Record], request: Request, decimal: str) -> str | None:
    """The quantity that the table says it holds, if it says. One that cannot serve is an error."""
    record, kind = records[0], request.wanted
    if not kind.holds or request.vouched:
        return request.measure
    _check_cohorts(record, request)
    found, own = stated_quantities(record)
    by_age = is_by_age(records)
    if "shares" in found and "shares" not in kind.holds:
        # A total for a scale turns shares into what is wanted; and a title may tell of other columns.
        if own and kind.form in ("count", "fertility") and not is_total_as_scale(request.scale):
            raise mismatch(record, "shares", request)
        found.remove("shares")
    if kind.form == "fertility" and by_age and "total fertility" in found and not own:
        found.append("fertility")  # the title of a table with a row of totals
    if "migration rate" in found and kind.form == "count" and "net migrants" not in found:
        found = ["migration rate"]
    if serving := [quantity for quantity in kind.holds if quantity in found]:
        if kind.signed and serving[0] == "immigrants":
            _warn_of_gross(record)
        return serving[0]
    if not found:
        if kind.signed and any(matches(vocabulary.AGE_DEFINITION, name) for name in record.context()):
            _warn_of_gross(record)  # Only events have an age reached in the year, and net migration is none.
        return None
    flow = kind.form == "count" and not kind.stock
    if found[0] in ("population", "exposure") and flow and not own and not _counts_heads(record):
        return None  # Titles about anything mention the population.
    if kind.form != "count" and not (own and found[0] not in _COUNTS):
        largest = max(labels.number(r.text, decimal) or 0.0 for r in records)
        if largest <= min(kind.most, 2) and found[0] != "total fertility":
            return None  # too small for what the title tells of
        if found[0] == "population" and not own:
            return None
    raise mismatch(record, found[0], request)


def _counts_heads(record: Record) -> bool:
    """Whether the population is what a table is about, and no heading or label tells of anything else."""
    lines = [labels.words(line) for line in title_of(record.layout).split(";")]
    beside = [labels.words(text) for text in record.context().values()]
    if re.search(vocabulary.EVENTS, " ".join([*lines, *beside, labels.words(record.name)])):
        return False
    unnamed = any(matches(pattern, record.name) for pattern in (GENERIC, *KINDS["population"].names))
    return unnamed and any(re.fullmatch(vocabulary.HEAD_COUNT, text) for text in [*lines, *beside])


def is_by_age(records: list[Record]) -> bool:
    spans = map(labels.age, {record.age or "" for record in records})
    return any(span and not math.isnan(span.start) for span in spans)


def is_total_as_scale(scale: float | None) -> bool:
    """Whether a scale is a total to share out, rather than a change of unit."""
    return scale is not None and (scale > 1000 or not round(math.log10(scale), 9).is_integer())


def _warn_of_gross(record: Record) -> None:
    problem = "these seem to be counts of immigration, not net migration, so nobody will emigrate"
    remedy = 'take away the emigrants, or state measure = "immigrants" if that is meant'
    warnings.warn(f"{record.layout.sheet.name}: {problem}; {remedy}", stacklevel=2)


def _check_cohorts(record: Record, request: Request) -> None:
    layout, title = record.layout, title_of(record.layout)
    if "period" in request.columns or (request.wanted.stock and request.wanted.form == "count"):
        return
    said = bool(re.search(vocabulary.BY_COHORT, title))
    if record.period:
        by_cohort = said and not re.search(vocabulary.BY_PERIOD, title)
        columns = [layout.axes["period"]] if "period" in layout.axes else []
    else:
        columns = layout.with_role("cohort")
        by_cohort = bool(columns) and (request.wanted.form != "count" or said)
    if by_cohort:
        option = f'columns = {{ period = "{layout.headings[columns[0]]}" }}' if columns else ""
        option = option or f'measure = "{request.wanted.holds[0]}"'
        raise ModelError(
            f"{layout.sheet.name}: this table is by birth cohort, not by calendar year; use the publisher's "
            f"period table. To take its cohorts for years all the same, state {option}"
        )


def warn_of_scale(record: Record, counts: bool) -> None:
    layout = record.layout
    text = " ".join([*layout.title, layout.headings[record.column], record.name, *record.others]).lower()
    name, remedy = layout.sheet.name, "if so state the scale, and if not, scale = 1"
    if counts and (re.search(vocabulary.THOUSANDS, text) or "LocID" in layout.headings):
        warnings.warn(f"{name} seems to count in thousands; {remedy}", stacklevel=2)
    elif not counts and (per := re.search(vocabulary.PER_THOUSAND, text)):
        warnings.warn(f"{name} seems to give rates {per[0].strip()}; {remedy}", stacklevel=2)


def life_table_measure(record: Record, records: list[Record], decimal: str) -> str | None:
    """Which function of the life table a column is: by its name, else the title, else the file's name."""
    measure = next((key for key, pattern in LIFE_TABLE.items() if matches(pattern, record.name)), None)
    if measure == "lx" and re.search(
        r"(?<![A-Za-z])L[ (_]?[xX]", record.name + " " + record.layout.headings[record.column]
    ):
        # Survivors start from a power of ten, whatever the case of their heading.
        first = max(labels.number(r.text, decimal) or 0.0 for r in records)
        return "Lx" if first > 0 and math.log10(first) % 1 else "lx"
    for text in (" ".join(record.layout.title), Path(record.layout.sheet.name).name):
        text = labels.words(text)
        found = [
            key
            for key, pattern in LIFE_TABLE.items()
            if (key.islower() and re.search(rf"\bn?{key[0]} ?x\b", text))
            or (" " in text and re.fullmatch(pattern, text))
        ]
        if not measure and len(found) == 1:
            measure = found[0]
    return measure


def wanted_records(layouts: list[Layout], request: Request) -> tuple[list[Record], list[Record]]:
    """The records of the quantity wanted, and those of life expectancy."""
    first, column = layouts[0], None if request.column is None else str(request.column)
    for layout in layouts:
        if not request.kind.endswith("moves"):
            layout.others += [layout.axes.pop(r) for r in ("origin", "destination") if r in layout.axes]
        elif not layout.axes.keys() >= {"origin", "destination"}:
            layout.as_matrix()
            return read_records([(layout, layout.values)], request), []
    tables = [(layout, _titled(layout.values, column) or layout.values) for layout in layouts]
    if titled := _titled(first.values, column):
        column = titled[0].name
    if "indicator" in first.axes:
        tables = [(x, [c for c in cs if matches(vocabulary.VALUE, c.name)] or cs) for x, cs in tables]
        records = read_records(tables, request)
        names = list(dict.fromkeys(record.name for record in records))
        column = None if titled and column not in names else column
        name = _choose_name(first, request, names, column) if records else ""
    else:
        names = list(dict.fromkeys(c.name for _, columns in tables for c in columns))
        name = _choose_name(first, request, names, column)
        if column is None and request.kind != "sex_ratio":
            name = _by_sex(tables[0][1], name)
    closing = [other for other in names if matches(EXPECTANCY, other) and other != name]
    if "indicator" not in first.axes:
        tables = [(x, _once([c for c in cs if c.name in (name, *closing)], request)) for x, cs in tables]
        records = read_records(tables, request)
    if not (wanted := [record for record in records if record.name == name]):
        raise ModelError(f"{first.sheet.name}: no row of numbers is left to read")
    return wanted, [record for record in records if record.name in closing]


def _titled(columns: list[Column], heading: str | None) -> list[Column]:
    found = [c for c in columns if heading is not None and labels.plain(c.heading) == labels.plain(heading)]
    return [c for c in found if c.heading == heading] or found[:1]


def _by_sex(columns: list[Column], name: str) -> str:
    """Prefer columns for each sex to their total, as in "population, female, male"."""
    sexes: dict[str, set[str | None]] = {}
    for column in columns:
        sexes.setdefault(column.name, set()).add(column.sex)
    both = [other for other, found in sexes.items() if found >= {"female", "male"}]
    if "" in both and sexes[name] == {None}:
        return ""
    return both[0] if len(both) == 1 and not name and sexes[name] == {"total"} else name


def _once(columns: list[Column], request: Request) -> list[Column]:
    """Where case was lost, lx and Lx have one name; lx comes first."""
    found: dict[object, Column] = {}
    for c in columns:
        key = (c.name, c.sex, c.period, c.age) if matches("l ?x", c.name) else c.index
        if key not in found or request.measure == "Lx":
            found[key] = c
    return list(found.values())


def _choose_name(layout: Layout, request: Request, names: list[str], wanted: str | None) -> str:
    """Which of the named quantities in a table to read."""
    file, kind = layout.sheet.name, request.wanted
    if wanted is not None:
        key = labels.words(wanted).replace(" ", "")
        same = [name for name in names if labels.words(name).replace(" ", "") == key]
        if not same:
            known = [name for name in names if name] or [column.heading for column in layout.values]
            raise ModelError(f"{file}: there is no column {wanted!r}.{suggestion(wanted, known)}")
        return wanted if wanted in same else same[0]
    if request.measure == "Lx":
        names = [n for n in names if re.fullmatch(r"L\(?x\)?", n) or matches(LIFE_TABLE["Lx"], n)] or names
    elif request.measure in LIFE_TABLE:
        names = [name for name in names if matches(LIFE_TABLE[request.measure], name)] or names
    if any(matches("n ?x", name) for name in names) and any(matches("d ?x", name) for name in names):
        # Beside N(x) and D(x), M(x) is the actuaries' commutation function.
        names = [name for name in names if name == "m(x)" or not matches("m x", name)]
    if kind.form == "count" and "shares" not in kind.holds:
        names = [name for name in names if not re.search(r"%|per ?cent|share", name.lower())] or names
    own, said = labels.words(request.kind), {name: quantities_in(name, whole=True) for name in names}
    searches = [[n for n in names if matches(pattern, n)] for pattern in kind.names]
    searches.append([n for n in names if matches(own, n) and request.exposure is None])
    searches += [[n for n in names if said[n][:1] == [quantity]] for quantity in kind.holds[:1]]
    searches.append([n for n in names if matches(GENERIC, n)])
    searches.append([n for n in names if set(said[n][:1]) & set(kind.holds) and not kind.signed])
    for rank, found in enumerate(searches):
        if len(found) == 1 or (found and kind.form == "hazard" and rank < len(kind.names)):
            return min(found, key=lambda name: name[:1] == "L")
        if found:
            names = found
            break
    if not names:
        raise ModelError(f"{file}: found no column of numbers beside the ages or periods")
    problem = f"{file}: cannot tell which column holds the {own}"
    if len(names) > 1:
        raise UnclearColumn(f"{problem}; choose with column = " + listing([f'"{name}"' for name in names]))
    held = said[names[0]]
    spread = held[:1] == ["total fertility"] and kind.form == "fertility"
    if not held or spread or request.vouched or not kind.holds or set(held) & set(kind.holds):
        return names[0]
    quantity = QUANTITIES[held[0]]
    raise UnclearColumn(
        f"{problem}. In {names[0]!r}, these are {quantity.said}; {quantity.remedy}. "
        f'If that is wrong, state measure = "{kind.holds[0]}"'
    )
