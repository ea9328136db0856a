"""A population's renewal equation as a `Renewal` that can be read, differentiated and solved."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.equations.renewal import Renewal
from fde.errors import ModelError
from fde.formulas import AGE, TIME, External, breaks
from fde.populations.checks import check_values
from fde.populations.retarded.births import Births, require_linear
from fde.populations.retarded.profiles import FLOOR
from fde.populations.structure import Compartment, Structure
from fde.solvers.solution import Array
from fde.solvers.volterra.curves import Curve, distinct, doubling, fit

if TYPE_CHECKING:
    from fde.populations.model import Model

_RTOL = 1e-12


def renewal_equation(model: "Model", start: float = 0.0) -> Renewal:
    """B(t) = g(t) + the integral of h(s) B(t - s) back to ``start``, for each kind of newborn."""
    structure = model.structure
    require_linear(structure, "the renewal equation")
    targets = list(dict.fromkeys(birth.target for birth in structure.births))
    names = ["_".join(["B", *target.removesuffix("natives").split()]) for target in targets]
    params = sorted(structure.unknowns())
    symbols = [sp.Symbol(name) for name in params]
    s = sp.Symbol("s" if "s" not in params else "age")
    if clash := set(names) & set(params):
        raise ModelError(f"{clash.pop()!r} names the births in the renewal equation; rename the parameter")
    numbers = _Numbers(structure, params, start, model.params)
    elapsed = TIME - start if start else TIME
    equations = {}
    for i, target in enumerate(targets):
        right = _Known.of(_Part(numbers, i), "g" + names[i][1:], TIME, *symbols)
        for j, mother in enumerate(targets):
            rate = sum(
                (b.rate for b in structure.births if (b.source, b.target) == (mother, target)), sp.S.Zero
            )
            survival = None if structure.flows else _survival(structure[mother])
            if survival is not None:
                kernel = (rate * survival).subs(AGE, s)
            elif rate != 0 or structure.flows:
                kernel = _Known.of(
                    _Part(numbers, (i, j)), "h" if len(targets) == 1 else f"h_{i}_{j}", s, *symbols
                )
            else:
                continue
            if kernel != 0:
                right += sp.Integral(kernel * sp.Function(names[j])(TIME - s), (s, 0, elapsed))
        equations[names[i]] = right
    return Renewal(equations, {name: value for name, value in model.params.items() if name in params})


def _survival(c: Compartment) -> sp.Expr | None:
    """The survival in closed form, where mortality is a sum of powers and exponentials of age."""
    hazard = sp.S.Zero
    for term in sp.Add.make_args(sp.expand_mul(c.mortality)):
        factor, shape = term.as_independent(AGE, as_Add=False)
        base, power = shape.as_base_exp()
        if shape == 1 or (base == AGE and power.is_number and power > -1):
            hazard += term * AGE / (1 if shape == 1 else power + 1)
        elif base == sp.E and not power.has(External) and not power.diff(AGE).has(AGE):
            hazard += factor * (shape - shape.subs(AGE, 0)) / power.diff(AGE)
        else:
            return None
    survival = c.survival * sp.exp(-hazard)
    return survival if c.max_age == sp.oo else sp.Piecewise((survival, c.max_age > AGE), (0, True))


class _Numbers:
    """g and h for the latest values of the parameters, computed further ahead whenever that is asked."""

    def __init__(
        self, structure: Structure, names: list[str], start: float, params: dict[str, float]
    ) -> None:
        self.structure, self.names, self.start = structure, names, start
        self.own = tuple(params[name] for name in names) if set(names) <= set(params) else None
        self.values: tuple[float, ...] | None = None
        self.span = 0.0

    def cover(self, span: float, values: tuple[float, ...]) -> None:
        if values == self.values and span <= self.span:
            return
        structure = self.structure.bound(dict(zip(self.names, values, strict=True)))
        structure.require_values()
        oldest = breaks([birth.rate for birth in structure.births], AGE).max(initial=1.0)
        span = 2.0 ** math.ceil(math.log2(max(span, oldest) * 1.01))
        check_values(structure, (self.start, self.start + span))
        births = Births(structure, self.start, span, _RTOL)
        self.cuts = distinct(list(births.forcing_breaks()), 0, span)
        edges = distinct([*self.cuts, *doubling(0, span)], 0, span)
        self.forcing = fit(lambda t: births.forcing(t.ravel()).reshape(-1, *t.shape), edges, _RTOL, FLOOR)
        self.kernels, self.values, self.span = births.kernels(), values, span


class _Part:
    """One component of g (by an index) or of h (by two), or a derivative of it."""

    def __init__(self, numbers: _Numbers, key: int | tuple[int, int], order: int = 0) -> None:
        self.numbers, self.key, self.order = numbers, key, order
        self.origin = numbers.start if isinstance(key, int) else 0.0
        self.made: tuple[Any, Curve | None] = (None, None)

    @property
    def breaks(self) -> tuple[Array, ...]:
        numbers = self.numbers
        if numbers.own is None:
            return ()
        numbers.cover(0, numbers.values or numbers.own)
        if isinstance(self.key, int):
            return (self.origin + numbers.cuts[1:-1],)
        return (numbers.kernels[self.key][1],) if self.key in numbers.kernels else ()

    def __call__(self, x: ArrayLike, *params: ArrayLike) -> Array:
        numbers, at = self.numbers, np.asarray(x, float) - self.origin
        numbers.cover(float(at.max(initial=0)), tuple(float(np.ravel(value)[0]) for value in params))
        if self.made[0] is not numbers.forcing:
            if isinstance(self.key, int):
                curve: Curve | None = Curve(numbers.forcing.edges, numbers.forcing.values[self.key])
            else:
                curve = numbers.kernels.get(self.key, (None,))[0]
            for _ in range(self.order):
                curve = curve and curve.differentiated()
            self.made = (numbers.forcing, curve)
        curve = self.made[1]
        if curve is None:
            return np.zeros(at.shape)
        return np.where((at >= curve.edges[0] - 1e-12) & (at < curve.edges[-1]), curve(at), 0)


class _Known(External):
    """g or h, whose derivative comes from its piecewise polynomial."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            return super().fdiff(argindex)
        part = self.function
        return self.of(
            _Part(part.numbers, part.key, part.order + 1), f"d_{self.args[0].label}", *self.arguments
        )
