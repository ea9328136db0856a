"""Least-squares estimates of a model's parameters, delays among them."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, least_squares

from fde import inputs
from fde.analysis.equilibrium import Interval, interval
from fde.analysis.fitting.observations import Observer, Predictor, observations
from fde.analysis.models import AnyModel
from fde.errors import AccuracyWarning, ModelError, SolverError
from fde.formulas import Params, check_params
from fde.inputs import Span
from fde.numerics.arrays import Array, Mask
from fde.populations.run import Run
from fde.recording import collected_warnings
from fde.solvers.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_STRETCHES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)  # the shares of the data that are fitted in turn, after a slip
_TIGHT, _ROUGH = 1e-10, 1e-4  # the optimiser's tolerances on all the data, and on a stretch
_LARGEST_RESIDUAL = 1e100  # whose square is still far from overflow
_PROBE, _MOST_PROBES = 1e-2, 12  # a share of a parameter's unit by which it is moved to find that unit
_CORRELATED = 2.5  # standard errors of the residuals' autocorrelation, which chance passes once in eighty
_UNDETERMINED = 1e-5  # a singular value of the scaled Jacobian that its differences cannot tell from zero


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates of parameters.

    Attributes
    ----------
    params, errors
        The estimates and their standard errors, by name. One that the data leave open has an infinite error.
    covariance
        Their covariance matrix, in the order of ``params``.
    residuals
        The model less the data, by series.
    sum_of_squares
        Of the residuals, each divided by its ``sigma``.
    solution
        The solution, or the run, at the estimates.
    failures
        The number of trial points at which the model could not be solved.
    """

    params: dict[str, float]
    errors: dict[str, float]
    covariance: Array
    residuals: dict[str, Array]
    sum_of_squares: float
    solution: Solution | Run[Any] = field(repr=False)
    failures: int

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter, with its ``value`` and ``error``."""
        import pandas as pd

        return pd.DataFrame({"value": self.params, "error": self.errors})

    def __repr__(self) -> str:
        return f"<Fit {', '.join(f'{k}={v:.6g} ± {self.errors[k]:.2g}' for k, v in self.params.items())}>"


def fit(
    model: AnyModel,
    times: ArrayLike,
    data: Mapping[str, ArrayLike],
    guess: Params,
    *,
    t_span: Span | None = None,
    history: Any = None,
    bounds: Mapping[str, Interval] | None = None,
    sigma: ArrayLike | Mapping[str, ArrayLike] | None = None,
    params: Params | None = None,
    observe: Mapping[str, Observer] | None = None,
    rtol: float = 1e-8,
    **options: Any,
) -> Fit:
    """Find the parameters with which a model comes nearest to data, by least squares.

    Parameters
    ----------
    model
        A `System`, a `Renewal` equation or any population class.
    times, data
        The times, and by name the values observed at them; NaN marks a missing value. A population's
        series are ``"total"``, ``"births"`` and the like, a part's name, or ``"north.births"``.
    guess
        The parameters to estimate, with their starting values.
    t_span
        The span to solve over; by default from the first of ``times`` to the last.
    history
        As for ``solve``. A formula may hold parameters to estimate, as in ``history="x0"``.
    bounds
        ``{name: (low, high)}``.
    sigma
        The data's standard deviations: a number, one for each time, or a dict of those by series.
        Without it they are taken to be equal, and estimated from the residuals.
    params
        Values for parameters that are held fixed: numbers, formulas or functions.
    observe
        Further series, as ``{name: function(solution, times)}``.
    rtol, **options
        Passed to ``solve`` or ``simulate``. By default ``atol`` follows the size of each variable.

    Returns
    -------
    Fit
        With ``params`` and ``errors``. The minimum is a local one.
    """
    when, rtol = inputs.numbers(times, "times"), inputs.tolerance(rtol)
    series = observations(data, len(when))
    keys, observed = list(series), np.array(list(series.values()))
    predictor = Predictor(model, keys, history, observe or {}, {"rtol": rtol, **options})
    fixed = predictor.hold(params)
    start = check_params(guess, predictor.known)
    count = np.count_nonzero(~np.isnan(observed))
    if not 0 < len(start) <= count:
        raise ModelError(f"guess must name at least one parameter, and no more than there are data ({count})")
    first, last = inputs.span((when.min(), when.max()) if t_span is None else t_span)
    if when.min() < first or when.max() > last:
        raise ModelError(f"times run from {when.min():g} to {when.max():g}, outside t_span; widen it")
    deviations, limits = _deviations(sigma, keys, len(when)), _limits(bounds, start)
    predictor.match_tolerance(series, fixed | start, (first, last))
    # The optimiser's steps depend on the size of the residuals, so they are measured against the data.
    scale = float(np.nanmax(np.abs(observed / deviations), initial=0)) or 1.0
    misfit = _Misfit(predictor, when, observed, scale * deviations, first, start, fixed, limits)
    best = misfit.search()
    if best.status == 0:
        message = "the fit stopped before it converged; try a better guess"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    values, squares = misfit.values(best.x), scale**2 * float(best.fun @ best.fun)
    variance = 1.0
    if sigma is None:
        variance = squares / (count - len(start)) if count > len(start) else math.inf
    covariance = _covariance(best.jac, variance / scale**2, list(start)) * np.outer(misfit.unit, misfit.unit)
    solution = predictor.solve(fixed | values, (first, last))
    residuals = dict(zip(keys, predictor.read(solution, when) - observed, strict=True))
    errors = dict(zip(start, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    return Fit(values, errors, covariance, residuals, squares, solution, misfit.failures)


def _deviations(sigma: Any, keys: list[str], length: int) -> Array:
    if sigma is None:
        return np.ones((len(keys), length))
    try:
        named = hasattr(sigma, "keys") and any(isinstance(key, str) for key in list(sigma.keys()))
        rows = [sigma[key] if named else sigma for key in keys]
        deviations = np.array([np.broadcast_to(row, length) for row in rows], float)
    except (KeyError, TypeError, ValueError):
        raise ModelError(
            "sigma must be a number, one for each time, or a dict of those for every series"
        ) from None
    if (deviations <= 0).any():
        raise ModelError("sigma must be positive")
    return deviations


def _limits(bounds: Mapping[str, Interval] | None, guess: dict[str, float]) -> list[Span]:
    """The least and the greatest value of each parameter."""
    bounds = inputs.mapping(bounds, "bounds")
    inputs.require_known(bounds, guess, "bounds: guess has no parameter")
    limits = {name: interval(bounds.get(name, (None, None)), f"bounds[{name!r}]") for name in guess}
    for name, (low, high) in limits.items():
        if not low <= guess[name] <= high:
            raise ModelError(f"guess[{name!r}] = {guess[name]:g} lies outside its bounds {bounds[name]}")
    return list(limits.values())


class _Misfit:
    """The weighted residuals up to the time ``end``, at parameters measured in units of their guesses."""

    def __init__(
        self,
        predictor: Predictor,
        times: Array,
        observed: Array,
        deviations: Array,
        begin: float,
        guess: dict[str, float],
        fixed: dict[str, float],
        limits: list[Span],
    ) -> None:
        self.predictor, self.times, self.observed, self.deviations = predictor, times, observed, deviations
        self.begin, self.end, self.names, self.fixed = begin, float(times.max()), list(guess), fixed
        self.failures = 0
        self.unit = np.array([abs(value) or 1.0 for value in guess.values()])
        self.start = np.array(list(guess.values())) / self.unit
        for i in np.flatnonzero(self.start == 0):
            self._find_unit(int(i), limits[i])
        self.low, self.high = np.array(limits).T / self.unit

    def _find_unit(self, i: int, limits: Span) -> None:
        """A guess of zero has no size, so take the change that moves the model by about the data's size."""
        here = self(self.start)
        step = np.eye(len(self.start))[i] * _PROBE * (1 if limits[1] > 0 else -1)
        widest = min(abs(limits[1] or limits[0]), _LARGEST_RESIDUAL)
        self.unit[i] = min(1.0, widest)
        for _ in range(_MOST_PROBES if np.isfinite(here).all() else 0):
            # A model that fails there has been moved too far, and one that stays has not been moved enough.
            moved = np.clip(np.abs(self(self.start + step) - here).max() / _PROBE, 1e-4, 1e3)
            self.unit[i] = min(self.unit[i] / moved, widest)
            if 0.5 < moved < 2 or self.unit[i] == widest:
                break
        else:
            self.unit[i] = min(1.0, widest)
        self.failures = 0

    def values(self, x: Array) -> dict[str, float]:
        return dict(zip(self.names, (x * self.unit).tolist(), strict=True))

    def _used(self) -> Mask:
        return ~np.isnan(self.observed) & (self.times <= self.end)

    def _residuals(self, x: Array) -> Array:
        with collected_warnings():  # only the solution at the estimates is the user's concern
            solution = self.predictor.solve(self.fixed | self.values(x), (self.begin, self.end))
            predicted = self.predictor.read(solution, np.minimum(self.times, self.end))
        return ((predicted - self.observed) / self.deviations)[self._used()]

    def __call__(self, x: Array) -> Array:
        """Infinite where the model fails, which makes the optimiser take a shorter step."""
        with suppress(SolverError, ValueError, ArithmeticError):
            residuals = self._residuals(x)
            if np.abs(residuals).max() < _LARGEST_RESIDUAL:
                return residuals
        self.failures += 1
        return np.full(np.count_nonzero(self._used()), np.inf)

    def jacobian(self, x: Array) -> Array:
        """Central differences, well above the solver's error; one-sided beside a bound or a failure."""
        columns, size = [], 0.1 * self.predictor.options["rtol"] ** (1 / 3)
        for i, step in enumerate(np.diag(size * np.maximum(np.abs(x), 0.1))):
            ends = []
            for y in np.clip([x + step, x - step], self.low, self.high):
                if y[i] != x[i] and np.isfinite(residuals := self(y)).all():
                    ends.append((y[i], residuals))
            if len(ends) < 2:
                ends.append((x[i], self(x)))
            (a, f), (b, g) = ends[0], ends[-1]
            columns.append((f - g) / ((a - b) or 1.0))
        return np.column_stack(columns)

    def _minimum(self, start: Array, tolerance: float = _TIGHT) -> OptimizeResult:
        with np.errstate(all="ignore"):
            return least_squares(
                self, start, self.jacobian, (self.low, self.high), ftol=tolerance, xtol=tolerance, gtol=None
            )

    def search(self) -> OptimizeResult:
        """Fit all the data. If the residuals show a pattern, try again on a lengthening stretch of them.

        An oscillation that has slipped by whole periods is a false minimum, and a short stretch has none.
        """
        whole, best, failure = self.end, None, None
        try:
            if not np.isfinite(self._residuals(self.start)).all():
                raise ModelError("the residuals are not finite at the guess; check guess and sigma")
        except SolverError as error:
            failure = error
        else:
            best = self._minimum(self.start)
            if not self._patterned(best.fun):
                return best
        x = self.start
        for part in _STRETCHES:
            self.end = float(np.quantile(self.times, part))
            if self.end > self.begin and self._used().sum() >= 3 * len(x) and np.isfinite(self(x)).all():
                x = self._minimum(x, _ROUGH).x
        self.end = whole
        if x is not self.start and np.isfinite(self(x)).all():
            again = self._minimum(x)
            best = again if best is None or again.cost < best.cost else best
        if best is None:
            message = f"the model cannot be solved at the guess, so try another: {failure}"
            raise SolverError(message) from failure
        return best

    def _patterned(self, residuals: Array) -> bool:
        """Whether the residuals exceed the solver's error, and are correlated or as large as the signal."""
        data = (self.observed / self.deviations)[self._used()]
        squares = residuals @ residuals
        if squares <= 1e-10 * (data @ data):
            return False
        correlated = abs(residuals[1:] @ residuals[:-1]) > _CORRELATED * squares / math.sqrt(len(residuals))
        return bool(correlated or squares > 0.5 * len(data) * data.var())


def _covariance(jacobian: Array, variance: float, names: list[str]) -> Array:
    """The inverse of JᵀJ times the variance, and infinite for parameters that the data do not determine."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths <= 1e-9 * lengths.max()] = np.inf
    _, singular, vectors = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = singular > _UNDETERMINED
    root = vectors[seen] / singular[seen, None] / lengths
    with np.errstate(invalid="ignore"):
        covariance = variance * (root.T @ root)
    (free,) = np.nonzero((np.abs(vectors[~seen]) > 1e-2).any(axis=0))
    covariance[free], covariance[:, free] = np.nan, np.nan
    covariance[free, free] = np.inf
    if free.size:
        listed = ", ".join(names[i] for i in free)
        warnings.warn(f"the data do not determine {listed}; fix a parameter or add data", stacklevel=3)
    return covariance
