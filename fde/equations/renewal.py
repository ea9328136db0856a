"""Renewal equations: the present value is a function of integrals over the past."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fde.equations.renewal_terms import differentiate
from fde.errors import ModelError, suggestion
from fde.formulas import TIME, check_params, formula

if TYPE_CHECKING:
    from fde.equations.system import System


class Renewal:
    """Equations ``x(t) = F(t, integrals over the past of x)``.

    Parameters
    ----------
    equations
        The right side for each unknown. An integral may run over a finite lag, over the whole past,
        or from 0 to ``t``, and may be written with ``x(t - s)`` or with ``x(s)``.
    params
        The values of the other names. Those left out stay symbolic until they are needed.

    Examples
    --------
    >>> renewal = Renewal({"x": "exp(-t) + Integral(2*s*exp(-s)*x(t - s), (s, 0, t))"})
    >>> round(float(renewal.solve((0, 1))["x"][-1]), 6)
    0.801307
    """

    def __init__(self, equations: Mapping[Any, Any], params: Mapping[Any, Any] | None = None) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise ModelError('equations must be a dict such as {"x": "Integral(x(t - s), (s, 1, 2))"}')
        self.names = tuple(map(str, equations))
        for name in self.names:
            if not name.isidentifier() or name == TIME.name:
                raise ModelError(f"equations: {name!r} cannot be the name of an unknown; choose another")
        self.equations: dict[str, sp.Expr] = {
            name: formula(value, f"equations[{name!r}]", states=self.names, default=TIME)
            for name, value in zip(self.names, equations.values(), strict=True)
        }
        for name, right in self.equations.items():
            for past in right.atoms(AppliedUndef):
                if past.name not in self.names or len(past.args) != 1:
                    raise ModelError(
                        f"equations[{name!r}]: {past} is not an unknown at one time, nor a known function."
                        + suggestion(past.name, self.names)
                    )
        symbols = {x.name for right in self.equations.values() for x in right.free_symbols}
        self._parameters = symbols - {TIME.name, *self.names}
        self.params = check_params(params)

    def to_fde(self) -> "System":
        """Differentiate into a retarded equation, in which each jump of a kernel is a discrete delay."""
        from fde.equations.system import System

        rates = {sp.Symbol(name): sp.Dummy() for name in self.names}
        rights = sp.Matrix([differentiate(right, rates, self.params) for right in self.equations.values()])
        if rights.has(*rates.values()):
            coupling = sp.eye(len(rates)) - rights.jacobian(list(rates.values()))
            rights = coupling.LUsolve(rights.xreplace(dict.fromkeys(rates.values(), sp.S.Zero)))
        used = {x.name for x in rights.free_symbols}
        params = {name: value for name, value in self.params.items() if name in used}
        return System(dict(zip(self.names, rights, strict=True)), params)

    def reduce(self) -> "System":
        """A `System` without integrals that has this equation's solutions, or `NotReducible`."""
        from fde.equations.reduction import reduce_renewal

        return reduce_renewal(self)

    def __repr__(self) -> str:
        equations = {name: str(right) for name, right in self.equations.items()}
        return f"Renewal({equations}, params={self.params})"
