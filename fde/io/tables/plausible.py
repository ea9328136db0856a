"""Whether one period's values, and the life expectancy or total fertility that they imply, can be right."""

import math
import re
import warnings
from itertools import pairwise

from fde.io.tables import labels, vocabulary
from fde.io.tables.grids import Group
from fde.io.tables.kinds import Kind
from fde.io.tables.life_tables import expectancy
from fde.io.tables.meaning import is_total_as_scale, mismatch, stated_quantities, title_of
from fde.io.tables.request import Request

_LIFE_EXPECTANCY = 20, 100  # of people, outside famines
_CLOSED_FROM = 90  # From this age on, values taken for noisy death rates may have been replaced.
_LONGEST_LIVED = 90  # a life expectancy that no country has reached
_TOTAL_FERTILITY = 0.3, 12  # from daughters alone where fertility is lowest, to above the Hutterites'
_UNITS = {1e-3: "1,000", 1e-5: "100,000", 1e-2: "100", 1e-4: "10,000"}
_OLDEST = 100  # Past this age a death rate may be anything, since so few are at risk.
_MOST_AT_ALL_AGES = 0.5  # births a year; more, in a table without ages, is a total fertility


def check(groups: list[Group], request: Request, quantity: str | None, measure: str | None) -> None:
    """``groups`` are as the file has them, before any scale."""
    kind, least = request.wanted, min(groups, key=lambda group: group.value)
    if least.value < 0 and not kind.signed:
        raise least.record.error(
            f"{least.record.text} is negative, and {labels.words(request.kind)} cannot be"
        )
    if kind.form == "count":
        _check_counts(groups, request)
    elif request.scale != 1 and measure in (None, "mx"):
        if quantity is None or kind.form == "fertility":
            _check_shape(groups, request, quantity)
        if kind.form == "hazard" and measure is None:
            _check_measure(groups, request)
        _check_size(groups, request, quantity)
    elif kind.form == "hazard" and measure in (None, "mx"):
        if measure is None:
            _check_measure(groups, request)
        check_expectancy(groups, request)


def check_rates(rates: list[Group], kind: Kind) -> None:
    """Rates from counts and an exposure are absurd if only one of the two is in thousands."""
    implied, likely = _implied(rates, kind.form, 1.0)
    if not likely:
        problem = f"with this exposure the counts imply {implied}, which is unlikely for people"
        name = rates[0].record.layout.sheet.name
        warnings.warn(f"{name}: {problem}; check that both are of one place, and in one unit", stacklevel=2)


def _is_shares(groups: list[Group], whole: float) -> bool:
    return len(groups) > 5 and math.isclose(sum(group.value for group in groups), whole, rel_tol=5e-4)


def _check_counts(groups: list[Group], request: Request) -> None:
    if request.vouched or request.scale is not None or "shares" in request.wanted.holds:
        return
    total = sum(group.value for group in groups)
    if 0 < total < 101 and "shares" in stated_quantities(groups[0].record)[0]:
        raise mismatch(groups[0].record, "shares", request, seems=True)


def _check_shape(groups: list[Group], request: Request, quantity: str | None) -> None:
    """Some quantities show in the values, though nothing names them."""
    form, first, last = request.wanted.form, groups[0], groups[-1]
    if request.vouched:
        return
    if form == "hazard" and last.start >= 60 and 15 < first.value < _LIFE_EXPECTANCY[1] and len(groups) > 5:
        adults = [group.value for group in groups if 10 <= group.start <= 80]
        if all(x > y for x, y in pairwise(adults)):
            raise mismatch(first.record, "life expectancy", request)
    if form != "fertility":
        return
    if first.end - first.start == math.inf and first.value * (request.scale or 1) > _MOST_AT_ALL_AGES:
        if first.value < _TOTAL_FERTILITY[1]:
            raise mismatch(first.record, "total fertility", request, seems=True)
    elif _is_shares(groups, 100) and not is_total_as_scale(request.scale):
        raise mismatch(first.record, "shares", request)
    elif _is_shares(groups, 1) and quantity is None and request.scale is None:
        problem = 'the values add up to 1; read shares as "age_pattern", and for rates state scale = 1'
        warnings.warn(f"{first.record.layout.sheet.name}: {problem}", stacklevel=2)


def _check_measure(groups: list[Group], request: Request) -> None:
    """Nothing says that these are death rates, so they must not look like another column of a life table."""
    first, last, scale = groups[0], groups[-1], request.scale or 1.0
    if len(groups) <= 2:
        return
    guess = _as_survivors(groups) or ("qx" if math.isclose(last.value * scale, 1) else "")
    if guess:
        remedy = f'state measure = "{guess}", or measure = "mx" if they are death rates'
        error = (last if guess == "qx" else first).record.error(f"these look like {guess}; {remedy}")
        if request.scale != 1:
            raise error
        if _is_lifelong(groups):
            warnings.warn(str(error), stacklevel=2)
    elif _may_be_probabilities(groups, scale):
        problem = "nothing says what these are, so they are read as death rates"
        remedy = 'state measure = "mx", or measure = "qx" if they are probabilities of dying'
        warnings.warn(f"{first.record.layout.sheet.name}: {problem}; {remedy}", stacklevel=2)


def _as_survivors(groups: list[Group]) -> str:
    """Which of lx and Lx the values fall like, if either."""

    def falls(values: list[float]) -> bool:
        return all(x >= y for x, y in pairwise(values)) and values[0] > values[-1]

    if groups[-1].start >= _CLOSED_FROM > groups[2].start:
        groups = [group for group in groups if group.start < _CLOSED_FROM]
    if falls([group.value for group in groups]) and groups[0].value in (1, 1e3, 1e4, 1e5, 1e6):
        return "lx"
    alive = [group.value / (group.end - group.start) for group in groups[:-1]]
    people = "population" in stated_quantities(groups[0].record)[0]
    return "Lx" if falls(alive) and alive[0] > _LIFE_EXPECTANCY[1] and not people else ""


def _may_be_probabilities(groups: list[Group], scale: float) -> bool:
    """Whether the heading is unknown; or there is none, and wide groups suit probabilities of dying."""
    record, closed = groups[0].record, groups[:-1]
    if not _is_lifelong(groups) or max(group.value for group in groups) * scale >= 1:
        return False
    if re.search(vocabulary.RATE, labels.words(record.name)) or re.search(
        vocabulary.RATE, title_of(record.layout)
    ):
        return False
    if not labels.matches(vocabulary.GENERIC, record.name):
        return True
    if math.isinf(groups[-1].end):  # the probability of dying in an open group would be one
        return False
    rates = [-math.log1p(-group.value * scale) / (group.end - group.start) for group in closed]
    years = expectancy([*(group.start for group in closed), math.inf], rates)
    return closed[-1].end - closed[-1].start > 1 and years < _LONGEST_LIVED


def _is_lifelong(groups: list[Group]) -> bool:
    return groups[-1].start >= 60 and len(groups) > 5


def check_expectancy(rates: list[Group], request: Request) -> None:
    """Warn of unlikely mortality, unless both its measure and its unit are vouched for."""
    implied, likely = _implied(rates, "hazard", 1.0)
    if not likely and not (request.scale == 1 and request.measure):
        problem = f"the table implies {implied}, which is unlikely for people"
        remedy = "check the column, and if it is right state both its measure and scale = 1"
        warnings.warn(f"{rates[0].record.layout.sheet.name}: {problem}; {remedy}", stacklevel=2)


def _implied(groups: list[Group], form: str, scale: float) -> tuple[str, bool]:
    """What the rates imply, and whether people could have them. Rates for only some ages imply nothing."""
    if form == "hazard" and _is_lifelong(groups):
        years = expectancy([*(g.start for g in groups), math.inf], [g.value * scale for g in groups])
        old = [group for group in groups if 40 <= group.start < _OLDEST] or groups
        oldest = max(group.value for group in old if group.start >= old[-1].start - 2)
        rises = scale == 1 or oldest >= max(group.value for group in old) / 2  # Counts of deaths dwindle.
        shortest, longest = _LIFE_EXPECTANCY
        return f"a life expectancy of {years:.3g}", rises and shortest < years < longest
    if form == "fertility" and 10 <= groups[0].start <= 20 and groups[-1].end >= 40 and len(groups) > 4:
        total = scale * sum(g.value * (g.end - g.start) for g in groups if g.end < math.inf)
        return f"a total fertility of {total:.3g}", _TOTAL_FERTILITY[0] < total < _TOTAL_FERTILITY[1]
    return "", True


def _check_size(groups: list[Group], request: Request, quantity: str | None) -> None:
    kind, scale, what = request.wanted, request.scale or 1.0, labels.words(request.kind)
    most = max([g for g in groups if g.start < _OLDEST] or groups, key=lambda group: group.value)
    implied, likely = _implied(groups, kind.form, scale)
    impossible = most.value * scale > kind.most
    largest = max(group.value for group in groups) * scale
    if kind.form == "hazard" and groups[-1].start >= 80 and request.scale and 0 < largest < 0.002:
        raise most.record.error(f"{largest:g} is impossibly low for mortality; check the scale")
    if likely and not impossible:
        return
    units = [1e-2] if request.kind == "sex_ratio" else _UNITS
    fits = [x for x in units if most.value * x <= kind.most and _implied(groups, kind.form, x)[1]]
    remedy = f"if it is per {_UNITS[fits[0]]}, state scale = {fits[0]:g}, and " if fits else ""
    if implied and not fits and quantity is None and most.value > kind.most and not request.vouched:
        raise mismatch(most.record, kind.events, request, seems=True)
    if impossible:
        problem = f"{most.value * scale:g} is impossible for human {what}"
        raise most.record.error(f"{problem}; {remedy}if it is right, scale = 1")
    problem = f"the rates imply {implied}, which is unlikely for people"
    name = most.record.layout.sheet.name
    vouch = 'scale = 1 and measure = "mx"' if kind.form == "hazard" else "scale = 1"
    warnings.warn(f"{name}: {problem}; {remedy}if they are right as written, state {vouch}", stacklevel=2)
