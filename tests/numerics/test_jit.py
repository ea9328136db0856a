"""The cache of compiled code is never stale, and no fault in it stops a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fde

LOOP = """
from fde.factor import FACTOR
from fde.numerics.jit import c_function, compiled
from numba import float64

@compiled
def scaled(x):
    return FACTOR * x

@c_function(float64)
def shifted(x):
    return FACTOR + x
"""
SCRIPT = "from fde.loop import *; print(scaled(2.0), shifted.call(2.0), len(scaled.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A package of one compiled module, which takes a constant from another."""
    folder = tmp_path / "fde"
    (folder / "numerics").mkdir(parents=True)
    shutil.copy(Path(fde.__file__).parent / "numerics/jit.py", folder / "numerics")
    (folder / "__init__.py").touch()
    (folder / "factor.py").write_text("FACTOR = 3.0")
    (folder / "loop.py").write_text(LOOP)
    return folder


def run(package, before=""):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    command = [sys.executable, "-B", "-c", before + SCRIPT]
    done = subprocess.run(command, env=environment, cwd=package.parent, capture_output=True, text=True)
    assert done.stderr == ""
    return done.stdout.split()


def test_damaged_files_and_changed_imports_are_compiled_afresh(package):
    assert run(package) == ["6.0", "5.0", "0"]
    for suffix in ("nbc", "nbi"):
        files = list(package.rglob(f"*.{suffix}"))
        assert len(files) == 2
        for path in files:
            path.write_bytes(path.read_bytes()[:40])
        assert run(package) == ["6.0", "5.0", "0"]
    for path in package.rglob("*.nbc"):
        stored = path.read_bytes()
        path.write_bytes(stored[:500] + bytes(500) + stored[1000:])
    assert run(package) == ["6.0", "5.0", "0"]
    assert run(package) == ["6.0", "5.0", "1"]
    (package / "factor.py").write_text("FACTOR = 4.0")
    assert run(package) == ["8.0", "6.0", "0"]


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_full_disk_stops_nothing(package):
    full = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (100, 100)); "
    assert run(package, full) == ["6.0", "5.0", "0"]
