"""What the text in one cell means: an age, a period, a sex, a number or the name of a column."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—―−", "-") | dict.fromkeys("\u200b\ufeff") | {"’": "'"})
_N = r"(\d+(?:\.\d+)?)"
_TOTAL = r"(grand |sub ?)?totals?\b.*|all( ages| years| persons)?|sum|insgesamt|gesamt|ensemble|tfr|_?t"
_UNKNOWN = r"unk(nown)?( age)?|not stated|unbekannt"
_MORE = r"\+|plus|(?:and|or|&|und|et|y|ou|e) (?:over|older|more|above|up|mehr|alter|plus|mas|oltre)"
_MISSING = re.compile(r"[:.-]*( ?[a-z@]{1,3})?|n/?a|n\.a\.?|nan|null|none|<na>|#.*|\?")
_MONTH = r"jan|feb|mar|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz]"
_DATE = re.compile(rf"\d+[-/.]\d+[-/.]\d+.*|.*\b({_MONTH}).*|\d\d?/\d\d?|[2-5]\d{{4}}")

_SEXES = {
    "female": "females?|wom[ae]n|girls|frauen|weiblich|femmes?|mujeres|donne|femmine|vrouwen|mulheres",
    "male": "males?|m[ae]n|boys|manner|mannlich|hommes?|hombres|uomini|maschi|mannen|homens",
    "total": "both sexes( combined)?|both|total|insgesamt|gesamt|ensemble",
}
_LETTERS = {"f": "female", "w": "female", "m": "male", "t": "total", "b": "total", "all": "total"}
# Patterns for whole column names. Where two columns have one role, the earlier pattern wins.
_ROLES = [
    ("ignored", r"index|id|no|row|sort ?order|notes?|comments?|source|.*(flag|status|footnote).*|unnamed.*"),
    ("ignored", r"mid ?period|age ?(grp|group)? ?(span|interval|width|id)|(sex|var|time|loc ?type) ?id"),
    ("ignored", r"parent.*|last update|open ?interval|(variant|indicator|category|source) ?(id|year)"),
    ("age", r"(age|ages|agegrp|alter|edad|eta|leeftijd|idade|alder) ?(groups?|grp|class|band|range|label)?"),
    ("age", r"age (in |of )?(years?|mother|woman|x|last birthday)|altersgruppe|(mother s|exact) age"),
    ("age", r"age ?(grp|group)? ?(start|from|lower|min)|(start|starting|min) ?age|x|altersjahre"),
    ("period", r"(time ?|calendar )?(period|year|time)s?|jahr|annee|an+o|jaar|periode?|zeitraum"),
    ("period", r"(reference |ref )?date|year s|time ?label|(start|from) ?year|(year|period) ?(start|from)"),
    ("age end", r"age ?(grp|group)? ?(end|to|upper|max)|(end|max) ?age"),
    ("period end", r"(end|to) ?(year|time)|(year|period|time) ?(end|to)"),
    ("sex", r"sex|gender|geschlecht|sexe|sexo|sesso"),
    ("origin", r"from|origin|from (patch|region)|orig"),
    ("destination", r"to|destination|to (patch|region)|dest"),
    ("indicator", r"indic de|indicator( ?name)?|demographic indicator|measure|variable"),
    ("place", r"(country|location|geo|region|area|entity|state|land|pays|ref area)( ?(name|code|id))?"),
    ("place", r"loc ?id|iso ?[23].*|sdmx code|region subregion.*|geopolitical entity|country or area"),
]


class Extent(NamedTuple):
    """An age group or a period as written.

    ``form`` is "range" (``5-9``), "exact" (``[5, 10)``), "single", "below", "above", "dash" (``12-``),
    "rest" (whatever follows the last age), "total" or "unknown".
    """

    form: str
    start: float = math.nan
    end: float = math.nan


def plain(text: str) -> str:
    """Lower case, without accents, odd spaces or odd dashes."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.translate(_DASHES))
        text = "".join(c for c in text if not unicodedata.combining(c))
    return " ".join(text.lower().split())


def _label(text: str) -> str:
    return re.sub(r"^=?[\"']|[\"'*]+$", "", plain(text[:200])).strip()


def words(text: str) -> str:
    """A column's name as plain words: ``PopFemale`` and ``pop_female`` are both "pop female"."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:200])
    return " ".join(re.findall(r"[^\W_]+", plain(text)))


@lru_cache(maxsize=4096)
def role(name: str) -> tuple[str, int]:
    """What a column of this name holds, or "", and its rank among columns that hold the same."""
    text = words(re.sub(r"\(.*?\)|\[.*?\]|\\.*", "", name[:200]))
    for rank, (found, pattern) in enumerate(_ROLES):
        if re.fullmatch(pattern, text):
            return found, rank
    return "", 0


@lru_cache(maxsize=4096)
def sex(text: str) -> str | None:
    """The sex that a whole cell names: "female", "male" or "total"."""
    text = words(text.partition(":")[0])
    return _LETTERS.get(text) or next((s for s, p in _SEXES.items() if re.fullmatch(p, text)), None)


def split_sex(text: str) -> tuple[str | None, str]:
    """The one sex named somewhere in a heading, and the other words."""
    if whole := sex(text) if ":" not in text else None:
        return whole, ""
    text = re.sub(r"\bpop(?=(fe)?male|total)", "pop ", words(text))
    found = [s for s, pattern in _SEXES.items() if re.search(rf"\b(?<!per )({pattern})\b", text)]
    found = found[:-1] if len(found) > 1 and found[-1] == "total" else found
    if len(found) == 1 and not re.search(r"\bper (\d+ )*(fe|wo)", text):
        return found[0], " ".join(re.sub(rf"\b({_SEXES[found[0]]})\b", "", text).split())
    if ending := re.fullmatch(r"(\w{2,}) ([fm])", text):
        return _LETTERS[ending[2]], ending[1]
    return None, text


@lru_cache(maxsize=4096)
def age(text: str) -> Extent | None:
    text = _label(text)
    if code := re.match(r"(y[\w-]+|total|unk) ?:", text):  # Eurostat's "code:label"
        text = code[1]
    if re.fullmatch(_TOTAL, text):
        return Extent("total")
    if re.fullmatch(_UNKNOWN, text):
        return Extent("unknown")
    if re.fullmatch(r"y_open|open(-ended.*)?", text):
        return Extent("rest")
    text = re.sub(r"^(y_?|x(?=\d))|\b(age[ds]?_?|from|de|von)(?![a-z])|(?<=\d)e0$", "", text)
    text = re.sub(r"-jahrige$", "", text)
    text = re.sub(r"(?<![a-z])(years?( old| of age)?|yrs?|y$|jahren?|jahre?|ans?|anos?|anni)\b", "", text)
    text = " ".join(text.split())
    if found := re.fullmatch(rf"\[?{_N} ?(?:, ?|(?:to|-) ?(?:under|<) ?|bis unter ){_N}\)?", text):
        if "," not in text or text.startswith("["):
            return Extent("exact", float(found[1]), float(found[2]))
        text = text.replace(",", ".")
    if found := re.fullmatch(rf"{_N} ?(?:-+|to|_|a|bis|\.\.) ?{_N}", text):
        return Extent("range", float(found[1]), float(found[2]))
    forms = [
        ("single", _N, 0),
        ("dash", rf"{_N} ?-", 0),
        ("above", rf"{_N}[ _]?(?:{_MORE})", 0),
        ("above", rf"(?:ge|>=|≥|\+) ?{_N}", 0),
        ("above", rf"\[{_N}, ?inf\w*[])]", 0),
        ("above", rf"(?:gt|>|over|more than) ?{_N}", 1),
        ("below", rf"(?:lt|<|under|less than|below|unter|moins d'?) ?{_N}", 0),
        ("below", rf"(?:le|<=|≤|up to) ?{_N}", 1),
        ("below", rf"{_N} (?:and|or) (?:under|less|younger)", 1),
    ]
    for form, pattern, shift in forms:
        if (found := re.fullmatch(pattern, text)) and float(found[1]) < 20_000:
            return Extent(form, float(found[1]) + shift)
    return None


@lru_cache(maxsize=4096)
def period(text: str) -> Extent | None:
    text = re.sub(r"^(x|y|yr|year|mid)[ _-]?(?=\d)| ?\[.*\]$| ?\([a-z]\)$", "", _label(text))
    text = re.sub(r"\b([12])[,. ](\d{3})\b", r"\1\2", text)
    if re.fullmatch(_TOTAL, text):
        return Extent("total")
    if found := re.fullmatch(r"(-?\d{1,6}(?:\.\d+)?)(?:e0)?([+-]?)", text):
        return Extent("dash" if found[2] == "-" else "single", float(found[1]))
    if found := re.fullmatch(r"(-?\d{1,6}(?:\.\d+)?) ?(?:-|to|/|_) ?(-?\d{1,6}(?:\.\d+)?)", text):
        start, end = float(found[1]), float(found[2])
        if start >= 1000 and len(found[2]) == 2:
            end = start + (end - start) % 100
        return Extent("range", start, end) if end > start else None
    if _DATE.fullmatch(text) and len(years := re.findall(r"\b\d{4}\b", text)) == 1:
        return Extent("single", float(years[0]))
    return None


def is_year(text: str) -> bool:
    """Whether a heading is a calendar year or a span of them."""
    span = period(text)
    return span is not None and 1500 <= span.start <= 2500 and span.start.is_integer()


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(_label(text)))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(plain(text)))


def _grammar(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    digits = rf"(?:{whole})(?:[{point}]\d*)?|[{point}]\d+"
    flag = r" ?[bcdefprsuz]{1,3}| [inm]{1,2}| ?\([a-z]{1,3}\)| ?\[[a-z]{1,3}\]| ?[*†]+"
    return re.compile(rf"([-+]?) ?({digits})(e[-+]?\d+)?( ?%| ?‰)?(?:{flag})?")


_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?(e-?[0-9]{1,2})?")
_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def number(text: str, decimal: str = ".") -> float | None:
    """The value of a cell with this decimal mark, less any thousands separators and any flag."""
    if len(text) > 64:
        return None
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = re.sub(r"^=?[\"']|\"$", "", plain(text))
    text = re.sub(r"^\(([\d., ]+)\)$|^([\d., ]*\d)-$", r"-\1\2", text)  # as accountants write negatives
    if not (found := _GRAMMARS[decimal].fullmatch(text)):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", found[2]).replace(",", ".")
    if digits.count(".") > 1:
        return None
    value = float(found[1] + digits + (found[3] or ""))
    return value / {"": 1, "%": 100, "‰": 1000}[(found[4] or "").strip()] if math.isfinite(value) else None


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    return number(text) is not None or number(text, ",") is not None
