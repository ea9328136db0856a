"""The lessons in examples/ run, and so does every Python block of the manual, each file in its own process.

A comment beside a ``print`` states what is printed. Each decimal number in it, up to the word "not", must be
there in that order: rounded, or cut short if it ends in "...".
"""

import json
import os
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

import fde

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LESSONS = sorted((ROOT / "examples").glob("[0-9]*.py"))
COMMENTED_PRINT = re.compile(r"\s*print\(.*\)  # (.*)")
STATED = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)(\.\.\.)?")
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


def code_of(page):
    """A page's Python blocks as one script, with every line under the number that it has in the page."""
    lines, inside = [], False
    for line in page.read_text(encoding="utf-8").splitlines():
        if line.startswith("```"):
            inside = line == "```python"
            lines.append("")
        else:
            lines.append(line if inside else "")
    return "\n".join(lines)


def python(*arguments, folder):
    """Run a new interpreter on the fde that this one has, and return its output."""
    paths = [str(Path(fde.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    settings = {"PYTHONPATH": os.pathsep.join(paths), "PYTHONIOENCODING": "utf-8", "MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_script(script, name, folder):
    output = python(HERE / "run_script.py", script, name, folder=folder)
    report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    for number, line in enumerate(script.read_text(encoding="utf-8").splitlines(), 1):
        if match := COMMENTED_PRINT.fullmatch(line):
            text = report["printed"].get(str(number), "")
            assert states_truly(match[1], text), f"line {number} says {match[1]!r}, but prints {text!r}"
    return report | {"output": output}


def states_truly(comment, text):
    printed = map(Decimal, NUMBER.findall(text))  # an iterator: each search goes on from the last match
    stated = STATED.findall(re.split(r"\bnot\b", comment)[0])
    return all(any(agrees(Decimal(digits), bool(dots), x) for x in printed) for digits, dots in stated)


def agrees(stated, cut_short, printed):
    unit = Decimal(1).scaleb(stated.as_tuple().exponent)
    if cut_short:
        return stated * printed >= 0 and 0 <= abs(printed) - abs(stated) < unit
    return abs(printed - stated) <= unit / 2


@pytest.mark.parametrize(
    ("comment", "text", "true"),
    [
        ("0.31358... 1.3", "0.313589 1.26", True),
        ("0.31359...", "0.313589", False),
        ("-0.5... and 1.4578e-08", "[-0.57 1.45779708e-08]", True),
        ("1.4578e-08", "1.45779708e-07", False),
        ("0.5...", "-0.57", False),
        ("1.0 2.0", "2. 1.", False),
        ("0.64, not the history's 0.2", "0.64", True),
        ("5.0", "", False),
    ],
)
def test_a_wrong_stated_value_would_be_seen(comment, text, true):
    assert states_truly(comment, text) == true


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_lesson_draws_one_figure(lesson, tmp_path):
    report = run_script(lesson, "__main__", tmp_path)
    assert report["figures"] == 1
    assert "nan" not in report["output"].split()
    assert "**Exercise.**" in lesson.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [x for x in PAGES if code_of(x).strip()], ids=lambda path: path.stem)
def test_code_in_the_manual_runs(page, tmp_path):
    script = tmp_path / page.name
    script.write_text(code_of(page), encoding="utf-8")
    assert {"fde", "ddeint"} & set(run_script(script, "manual", tmp_path)["names"])


def test_every_public_name_can_be_the_first_one_used(tmp_path):
    packages = (fde, fde.analysis, fde.plot)
    names = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    python(HERE / "first_uses.py", "fde.errors.ModelError", *names, folder=tmp_path)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "examples/README.md"], ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
