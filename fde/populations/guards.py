"""Refusals and warnings that every route shares."""

import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fde.errors import ModelError, NegativeDensityWarning
from fde.numerics.arrays import Array
from fde.populations.structure import Structure

_SHARE = 0.5  # of the memory: the rest is for temporary arrays, and for the user's other work
_ASSUMED = 8 * 2**30  # bytes, on a system that does not tell its memory
_SMALL = 2**27  # bytes that any machine has, so that it need not be asked
# A density counts as negative beyond the run's own error, which is taken to lie between these shares of the
# largest density. The lower is above rounding; the upper keeps a rough run from hiding a real deficit.
_LEAST_NOISE, _MOST_NOISE = 1e-8, 1e-4


def memory_limit() -> float:
    """The most bytes that one run may take: half of what the machine, or its container, has."""
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        size = _ASSUMED
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            size = min(size, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return _SHARE * size


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse arrays that cannot fit, before they are allocated."""
    if n_bytes > _SMALL and n_bytes > (limit := memory_limit()):
        raise ModelError(
            f"{what} would need {n_bytes / 2**30:.3g} GB of memory, and the limit is {limit / 2**30:.3g} GB; "
            "loosen rtol, shorten t_span, or set a lower max_age"
        )


class Snapshot(NamedTuple):
    """Densities at one time, by compartment and age. An equilibrium has no time."""

    time: float | None
    ages: Array
    densities: Array


def warn_if_negative(structure: Structure, snapshots: Iterable[Snapshot], error: float = 0.0) -> None:
    """Warn at the first snapshot in which natives and migrants together are fewer than none at some age.

    Emigration counts against the migrants, so their density alone may be negative. ``error`` is the
    relative error of the densities.
    """
    noise = min(max(error, _LEAST_NOISE), _MOST_NOISE)
    kinds = np.array([c.kind for c in structure.compartments])
    members = {str(kind): np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds)}
    for time, ages, densities in snapshots:
        for kind, rows in members.items():
            each = densities[rows]
            people = each.sum(axis=0)
            if people.min(initial=0) < -noise * np.abs(each).max(initial=0):
                when = "in an equilibrium" if time is None else f"and time {time:.6g}"
                message = (
                    f"the density of {kind or 'the population'} is negative at age "
                    f"{ages[people.argmin()]:.4g} {when}: "
                    "net emigration takes more people of that age than there are"
                )
                warnings.warn(message, NegativeDensityWarning, stacklevel=2)
                return


def bad_rate(what: str, value: float, age: float | None, time: float) -> ModelError:
    """The error for a rate that a run finds negative or NaN. ``age`` is None if the rate is free of it."""
    where = f"time {time:.6g}" if age is None else f"age {age:.4g} and time {time:.6g}"
    if math.isnan(value):
        return ModelError(f"{what} is NaN at {where}; correct its formula")
    remedy = "keep it at zero or above with Max(0, ...)"
    return ModelError(f"{what} is negative at {where}, where it is {value:.3g}; {remedy}")
