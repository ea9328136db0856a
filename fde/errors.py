"""The ways in which fde refuses, stops or warns."""

import signal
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


_presses: list[int] = []


def _note_press(number: int, frame: Any) -> None:
    """Python's own answer to Ctrl-C, with a record. A press may cut short its removal, which does no harm."""
    _presses.append(number)
    raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C through as itself, and at once, in code that compiles or runs compiled loops."""
    gets_signals = threading.current_thread() is threading.main_thread()
    handler, hook = signal.getsignal(signal.SIGINT) if gets_signals else None, sys.unraisablehook
    before, repeats = len(_presses), []

    def repeat_if_lost(lost: Any) -> None:  # as it is when met in one of LLVM's callbacks
        if lost.exc_type is not KeyboardInterrupt:
            return hook(lost)
        repeats.append(threading.Timer(_CALLBACK_SECONDS, interrupt_main))
        repeats[-1].start()

    try:
        if handler is signal.default_int_handler:
            signal.signal(signal.SIGINT, _note_press)
        if gets_signals:
            sys.unraisablehook = repeat_if_lost
        yield
    except Exception as error:  # numba makes a SystemError of it, and NumPy at times a TypeError
        if len(_presses) > before or _began_as_interrupt(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        if handler is signal.default_int_handler:
            signal.signal(signal.SIGINT, handler)
        if gets_signals:
            sys.unraisablehook = hook
        for timer in repeats:
            timer.cancel()
    if len(_presses) > before or repeats:
        raise KeyboardInterrupt


def _began_as_interrupt(error: BaseException | None) -> bool:
    while isinstance(error, SystemError):
        error = error.__cause__ or error.__context__
    return isinstance(error, KeyboardInterrupt)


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
