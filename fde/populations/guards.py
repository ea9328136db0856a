"""Refusals and warnings that every mesh shares."""

import os
import warnings
from pathlib import Path

from fde.errors import ModelError, NegativeDensityWarning

_SHARE = 0.5
_ASSUMED = 8 * 2**30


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
    """Refuse a grid that cannot fit, before it is allocated."""
    if n_bytes > 2**27 and n_bytes > (limit := memory_limit()):
        raise ModelError(
            f"{what} would need {n_bytes / 2**30:.3g} GB of memory, and the limit is {limit / 2**30:.3g} GB; "
            "loosen rtol, shorten t_span, or set a lower max_age"
        )


def warn_negative(compartment: str, age: float, time: float) -> None:
    warnings.warn(
        f"the density of {compartment or 'the population'} is negative at age {age:.4g} and time {time:.6g}: "
        "net emigration takes more people of that age than there are",
        NegativeDensityWarning,
        stacklevel=2,
    )
