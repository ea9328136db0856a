"""Data to be fitted, and what a model predicts for them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde import inputs
from fde.analysis.models import AnyModel, parameter_names
from fde.analysis.steady.problem import Values
from fde.equations.arguments import ATOL
from fde.errors import ModelError, SolverError, interruptible
from fde.formulas import TIME, Params, bind, check_params, formula, names_in
from fde.numerics.arrays import Array
from fde.populations.models.base import Model
from fde.populations.run import Run
from fde.recording import collected_warnings
from fde.solvers.solution import Solution

Observer = Callable[[Any, Array], ArrayLike]  # from a Solution or a Run, and times, to a series

_TRIALS = 4  # runs that find the sizes of the variables without data; each gains nine decades
_QUERIES = ("total", "births", "deaths", "natives", "migrants", "net_migration")


def observations(data: Mapping[str, ArrayLike], length: int) -> dict[str, Array]:
    """The checked series in a dict or a DataFrame. NaN marks a missing value."""
    if not hasattr(data, "keys") or not len(data.keys()):
        raise ModelError('data must give the observed values by name, as in {"x": values}')
    series = {key: inputs.array(values, f"data[{key!r}]") for key, values in dict(data).items()}
    for key, row in series.items():
        if row.ndim != 1 or np.isinf(row).any():
            raise ModelError(f"data[{key!r}] must be a flat list of numbers, each finite or NaN")
        if len(row) != length:
            problem = f"data[{key!r}] has {len(row)} values for {length} times"
            raise ModelError(f"{problem}; mark a missing one with NaN")
    return series


class Predictor:
    """Solves a model at given parameters and reads off the series called ``keys``.

    Attributes
    ----------
    known
        The parameters that can be fitted: the model's, and any others in a history given as a formula.
    """

    def __init__(
        self,
        model: AnyModel,
        keys: list[str],
        history: Any,
        observe: Mapping[str, Observer],
        options: Mapping[str, Any],
    ) -> None:
        if isinstance(model, Model) and history is not None:
            raise ModelError("history: a population starts from its own initial data; leave it out")
        self.model, self.options, self.history = model, dict(options), _formulas(history)
        self.fixed: dict[str, Any] = {}
        self.own = parameter_names(model) | (set() if isinstance(model, Model) else set(model._definitions))
        parts = self.history.values() if isinstance(self.history, Mapping) else [self.history]
        self.known = self.own | names_in(*(x for x in parts if isinstance(x, sp.Expr))) - {TIME.name}
        self.observers = [observe[key] if key in observe else _observer(model, key) for key in keys]

    def hold(self, params: Params | None) -> dict[str, float]:
        """Keep the formulas and functions among ``params`` for every run, and return the numbers."""
        given = {str(name): value for name, value in inputs.mapping(params, "params").items()}
        self.fixed = {k: v for k, v in given.items() if isinstance(v, str | sp.Expr) or callable(v)}
        self.fixed = {k: v for k, v in self.fixed.items() if k in self.own or k not in self.known}
        texts = (formula(v, f"params[{k!r}]") for k, v in self.fixed.items() if not callable(v))
        named = names_in(*texts) - {TIME.name, *self.fixed}
        self.own, self.known = self.own | named, self.known | named
        return check_params({k: v for k, v in given.items() if k not in self.fixed}, self.known)

    def match_tolerance(self, series: Mapping[str, Array], params: Values, t_span: inputs.Span) -> None:
        """Unless the user chose ``atol``, set it by each variable's size: in the data, or in a trial run."""
        if isinstance(self.model, Model) or "atol" in self.options:
            return
        names = self.model.names
        seen = {name: size for name, row in series.items() if (size := _small(row))}
        sizes = np.array([seen.get(name, min(seen.values(), default=1.0)) for name in names])
        unseen = np.array([name not in seen for name in names])
        self.options["atol"] = ATOL * sizes
        for _ in range(_TRIALS if unseen.any() else 0):
            try:
                with collected_warnings():
                    values = self.solve(params, t_span)(np.linspace(*t_span, 65))  # type: ignore[operator]
            except SolverError:  # the fit itself reports it, or finds a way round
                return
            found = np.array([_small(row) for row in values])
            before, sizes = sizes, np.where(unseen & (found > 0), found, sizes)
            self.options["atol"] = ATOL * sizes
            if np.all(sizes > 1e3 * ATOL * before):  # so they were well above the error
                return

    @interruptible()
    def solve(self, params: Values, t_span: inputs.Span) -> Solution | Run[Any]:
        own = self.fixed | {name: value for name, value in params.items() if name in self.own}
        if isinstance(self.model, Model):
            return self.model.simulate(t_span, params=own, **self.options)
        given = {} if self.history is None else {"history": _bound(self.history, params)}
        return self.model.solve(t_span, params=own, **given, **self.options)

    @interruptible()
    def read(self, solution: Solution | Run[Any], times: Array) -> Array:
        """A row for each series."""
        return np.array([observer(solution, times) for observer in self.observers], float)


def _small(values: Array) -> float:
    """A small but real size among some values, or zero if they have none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return max(float(np.quantile(sizes, 0.1)), 1e-6 * sizes.max()) if sizes.size else 0.0


def _observer(model: AnyModel, key: str) -> Observer:
    if not isinstance(model, Model):
        inputs.require_known([key], model.names, "data: the model has no variable")
        row = model.names.index(key)
        return lambda solution, times: solution(times)[row]
    queries: dict[str, tuple[str | None, str]] = {query: (None, query) for query in _QUERIES}
    queries["P"] = (None, "total")
    for name in model.structure.parts:
        queries |= {f"{name}.{query}": (name, query) for query in _QUERIES}
        queries[name] = queries[f"P_{name}"] = (name, "total")
    inputs.require_known([key], queries, "data: a population has no series")
    part, query = queries[key]
    return lambda run, times: getattr(run if part is None else run[part], query)(times)


def _formulas(history: Any) -> Any:
    if isinstance(history, Mapping):
        return {name: _formulas(value) for name, value in history.items()}
    return formula(history, "history") if isinstance(history, str) else history


def _bound(history: Any, params: Values) -> Any:
    if isinstance(history, Mapping):
        return {name: _bound(value, params) for name, value in history.items()}
    if not isinstance(history, sp.Expr):
        return history
    value = bind(history, params)
    return float(value) if value.is_number else value
