"""Why a run stops early, and the error that says so."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from fde.errors import ModelError, SolverError
from fde.solvers.solution import Solution

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_OUT_OF_MEMORY = (
    "the steps no longer fit in memory. Give t_eval and dense_output=False, so that only the past that the "
    "delays reach is kept; if that is too much as well, raise rtol"
)


class Stuck(Exception):
    """The run cannot go on. With ``misuse``, the fault lies in the model as it was stated."""

    def __init__(self, cause: str, misuse: bool = False) -> None:
        super().__init__(cause)
        self.misuse = misuse


class Unusable(Stuck):
    """The model cannot be evaluated here. On a trial step, a shorter one may cure that."""


def stopped(problem: Stuck | MemoryError, t: float, begun: bool, so_far: Callable[[], Solution]) -> Exception:
    """The error to raise for a run that stopped at ``t``."""
    if isinstance(problem, Stuck) and problem.misuse and not begun:
        return ModelError(f"at t = {t:.9g} {problem}")
    cause = _OUT_OF_MEMORY if isinstance(problem, MemoryError) else problem
    error = SolverError(f"the run stopped at t = {t:.9g}: {cause}", None, t)
    with suppress(MemoryError):
        error.solution = so_far()
    return error


def affordable(wanted: int, held: int, size: int) -> int:
    """How many of the ``wanted`` items of ``size`` bytes to make room for; more than are ``held``.

    The system may grant more than it has, and kill the process when that is used. So they get at most half
    of the memory, which leaves enough to copy them.
    """
    granted = int(min(wanted, _memory() / 2 / size))
    if granted <= held:
        raise MemoryError
    return granted


@cache
def _memory() -> float:
    """The bytes that the machine has, or the container."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf, and grants only what it has
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
