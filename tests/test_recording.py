import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from fde.recording import collected_warnings


def test_each_thread_collects_its_own_and_the_filters_are_left_as_they_were():
    together, before = threading.Barrier(3, timeout=60), (list(warnings.filters), warnings.showwarning)

    def collect(text):
        with collected_warnings() as found:
            together.wait()
            warnings.warn(text, stacklevel=1)
            together.wait()
        return [str(warning) for warning in found]

    with ThreadPoolExecutor(2) as threads:
        futures = [threads.submit(collect, text) for text in "ab"]
        together.wait()
        together.wait()
    assert [future.result() for future in futures] == [["a"], ["b"]]
    assert (warnings.filters, warnings.showwarning) == before


def test_other_categories_and_other_threads_still_warn():
    with pytest.warns(Warning) as given, collected_warnings(RuntimeWarning) as found:
        warnings.warn("held", RuntimeWarning, stacklevel=1)
        warnings.warn("other category", UserWarning, stacklevel=1)
        with ThreadPoolExecutor(1) as thread:
            thread.submit(warnings.warn, "other thread", RuntimeWarning).result()
    assert [str(warning) for warning in found] == ["held"]
    assert {str(record.message) for record in given} == {"other category", "other thread"}
