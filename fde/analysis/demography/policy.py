"""Migration as a policy: the flow that holds a population, or an age group, on a target path."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fde import inputs
from fde.analysis.demography.control import Control, Inflow, Profile
from fde.analysis.stationary.rates import with_values
from fde.errors import AccuracyWarning, ModelError, NegativeDensityWarning
from fde.formulas import Params, Rate
from fde.inputs import Span
from fde.numerics.arrays import Array
from fde.pickling import Picklable
from fde.populations.models.base import Model
from fde.populations.run import Run
from fde.recording import collected_warnings

if TYPE_CHECKING:
    import pandas as pd

_RIPPLE = 1e-4  # a flow that should be zero dips below it by up to this share of its greatest value


@dataclass(frozen=True, eq=False, repr=False)
class MigrationPolicy(Picklable):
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

    migration: sp.Expr | dict[str, sp.Expr]
    model: Model
    run: Run
    error: float
    _flow: Inflow

    def rate(self, t: ArrayLike) -> float | Array:
        """Net arrivals in unit time, of all ages and both sexes. Negative values are emigration."""
        values = self._flow(inputs.times_within(t, *self.run.t_span))
        return values if values.ndim else float(values)

    @property
    def arrivals(self) -> float:
        """The net arrivals over the whole span."""
        return float((self._flow.values * self._flow.weights).sum())

    def to_frame(self, t: ArrayLike | None = None) -> "pd.DataFrame":
        """The run's table of totals and flows, in which ``net_migration`` is the policy."""
        return self.run.to_frame(t)

    def __repr__(self) -> str:
        start, end = self.run.t_span
        return f"<MigrationPolicy: {self.arrivals:.7g} net arrivals from {start:g} to {end:g}>"


def replacement_migration(
    model: Model,
    t_span: Span,
    target: Rate | None = None,
    *,
    ages: tuple[float, float | None] = (0, math.inf),
    profile: Profile = None,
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
    model, span, rtol = with_values(model, params), inputs.span(t_span), inputs.tolerance(rtol)
    # The trial runs may well warn. The last run gives again each warning that holds for the answer.
    with collected_warnings(NegativeDensityWarning), collected_warnings(AccuracyWarning):
        control = Control(model, span, target, inputs.age_range(ages), profile, part, rtol)
        flow, error = control.follow()
    leaving = flow.values < -_RIPPLE * np.abs(flow.values).max() - rtol * control.size / np.ptp(span)
    if leaving.any() and not emigration:
        raise ModelError(
            f"no immigration can hold the target: near t = {flow.times[leaving][0]:.6g} the count would "
            "exceed it even with none, so people would have to leave; allow emigration, or raise the target"
        )
    with collected_warnings(NegativeDensityWarning) as negative:
        run = control.simulate(flow)
    if negative:
        raise ModelError(
            "no migration with this profile can hold the target: it needs more emigrants than there are "
            f"({negative[0]})"
        )
    if error > rtol:
        message = f"the migration holds the target only to {error:.1e}, not rtol = {rtol:g}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    by_sex = {c.sex: density for c, density in control.migration(flow).items()}
    migration = by_sex if len(by_sex) > 1 else by_sex.popitem()[1]
    return MigrationPolicy(migration, run.model, run, error, flow)
