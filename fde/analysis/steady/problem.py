"""What a kind of model supplies so that its equilibria can be found, judged and followed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
import sympy as sp

from fde.analysis.spectrum.roots import Linearization, is_stable, rightmost
from fde.errors import ModelError
from fde.inputs import Span
from fde.numerics.arrays import Array, ComplexArray
from fde.pickling import Picklable

Values = Mapping[str, float]  # the values of parameters
Bounds = Mapping[str, Span]

MOST_LISTED = 100  # equilibria from an unbounded search, besides those that matter most
_UNIT_STEP = 2.0**16  # units are powers of this, which change no digit and leave ordinary models as they are
_DIFFERENCE = 1e-6  # a relative step near the cube root of the precision, as suits second order


class IncompleteSearch(UserWarning):
    """There may be equilibria besides those that were found."""


def round_unit(sizes: Array) -> Array:
    """The units in which to measure quantities of about these sizes."""
    return _UNIT_STEP ** np.round(np.log(sizes) / np.log(_UNIT_STEP))


class SteadyProblem(ABC):
    """The equilibria of one model, as the zeros of a function of a few unknowns ``x``.

    Every method takes the values of all parameters, because continuation changes them at each call.

    Attributes
    ----------
    names
        The keys of `state`, to which the user's bounds refer.
    params
        The model's own values of its parameters.
    known
        The names of all its parameters, with a value or without.
    formulas
        The expressions in which those stand.
    continuum_remedy
        A sentence for a user whose equilibria are not isolated.
    lower
        The least meaningful value of the unknowns: a number, or one for each. A branch ends there.
        `residual` may be asked for values below it, and answers smoothly or with NaN.
    """

    names: tuple[str, ...]
    params: dict[str, float]
    known: frozenset[str]
    formulas: Sequence[sp.Expr] = ()
    continuum_remedy = "Select a state by bounds."
    lower: float | Array = -np.inf

    @abstractmethod
    def residual(self, x: Array, params: Values) -> Array:
        """As many numbers as unknowns, all zero at an equilibrium, and NaN where they are undefined."""

    @abstractmethod
    def seeds(self, params: Values, bounds: Bounds) -> Iterable[Array]:
        """Starts for Newton's method that lead to every equilibrium. Repeats and failures do no harm.

        ``bounds`` holds only the names that the user bounded; the caller drops what lies outside.
        """

    @abstractmethod
    def state(self, x: Array, params: Values) -> dict[str, float]:
        """The equilibrium as the user sees it. It is smooth in ``x``."""

    @abstractmethod
    def linearize(self, x: Array, params: Values) -> Linearization:
        """The characteristic matrix at an equilibrium."""

    def jacobian(self, x: Array, params: Values) -> Array:
        """The derivative of `residual`, by second-order differences that never step downwards."""
        here = self.residual(x, params)
        largest = np.abs(x).max()  # it lends a size to the unknowns that are zero, or nearly so
        steps = _DIFFERENCE * np.where(x == 0, 1e-2 * (largest or 1.0), np.abs(x) + 1e-3 * largest)
        columns = [
            (4 * self.residual(x + step, params) - self.residual(x + 2 * step, params) - 3 * here) / (2 * h)
            for h, step in zip(steps, np.diag(steps), strict=True)
        ]
        return np.column_stack(columns)

    def choose_units(self, params: Values) -> Array | float:
        """The unit of each unknown, or of all, that suits these parameters. It is called once, first."""
        return 1.0

    def delays(self, x: Array, params: Values) -> Array:
        """The discrete delays, as far as they are known."""
        return np.zeros(0)

    def equilibrium(self, x: Array, params: Values) -> "Equilibrium":
        """The result for a zero of `residual`. A kind of model with more to tell returns a subclass."""
        return Equilibrium(self.state(x, params), dict(params), self, x)

    def why_none(self, params: Values) -> str:
        """A sentence to add to the statement that there is no equilibrium."""
        return ""


class InUnits(SteadyProblem):
    """A problem whose unknowns are measured in its own units, so that no method need know their sizes.

    ``sizes`` are the units of the `state`.
    """

    def __init__(self, problem: SteadyProblem, params: Values) -> None:
        self._problem, self._units = problem, problem.choose_units(params)
        self.names, self.params, self.known = problem.names, problem.params, problem.known
        self.formulas, self.continuum_remedy = problem.formulas, problem.continuum_remedy
        self.lower, self.sizes = problem.lower / self._units, self._units

    def residual(self, x: Array, params: Values) -> Array:
        return self._problem.residual(x * self._units, params) / self._units

    def jacobian(self, x: Array, params: Values) -> Array:
        return (self._problem.jacobian(x * self._units, params).T / self._units).T * self._units

    def seeds(self, params: Values, bounds: Bounds) -> Iterable[Array]:
        return [x / self._units for x in self._problem.seeds(params, bounds)]

    def state(self, x: Array, params: Values) -> dict[str, float]:
        return self._problem.state(x * self._units, params)

    def measured(self, x: Array, params: Values) -> Array:
        """The state in its units."""
        return np.array(list(self.state(x, params).values())) / self.sizes

    def linearize(self, x: Array, params: Values) -> Linearization:
        return self._problem.linearize(x * self._units, params)

    def delays(self, x: Array, params: Values) -> Array:
        return self._problem.delays(x * self._units, params)

    def equilibrium(self, x: Array, params: Values) -> "Equilibrium":
        return self._problem.equilibrium(x * self._units, params)

    def why_none(self, params: Values) -> str:
        return self._problem.why_none(params)


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Picklable):
    """A state in which a model can stay for ever.

    Attributes
    ----------
    state
        The value of each variable, or the total of each part of a population.
    params
        The parameters at which it was found.
    """

    state: dict[str, float]
    params: dict[str, float]
    _problem: SteadyProblem = field(compare=False)
    _x: Array = field(compare=False)

    @cached_property
    def _linear(self) -> Linearization:
        return self._problem.linearize(self._x, self.params)

    @cached_property
    def stable(self) -> bool:
        """Whether all small disturbances die out. With a root on the imaginary axis it is False."""
        return is_stable(self._linear)

    @property
    def essential(self) -> float:
        """The real part at which the essential spectrum begins, or -inf. Roots count only to its right."""
        return self._linear.essential

    def roots(self, count: int = 6) -> ComplexArray:
        """The rightmost characteristic roots, by falling real part.

        Both roots of a conjugate pair are listed, the upper first, and a multiple root is repeated.
        There are fewer than ``count`` if no more lie to the right of `essential`.
        """
        if not isinstance(count, Integral) or count < 1:
            raise ModelError(f"count must be a positive whole number, not {count!r}")
        return rightmost(self._linear, int(count))

    def __repr__(self) -> str:
        state = ", ".join(f"{name}={value:.10g}" for name, value in self.state.items())
        try:
            return f"<Equilibrium {state}: {'stable' if self.stable else 'not stable'}>"
        except ModelError:
            return f"<Equilibrium {state}>"
