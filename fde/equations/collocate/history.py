"""What a renewal equation's history may hide between samples, over the range that a run reads."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from fde.equations.marks import even_marks, marks
from fde.formulas import TIME, Parameters, bind, breaks, formula
from fde.solvers.options import Options

_SMOOTH = 99  # the order of a mark among the breaks: no solver steps onto its descendants


class Earlier:
    """The history of a run, as the user has ``given`` it. None is a history that must not be read."""

    def __init__(self, given: Any, parameters: Callable[[], Parameters], options: Options) -> None:
        self.exists, self._options = given is not None, options
        parts = list(given.values()) if isinstance(given, Mapping) else given
        parts = parts if isinstance(parts, list | tuple) else [parts]
        known = [part for part in parts if isinstance(part, str | sp.Expr)]
        self._only_formulas = not any(map(callable, parts))
        self._formulas: tuple[sp.Expr, ...] = ()
        if known:
            names = parameters()
            exprs = [names.expand(formula(part, "history", states=names.hiding)) for part in known]
            self._formulas = tuple(bind(expr, names.numbers) for expr in exprs)

    def search(self, oldest: float) -> None:
        """Make the history's ``breaks`` and ``mesh`` show all that it does from ``oldest`` on."""
        history, t0 = self._options.history, self._options.t0
        if not self._only_formulas:
            even = even_marks(oldest, t0, self._options.max_step if history.solution is None else math.inf)
            history.breaks.update(dict.fromkeys(even.tolist(), _SMOOTH) | history.breaks)
            history.search(oldest)
        if self._formulas:
            shown = marks(self._formulas, TIME, oldest, t0, self._options.max_step)
            known = dict.fromkeys(shown.tolist(), _SMOOTH) | history.breaks
            history.breaks.update(known | dict.fromkeys(breaks(self._formulas, TIME, oldest, t0).tolist(), 0))
