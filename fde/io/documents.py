"""TOML as people save it, and the checking of its keys."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fde.errors import ModelError, suggestion
from fde.io.sources import codec_of, read_bytes
from fde.io.tables import labels

MAX_BYTES = 4 * 2**20
_TYPESET = str.maketrans("“”„‘’\u00a0\u202f\u3000−–", '"""\'\'   --', "\u200b\ufeff")
_HINTS = [
    (r'"[^"]*\\', "write paths with /, not \\"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point and no commas"),
    (r"\{[^}]*$", "a { ... } must stay on one line"),
    (r"""=\s*[^\s"'{\[]""", "formulas, periods and other text need quotation marks"),
]


def read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES)
    text = data.decode(codec_of(data, str(path))).lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n?", "\n", text)
    for attempt in (text, text.translate(_TYPESET)):  # the second undoes a word processor's work
        try:
            return tomllib.loads(attempt)
        except RecursionError:
            raise ModelError(f"{path}: it is nested too deeply") from None
        except ValueError as error:
            problem = str(error)
    # The parser tells the place and the kind of a fault only in its message.
    place = re.search(r" \(at line (\d+), (column \d+)\)", problem)
    if not place:
        raise ModelError(f"{path}: this is not valid TOML: {problem}")
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line[:500])), "")
    if "overwrite" in problem or "twice" in problem:
        hint = "; the key is given twice"
    raise ModelError(
        f"{path}, line {place[1]}, {place[2]}: {problem[: place.start()]} in {line[:80]!r}{hint}"
    )


def spelled(key: str) -> str:
    return re.sub(r"[- ]", "_", key.strip().lower())


def checked(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    """``table`` with its keys in their usual spelling. An unknown key is an error, with a suggestion."""
    if not isinstance(table, dict):
        raise ModelError(f"{where} must be a table of keys and values, not {str(table)[:40]!r}")
    result = {}
    for key, value in table.items():
        if spelled(key) not in known:
            raise ModelError(f"{where} has no key {key!r}.{suggestion(key, known)}")
        if spelled(key) in result:
            raise ModelError(f"{where} has the key {key!r} twice")
        result[spelled(key)] = value
    return result


def number(value: Any, where: str) -> float:
    found = labels.number(str(value)) if isinstance(value, str | int | float) else None
    if found is None:
        raise ModelError(f"{where} must be a finite number, not {str(value)[:40]!r}")
    return found
