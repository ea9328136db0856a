"""What `System` and `Renewal` share: named unknowns, a formula for each, and parameters."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from fde import inputs
from fde.equations.arguments import ATOL, by_name, events_of, history_of, impulses_of
from fde.equations.unknowns import read_keys
from fde.errors import ModelError, suggestion
from fde.formulas import TIME, Parameters, Params, Rate, Series, as_piecewise, formula, require_values
from fde.formulas.lags import read_by
from fde.formulas.slips import warn_of_missing_products
from fde.pickling import Picklable
from fde.solvers.options import Options, check_options
from fde.solvers.solution import Solution


class Bound(NamedTuple):
    """The equations and the numbers that hold for one run."""

    equations: dict[str, sp.Expr]
    values: dict[str, float]


class Equations(Picklable):
    """A right side for each unknown.

    Attributes
    ----------
    names : tuple of str
    equations : dict
        The right sides as sympy expressions, with the parameters that are not numbers written into them.
    params : dict
        The parameters that are numbers.
    """

    _EXAMPLE: str  # the equations to show a user who gave none
    _BARE_ORDER = 0  # the order of the derivative for which a key without a prime stands

    def __init__(self, equations: Mapping[Any, Rate], params: Params | None = None) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise ModelError(f"equations must be a dict such as {self._EXAMPLE}")
        self._stated, self._differential = read_keys(equations, self._BARE_ORDER)
        self.names = tuple(self._stated)
        parameters = Parameters(params, self.names)
        self.params, self._definitions = parameters.numbers, parameters.definitions
        self.equations, self._read_with = self._read(parameters), parameters
        if any(isinstance(right, str) for right in self._stated.values()):
            for name, right in self.equations.items():
                warn_of_missing_products(right, self.names, f"equations[{name!r}]")

    def _read(self, parameters: Parameters) -> dict[str, sp.Expr]:
        equations = {}
        for name, right in self._stated.items():
            expr = formula(right, f"equations[{name!r}]", states=parameters.hiding, default=TIME)
            equations[name] = parameters.expand(expr)
        if primed := [name for name in self.names if name.endswith("'")]:
            now = {sp.Function(name)(TIME): sp.Symbol(name) for name in primed}
            equations = {name: right.xreplace(now) for name, right in equations.items()}
        return equations

    def _keyed(self, equations: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        """Right sides for these unknowns, under keys that say which are rates of change."""
        return {name + "'" * (name in self._differential): right for name, right in equations.items()}

    @property
    def _parameters(self) -> Parameters:
        """Made afresh, since the user may assign to ``params``."""
        return Parameters(self._definitions | self.params, self.names)

    def _bind(self, changes: Params | None) -> Bound:
        """The model with some parameters changed. A change of numbers alone reads no formula again."""
        changed = self._parameters.updated(changes)
        return Bound(
            self.equations if changed.reads_like(self._read_with) else self._read(changed), changed.numbers
        )

    def _options(
        self,
        t_span: inputs.Span,
        history: Any,
        changes: Params | None,
        values: Mapping[str, float],
        needed: Collection[str],
        **options: Any,
    ) -> Options:
        """Check a run's arguments, and turn the names and formulas among them into what solvers take.

        ``values`` are the parameters after the ``changes``, and must include those ``needed``.
        """
        names, t0 = self.names, inputs.span(t_span)[0]
        written: list[sp.Expr] = []  # the formulas among the arguments, before the params are written in
        if isinstance(history, str | sp.Expr | Mapping | list | tuple) or options.get("events") is not None:
            parameters = self._parameters.updated(changes)
            history = _with_meanings(history, parameters, "history", written)
            options["events"] = _with_meanings(options.get("events"), parameters, "events", written)
        if any(name.endswith("'") for name in names):
            history = _with_derivatives(history, names, t0)
        past, rough, used = history_of(history, names, values)
        if changes is not None:
            self._parameters.check_changes(changes, {*needed, *used}, [*self.equations.values(), *written])
        require_values(needed, values, names)
        if rough:
            declared = () if options.get("jumps") is None else inputs.numbers(options["jumps"], "jumps")
            options["jumps"] = [*declared, *(t for t in rough if t < t0)]
        if isinstance(options.get("y0"), Mapping):
            options["y0"] = by_name(options["y0"], names, "y0", check_options(t_span, past, names=names).y0)
        options["atol"] = by_name(options.get("atol", ATOL), names, "atol", [ATOL] * len(names))
        options["events"] = events_of(options.get("events"), names, values)
        options["impulses"] = impulses_of(options.get("impulses"), names)
        return check_options(t_span, past, names=names, **options)


def _with_meanings(given: Any, parameters: Parameters, what: str, written: list[sp.Expr]) -> Any:
    """A history or events, with the user's named quantities written into each formula, which is listed."""
    if isinstance(given, Mapping):
        return {name: _with_meanings(part, parameters, what, written) for name, part in given.items()}
    if isinstance(given, list | tuple):
        return [_with_meanings(part, parameters, what, written) for part in given]
    if not isinstance(given, str | sp.Expr):
        return given
    written.append(formula(given, what, states=parameters.hiding))
    return parameters.expand(written[-1])


def _with_derivatives(history: Any, names: Sequence[str], t0: float) -> Any:
    """A history in which a state such as ``x'``, if it was left out, is the derivative of that of ``x``."""
    plain = [name for name in names if not name.endswith("'")]
    if isinstance(history, Solution):
        return history
    if isinstance(history, Mapping) or hasattr(history, "to_dict"):
        parts = {str(name): part for name, part in inputs.mapping(history, "history").items()}
    elif isinstance(history, str | sp.Expr) or np.ndim(history(t0) if callable(history) else history) == 0:
        parts = dict.fromkeys(plain, history)
    elif not callable(history) and len(history) == len(plain):
        parts = dict(zip(plain, history, strict=True))
    else:
        return history
    for name in names:
        if name not in parts and name not in plain and name[:-1] in parts:
            part = parts[name[:-1]]
            of_time = part if isinstance(part, Series) or not callable(part) else lambda t, f=part: f(t)
            parts[name] = as_piecewise(formula(of_time, "history", default=TIME)).diff(TIME)
    return parts


def require_lookups(equations: Mapping[str, sp.Expr], derivatives: bool) -> None:
    """Raise unless every call in the equations is an unknown, or if allowed its derivative, at one time."""
    kind = "a state" if derivatives else "an unknown"
    for name, right in equations.items():
        for past in right.atoms(AppliedUndef):
            unknown = read_by(past, equations)[0] if derivatives else past.name
            if unknown not in equations or len(past.args) != 1:
                raise ModelError(
                    f"equations[{name!r}]: {past} is not {kind} at one time, "
                    f"nor a function given in params. For a product write {past.name}*(...)."
                    + suggestion(past.name, equations)
                )
        if rates := [x.name for x in right.free_symbols if x.name.endswith("'") and x.name not in equations]:
            raise ModelError(
                f"equations[{name!r}]: {min(rates)} is not a state, so it can stand here only with "
                f"a delay, as in {min(rates)}(t - 1). Put its right side there, or solve for it"
            )


def parameters_in(equations: Mapping[str, sp.Expr]) -> list[str]:
    """The names in the equations that need a number, in alphabetical order."""
    return sorted(_symbols_in(*equations.values()) - {TIME.name, *equations})


@lru_cache(maxsize=64)
def _symbols_in(*exprs: sp.Expr) -> frozenset[str]:
    """Kept, since sympy's walk takes a third as long as a short run."""
    return frozenset(x.name for expr in exprs for x in expr.free_symbols)
