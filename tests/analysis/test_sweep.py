"""Sweeps on this process, on local processes, on other executors and on a Dask cluster."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import fde

GRID = {"a": [1, 2, 3, 4, 5], "b": np.arange(5.0)}


def divide():
    return lambda a, b: {"ratio": a / float(b)}


def check_ratios(table):
    assert list(table) == ["a", "b", "ratio", "error"]
    assert table["a"].tolist() == np.repeat(GRID["a"], 5).tolist()
    failed = table["b"] == 0
    assert table["ratio"][failed].isna().all() and table["error"][~failed].isna().all()
    assert table["error"][failed].str.startswith("ZeroDivisionError").all()
    np.testing.assert_array_equal(table["ratio"][~failed], (table["a"] / table["b"])[~failed])


@pytest.mark.parametrize("workers", [1, 2, 4])
def test_a_failed_point_is_recorded_in_its_row(workers):
    check_ratios(fde.sweep(divide(), GRID, workers=workers))


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_any_executor_takes_a_closure_and_stays_open(kind):
    with kind(2) as executor:
        check_ratios(fde.sweep(divide(), GRID, executor=executor))
        assert executor.submit(abs, -1).result() == 1


def test_samples():
    samples = pd.DataFrame({"a": [3, 1], "b": [0.5, 2.0]})
    for points in (samples, samples.to_dict("records")):
        pd.testing.assert_frame_equal(fde.sweep(divide(), points), samples.assign(ratio=[6, 0.5]))


def test_other_processes_do_the_work_with_their_own_random_numbers():
    table = fde.sweep(lambda i: {"pid": os.getpid(), "draw": np.random.rand()}, {"i": range(40)}, workers=2)
    assert (table["pid"][1:] != os.getpid()).all() and table["draw"].is_unique


def test_a_crash_costs_only_its_point():
    table = fde.sweep(lambda i: os._exit(1) if i in (7, 30) else i, {"i": range(60)}, workers=2)
    assert table.index[table["error"].notna()].tolist() == [7, 30]
    assert (table["value"] == table["i"]).sum() == 58


def test_a_result_that_cannot_travel_costs_only_its_point():
    table = fde.sweep(lambda i: threading.Lock() if i == 9 else i, {"i": range(99)}, workers=2)
    assert table.index[table["error"].notna()].tolist() == [9]


def test_warnings_come_home():
    def function(i):
        if i > 2:
            warnings.warn("coarse", fde.AccuracyWarning, stacklevel=1)
        return {"i": 2 * i}

    with pytest.warns(fde.AccuracyWarning, match="at 2 of 5 points, first at i=3: coarse"):
        table = fde.sweep(function, {"i": range(5)}, workers=2)
    assert table["i_result"].tolist() == (2 * table["i"]).tolist()


def test_progress_bar(capsys):
    fde.sweep(divide(), GRID, workers=1, progress=True)
    assert "25/25" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_a_script_needs_no_main_guard(tmp_path, method):
    script = tmp_path / "script.py"
    script.write_text(
        f"import fde, fde.analysis.sweeps.workers as w\nw.START_METHOD = {method!r}\n"
        "print('start', flush=True)\nk = 3\n"
        "def f(x): return {'y': k * x}\nprint(fde.sweep(f, {'x': [1, 2]}, workers=2)['y'].tolist())\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout.splitlines() == ["start", "[3, 6]"]


def test_dask_gives_the_same_table():
    distributed = pytest.importorskip("distributed")
    system = fde.System({"x": "-b*x(t - tau)"}, {"b": 1, "tau": 1})

    def end(b, tau):
        return {"x": system.solve((0, 1.5), history=1, params={"b": b, "tau": tau})["x"][-1]}

    grid = {"b": [0.5, 1, 2], "tau": [-1, 1, 2]}
    here = fde.sweep(end, grid, workers=1)
    b = here["b"][here["tau"] == 1]
    np.testing.assert_allclose(here["x"][b.index], 1 - 1.5 * b + b**2 / 8, atol=1e-6)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        for executor in (client, client.get_executor()):
            pd.testing.assert_frame_equal(fde.sweep(end, grid, executor), here, check_exact=True)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ({"a": [], "b": [1]}, {}, "empty"),
        ([{"a": 1, "b": 1}, {"a": 1}], {}, "same keys"),
        ({"a": [1], "c": [1]}, {}, "cannot be called"),
        (GRID, {"workers": 0}, "workers"),
        (GRID, {"executor": 4}, "executor"),
    ],
)
def test_plain_refusals(points, options, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.sweep(divide(), points, **options)


def warn_above_two():
    def function(i):
        if i > 2:
            warnings.warn("coarse", fde.AccuracyWarning, stacklevel=1)
        time.sleep(0.002)  # so that threads overlap

    return function


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        options = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "protocol": "tcp",
            "processes": False,
        }
        with (
            distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client
    else:
        with (ThreadPoolExecutor if request.param == "threads" else ProcessPoolExecutor)(2) as pool:
            yield pool


def test_warnings_come_home_from_any_executor_and_leave_the_filters(executor):
    with pytest.warns(fde.AccuracyWarning, match="at 37 of 40 points, first at i=3: coarse"):
        before = list(warnings.filters), warnings.showwarning
        fde.sweep(warn_above_two(), {"i": range(40)}, executor)
        assert (warnings.filters, warnings.showwarning) == before


def test_a_point_obeys_the_warning_filters():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = fde.sweep(warn_above_two(), {"i": [2, 3]}, workers=1)
        assert table["error"].fillna("").tolist() == ["", "AccuracyWarning: coarse"]
        warnings.filterwarnings("ignore", "coarse")
        assert "error" not in fde.sweep(warn_above_two(), {"i": [2, 3]}, workers=1)


def interrupted_in_compiled_code():
    def function(i):
        if i == 3:
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    return function


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_in_a_point_is_not_its_error(workers):
    with pytest.raises(KeyboardInterrupt):
        fde.sweep(interrupted_in_compiled_code(), {"i": range(9)}, workers=workers)


def test_ctrl_c_in_a_point_leaves_an_executor_usable(executor):
    with pytest.raises(KeyboardInterrupt):
        fde.sweep(interrupted_in_compiled_code(), {"i": range(9)}, executor)
    assert executor.submit(abs, -1).result() == 1


def interrupting(folder, seconds):
    """A function that leaves a file for each call, and presses Ctrl-C in this process at its second point."""
    client = os.getpid()

    def function(i):
        (folder / str(i)).touch()
        if i == 1:
            os.kill(client, signal.SIGINT)
        time.sleep(seconds)

    return function


needs_signals = pytest.mark.skipif(
    sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process"
)


@needs_signals
@pytest.mark.parametrize("method", ["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def test_ctrl_c_kills_the_workers_in_mid_point(tmp_path, monkeypatch, method):
    monkeypatch.setattr("fde.analysis.sweeps.workers.START_METHOD", method)
    others, begun = set(multiprocessing.active_children()), time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        fde.sweep(interrupting(tmp_path, 60), {"i": range(8)}, workers=2)
    assert time.monotonic() - begun < 60 and set(multiprocessing.active_children()) <= others


@needs_signals
def test_ctrl_c_cancels_what_an_executor_has_left(tmp_path, executor):
    with pytest.raises(KeyboardInterrupt):
        fde.sweep(interrupting(tmp_path, 0.1), {"i": range(2400)}, executor, workers=2)
    assert executor.submit(abs, -1).result() == 1  # it has waited for any batch ahead of it
    pressed = (tmp_path / "1").stat().st_mtime  # Dask may start with any batch
    assert sum(path.stat().st_mtime >= pressed for path in tmp_path.iterdir()) < 100  # the size of one batch


def test_a_slow_batch_is_finished_in_parts(monkeypatch):
    monkeypatch.setattr("fde.analysis.sweeps.job._LONGEST_BATCH", -1)
    with ThreadPoolExecutor(2) as pool:
        table = fde.sweep(lambda i: 2 * i, {"i": range(99)}, pool, workers=2)
    assert table["value"].tolist() == list(range(0, 198, 2))
