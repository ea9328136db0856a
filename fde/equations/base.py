"""What `System` and `Renewal` share: named unknowns, a formula for each, and parameters."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from fde import inputs
from fde.equations.arguments import ATOL, by_name, events_of, history_of, impulses_of
from fde.errors import ModelError, suggestion
from fde.formulas import TIME, Parameters, Params, Rate, formula, require_values
from fde.pickling import Picklable
from fde.solvers.options import Options, check_options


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

    def __init__(self, equations: Mapping[Any, Rate], params: Params | None = None) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise ModelError(f"equations must be a dict such as {self._EXAMPLE}")
        self.names = tuple(key.name if isinstance(key, AppliedUndef) else str(key) for key in equations)
        for name in self.names:
            if not name.isidentifier() or name == TIME.name or self.names.count(name) > 1:
                raise ModelError(f"equations: {name!r} cannot be the name of a state; choose another")
        self._stated = dict(zip(self.names, equations.values(), strict=True))
        parameters = Parameters(params, self.names)
        self.params, self._definitions = parameters.numbers, parameters.definitions
        self.equations = self._read(parameters)

    def _read(self, parameters: Parameters) -> dict[str, sp.Expr]:
        hiding = parameters.hiding
        return {
            name: parameters.expand(formula(right, f"equations[{name!r}]", states=hiding, default=TIME))
            for name, right in self._stated.items()
        }

    @property
    def _parameters(self) -> Parameters:
        """Made afresh, since the user may assign to ``params``."""
        return Parameters(self._definitions | self.params, self.names)

    def _bind(self, changes: Params | None) -> Bound:
        """The model with some parameters changed. A change of numbers alone reads no formula again."""
        own = self._parameters
        changed = own.updated(changes)
        return Bound(self.equations if changed.reads_like(own) else self._read(changed), changed.numbers)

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
        past, rough, used = history_of(history, names, values)
        if changes is not None:
            self._parameters.check_changes(changes, {*needed, *used}, self.equations.values())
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


def require_lookups(equations: Mapping[str, sp.Expr], derivatives: bool) -> None:
    """Raise unless every call in the equations is an unknown, or if allowed its derivative, at one time."""
    kind = "a state" if derivatives else "an unknown"
    for name, right in equations.items():
        for past in right.atoms(AppliedUndef):
            unknown = past.name.removesuffix("'") if derivatives else past.name
            if unknown not in equations or len(past.args) != 1:
                raise ModelError(
                    f"equations[{name!r}]: {past} is not {kind} at one time, "
                    f"nor a function given in params.{suggestion(past.name, equations)}"
                )


def parameters_in(equations: Mapping[str, sp.Expr]) -> list[str]:
    """The names in the equations that need a number, in alphabetical order."""
    return sorted(_symbols_in(*equations.values()) - {TIME.name, *equations})


@lru_cache(maxsize=64)
def _symbols_in(*exprs: sp.Expr) -> frozenset[str]:
    """Kept, since sympy's walk takes a third as long as a short run."""
    return frozenset(x.name for expr in exprs for x in expr.free_symbols)
