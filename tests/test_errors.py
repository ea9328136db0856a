import signal
import time

import pytest

from fde.errors import interruptible


def test_an_interrupt_inside_a_system_error_comes_out():
    with pytest.raises(KeyboardInterrupt), interruptible():
        raise SystemError from KeyboardInterrupt()
    with pytest.raises(SystemError), interruptible():
        raise SystemError from ValueError()


def test_an_interrupt_that_python_drops_is_repeated():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    waited = 0
    with pytest.raises(KeyboardInterrupt), interruptible():
        Interrupted()
        while waited < 3000:
            waited += 1
            time.sleep(0.01)
    assert waited < 3000


def test_an_interrupt_that_a_library_turns_into_another_error_comes_out():
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise TypeError("as NumPy does while it compares records") from None
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
