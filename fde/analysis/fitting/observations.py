"""Data to be fitted, and what a model predicts for them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fde.analysis.steady.problem import Params, Vector
from fde.errors import ModelError, suggestion
from fde.formulas import TIME, bind, formula, names_in

_QUERIES = ("total", "births", "deaths", "natives", "migrants", "net_migration")


def series(values: Any, what: str, length: int | None = None) -> Vector:
    """A checked row of numbers. Where a length is asked for, NaN marks a missing one."""
    try:
        row = np.array(values, float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a list of numbers") from None
    if row.ndim != 1 or not row.size:
        raise ModelError(f"{what} must be a list of numbers, not of shape {row.shape}")
    if length is not None and len(row) != length:
        raise ModelError(f"{what} has {len(row)} values for {length} times; mark a missing one with NaN")
    if np.isinf(row).any() or (length is None and np.isnan(row).any()):
        raise ModelError(f"{what} holds a value that is not finite")
    return row


class Predictor:
    """Solves a model at given parameters and reads off the series called ``keys``.

    Attributes
    ----------
    known
        The parameters that can be fitted: the model's, and any others in a history given as a formula.
    """

    def __init__(
        self,
        model: Any,
        keys: list[Any],
        history: Any,
        observe: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.model, self.options = model, dict(options)
        self.population = hasattr(model, "simulate")
        if self.population:
            if history is not None:
                raise ModelError("history: a population starts from its own initial data; leave it out")
            self.own, self.history = model.structure.unknowns() | set(model.params), None
        elif hasattr(model, "equations"):
            self.own = names_in(*model.equations.values()) | set(model.params)
            self.own -= {TIME.name, *model.names, *(f"{name}'" for name in model.names)}
            self.history = _formulas(history)
        else:
            raise ModelError(f"model must be a System, a Renewal or a population, not {type(model).__name__}")
        texts = self.history.values() if isinstance(self.history, Mapping) else [self.history]
        self.known = self.own | names_in(*(x for x in texts if hasattr(x, "free_symbols"))) - {TIME.name}
        self.readers = [observe[key] if key in observe else self._reader(key) for key in keys]

    def _reader(self, key: Any) -> Callable[[Any, Vector], Any]:
        if not self.population:
            if key not in self.model.names:
                raise ModelError(
                    f"data: the model has no variable {key!r}.{suggestion(key, self.model.names)}"
                )
            row = list(self.model.names).index(key)
            return lambda solution, times: solution(times)[row]
        parts = list(self.model.structure.parts)
        queries = {query: (None, query) for query in _QUERIES} | {"P": (None, "total")}
        for part in parts:
            queries |= {f"{part}.{query}": (part, query) for query in _QUERIES}
            queries |= dict.fromkeys((part, f"P_{part}"), (part, "total"))
        if key not in queries:
            raise ModelError(f"data: a population has no series {key!r}.{suggestion(key, queries)}")
        part, query = queries[key]
        return lambda run, times: getattr(run if part is None else run[part], query)(times)

    def solve(self, params: Params, t_span: tuple[float, float]) -> Any:
        own = {name: value for name, value in params.items() if name in self.own}
        if self.population:
            return self.model.simulate(t_span, params=own, **self.options)
        given = {} if self.history is None else {"history": _bound(self.history, params)}
        return self.model.solve(t_span, params=own, **given, **self.options)

    def read(self, solution: Any, times: Vector) -> Vector:
        """A row for each series."""
        return np.array([reader(solution, times) for reader in self.readers], float)


def _formulas(history: Any) -> Any:
    if isinstance(history, Mapping):
        return {name: _formulas(value) for name, value in history.items()}
    return formula(history, "history") if isinstance(history, str) else history


def _bound(history: Any, params: Params) -> Any:
    if isinstance(history, Mapping):
        return {name: _bound(value, params) for name, value in history.items()}
    if not hasattr(history, "free_symbols"):
        return history
    value = bind(history, params)
    return float(value) if value.is_number else value
