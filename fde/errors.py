"""The ways in which fde refuses, stops or warns."""

import sys
import threading
from _thread import interrupt_main
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

_CALLBACK_SECONDS = 0.05  # by then a callback has returned, and a repeated Ctrl-C is not lost in it again


class ModelError(ValueError):
    """The input is not a model that can be solved. The message names the argument and the remedy."""


class NotReducible(ModelError):
    """The model has no finite ODE or DDE form. The message names the term in the way."""


class SolverError(RuntimeError):
    """A run could not go on. ``solution`` holds the part computed, and ``time`` is where it stopped."""

    def __init__(self, message: str, solution: Any = None, time: float | None = None) -> None:
        super().__init__(message)
        self.solution = solution
        self.time = time


class AccuracyWarning(UserWarning):
    """The result may be less accurate than the tolerance asked for."""


class NegativeDensityWarning(UserWarning):
    """Net emigration took more people of some age than there were."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C through as itself, and at once, in code that compiles or runs compiled loops."""
    usual, repeats = sys.unraisablehook, []

    def repeat_if_lost(lost: Any) -> None:  # as it is when met in one of LLVM's callbacks
        if lost.exc_type is KeyboardInterrupt:
            repeats.append(threading.Timer(_CALLBACK_SECONDS, interrupt_main))
            repeats[-1].start()
        else:
            usual(lost)

    if in_main_thread := threading.current_thread() is threading.main_thread():
        sys.unraisablehook = repeat_if_lost
    try:
        yield
    except SystemError as error:  # how it arrives when met while a compiled loop returns
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        if in_main_thread:
            sys.unraisablehook = usual
        for timer in repeats:
            timer.cancel()
    if repeats:
        raise KeyboardInterrupt


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return the end of an error message about an unknown name: the nearest known one, or all of them."""
    names = list(map(str, known))
    by_lower = {other.lower(): other for other in names}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f" Did you mean {by_lower[close[0]]!r}?"
    if not names:
        return ""
    return f" Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."
