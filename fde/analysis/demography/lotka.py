"""Lotka's theory: how a linear model grows in the long run."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from fde import inputs
from fde.analysis.demography.start import discounted, head_count
from fde.analysis.stationary.ages import AgeStructure, Densities, SustainedDensities, checked_ages
from fde.analysis.stationary.cohort import Cohort
from fde.analysis.stationary.rates import TINY, Rates
from fde.analysis.stationary.search import growth_factor
from fde.errors import ModelError
from fde.numerics.arrays import Array
from fde.populations.indexed import Weights
from fde.populations.start import started
from fde.populations.structure import ONE, Structure

_FASTEST = 1e15  # the search for a growth rate ends here
_LEVEL = 1e-7  # with less growth than this in a generation, a limit is more accurate than dividing by r
_AGES_AT_ONCE = 24  # each is a column and an edge of one cohort, so the cost grows as their square
_SAME_GROWTH = 1e-9  # eigenvalues closer than this are one, given the error of the cohorts


class StablePopulation(AgeStructure):
    """The long-run solution of a model. Each figure is computed when first asked for.

    The stable ages are scaled to a total of one: ``density(a)``, ``count(ages)`` and ``stable[part].total``
    are shares, and ``births`` is the birth rate per head. At a late time t, a run's density approaches
    ``total_amplitude * exp(growth_rate * (t - start)) * density(a)``.
    """

    def __init__(self, structure: Structure, start: float) -> None:
        self._structure, self._rates, self.start = structure, Rates(structure), start
        self._newborn = self._rates.indexed.newborn
        self._kinds = [structure.compartments[c].kind for c in self._newborn]

    def _generation(self, shift: float) -> Cohort:
        return Cohort(self._rates, self._rates.births, self._rates.newborns, shift=shift)

    @cached_property
    def growth_rate(self) -> float:
        """The intrinsic rate r at which births grow; -inf if there are none."""

        def excess(r: float) -> float:
            factor = growth_factor(np.nan_to_num(self._generation(r).values, nan=np.inf, posinf=np.inf))
            return math.log(min(max(factor, TINY), 1 / TINY))

        if not self.net_reproduction:
            return -math.inf
        near, sign = 0.0, math.copysign(1, self.net_reproduction - 1)
        step = sign * 0.25 / self._generation(0.0).horizon.early
        while excess(near + step) * sign > 0 and abs(step) < _FASTEST:
            near, step = near + step, 2 * step
        if abs(step) < _FASTEST:
            r = brentq(excess, near, near + step, xtol=1e-15 * abs(step), rtol=1e-15, maxiter=300)
            if abs(excess(r)) < 1e-6:  # a root, and not the jump to a divergent integral
                self._generation(r).checked()
                return r
        raise ModelError(
            "Lotka's equation has no real root, so the births do not settle to exponential growth"
        )

    @cached_property
    def net_reproduction(self) -> float:
        """The factor by which a generation exceeds the last: daughters per woman if there are two sexes."""
        return growth_factor(self._generation(0.0).checked().values)

    @cached_property
    def life_expectancy(self) -> float | dict[str, float]:
        """The mean length of life: a number, or a dict by the sex, species or patch of birth."""
        everyone = dict.fromkeys(range(self._rates.count), ONE)
        return self._by_kind(Cohort(self._rates, [everyone], self._rates.newborns).checked().values[0])

    def _by_kind(self, values: Array) -> float | dict[str, float]:
        return float(values[0]) if len(values) == 1 else dict(zip(self._kinds, values.tolist(), strict=True))

    @cached_property
    def _mode(self) -> "_Mode":
        if self.growth_rate == -math.inf:
            raise ModelError("nobody gives birth, so there is no stable population; give fertility")
        return _Mode(self._generation(self.growth_rate))

    @property
    def mean_age_at_birth(self) -> float:
        """The mean age of mothers at their children's births in the stable population."""
        return self._mode.mean_age

    @property
    def generation_time(self) -> float:
        """The time in which the stable population grows by the factor `net_reproduction`."""
        age, r = self.mean_age_at_birth, self.growth_rate
        return age if abs(r * age) < _LEVEL else math.log(self.net_reproduction) / r

    @property
    def doubling_time(self) -> float:
        """The time in which it doubles; if negative, that in which it halves."""
        return math.log(2) / self.growth_rate if self.growth_rate else math.inf

    @cached_property
    def _densities(self) -> Densities:
        births, r = self._mode.unique_births(), self.growth_rate
        total = SustainedDensities(self._rates, births, shift=r).integral(self._rates.everyone)
        if not math.isfinite(total):
            raise ModelError(
                f"births fall at the rate {-r:.6g}, no slower than the old die, so the population ages "
                "for ever and has no stable ages; set max_age"
            )
        return SustainedDensities(self._rates, births / total, shift=r)

    def age_distribution(self, a: ArrayLike) -> float | Array:
        """The stable ages, as a density whose integral is one. It is the same as `density`."""
        return self.density(a)

    def reproductive_value(self, a: ArrayLike, part: str | None = None) -> float | Array:
        """Fisher's value of someone aged ``a``: future births discounted at r, with a newborn's as one.

        ``part`` is a key of `life_expectancy`, by default the first. The person is a native, or single.
        """
        ages = checked_ages(a)
        if part is not None:
            inputs.require_known([part], self._kinds if any(self._kinds) else (), "nobody is born as")
        compartment = self._newborn[self._kinds.index(part) if part else 0]
        self._mode.unique_births()
        distinct, places = np.unique(ages, return_inverse=True)
        values = np.zeros(len(distinct))
        for i in range(0, len(distinct), _AGES_AT_ONCE):
            some = slice(i, i + _AGES_AT_ONCE)
            pulses = [(float(age), compartment) for age in distinct[some]]
            cohort = Cohort(self._rates, self._rates.births, pulses, shift=self.growth_rate).checked()
            values[some] = self._mode.values @ cohort.values
        return values[places].reshape(ages.shape) if ages.ndim else float(values[0])

    @cached_property
    def _initial(self) -> Weights:
        compartments = started(self._structure, self.start).compartments
        return self._rates.indexed.numbered({c.name: c.initial for c in compartments})

    @cached_property
    def _amplitudes(self) -> Array:
        """The residue at r of the Laplace transform of each kind's births."""
        mode, r = self._mode, self.growth_rate
        arrivals = {c: discounted(expr, r, self.start) for c, expr in self._rates.migration.items()}
        cohort = Cohort(self._rates, self._rates.births, (), [self._initial, arrivals], r).checked()
        if not np.isfinite(cohort.values).all():
            raise ModelError("the births to those alive at the start outlast the stable population's")
        return mode.project(cohort.values.sum(axis=1))

    @property
    def amplitude(self) -> float:
        """Q, such that a run's births approach ``Q * exp(growth_rate * (t - start))``."""
        return float(self._amplitudes @ [self._rates.compartments[c].people for c in self._newborn])

    @property
    def q(self) -> float:
        """As `amplitude` for the first kind of newborn alone. For `Pairs` it is Skakauskas's q."""
        return float(self._amplitudes[0])

    @property
    def total_amplitude(self) -> float:
        """As `amplitude`, for the total."""
        return self.amplitude / self.births

    @cached_property
    def momentum(self) -> float:
        """The final total over the initial one, if fertility is scaled to replacement and migration stops.

        A model without initial data starts from its stable ages, which gives Keyfitz's formula.
        """
        rates, r = self._rates, self.growth_rate
        if not 0 < self.net_reproduction < math.inf:
            raise ModelError(f"no scaling brings a net reproduction of {self.net_reproduction:g} to one")
        level = self._generation(0.0)
        if self._initial:
            future = Cohort(rates, rates.births, (), [self._initial]).checked().values[:, 0]
            size = sum(head_count(rates, c, density) for c, density in self._initial.items())
        else:
            births, size = self._densities.births[self._newborn], 1.0
            slow = abs(r * self.mean_age_at_birth) < _LEVEL
            future = level.moment() @ births if slow else (level.values @ births - births) / r
        return SustainedDensities(rates, _Mode(level).project(future)).integral(rates.everyone) / size

    def __repr__(self) -> str:
        try:
            figures = f"growth rate {self.growth_rate:.10g}, net reproduction {self.net_reproduction:.10g}"
        except ModelError as error:
            figures = str(error)
        return f"<StablePopulation: {figures}>"


class _Mode:
    """The dominant eigenvectors of a discounted next-generation matrix."""

    def __init__(self, generation: Cohort) -> None:
        factor = growth_factor(generation.values)
        left, singular, right = np.linalg.svd(generation.values / factor - np.eye(len(generation.values)))
        null = singular <= max(_SAME_GROWTH, singular[-1])
        self._left, self._right = left.T[null], right[null].T
        overlap, self._slope = self._left @ self._right, self._left @ generation.moment() @ self._right
        if np.linalg.svd(overlap, compute_uv=False)[-1] < 100 * _SAME_GROWTH:  # a Jordan block
            raise ModelError("one part feeds another that grows just as fast, so growth is not exponential")
        vectors = np.abs([self._right[:, -1], self._left[-1]])
        births, values = np.where(vectors > 1e-13, vectors, 0.0)  # the rest is rounding
        self._births, self.values = births, values * births[values > 0].sum() / (values @ births or 1.0)
        self.mean_age = float(np.trace(np.linalg.solve(overlap, self._slope)) / null.sum() / factor)

    def unique_births(self) -> Array:
        if len(self._left) > 1:
            raise ModelError(
                "separate parts grow equally fast, so their shares depend on the start; analyse each alone"
            )
        return self._births

    def project(self, future: Array) -> Array:
        """The lasting births that come of some discounted future births."""
        return self._right @ np.linalg.solve(self._slope, self._left @ future)
