"""The kinds of table, and which of a file's columns each one wants."""

import re
from pathlib import Path
from typing import NamedTuple

from fde.errors import ModelError, suggestion
from fde.io import labels
from fde.io.layout import Layout, listing


class Kind(NamedTuple):
    """``names`` are patterns for the wanted column, best first; ``most`` is the largest likely value."""

    form: str
    names: tuple[str, ...]
    most: float = float("inf")


LIFE_TABLE = {
    "mx": r"n? ?m ?x( n)?|.*death ?rates?.*|(mortality|hazard)( rates?)?|mu|asmr|asdr",
    "qx": r"n? ?q ?x( n)?|.*(prob\w* ?(of )?(death|dying)|death prob).*",
    "lx": r"l ?x|.*(survivors|number surviving|left alive|number of lives).*|survival",
    "px": r"n? ?p ?x( n)?|.*prob\w* ?(of )?surv.*",
}
EXPECTANCY = r"e ?x|.*(life? ?e?xp|expectation of life).*"
_GENERIC = r"(obs )?values?|rates?|"
_NEVER = rf"{EXPECTANCY}|pasfr|cnmr|tfr|deaths?|[dt] ?x|.*migration rate.*|emigra.*|births|exposures?"

_PEOPLE = Kind("count", (r"(mid year )?(pop|population|persons|people)\b.*", r"count|number|n|n ?x"))
_DEATHS = Kind("hazard", tuple(LIFE_TABLE.values()), 10)
_BIRTHS = Kind("fertility", (r"asfr.*|n? ?f ?x|(age specific )?fertility.*",), 1)
_MIGRANTS = Kind("count", (r"net (number of )?migra(?!.*rate).*|migra(nts|tion)|net", r"count|number"))
_MOVES = Kind("rate", ())
KINDS = {
    "initial": _PEOPLE,
    "initial_migrants": _PEOPLE,
    "population": _PEOPLE,
    "mortality": _DEATHS,
    "migrant_mortality": _DEATHS,
    "paired_mortality": _DEATHS,
    "survival": _DEATHS,
    "fertility": _BIRTHS,
    "migrant_fertility": _BIRTHS,
    "migration": _MIGRANTS,
    "past_migration": _MIGRANTS,
    "past_births": Kind("count", (r"(live )?births.*",)),
    "sex_ratio": Kind("rate", (r"srb|sex ratio at birth.*", r"sex ratio.*|males? per female.*"), 5),
    "moves": _MOVES,
    "migrant_moves": _MOVES,
    "pairing": Kind("rate", (r"(pairing|marriage).*",)),
    "divorce": Kind("rate", (r"divorce.*",)),
}


def matches(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, labels.words(name.partition(":")[0])))


def choose_name(layout: Layout, kind: str, names: list[str], wanted: str | None) -> str:
    """Which of the named quantities in a table to read."""
    file = layout.sheet.name
    if wanted is not None:
        key = labels.words(wanted).replace(" ", "")
        same = [name for name in names if labels.words(name).replace(" ", "") == key]
        if not same:
            known = [name for name in names if name] or [column.heading for column in layout.values]
            raise ModelError(f"{file}: there is no column {wanted!r}.{suggestion(wanted, known)}")
        return wanted if wanted in same else same[0]
    if any(matches("n ?x", name) for name in names) and any(matches("d ?x", name) for name in names):
        # Beside N(x) and D(x), M(x) is the actuaries' commutation function.
        names = [name for name in names if name == "m(x)" or not matches("m x", name)]
    if KINDS[kind].form == "count":
        names = [name for name in names if not re.search(r"%|per ?cent|share", name.lower())] or names
    own = labels.words(kind)
    for pattern in (*KINDS[kind].names, own, _GENERIC):
        found = [name for name in names if matches(pattern, name)]
        if len(found) == 1 or (found and pattern in LIFE_TABLE.values()):
            return min(found, key=lambda name: name[:1] == "L")
        if found:
            names = found
            break
    foreign = [p for other in (_PEOPLE, _DEATHS, _BIRTHS, _MIGRANTS) for p in other.names[:3]]
    if len(names) == 1 and not any(matches(pattern, names[0]) for pattern in (_NEVER, *foreign)):
        return names[0]
    if not names:
        raise ModelError(f"{file}: found no column of numbers beside the ages or periods")
    raise ModelError(
        f"{file}: cannot tell which column holds the {own}; choose with column = "
        + listing([f'"{name}"' for name in names])
    )


def life_table_measure(layout: Layout, name: str) -> str | None:
    """Which function of the life table a column is: by its name, else the title, else the file's name."""
    for measure, pattern in LIFE_TABLE.items():
        if matches(pattern, name):
            return measure
    for text in (" ".join(layout.title), Path(layout.sheet.name).name):
        text = labels.words(text)
        found = [
            measure
            for measure, pattern in LIFE_TABLE.items()
            if re.search(rf"\bn?{measure[0]} ?x\b", text) or (" " in text and re.fullmatch(pattern, text))
        ]
        if len(found) == 1:
            return found[0]
    return None
