"""The model that a section of a model file describes. Its keys are the class's own arguments."""

import inspect
import warnings
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from fde.analysis.models import AnyModel
from fde.equations.renewal import Renewal
from fde.equations.system import System
from fde.errors import ModelError
from fde.formulas import Table
from fde.io.documents import checked, spelled
from fde.io.tables.kinds import KINDS
from fde.io.tables.layout import find_layouts
from fde.io.tables.reader import SUFFIXES, rates, read
from fde.io.tables.request import OPTIONS, Request
from fde.populations.models.community import Community
from fde.populations.models.pairs import Pairs
from fde.populations.models.patches import Patches
from fde.populations.models.population import Population

SECTIONS: dict[str, type[AnyModel]] = {
    "population": Population,
    "community": Community,
    "patches": Patches,
    "pairs": Pairs,
    "system": System,
    "renewal": Renewal,
}
_MEMBERS = {"community": "species", "patches": "patches", "system": "equations", "renewal": "equations"}
_TABLE_KEYS = ["file", *OPTIONS]
_OLD, _CROWDED = 60, 2  # At such ages, a last group with twice the density of its neighbour is an open one.
_NAMED_BY_USER = ("params", "totals", "past", "equations")


class Reader:
    """Builds models whose tables lie in ``folder``, for a run that begins at ``start``."""

    def __init__(self, folder: Path, start: float | None) -> None:
        self.folder, self.start = folder, start

    def model(self, section: str, table: Any, where: str) -> AnyModel:
        cls = SECTIONS[section]
        known = list(inspect.signature(cls).parameters)
        if section in _MEMBERS and isinstance(table, dict):
            table = _gathered(table, known, _MEMBERS[section])
        arguments = checked(table, known, f"[{where}]")
        if section in _MEMBERS and not arguments.get(_MEMBERS[section]):
            raise ModelError(
                f"[{where}] has no {_MEMBERS[section]}; `fde new --kind {section}` shows the form"
            )
        stated_mortality = arguments.get("mortality", 0)
        for key, value in arguments.items():
            if key in ("species", "patches") and isinstance(value, dict):
                arguments[key] = {
                    name: self.model("population", member, f"{where}.{name}")
                    for name, member in value.items()
                }
            elif key.endswith("moves"):
                arguments[key] = self._moves(value, key)
            elif key == "mating":
                arguments[key] = str(value).strip().lower()
            elif key not in _NAMED_BY_USER:
                if isinstance(value, dict) and value.get("open_group") == "mortality":
                    value = value | {"open_group": self._value(stated_mortality, "mortality")}
                arguments[key] = self._value(value, key)
                _warn_of_open_group(arguments[key], key)
                if "sex_ratio" in arguments and not (isinstance(value, dict) and "sex" in value):
                    _check_both_sexes(arguments[key], key)
        try:
            return cls(**arguments)
        except ModelError as error:
            raise type(error)(f"[{where}] {error}") from None

    def _value(self, value: Any, key: str) -> Any:
        """A formula as it stands, a table read from its file, or a dict of either by sex or by patch."""
        if isinstance(value, str) and value.strip().lower().endswith(SUFFIXES):
            value = {"file": value}
        if not isinstance(value, dict):
            return value
        if not _is_table(value):
            sexes = ("female", "male")
            return {spelled(k) if spelled(k) in sexes else k: self._part(v, key, k) for k, v in value.items()}
        options = checked(value, _TABLE_KEYS, key)
        if not isinstance(options.get("file"), str):
            raise ModelError(f'{key} needs the name of a file, as in {{ file = "{key}.csv" }}')
        if key not in KINDS:
            raise ModelError(f"{key} cannot come from a table; give a number or a formula")
        if "ages" in options:
            options["ages"] = self._value(options["ages"], "age_pattern")
        for name in ("exposure", "open_group"):
            if name in options:
                options[name] = self._located(options[name])
        return self._table(key, options)

    def _table(self, kind: str, options: dict[str, Any]) -> Any:
        """Where one date is needed and the table has several, that is the start of the run."""
        request = Request(self._path(options.pop("file")), kind, start=self.start, **options)
        return rates(read(request, find_layouts(request)), request)

    def _located(self, value: Any) -> Any:
        """A table named within another's options, with its file found beside the model."""
        if isinstance(value, str) and value.strip().lower().endswith(SUFFIXES):
            return self._path(value)
        if isinstance(value, dict):
            nested = ("file", "female", "male")
            return {key: self._located(x) if key in nested else x for key, x in value.items()}
        return value

    def _part(self, value: Any, key: str, name: str) -> Any:
        result = self._value(value, key)
        return result.get(spelled(name), result) if isinstance(result, dict) else result

    def _path(self, name: str) -> Path:
        path = self.folder / Path(name).expanduser() if name.startswith("~/") else self.folder / name
        tidied = self.folder / name.strip().replace("\\", "/")
        return path if tidied == path or not tidied.exists() else tidied

    def _moves(self, value: Any, key: str) -> dict[tuple[str, str], Any]:
        """From a table, a list of ``{from, to, rate}``, or ``origin.destination = rate``."""
        if isinstance(value, str) or (isinstance(value, dict) and _is_table(value)):
            return self._value(value if isinstance(value, dict) else {"file": value}, key)
        if isinstance(value, dict) and all(isinstance(row, dict) for row in value.values()):
            value = [
                {"from": x, "to": y, "rate": rate} for x, row in value.items() for y, rate in row.items()
            ]
        if not isinstance(value, list):
            raise ModelError(f"write {key} as north.south = 0.1, or as {{ file = ... }}")
        moves = {}
        for entry in value:
            move = checked(entry, ("from", "to", "rate"), key)
            if len(move) < 3:
                raise ModelError(f"each of {key} needs 'from', 'to' and 'rate'")
            pair = str(move["from"]), str(move["to"])
            if pair in moves:
                raise ModelError(f"{key}: the move from {pair[0]!r} to {pair[1]!r} is given twice")
            moves[pair] = self._value(move["rate"], "pairing")  # any rate by age and period
        return moves


def _check_both_sexes(value: Any, key: str) -> None:
    """Counts of one sex must not pass for those of both."""
    sex = value.sex if isinstance(value, Table) else None
    if sex and KINDS[key].form == "count":
        remedy = f"give a table for each, as {key}.female and {key}.male"
        raise ModelError(f"{key}: the table holds only {sex}s, but sex_ratio asks for two sexes; {remedy}")


def _warn_of_open_group(value: Any, key: str) -> None:
    """The oldest people must not be crowded into one year of age unnoticed."""
    table = value.get("female") if isinstance(value, dict) else value
    if key != "initial" or not isinstance(table, Table) or len(table.ages) < 3:
        return
    (before, last), (start, end) = table.values[0, -2:], table.ages[-2:]
    if start >= _OLD and last > _CROWDED * before and last > table.values.sum() / 100:
        problem = f"{key}: everyone aged {start:g} and over is put below age {end:g}"
        warnings.warn(
            f'{problem}; to spread them by the life table, add open_group = "mortality"', stacklevel=2
        )


def _is_table(value: dict[str, Any]) -> bool:
    """Whether it is meant as ``{ file = ... }``, perhaps mistyped, rather than as values by sex or patch."""
    keys = [spelled(key) for key, x in value.items() if not isinstance(x, dict)]
    return any(
        key in ("path", "period", "sheet", "ages") or get_close_matches(key, ["file"], 1, 0.66)
        for key in keys
    )


def _gathered(table: dict[str, Any], known: list[str], members: str) -> dict[str, Any]:
    """Let ``[patches.north]`` stand for ``[patches.patches.north]``, and so for species and equations."""
    if any(spelled(key) == members for key in table):
        return table
    own = {
        key: value
        for key, value in table.items()
        if spelled(key) not in known and isinstance(value, dict) == (members != "equations")
    }
    if members != "equations":  # a mistyped argument has none of a population's keys
        arguments = inspect.signature(Population).parameters
        own = {key: value for key, value in own.items() if any(spelled(k) in arguments for k in value)}
    return {key: value for key, value in table.items() if key not in own} | {members: own}
