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
