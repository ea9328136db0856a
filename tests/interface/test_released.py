"""Programs and model files written for the released version keep working."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "released.json").read_text(encoding="utf-8"))
RECORD = runpy.run_path(str(HERE / "record.py"))
OPEN_ENDED = ("VAR_POSITIONAL", "VAR_KEYWORD")


def incompatibilities(released, current):
    """The reasons why a call that suited the released arguments might not suit the current ones."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    found = []
    for place, (name, kind, default) in enumerate(released):
        if kind in OPEN_ENDED:
            if kind not in [other for _, other, _ in current]:
                found.append(f"*{name} is gone")
        elif name not in now:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            found.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            found.append(f"{name} has another default")
    known = [name for name, _, _ in released]
    for name, kind, default in current:
        if name not in known and default is None and kind not in OPEN_ENDED:
            found.append(f"{name} is new and required")
    return found


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        (lambda x: 0, "y is gone"),
        (lambda x, z=0, y=1: 0, "y has moved"),
        (lambda x, y=2: 0, "y has another default"),
        (lambda x, y=1, *, z: 0, "z is new and required"),
    ],
)
def test_a_break_would_be_seen(changed, reason):
    describe = RECORD["arguments"]
    assert incompatibilities(describe(lambda x, y=1: 0), describe(changed)) == [reason]


def test_functions_take_the_same_arguments():
    current = RECORD["functions"]()
    assert RELEASED["functions"].keys() <= current.keys()
    breaks = {name: incompatibilities(old, current[name]) for name, old in RELEASED["functions"].items()}
    assert {name: reasons for name, reasons in breaks.items() if reasons} == {}


def test_models_and_results_keep_their_members():
    breaks = []
    for kind, sample in RECORD["samples"]().items():
        current = RECORD["members"](sample)
        for name, old in RELEASED["members"][kind].items():
            if name not in current:
                breaks.append(f"{kind}.{name} is gone")
            elif old is not None:
                breaks += [f"{kind}.{name}: {why}" for why in incompatibilities(old, current[name] or [])]
    assert breaks == []


def test_commands_keep_their_flags():
    current = RECORD["commands"]()
    for name, flags in RELEASED["commands"].items():
        assert set(flags) <= set(current[name]), name


@pytest.mark.parametrize("name", RELEASED["results"])
def test_a_format_1_model_file_gives_the_same_tables(name):
    current = RECORD["results"](HERE / "format1" / name)
    for file, released in RELEASED["results"][name].items():
        assert current[file]["rows"] == released["rows"]
        assert list(current[file]["columns"]) == list(released["columns"])
        for heading, old in released["columns"].items():
            new = current[file]["columns"][heading]
            if isinstance(old[0], str):
                assert new == old
            else:  # each run may be off by its rtol of 1e-6
                largest = np.abs(old).max(where=np.isfinite(old), initial=0)
                np.testing.assert_allclose(new, old, rtol=2e-6, atol=2e-6 * largest, err_msg=heading)
