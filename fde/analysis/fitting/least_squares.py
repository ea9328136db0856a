"""Least-squares estimates of a model's parameters, delays among them."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, least_squares

from fde.analysis.equilibrium import interval
from fde.analysis.fitting.observations import Predictor, series
from fde.analysis.steady.problem import Params, Vector
from fde.errors import AccuracyWarning, ModelError, SolverError, suggestion
from fde.formulas import check_params

if TYPE_CHECKING:
    import pandas as pd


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
    covariance: Vector
    residuals: dict[str, Vector]
    sum_of_squares: float
    solution: Any = field(repr=False)
    failures: int

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter, with its ``value`` and ``error``."""
        import pandas as pd

        return pd.DataFrame({"value": self.params, "error": self.errors})

    def __repr__(self) -> str:
        return f"<Fit {', '.join(f'{k}={v:.6g} ± {self.errors[k]:.2g}' for k, v in self.params.items())}>"


def fit(
    model: Any,
    times: ArrayLike,
    data: Mapping[str, ArrayLike],
    guess: Params,
    *,
    t_span: tuple[float, float] | None = None,
    history: Any = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    sigma: Any = None,
    params: Params | None = None,
    observe: Mapping[str, Callable[[Any, Vector], ArrayLike]] | None = None,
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
        Values for parameters that are held fixed.
    observe
        Further series, as ``{name: function(solution, times)}``.
    rtol, **options
        Passed to ``solve`` or ``simulate``.

    Returns
    -------
    Fit
        With ``params`` and ``errors``. The minimum is a local one.
    """
    when = series(times, "times")
    if not hasattr(data, "keys") or not len(data.keys()):
        raise ModelError('data must give the observed values by name, as in {"x": values}')
    keys = list(data.keys())
    observed = np.array([series(data[key], f"data[{key!r}]", len(when)) for key in keys])
    predictor = Predictor(model, keys, history, observe or {}, {"rtol": rtol, **options})
    start, fixed = check_params(guess, predictor.known), check_params(params, predictor.known)
    count = np.count_nonzero(~np.isnan(observed))
    if not 0 < len(start) <= count:
        raise ModelError(f"guess must name at least one parameter, and no more than there are data ({count})")
    first, last = interval((when.min(), when.max()) if t_span is None else t_span, "t_span")
    if when.min() < first or when.max() > last:
        raise ModelError(f"times run from {when.min():g} to {when.max():g}, outside t_span; widen it")
    misfit = _Misfit(
        predictor, when, observed, _deviations(sigma, keys, len(when)), first, start, fixed, bounds
    )
    best = misfit.search()
    if best.status == 0:
        warnings.warn(
            "the fit stopped before it converged; try a better guess", AccuracyWarning, stacklevel=2
        )
    values, squares = misfit.values(best.x), float(best.fun @ best.fun)
    variance = (
        1.0 if sigma is not None else squares / (count - len(start)) if count > len(start) else math.inf
    )
    covariance = _covariance(best.jac, variance, list(start)) * np.outer(misfit.unit, misfit.unit)
    solution = predictor.solve(fixed | values, (first, last))
    residuals = dict(zip(keys, predictor.read(solution, when) - observed, strict=True))
    errors = dict(zip(start, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    return Fit(values, errors, covariance, residuals, squares, solution, misfit.failures)


def _deviations(sigma: Any, keys: list[str], length: int) -> Vector:
    try:
        rows = [sigma[key] if isinstance(sigma, Mapping) else 1 if sigma is None else sigma for key in keys]
        deviations = np.array([np.broadcast_to(row, length) for row in rows], float)
    except (KeyError, TypeError, ValueError):
        raise ModelError(
            "sigma must be a number, one for each time, or a dict of those for every series"
        ) from None
    if (deviations <= 0).any():
        raise ModelError("sigma must be positive")
    return deviations


class _Misfit:
    """The weighted residuals up to the time ``end``, at parameters measured in units of their guesses."""

    def __init__(
        self,
        predictor: Predictor,
        times: Vector,
        observed: Vector,
        deviations: Vector,
        begin: float,
        guess: dict[str, float],
        fixed: dict[str, float],
        bounds: Mapping[str, Any] | None,
    ) -> None:
        self.predictor, self.times, self.observed, self.deviations = predictor, times, observed, deviations
        self.begin, self.end, self.names, self.fixed = begin, float(times.max()), list(guess), fixed
        self.failures = 0
        if not isinstance(bounds, Mapping | None):
            raise ModelError('bounds must be given by name, as in {"tau": (0, 10)}')
        limits = dict.fromkeys(guess, (-math.inf, math.inf))
        for name, pair in (bounds or {}).items():
            if name not in guess:
                raise ModelError(f"bounds: {name!r} is not in guess.{suggestion(name, guess)}")
            low, high = limits[name] = interval(pair, f"bounds[{name!r}]")
            if not low <= guess[name] <= high:
                raise ModelError(f"guess[{name!r}] = {guess[name]:g} lies outside its bounds {pair}")
        self.unit = np.array([abs(value) or 1.0 for value in guess.values()])
        self.start = np.array(list(guess.values())) / self.unit
        self.low, self.high = np.array(list(limits.values())).T / self.unit

    def values(self, x: Vector) -> dict[str, float]:
        return dict(zip(self.names, (x * self.unit).tolist(), strict=True))

    def _used(self) -> Any:
        return ~np.isnan(self.observed) & (self.times <= self.end)

    def _residuals(self, x: Vector) -> Vector:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # only the solution at the estimates is the user's concern
            solution = self.predictor.solve(self.fixed | self.values(x), (self.begin, self.end))
            predicted = self.predictor.read(solution, np.minimum(self.times, self.end))
        return ((predicted - self.observed) / self.deviations)[self._used()]

    def __call__(self, x: Vector) -> Vector:
        """Infinite where the model fails, which makes the optimiser take a shorter step."""
        with suppress(SolverError, ValueError, ArithmeticError):
            residuals = self._residuals(x)
            if np.abs(residuals).max() < 1e100:
                return residuals
        self.failures += 1
        return np.full(np.count_nonzero(self._used()), np.inf)

    def jacobian(self, x: Vector) -> Vector:
        """Central differences, well above the solver's error; one-sided beside a bound or a failure."""
        columns, size = [], 0.1 * self.predictor.options["rtol"] ** (1 / 3)
        for i, step in enumerate(np.diag(size * np.maximum(np.abs(x), 0.1))):
            trials = (np.clip(x + sign * step, self.low, self.high) for sign in (1, -1))
            ends = [(y[i], f) for y in trials if y[i] != x[i] and np.isfinite(f := self(y)).all()]
            ends += [(x[i], self(x))] if len(ends) < 2 else []
            (a, f), (b, g) = ends[0], ends[-1]
            columns.append((f - g) / ((a - b) or 1.0))
        return np.column_stack(columns)

    def _minimum(self, start: Vector, tolerance: float = 1e-10) -> OptimizeResult:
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
        for part in (1 / 16, 1 / 8, 1 / 4, 1 / 2):
            self.end = float(np.quantile(self.times, part))
            if self.end > self.begin and self._used().sum() >= 3 * len(x) and np.isfinite(self(x)).all():
                x = self._minimum(x, 1e-4).x
        self.end = whole
        if x is not self.start and np.isfinite(self(x)).all():
            again = self._minimum(x)
            best = again if best is None or again.cost < best.cost else best
        if best is None:
            raise SolverError(
                f"the model cannot be solved at the guess, so try another: {failure}"
            ) from failure
        return best

    def _patterned(self, residuals: Vector) -> bool:
        """Whether the residuals exceed the solver's error, and are correlated or as large as the signal."""
        data = (self.observed / self.deviations)[self._used()]
        squares = residuals @ residuals
        if squares <= 1e-10 * (data @ data):
            return False
        correlated = abs(residuals[1:] @ residuals[:-1]) > 2.5 * squares / math.sqrt(len(residuals))
        return bool(correlated or squares > 0.5 * len(data) * data.var())


def _covariance(jacobian: Vector, variance: float, names: list[str]) -> Vector:
    """The inverse of JᵀJ times the variance, and infinite for parameters that the data do not determine."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths <= 1e-9 * lengths.max()] = np.inf
    _, singular, vectors = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = singular > 1e-5
    root = vectors[seen] / singular[seen, None] / lengths
    with np.errstate(invalid="ignore"):
        covariance = variance * (root.T @ root)
    (free,) = np.nonzero((np.abs(vectors[~seen]) > 1e-2).any(axis=0))
    covariance[free], covariance[:, free] = np.nan, np.nan
    covariance[free, free] = np.inf
    if free.size:
        message = (
            f"the data do not determine {', '.join(names[i] for i in free)}; fix a parameter or add data"
        )
        warnings.warn(message, stacklevel=3)
    return covariance
