"""A problem as a program that stands alone, and the verdict on what it computes."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from fde.recording import collected_warnings

MARGIN = 100  # the tolerance holds for each step; these problems magnify that by far less than this

_IMPORTS = """\
from math import atan, cos, erf, exp, pi, sin, tanh

import numpy as np
from scipy.interpolate import CubicSpline

import fde

"""


class Verdict(Enum):
    RIGHT = "right"
    WARNED_NEEDLESSLY = "warned needlessly"
    WARNED_RIGHTLY = "warned rightly"
    RAISED = "raised"
    SILENTLY_WRONG = "silently wrong"


class Outcome(NamedTuple):
    verdict: Verdict
    error: float  # in tolerances
    message: str = ""


@dataclass(frozen=True)
class Problem:
    """``code`` computes ``got``, which should be ``right`` to within ``tolerance``."""

    variant: str
    code: str
    right: Any
    tolerance: Any

    def program(self) -> str:
        right, tolerance = np.asarray(self.right).tolist(), np.asarray(self.tolerance).tolist()
        return (
            f"{_IMPORTS}{self.code}\nright = np.array({right})\ntolerance = np.array({tolerance})\n"
            'print(got, right, sep="\\n")\n'
            'print("error in tolerances:", np.max(np.abs(got - right) / tolerance))\n'
        )

    def judge(self) -> Outcome:
        names: dict[str, Any] = {}
        with collected_warnings() as warned:
            try:
                exec(_IMPORTS + self.code, names)
            except Exception as error:
                return Outcome(Verdict.RAISED, np.nan, f"{type(error).__name__}: {error}")
        got, off = np.asarray(names["got"]), np.inf
        if got.shape == np.shape(self.right):
            off = float(np.max(np.abs(got - self.right) / self.tolerance))
        if warned:
            verdict = Verdict.WARNED_NEEDLESSLY if off <= MARGIN else Verdict.WARNED_RIGHTLY
            return Outcome(verdict, off, f"{type(warned[0]).__name__}: {warned[0]}")
        return Outcome(Verdict.RIGHT if off <= MARGIN else Verdict.SILENTLY_WRONG, off)
