"""What was asked of a table: the options of `read_table`, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from fde.errors import ModelError
from fde.inputs import require_known
from fde.io.tables import labels
from fde.io.tables.kinds import KINDS, Kind
from fde.io.tables.vocabulary import LIFE_TABLE

_SCALES = {"thousand": 1e3, "million": 1e6, "percent": 1e-2, "per 100": 1e-2, "per 1000": 1e-3}
_COLUMNS = ("age", "period", "sex", "value", "country", "origin", "destination")


@dataclass
class Request:
    """``start`` is the time at which a model file's run begins."""

    source: Any
    kind: str
    period: Any = None
    sex: str | None = None
    sheet: Any = None
    column: str | None = None
    country: str | None = None
    where: Any = None
    scale: Any = None
    ages: Any = None
    measure: str | None = None
    smooth: bool = False
    decimal: str | None = None
    encoding: str | None = None
    columns: Any = None
    codes: Any = None
    missing: Any = None
    exposure: Any = None
    open_group: Any = None
    start: float | None = None

    def __post_init__(self) -> None:
        require_known([self.kind], KINDS, "there is no kind of table")
        self._check_uses()
        self._check_values()
        self.scale = _factor(self.scale)
        self.where = self._pairs(self.where, "'where' must pair the names of columns with values")
        self.columns = self._pairs(self.columns, 'write columns as { age = "Alter", value = 2 }')
        require_known(self.columns, _COLUMNS, f"{self.kind}: 'columns' has no key")
        form = 'write codes as { sex = { 1 = "male", 2 = "female" } }'
        self.codes = {
            axis: {str(code).strip(): str(label) for code, label in self._pairs(codes, form).items()}
            for axis, codes in self._pairs(self.codes, form).items()
        }
        require_known(self.codes, labels.PARSERS, f"{self.kind}: 'codes' has no key")
        for axis, codes in self.codes.items():
            if unread := [label for label in codes.values() if not labels.PARSERS[axis](label)]:
                raise ModelError(
                    f"codes: cannot read the {axis} {unread[0]!r}; write {labels.EXAMPLES[axis]}"
                )

    @property
    def wanted(self) -> Kind:
        """What the file itself must hold."""
        kind = KINDS[self.kind]
        return kind if self.exposure is None else KINDS[kind.events]

    @property
    def vouched(self) -> bool:
        """Whether the user has said what the values are, whatever the headings say."""
        return self.measure in self.wanted.holds

    def _pairs(self, value: Any, remedy: str) -> dict[Any, Any]:
        if value is not None and not isinstance(value, Mapping):
            raise ModelError(f"{self.kind}: {remedy}")
        return dict(value or {})

    def _check_uses(self) -> None:
        name, kind = self.kind, KINDS[self.kind]
        if self.exposure is not None and not kind.events:
            raise ModelError(f"{name}: 'exposure' applies only to mortality, fertility and emigration")
        function = None if self.vouched else self.measure
        if (function is not None or self.smooth) and kind.form != "hazard":
            raise ModelError(f"{name}: 'measure' and 'smooth' apply only to mortality")
        if function is not None:
            require_known([function], list(LIFE_TABLE), f"{name}: unknown measure")
        spreads = kind.form in ("count", "fertility") or kind.summed
        if self.ages is not None and (not spreads or name == "past_births" or self.exposure is not None):
            raise ModelError(f"{name}: 'ages' applies only to totals of people, migrants or fertility")
        if self.open_group is not None and not (kind.stock and kind.form == "count"):
            raise ModelError(f"{name}: 'open_group' applies only to counts of people")

    def _check_values(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ModelError(f"{self.kind}: decimal must be '.' or ',', not {self.decimal!r}")
        if self.smooth not in (True, False):
            raise ModelError(f"{self.kind}: smooth must be true or false, not {self.smooth!r}")
        if not (self.missing in (None, "interpolate") or _is_finite(self.missing)):
            raise ModelError(f'{self.kind}: missing must be 0 or "interpolate", not {self.missing!r}')
        if isinstance(self.period, tuple | list):
            years = [labels.number(str(year)) for year in self.period]
            if len(years) != 2 or years[0] is None or years[1] is None or years[0] > years[1]:
                raise ModelError(
                    f"{self.kind}: a span is the first year and the last, as in period = [2010, 2020]"
                )
            self.period = tuple(years)


OPTIONS = [field.name for field in fields(Request) if field.name not in ("source", "kind", "start")]


def listed(value: Any) -> list[Any]:
    """One choice or several, as a list."""
    return list(value) if isinstance(value, list | tuple | set | frozenset | range) else [value]


def is_position(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _factor(scale: Any) -> float | None:
    if scale is None:
        return None
    factor = scale
    if isinstance(scale, str):
        text = labels.words(scale.replace(",", "")).rstrip("s")
        factor = _SCALES.get(text) or labels.number(scale)
    if not (_is_finite(factor) and factor > 0):
        raise ModelError(f"scale must be a positive number, such as 1000 or 0.001, not {scale!r}")
    return float(factor)
