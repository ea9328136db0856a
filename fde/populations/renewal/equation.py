"""A population's renewal equation as a `Renewal` that can be read, differentiated and solved."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde.equations.renewal import Renewal
from fde.errors import AccuracyWarning, ModelError
from fde.formulas import AGE, TIME, External, breaks
from fde.formulas.external import is_opaque
from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.mesh import distinct, doubling
from fde.numerics.piecewise import Curve
from fde.numerics.tails import NEGLIGIBLE
from fde.populations.checks import check_values
from fde.populations.indexed import Indexed
from fde.populations.integrals import warn_if_inexact
from fde.populations.renewal.births import Births
from fde.populations.renewal.profiles import FLOOR
from fde.populations.structure import ZERO, Structure
from fde.populations.survival import closed_survival

_RTOL = 1e-12  # g and h are computed before the tolerance of a run is known
# How far a kernel is computed when ages have no end; with moves, each unit of age costs panels.
# `tail_end` cannot say, since the kernel is known only up to an age chosen beforehand, and need not fade.
_REACH, _REACH_WITH_MOVES = 2.0**14, 2.0**9


def renewal_equation(structure: Structure, values: Mapping[str, float], start: float = 0.0) -> Renewal:
    """B(t) = g(t) + the integral of h(s) B(t - s) back to ``start``, for each kind of newborn."""
    view = Indexed(structure)
    labels = ["".join(f"_{word}" for word in view.compartments[k].kind.split()) for k in view.newborn]
    formulas = _kernel_formulas(view)
    if formulas is None:  # the jumps of a computed kernel must be known before it is differentiated
        structure = structure.bound(values)
        structure.require_values()
    names, params = [f"B{label}" for label in labels], sorted(structure.unknowns())
    if clash := set(names) & set(params):
        raise ModelError(f"{clash.pop()!r} names the births in the renewal equation; rename the parameter")
    kernels, reach = _computed_kernels(structure, labels) if formulas is None else (formulas, math.inf)
    own = {name: values[name] for name in params if name in values}
    forcing, arguments = _Forcing(structure, params, own, start, reach), [TIME, *map(sp.Symbol, params)]
    rights = [_Fitted.of(_Component(forcing, i), f"g{label}", *arguments) for i, label in enumerate(labels)]
    s = sp.Symbol("s" if "s" not in params else "age")
    for (child, mother), kernel in kernels.items():
        integrand = kernel.subs(AGE, s) * sp.Function(names[mother])(TIME - s)
        rights[child] += sp.Integral(integrand, (s, 0, TIME - start if start else TIME))
    return Renewal(dict(zip(names, rights, strict=True)), own)


def _kernel_formulas(view: Indexed) -> dict[tuple[int, int], sp.Expr] | None:
    """The kernels in closed form, if they have one, keyed as in `Births.kernels`."""
    place = {k: i for i, k in enumerate(view.newborn)}
    survivals = {k: closed_survival(view.compartments[k]) for k in place}
    if (
        view.flows
        or None in survivals.values()
        or is_opaque(*(b.rate for b in view.births), *survivals.values())
    ):
        return None
    return {
        (place[birth.target], place[birth.source]): birth.rate * survivals[birth.source]
        for birth in view.births
        if birth.source in place
    }


def _computed_kernels(
    structure: Structure, labels: list[str]
) -> tuple[dict[tuple[int, int], sp.Expr], float]:
    """The kernels as piecewise polynomials, and the lag up to which they hold."""
    nobody = dict.fromkeys(("initial", "migration", "past_births", "past_migration"), ZERO)
    empty = replace(structure, compartments=tuple(replace(c, **nobody) for c in structure.compartments))
    top = 1.01 * max(float(c.max_age) for c in structure.compartments)  # so that the last break is inside
    if math.isinf(top):
        top = _REACH_WITH_MOVES if structure.flows else _REACH
    births, kernels, reach = Births(empty, 0.0, top, _RTOL), {}, math.inf
    for (child, mother), (curve, cuts) in births.kernels().items():
        kernels[child, mother] = _Fitted.of(_Kernel(curve, cuts), f"h{labels[child]}{labels[mother]}", AGE)
        if curve.edges[-1] >= top and abs(curve(top)) > NEGLIGIBLE * np.abs(curve.values).max():
            reach = top
    warn_if_inexact("the kernel of the renewal equation", births.missed)
    return kernels, reach


class _Kernel:
    """A `Curve` as a function that is zero outside its edges."""

    def __init__(self, curve: Curve, cuts: Array) -> None:
        self.curve, self.breaks = curve, (cuts[cuts > 0],)

    def __call__(self, s: ArrayLike) -> Array:
        edges = self.curve.edges
        return np.where((s >= edges[0]) & (s < edges[-1]), self.curve(s), 0)

    def differentiated(self) -> "_Kernel":
        return _Kernel(self.curve.differentiated(), *self.breaks)


class _Forcing:
    """g for the latest values of the parameters, computed further ahead whenever that is asked for.

    ``curves`` holds it and its derivatives. ``reach`` is the time for which the kernels hold.
    """

    def __init__(
        self, structure: Structure, names: list[str], own: dict[str, float], start: float, reach: float
    ) -> None:
        self.structure, self.names, self.start, self.reach = structure, names, start, reach
        self.values = tuple(own.values()) if len(own) == len(names) else None
        self.span = 0.0

    def cover(self, span: float, values: tuple[float, ...]) -> None:
        if span > self.reach:
            message = f"the kernel is cut off at age {self.reach:g}, before it has faded; set max_age"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        if values == self.values and span < self.span:
            return
        structure = self.structure.bound(dict(zip(self.names, values, strict=True)))
        structure.require_values()
        last_break = breaks([birth.rate for birth in structure.births], AGE).max(initial=1.0)
        span = 2.0 ** math.ceil(math.log2(max(span, last_break) * 1.01))
        check_values(structure, (self.start, self.start + span))
        births = Births(structure, self.start, span, _RTOL)
        self.cuts = distinct(list(births.forcing_breaks()), 0, span)
        edges = distinct([*self.cuts, *doubling(0, span)], 0, span)
        curve = fit(lambda t: births.forcing(t.ravel()).reshape(-1, *t.shape), edges, _RTOL, FLOOR)
        warn_if_inexact("g in the renewal equation", max(curve.error, births.missed))
        self.curves, self.values, self.span = [curve], values, span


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
        forcing, start = self.forcing, self.forcing.start
        elapsed = np.asarray(t, float) - start
        if elapsed.min(initial=0) < -1e-9 * (1 + abs(start)):
            raise ModelError(f"this renewal equation holds from t = {start:g} on; give renewal() the start")
        forcing.cover(float(elapsed.max(initial=0)), tuple(float(np.ravel(value)[0]) for value in params))
        while len(forcing.curves) <= self.order:
            forcing.curves.append(forcing.curves[-1].differentiated())
        return forcing.curves[self.order](elapsed)[self.index]

    def differentiated(self) -> "_Component":
        return _Component(self.forcing, self.index, self.order + 1)


class _Fitted(External):
    """g or h, whose derivative comes from its piecewise polynomial."""

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        if argindex != 2:
            return super().fdiff(argindex)
        return self.of(self.function.differentiated(), f"d_{self.args[0].label}", *self.arguments)
