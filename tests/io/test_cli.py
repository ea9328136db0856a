"""The fde command, as a user runs it."""

import pickle
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fde
from fde.cli import main
from fde.io.results import write_files

EXAMPLES = Path(__file__).parents[2] / "examples"
OPEN = """
[population]
fertility = "b"
mortality = 0.3
migration = "0.4*exp(-2*a)"
initial = "exp(-a)"
params.b = 0.5
[run]
end = 4
every = 1
age_step = 1
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split() if isinstance(line, str) else line)
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        assert err.count("\n") == bool(status), err
        return err if status else out

    return command


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_help_and_version(command):
    assert command("--version") == f"fde {fde.__version__}\n"
    for name in ("", "new", "run", "derive", "analyse", "sweep"):
        assert "Examples:" in command(f"{name} --help")
    assert "--out" in command("run --ou x", 2)


def test_run_writes_the_closed_form(command):
    Path("model.toml").write_text(OPEN)
    assert "totals.csv" in command("run model.toml --out deep/er --no-figures")
    totals, ages = pd.read_csv("deep/er/totals.csv"), pd.read_csv("deep/er/ages.csv")
    t = np.arange(5)
    total, migrants = 2 * np.exp(0.2 * t) - 1, 2 / 3 * (1 - np.exp(-0.3 * t))
    expected = {"time": t, "total": total, "births": 0.5 * total, "deaths": 0.3 * total, "net_migration": 0.2}
    expected = pd.DataFrame(expected | {"natives": total - migrants, "migrants": migrants})
    pd.testing.assert_frame_equal(totals, expected, rtol=2e-6, atol=1e-9, check_dtype=False)
    assert ages.groupby("time")["total"].sum().to_numpy() == pytest.approx(total, rel=2e-6)
    assert fde.read_table("deep/er/ages.csv", "initial", period=0)(1.5) == pytest.approx(
        np.exp(-1) - np.exp(-2), rel=1e-5
    )


@pytest.mark.parametrize(
    ("kind", "figure"),
    [
        ("country", "pyramid"),
        ("population", "surface"),
        ("community", "phase"),
        ("patches", "flows"),
        ("pairs", "pairs"),
        ("system", "phase"),
        ("renewal", "solution"),
    ],
)
def test_every_starter_runs(command, kind, figure):
    command(f"new here --kind {kind}")
    assert "exists" in command("new here", 1)
    command("run here")
    assert Path(f"results/{figure}.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_run_changes_nothing(command):
    Path("model.toml").write_text(OPEN)
    command("run --no-figures")
    before = contents("results")
    assert "Did you mean 'b'" in command("run --set bb=1", 1)
    Path("model.toml").write_text('[population]\nfertility = "P"\ninitial = "exp(-a)"\n[run]\nend = 2')
    assert "t = " in command("run", 1)
    command("run --out new", 1)
    assert contents("results") == before and not Path("new").exists()
    assert "is a file" in command("run --out model.toml", 1)


def test_a_failed_write_is_undone(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": b"1", "b": b"2"})
    replace = Path.replace

    def locked(source, target):
        if source == tmp_path / "b":
            raise PermissionError("b is open in another program")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(PermissionError):
        write_files(tmp_path, {"a": b"3", "c": b"4", "b": b"5"})
    assert contents(tmp_path) == {"a": b"1", "b": b"2"}


def test_names_stay_text(command):
    names = ["=1+1", "$\\bad{$", "_x"]
    species = "".join(f"[community.'{name}']\nmortality = 1\ninitial = 'exp(-a)'\n" for name in names)
    Path("model.toml").write_text(f"title = '$\\oops$'\n{species}[run]\nend = 1")
    command("run")
    assert list(pd.read_csv("results/totals.csv"))[-3:] == ["'=1+1", *names[1:]]
    legend = fde.plot.totals(fde.load("model.toml").run()).get_legend()
    assert len(legend.get_texts()) == 3


def test_derive_and_analyse(command):
    Path("model.toml").write_text(
        '[population]\nfertility = 0.8\nmortality = "0.1 + 0.2*P(t - tau)"\nparams.tau = 1'
    )
    assert "P'" in command("derive")
    assert "\\begin{align*}" in command("derive --latex")
    report = command("analyse --vary tau=0.5:5")
    assert "P = 3.5: stable" in report and f"tau = {np.pi / 1.4:.6g}: frequency 0.7" in report
    assert "P = 3.5: not stable" in command("analyse --set tau=3")
    Path("model.toml").write_text("[population]\nfertility = 0.75\nmortality = 0.125")
    assert "growth rate: 0.625" in command("analyse")
    Path("model.toml").write_text('[population]\nfertility = "1 + t"\nmortality = 0.125')
    assert "growth rate: 2.875" in command("analyse --at 2")
    Path("model.toml").write_text('[system]\nx = "-Integral(exp(-s)*x(t - s), (s, 0, oo))"')
    assert "Reduced system" in command("derive")


def test_sweep(command):
    Path("model.toml").write_text(OPEN.replace('migration = "0.4*exp(-2*a)"', ""))
    command("sweep --vary b=0:1:3 --workers 1")
    frame = pd.read_csv("results/sweep.csv")
    assert frame["total"].to_numpy() == pytest.approx(np.exp(4 * (np.array([0, 0.5, 1]) - 0.3)), rel=2e-6)
    assert "no parameter 'c'" in command("sweep --vary c=1,2", 1)
    assert "LOW:HIGH:COUNT" in command("sweep --vary b=1:x", 1)


def test_shipped_tables_are_those_that_their_script_writes(tmp_path):
    runpy.run_path(str(EXAMPLES / "country/make_tables.py"))["main"](tmp_path)
    for name in ("population", "mortality", "fertility", "migration"):
        made, shipped = (pd.read_csv(folder / f"{name}.csv") for folder in (tmp_path, EXAMPLES / "country"))
        pd.testing.assert_frame_equal(made, shipped, rtol=1e-4)


@pytest.mark.parametrize("name", ["country", "regions"])
def test_shipped_examples_conserve_people(name):
    run = fde.load(EXAMPLES / name).run()
    nodes, weights = np.polynomial.legendre.leggauss(12)
    t = 2027.5 + 2.5 * nodes
    change = 2.5 * weights @ (run.births(t) - run.deaths(t) + run.net_migration(t))
    assert run.total(2025) + change == pytest.approx(run.total(2030), rel=1e-6)


def test_germany_from_the_command_line(command, shared):
    command(["run", str(shared / "data/un/germany/model.toml"), "--no-figures"])
    totals = pd.read_csv("results/totals.csv", index_col="time")
    expected = [83_025_647, 79_998_305, 75_611_970]
    assert totals.loc[[2030, 2050, 2100], "total"].to_numpy() == pytest.approx(expected, rel=1e-6)
    ages = pd.read_csv("results/ages.csv").groupby("time")[["total", "female", "male"]].sum()
    assert ages.to_numpy() == pytest.approx(totals[list(ages)].to_numpy(), rel=1e-6)


def block(page, language):
    text = (EXAMPLES.parent / page).read_text(encoding="utf-8")
    return re.search(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]


def test_the_commands_in_the_manual_run(command):
    shutil.copytree(EXAMPLES / "country", "examples/country")
    for line in block("docs/command-line.md", "sh").splitlines():
        assert command(line.removeprefix("fde "))
    assert {"totals.csv", "sweep.csv"} <= contents("results").keys()


def test_the_model_file_in_the_readme_runs(command):
    shutil.copytree(EXAMPLES / "country", ".", dirs_exist_ok=True)
    Path("model.toml").write_text(block("README.md", "toml"), encoding="utf-8")
    command("run model.toml --out out --no-figures")
    people = pd.read_csv("population.csv", comment="#")[["female", "male"]].to_numpy().sum()
    assert pd.read_csv("out/totals.csv")["total"][0] == pytest.approx(people)


def test_a_sweep_on_a_dask_scheduler(command):
    distributed = pytest.importorskip("distributed")
    Path("model.toml").write_text(OPEN.replace('migration = "0.4*exp(-2*a)"', ""))
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        command(f"sweep model.toml --vary b=0.3,0.55 --out out --scheduler {cluster.scheduler_address}")
    np.testing.assert_allclose(pd.read_csv("out/sweep.csv")["total"], [1, np.e], rtol=1e-6)


@pytest.mark.parametrize("line", ["run", "sweep --vary b=0.1,0.2 --workers 1"])
@pytest.mark.parametrize("compiled", [False, True])
def test_ctrl_c_is_one_line_and_status_130(command, monkeypatch, line, compiled):
    def interrupted(*_, **__):
        if compiled:
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
        raise KeyboardInterrupt

    Path("model.toml").write_text(OPEN)
    monkeypatch.setattr(fde.ModelFile, "run", interrupted)
    assert "interrupted" in command(line, 130) and not Path("results").exists()


def test_a_model_file_survives_pickle(tmp_path):
    (tmp_path / "model.toml").write_text(OPEN.replace("0.3", '"mortality.csv"'))
    (tmp_path / "mortality.csv").write_text("age,mx\n0-4,0.3\n5+,0.3")
    file = pickle.loads(pickle.dumps(fde.load(tmp_path)))
    assert file.run().total(4) == pytest.approx(2 * np.exp(0.8) - 1)
