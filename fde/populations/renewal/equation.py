"""A population's renewal equation as a `Renewal` that can be read, differentiated and solved."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.equations.renewal import Renewal
from fde.errors import ModelError
from fde.formulas import AGE, TIME, External, breaks
from fde.formulas.external import is_opaque
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, doubling
from fde.numerics.piecewise import Curve
from fde.populations.checks import check_values
from fde.populations.renewal.births import Births
from fde.populations.renewal.profiles import FLOOR
from fde.populations.structure import ZERO, Structure
from fde.populations.survival import closed_survival

_RTOL = 1e-12
_OLDEST = 2.0**14  # how far a computed kernel is followed when ages have no end


def renewal_equation(structure: Structure, values: Mapping[str, float], start: float = 0.0) -> Renewal:
    """B(t) = g(t) + the integral of h(s) B(t - s) back to ``start``, for each kind of newborn."""
    targets = list(dict.fromkeys(birth.target for birth in structure.births))
    names = ["_".join(["B", *structure[target].kind.split()]) for target in targets]
    survivals = [closed_survival(structure[target]) for target in targets]
    hidden = is_opaque(*(birth.rate for birth in structure.births), *filter(None, survivals))
    closed = not (structure.flows or hidden or None in survivals)
    if not closed:  # the jumps of a computed kernel must be known before it is differentiated
        structure = structure.bound(values)
        structure.require_values()
    params = sorted(structure.unknowns())
    if clash := set(names) & set(params):
        raise ModelError(f"{clash.pop()!r} names the births in the renewal equation; rename the parameter")
    s = sp.Symbol("s" if "s" not in params else "age")
    kernels: dict[tuple[int, int], sp.Expr] = {}
    if closed:
        for birth in structure.births:
            if birth.source in targets and birth.rate != 0:
                i, j = targets.index(birth.target), targets.index(birth.source)
                kernels[i, j] = (birth.rate * survivals[j]).subs(AGE, s)
    else:
        nobody = dict.fromkeys(("initial", "migration", "past_births", "past_migration"), ZERO)
        empty = replace(structure, compartments=tuple(replace(c, **nobody) for c in structure.compartments))
        reach = 1.01 * max(float(c.max_age) for c in structure.compartments)
        oldest = reach if math.isfinite(reach) else _OLDEST / (32 if structure.flows else 1)
        for (i, j), (curve, cuts) in Births(empty, start, oldest, _RTOL).kernels().items():
            kernels[i, j] = _Known.of(_Kernel(curve, cuts), f"h{names[i][1:]}{names[j][1:]}", s)
    own = {name: values[name] for name in params if name in values}
    forcing = _Forcing(structure, params, start, own)
    equations = {
        name: _Known.of(_Component(forcing, i), "g" + name[1:], TIME, *map(sp.Symbol, params))
        for i, name in enumerate(names)
    }
    for (i, j), kernel in kernels.items():
        past = sp.Function(names[j])(TIME - s)
        equations[names[i]] += sp.Integral(kernel * past, (s, 0, TIME - start if start else TIME))
    return Renewal(equations, own)


class _Kernel:
    """The net maternity h as a piecewise polynomial, zero outside the fertile ages."""

    def __init__(self, curve: Curve, cuts: Array) -> None:
        self.curve, self.breaks = curve, (cuts[cuts > 0],)

    def __call__(self, s: ArrayLike) -> Array:
        edges = self.curve.edges
        return np.where((s >= edges[0]) & (s < edges[-1]), self.curve(np.asarray(s, float)), 0)

    def differentiated(self) -> "_Kernel":
        return _Kernel(self.curve.differentiated(), *self.breaks)


class _Forcing:
    """g for the latest values of the parameters, computed further ahead whenever that is asked for."""

    def __init__(self, structure: Structure, names: list[str], start: float, own: dict[str, float]) -> None:
        self.structure, self.names, self.start = structure, names, start
        self.values = tuple(own.values()) if len(own) == len(names) else None
        self.span = 0.0

    def cover(self, span: float, values: tuple[float, ...]) -> None:
        if values == self.values and span < self.span:
            return
        structure = self.structure.bound(dict(zip(self.names, values, strict=True)))
        structure.require_values()
        oldest = breaks([birth.rate for birth in structure.births], AGE).max(initial=1.0)
        span = 2.0 ** math.ceil(math.log2(max(span, oldest) * 1.01))
        check_values(structure, (self.start, self.start + span))
        births = Births(structure, self.start, span, _RTOL)
        self.cuts = distinct(list(births.forcing_breaks()), 0, span)
        edges = distinct([*self.cuts, *doubling(0, span)], 0, span)
        self.curves = [fit(lambda t: births.forcing(t.ravel()).reshape(-1, *t.shape), edges, _RTOL, FLOOR)]
        self.values, self.span = values, span


class _Component:
    """One component of g, or a derivative of it, as a function of time and the parameters."""

    def __init__(self, forcing: _Forcing, index: int, order: int = 0) -> None:
        self.forcing, self.index, self.order = forcing, index, order

    @property
    def breaks(self) -> tuple[Array, ...]:
        if self.forcing.values is None:
            return ()
        self.forcing.cover(0, self.forcing.values)
        return (self.forcing.start + self.forcing.cuts[1:-1],)

    def __call__(self, t: ArrayLike, *params: ArrayLike) -> Array:
        forcing, elapsed = self.forcing, np.asarray(t, float) - self.forcing.start
        if elapsed.min(initial=0) < -1e-9 * (1 + abs(forcing.start)):
            raise ModelError(
                f"this renewal equation holds from t = {forcing.start:g} on; give renewal() the start"
            )
        forcing.cover(float(elapsed.max(initial=0)), tuple(float(np.ravel(value)[0]) for value in params))
        while len(forcing.curves) <= self.order:
            forcing.curves.append(forcing.curves[-1].differentiated())
        return forcing.curves[self.order](elapsed)[self.index]

    def differentiated(self) -> "_Component":
        return _Component(self.forcing, self.index, self.order + 1)


class _Known(External):
    """g or h, whose derivative comes from its piecewise polynomial."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            return super().fdiff(argindex)
        return self.of(self.function.differentiated(), f"d_{self.args[0].label}", *self.arguments)
