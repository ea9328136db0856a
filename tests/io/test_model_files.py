"""Model files: the form of each class, hand-saved text and mistakes."""

import math

import pytest

import fde
from fde import ModelError

LINEAR = """# Größe
[population]
fertility = 2
mortality = "mu"
initial = "exp(-a)"
params = { mu = 0.5 }

[run]
start = 0
end = 1
every = 0.4
"""


def meaning(model):
    structure = model.structure
    return structure.compartments, structure.births, structure.flows, structure.totals, structure.mating


@pytest.fixture
def load(tmp_path):
    def load(text, **tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "model.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return fde.load(tmp_path / "model.toml")

    return load


def test_run_has_the_closed_form(load):
    file = load(LINEAR)
    assert file.times.tolist() == [0, 0.4, 0.8, 1]
    assert file.run().total(1) == pytest.approx(math.exp(1.5), rel=1e-6)
    assert file.run(params={"mu": 1}).total(1) == pytest.approx(math.e, rel=1e-6)


@pytest.mark.parametrize(
    "saved",
    [
        LINEAR.encode("utf-8-sig"),
        LINEAR.encode("utf-16"),
        LINEAR.replace("\n", "\r\n").encode("cp1252"),
        LINEAR.replace('"mu"', "“mu”").replace(" = ", "\u00a0= "),
        LINEAR.replace("[population]", "[Population]").replace("fertility", "FERTILITY"),
        "format = 1\n"
        + LINEAR.replace("end = 1", 'end = "1"').replace("params = { mu = 0.5 }", "[params]\nmu = 0.5"),
    ],
    ids=["bom", "utf-16", "windows", "typeset", "case", "params"],
)
def test_hand_saved_files(load, saved):
    clean, file = load(LINEAR), load(saved)
    assert (meaning(file.model), file.model.params, file.t_span) == (
        meaning(clean.model),
        {"mu": 0.5},
        (0, 1),
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fertility", "fertilty", "Did you mean 'fertility'"),
        ("[population]", "[populaton]", "Did you mean 'population'"),
        ("every", "evry", "Did you mean 'every'"),
        ('"mu"', '{ flie = "m.csv" }', "Did you mean 'file'"),
        ('"mu"', '{ file = "m.csv", perod = 2020 }', "Did you mean 'period'"),
        ('"mu"', '{ file = "m.csv" }', "m.csv: no such file"),
        ('"mu"', "mu", "line 4.*quotation marks"),
        ('"mu"', "0,5", "line 4.*decimal point"),
        ('"mu"', '{ file = "data\\m.csv" }', "line 4.*paths with /"),
        ('"mu"', '"nu"', "unknown name 'nu'"),
        ('"mu"', "-1", "mortality is negative"),
        ('"mu"', "nan", "mortality is NaN"),
        ('"mu"', '"9**9**9"', "too large"),
        ("end = 1", "end = -1", "reversed"),
        ("end = 1", "", "start and end"),
        ("every = 0.4", "every = 1e-9", "limit"),
        ("every = 0.4", "every = 0", "above zero"),
        ("# Größe", "format = 2\nnew_key = 1", "format 2.*upgrade"),
        ("# Größe", "[pairs]", "exactly one"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(ModelError, match=f"model.toml.*{message}"):
        load(LINEAR.replace(old, new)).run()


@pytest.mark.parametrize(
    "moves",
    [
        "moves.n.s = 0.1",
        'moves = [{ from = "n", to = "s", rate = 0.1 }]',
        'moves = { file = "od.csv" }',
        'moves = "od.csv"',
    ],
)
@pytest.mark.parametrize("prefix", ["patches", "patches.patches"])
def test_patches(load, moves, prefix):
    text = f"[patches]\n{moves}\n[{prefix}.n]\nmortality = 1\n[{prefix}.s]\nmortality = 2"
    members = {"n": fde.Population(mortality=1), "s": fde.Population(mortality=2)}
    expected = fde.Patches(members, moves={("n", "s"): 0.1})
    assert meaning(load(text, od="from,n,s\nn,0,0.1\ns,0,0").model) == meaning(expected)


def test_community_and_pairs(load):
    community = load('[community]\npast.x = 2\n[community.x]\nmortality = "P_x(t - 1)"').model
    expected = fde.Community({"x": fde.Population(mortality="P_x(t - 1)")}, past={"x": 2})
    assert meaning(community) == meaning(expected)
    pairs = load("[pairs]\npairing = 2\nweights = [1, 1]\nmortality = { Female = 0.2, male = 0.3 }").model
    expected = fde.Pairs(pairing=2, weights=(1, 1), mortality={"female": 0.2, "male": 0.3})
    assert meaning(pairs) == meaning(expected)


def test_equations(load):
    solution = load('[system]\nx = "-x(t - 1)"\nhistory = 1\n[run]\nend = 2').run()
    assert solution(2) == pytest.approx([-0.5], abs=1e-6)
    solution = load(
        '[renewal.equations]\nx = "2*Integral(x(t - s), (s, 1, 2))"\n[run]\nend = 2\nhistory = 1'
    ).run()
    assert solution(1.5) == pytest.approx([3], rel=1e-6)


def test_initial_table_is_read_at_the_start_and_needs_both_sexes(load):
    text = '[population]\ninitial = "p.csv"\nmortality = 1\n[run]\nstart = 2020\nend = 2021'
    table = "year,age,female\n2019,0-9,5\n2020,0-9,7"
    assert load(text, p=table).run().total(2020) == pytest.approx(7)
    with pytest.raises(ModelError, match="only females"):
        load(text.replace("[run]", "sex_ratio = 1\n[run]"))


def test_estonia_from_its_three_published_files(load, shared):
    folder = (shared / "data/as-published").as_posix()
    text = f"""
        [population]
        initial = {{ file = "{folder}/hmd_EST_Population.txt" }}
        mortality = {{ file = "{folder}/hmd_EST_fltper_1x1.txt", sex = "female" }}
        fertility = {{ file = "{folder}/hfd_EST_asfrRR.txt", period = 2019 }}
        sex_ratio = 1.06
        [run]
        start = 2020
        end = 2030
    """
    run = load(text).run()
    rows = [
        line.split()
        for line in (shared / "data/as-published/hmd_EST_fltper_1x1.txt").read_text().splitlines()
    ]
    person_years = {row[1]: float(row[7]) for row in rows if row[:1] == ["2019"]}
    assert run.total(2020) == pytest.approx(1_328_976, rel=1e-7)
    kept = run["female"].count(2030, ages=(60, 61)) / run["female"].count(2020, ages=(50, 51))
    assert kept == pytest.approx(person_years["60"] / person_years["50"], rel=1e-4)
