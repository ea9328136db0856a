"""Migration as a policy: the flow that holds a population, or an age group, on a target path."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fde.analysis.demography.control import Control, Inflow
from fde.analysis.stationary.ages import age_group
from fde.analysis.steady.problem import Params
from fde.errors import AccuracyWarning, ModelError, NegativeDensityWarning
from fde.populations.models.arguments import SEXES
from fde.populations.run import Run

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class MigrationPolicy:
    """The migration that holds a count on its target.

    Attributes
    ----------
    migration
        By age and time, in the form that ``Population(migration=...)`` takes.
    model, run
        The model with this migration in place of its own, and its run.
    error
        The greatest distance of that run from the target, relative to the target.
    """

    migration: Any
    model: Any
    run: Run
    error: float
    _flow: Inflow

    def rate(self, t: ArrayLike) -> Any:
        """Net arrivals in unit time, of all ages and both sexes. Negative values are emigration."""
        values = self._flow(self.run._times(t))
        return values if values.ndim else float(values)

    @property
    def arrivals(self) -> float:
        """The net arrivals over the whole span."""
        return float((self._flow.values * self._flow.axis.weights).sum())

    def to_frame(self, t: ArrayLike | None = None) -> "pd.DataFrame":
        """The run's table of totals and flows, in which ``net_migration`` is the policy."""
        return self.run.to_frame(t)

    def __repr__(self) -> str:
        start, end = self.run.t_span
        return f"<MigrationPolicy: {self.arrivals:.7g} net arrivals from {start:g} to {end:g}>"


def replacement_migration(
    model: Any,
    t_span: tuple[float, float],
    target: Any = None,
    *,
    ages: tuple[float, float] = (0, math.inf),
    profile: Any = None,
    part: str | None = None,
    emigration: bool = True,
    rtol: float = 1e-6,
    params: Params | None = None,
) -> MigrationPolicy:
    """Find the migration, with a given age profile, that holds a count on a target path.

    Parameters
    ----------
    model
        A `Population`, `Community` or `Patches`. Its rates may vary in time and depend on its totals.
    t_span
        The start and the end.
    target
        The count wanted, a function of ``t`` that begins at the initial count. By default it stays there.
    ages
        The ages counted, such as ``(15, 65)``.
    profile
        The migrants' ages, in any scale: a function of ``a``, or a dict of them by sex. By default it is
        that of the model's own migration at the start, which the policy replaces.
    part
        The species or patch that receives the migrants and is counted.
    emigration
        Whether the net flow may be negative.
    rtol
        The relative distance from the target that is allowed.
    params
        Values that replace the model's own.

    Raises
    ------
    ModelError
        If no such migration exists, saying why.

    Examples
    --------
    >>> pop = Population(fertility=0.1, mortality=0.3, initial="exp(-a)")
    >>> round(replacement_migration(pop, (0, 5), profile="exp(-a)").rate(2), 5)
    0.2
    """
    if not (isinstance(rtol, int | float) and 0 < rtol < 1):
        raise ModelError(f"rtol must be a number between 0 and 1, not {rtol!r}")
    control = Control(model, params, t_span, age_group(ages), profile, part, rtol)
    wanted = control.path(target)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NegativeDensityWarning)
        warnings.simplefilter("ignore", AccuracyWarning)
        flow, error = control.follow(wanted)
    times = flow.axis.ages.ravel()
    leaving = flow.values.ravel() < -1e-4 * np.abs(flow.values).max() - rtol * control.size / np.ptp(times)
    if leaving.any() and not emigration:
        raise ModelError(
            f"no immigration can hold the target: near t = {times[leaving][0]:.6g} the count would exceed it "
            "even with none, so people would have to leave; allow emigration, or raise the target"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error", NegativeDensityWarning)
        try:
            run = control.simulate(flow)
        except NegativeDensityWarning as warning:
            raise ModelError(
                "no migration with this profile can hold the target: it needs more emigrants than there are "
                f"({warning})"
            ) from None
    if error > rtol:
        message = f"the migration holds the target only to {error:.1e}, not rtol = {rtol:g}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    by_age = list(control.migration(flow).values())
    migration = by_age[0] if len(by_age) == 1 else dict(zip(SEXES, by_age, strict=True))
    return MigrationPolicy(migration, run.model, run, error, flow)
