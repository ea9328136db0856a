"""What the text in one cell means: an age, a period, a sex, a number or the name of a column."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from fde.io.tables import vocabulary
from fde.io.tables.vocabulary import OR_MORE, SEX_CODES, SEXES, TOTAL

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—―−", "-") | dict.fromkeys("\u200b\ufeff") | {"’": "'"})
_N = r"(\d+(?:\.\d+)?)"
_MISSING = re.compile(vocabulary.MISSING)
_DATE = re.compile(rf"\d+[-/.]\d+[-/.]\d+.*|.*\b({vocabulary.MONTH}).*|\d\d?/\d\d?|[2-5]\d{{4}}")
_FOOTNOTE = r"(?<=\S) ?(\((note )?\w{1,2}\)|\[(note )?\w{1,2}\])$|(?<=[a-z+]) ?\d\)$"
_AGE_IN_HEADING = re.compile(
    rf"(?:(?<![a-z])age[ds]?[ :_]*)?(?<![\d,.])"
    rf"(?P<age>\d{{1,3}}(?: ?(?:-|to|_) ?\d{{1,3}}|(?: years)?[ _]?(?:{OR_MORE}))"
    r"|under[ _]?\d{1,2}|(?:(?<=age)|(?<=age[ _:d])|(?<=age[:d] )|(?<=\b[mf])|(?<=[a-z]_))\d{1,3})"
    r"(?!\d)(?: years?)?"
)


class Extent(NamedTuple):
    """An age group or a period as written.

    ``form`` is "range" (``5-9``), "exact" (``[5, 10)``), "single", "below", "above", "dash" (``12-``),
    "rest" (whatever follows the last age), "total", "summary" (such as the median age) or "unknown".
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
    text = re.sub(r"^=?[\"']|[\"'*]+$", "", plain(text[:200].rstrip("¹²³⁴⁵⁶⁷⁸⁹")))
    return re.sub(_FOOTNOTE, "", text).strip()


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """A column's name as plain words: ``PopFemale`` and ``pop_female`` are both "pop female"."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:200])
    return " ".join(re.findall(r"[^\W_]+", plain(text)))


@lru_cache(maxsize=4096)
def role(name: str) -> tuple[str, int]:
    """What a column of this name holds, or "", and its rank among columns that hold the same."""
    text = words(re.sub(r"\(.*?\)|\[.*?\]|\\.*", "", name[:200]))
    for form in (text, re.sub(r"(?<=[a-z]{3})( ?\d{1,2}\b)+$", "", text)):  # less its footnote marks
        for rank, (found, pattern) in enumerate(vocabulary.ROLES):
            if re.fullmatch(pattern, form):
                return found, rank
    return "", 0


@lru_cache(maxsize=4096)
def sex(text: str) -> str | None:
    """The sex that a whole cell names: "female", "male" or "total"."""
    code, _, label = text.partition(":")
    text = words(label if code.isdigit() else re.sub(r"^\d+ (?=\D)", "", code))
    return SEX_CODES.get(text) or next((s for s, p in SEXES.items() if re.fullmatch(p, text)), None)


@lru_cache(maxsize=4096)
def sex_in_column(text: str) -> str | None:
    """As `sex`, for a cell that is known to name one."""
    return sex(text) or ("total" if re.fullmatch(vocabulary.EVERYONE, words(text)) else None)


def split_sex(text: str) -> tuple[str | None, str]:
    """The one sex named somewhere in a heading, and the other words."""
    if whole := sex(text) if ":" not in text else None:
        return whole, ""
    text = re.sub(r"\bpop(?=(fe)?male|total)", "pop ", words(text))
    found = [s for s, pattern in SEXES.items() if re.search(rf"\b(?<!per )({pattern})\b", text)]
    found = found[:-1] if len(found) > 1 and found[-1] == "total" else found
    if len(found) == 1 and not re.search(r"\bper (\d+ )*(fe|wo)", text):
        rest = re.sub(rf"\b((of|de?|sex) )?({SEXES[found[0]]})\b", "", text)
        return found[0], " ".join(rest.split())
    if ending := re.fullmatch(r"(\w{2,}) ([fm])", text):
        return SEX_CODES[ending[2]], ending[1]
    return None, text


@lru_cache(maxsize=4096)
def split_age(text: str) -> tuple[str | None, str]:
    """The age group named somewhere in a heading, and the rest of it."""
    lower = plain(text[:200])
    found = _AGE_IN_HEADING.search(lower)
    if not found or " per " in lower or not age(found["age"]):
        return None, text
    return found["age"], f"{lower[: found.start()]} {lower[found.end() :]}".strip(" _")


@lru_cache(maxsize=4096)
def age(text: str) -> Extent | None:
    text = _label(text)
    if code := re.match(r"(y[\w-]+|total|unk) ?:", text):  # Eurostat's "code:label"
        text = code[1]
    elif coded := re.fullmatch(r"\w+: ?(.+)", text):
        text = coded[1]
    if re.fullmatch(TOTAL, text):
        return Extent("total")
    if re.fullmatch(vocabulary.SUMMARY, text):
        return Extent("summary")
    if re.fullmatch(vocabulary.UNKNOWN, text):
        return Extent("unknown")
    if re.fullmatch(r"y_open|open(-ended.*)?", text):
        return Extent("rest")
    text = re.sub(r"^(y_?|x(?=\d))|\b(age[ds]?_?|from|de|von)(?![a-z])|(?<=\d)e0$", "", text)
    text = re.sub(r" ?-? ?jahrige?$", "", text)
    text = re.sub(rf"(?<![a-z])({vocabulary.YEARS})\b", "", text)
    text = " ".join(text.split())
    if found := re.fullmatch(
        rf"\[?{_N} ?(?:, ?|(?:to|-) ?(?:under|less than|<) ?|bis unter |tot |a moins de ){_N}\)?", text
    ):
        if "," not in text or text.startswith("["):
            return Extent("exact", float(found[1]), float(found[2]))
        text = text.replace(",", ".")
    if found := re.fullmatch(rf"{_N} ?(?:-+|to|_|a|bis|\.\.) ?{_N}", text):
        return Extent("range", float(found[1]), float(found[2]))
    forms = [
        ("single", _N, 0),
        ("dash", rf"{_N} ?-", 0),
        ("above", rf"{_N}[ _]?(?:{OR_MORE})", 0),
        ("above", rf"(?:ge|>=|≥|\+|ab) ?{_N}", 0),
        ("above", rf"\[{_N}, ?inf\w*[])]", 0),
        ("above", rf"(?:gt|>|over|more than) ?{_N}", 1),
        ("below", rf"(?:{vocabulary.UNDER}) ?{_N}", 0),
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
    if re.fullmatch(TOTAL, text):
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


PARSERS: dict[str, Callable[[str], Any]] = {"age": age, "period": period, "sex": sex_in_column}
EXAMPLES = {"age": "5-9, 5 or 85+", "period": "2020 or 2020-2025", "sex": "female, male or total"}


def reference_day(text: str) -> float | None:
    """How much of the year has passed on the one day that a text names: 0.5 for 1 July."""
    text = plain(text)
    found = {part for pattern, part in vocabulary.REFERENCE_DAYS if re.search(pattern, text)}
    return found.pop() if len(found) == 1 else None


def matches(pattern: str, name: str) -> bool:
    """Whether a pattern fits the whole of a name, or of the code before its colon."""
    return bool(re.fullmatch(pattern, words(name.partition(":")[0])))


def is_label(text: str) -> bool:
    return is_year(text) or age(text) is not None


def is_group(text: str) -> bool:
    """Whether a cell can be nothing but an age."""
    span = age(text)
    if span is None or span.form in ("total", "summary") or is_year(text):
        return False
    return span.form != "single" or (not is_number(text) and " " in words(text))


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
