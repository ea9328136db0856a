"""The kinds of table that can be asked for."""

import math
from typing import NamedTuple

from fde.io.tables.vocabulary import EXPECTANCY, LIFE_TABLE


class Kind(NamedTuple):
    """``form`` is how values fill an age group: "count", "hazard", "fertility" or "rate".

    ``holds`` are the quantities that serve, ``names`` the patterns for the wanted column, best first, and
    ``most`` the largest likely value. A ``stock`` is of one date. ``events`` is the kind that an exposure
    turns into this one, and ``summed`` the kind by age of which this is the total.
    """

    form: str
    holds: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    most: float = math.inf
    stock: bool = False
    signed: bool = False
    events: str = ""
    summed: str = ""


_NUMBER = r"count|number|nombre|anzahl"
_HEADS = (r"(mid year )?(pop|population|persons|people)\b.*", rf"{_NUMBER}|n|n ?x", r"pop ?est\w*")
_PEOPLE = Kind("count", ("population", "exposure"), _HEADS, stock=True)
_DEATHS = Kind("hazard", ("mortality",), tuple(LIFE_TABLE.values()), 10, events="deaths")
_FERTILITY = Kind(
    "fertility", ("fertility",), (r"asfr.*|n? ?f ?x|(age specific )?fertility.*",), 1, events="births"
)
_MIGRANTS = Kind(
    "count",
    ("net migrants", "immigrants"),
    (r"net (number of )?migra(?!.*rate).*|migra(nts|tion)|net", _NUMBER),
    signed=True,
)
_BIRTHS = Kind("count", ("births",), (r"(live )?births.*",))
KINDS = {
    "initial": _PEOPLE,
    "initial_migrants": _PEOPLE._replace(holds=(*_PEOPLE.holds, "immigrants", "net migrants")),
    "population": _PEOPLE,
    "exposure": Kind("count", ("exposure", "population"), (r"exposures?.*|person years.*", *_HEADS)),
    "mortality": _DEATHS,
    "migrant_mortality": _DEATHS,
    "paired_mortality": _DEATHS,
    "survival": _DEATHS._replace(stock=True),
    "deaths": Kind("count", ("deaths",)),
    "life_expectancy": Kind("rate", ("life expectancy",), (EXPECTANCY,)),
    "fertility": _FERTILITY,
    "migrant_fertility": _FERTILITY,
    "total_fertility": Kind("rate", ("total fertility", "fertility"), most=15, summed="fertility"),
    "births": _BIRTHS,
    "past_births": _BIRTHS,
    "migration": _MIGRANTS,
    "past_migration": _MIGRANTS,
    "net_migrants": _MIGRANTS._replace(summed="migration"),
    "immigration": Kind("count", ("immigrants",)),
    "emigrants": Kind("count", ("emigrants",)),
    "emigration": Kind("rate", ("migration rate",), (r"emigration( rates?)?",), 1, events="emigrants"),
    "age_pattern": Kind(
        "count", ("shares", "fertility", "births", "population", "immigrants", "emigrants", "net migrants")
    ),
    "sex_ratio": Kind(
        "rate", ("sex ratio",), (r"srb|sex ratio at birth.*", r"sex ratio.*|males? per female.*"), 5
    ),
    "moves": Kind("rate"),
    "migrant_moves": Kind("rate"),
    "pairing": Kind("rate", names=(r"(pairing|marriage).*",)),
    "divorce": Kind("rate", names=(r"divorce.*",)),
}
