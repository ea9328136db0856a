"""Describe the public interface of whichever fde is on the path.

``released.json`` is this description of the released commit. To write it again:

    git worktree add ../released 9ed37c7
    PYTHONPATH=../released python tests/interface/record.py > tests/interface/released.json
"""

import contextlib
import inspect
import io
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import fde
import special_cases
from fde import cli

MODEL_FILES = Path(__file__).parent / "format1"
ROWS_KEPT = 8


def arguments(function):
    """Each argument's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in, such as an exception's constructor
        return []
    public = [p for p in parameters if not p.name.startswith("_")]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in public]


def functions():
    """The arguments of every exported function and class."""
    modules = [import_module(name) for name in ("fde", "fde.analysis", "fde.plot")]
    found = {
        f"{module.__name__}.{name}": arguments(getattr(module, name))
        for module in modules
        for name in module.__all__
        if callable(getattr(module, name))
    }
    for name in special_cases.NAMES:
        case = import_module(f"special_cases.{name}")
        for job in ("model", "derive"):
            found[f"special_cases.{name}.{job}"] = arguments(getattr(case, job))
    return found


def samples():
    """One object of each kind that a user can hold."""
    analysis = import_module("fde.analysis")
    system = fde.System({"x": "x*(1 - x(t - tau)) - h"}, params={"tau": 1.7, "h": 0.1})
    renewal = fde.Renewal({"x": "exp(-t) + Integral(exp(-2*s)*x(t - s), (s, 0, t))"})
    pop = fde.Population(0.1, 0.3, "exp(-a)", migration="exp(-a)")
    crowded = fde.Population(2, "0.5 + P", "exp(-a)")
    pairs = fde.Pairs("harmonic", maturation=1, pairing=2, divorce=0.1, fertility=1, mortality=0.2)
    solution = system.solve((0, 3), history=0.5)
    diagram = analysis.branches(system, "h", (0, 0.3))
    times = np.linspace(0, 3, 7)
    pasts = []
    fde.solve_dde(lambda t, y, past: pasts.append(past) or -y, (0, 1), 1.0)
    table = pd.DataFrame({"age": [0, 1, 2], "value": [0.1, 0.2, 0.3]})
    return {
        "System": system,
        "Renewal": renewal,
        "Population": pop,
        "Community": fde.Community({"x": pop, "y": pop}),
        "Patches": fde.Patches({"x": pop, "y": pop}, {("x", "y"): 0.1}),
        "Pairs": pairs,
        "solution": solution,
        "past": pasts[0],
        "run": pop.simulate((0, 1)),
        "reduction": crowded.reduce(),
        "reduced system": renewal.reduce(),
        "compatibility": crowded.compatibility(),
        "growth bound": crowded.growth_bound(),
        "equilibrium": fde.equilibria(system)[-1],
        "population equilibrium": fde.equilibria(crowded)[-1],
        "diagram": diagram,
        "Hopf point": diagram.hopf[0],
        "fold": diagram.folds[0],
        "chart": analysis.stability_chart(system, {"h": [0, 0.1], "tau": [0.5, 1]}),
        "fit": fde.fit(system, times, {"x": solution(times)[0]}, {"h": 0.12}, history=0.5),
        "stable population": fde.stable_population(pop),
        "persistent pairs": fde.stable_population(pairs),
        "stationary population": analysis.stationary_population(pop),
        "policy": analysis.replacement_migration(pop, (0, 1)),
        "table": fde.read_table(table, "mortality"),
        "model file": fde.load(MODEL_FILES / "population.toml"),
        "SolverError": fde.SolverError("stopped"),
    }


def members(sample):
    """The arguments of each public method, and None for each other public attribute."""
    names = [name for name in dir(sample) if name[0] != "_" or name in ("__call__", "__getitem__")]
    found = {}
    for name in names:
        is_method = inspect.isfunction(inspect.getattr_static(type(sample), name, None))
        found[name] = arguments(getattr(sample, name)) if is_method else None
    return found


def commands():
    """The spellings of each command's options, and the names of its other arguments."""
    root = typer.main.get_command(cli.app)
    return {
        name: [spelling for option in command.params for spelling in option.opts + option.secondary_opts]
        for name, command in {"": root, **root.commands}.items()
    }


def results(model_file):
    """The size, the columns and some rows of each table that ``fde run`` writes."""
    found = {}
    # The system is chaotic, so two runs agree only if both are tight.
    tolerance = ["--rtol", "1e-11"] if model_file.stem == "system" else []
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            cli.main(["run", str(model_file), "--out", folder, "--no-figures", *tolerance])
        for path in sorted(Path(folder).glob("*.csv")):
            table = pd.read_csv(path)
            some = np.linspace(0, len(table) - 1, ROWS_KEPT).round().astype(int)
            found[path.name] = {"rows": len(table), "columns": table.iloc[some].to_dict("list")}
    return found


def main():
    sections = {
        "functions": functions(),
        "members": {kind: members(sample) for kind, sample in samples().items()},
        "commands": commands(),
        "results": {path.name: results(path) for path in sorted(MODEL_FILES.glob("*.toml"))},
    }
    blocks = []
    for section, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        blocks.append(f' "{section}": {{\n{lines}\n }}')
    sys.stdout.write("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    main()
