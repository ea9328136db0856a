"""Seeded property tests: a table means the same however it is laid out, and damage is never a crash."""

import csv
import io
import random
import warnings
from itertools import pairwise, product

import numpy as np
import pytest

from fde import ModelError, read_table

AGE_STYLES = [
    ("{}-{}", "{}+"),
    ("{}–{}", "{} +"),
    ("{} to {}", "{} and over"),
    ("Y{}-{}", "Y_GE{}"),
    ("From {} to {} years", "{} years or over"),
]


def random_file(rng):
    """The bytes of a migration table in a random layout and dialect, and the densities that it means."""
    starts = np.cumsum([0, *rng.choices([2, 5, 10], k=rng.randint(2, 6))]).tolist()
    closed, last = rng.choice(AGE_STYLES)
    axes = {
        "age": [*(closed.format(x, y - 1) for x, y in pairwise(starts)), last.format(starts[-1])],
        "period": [f"{year}-{year + 5}" for year in range(2000, 2000 + 5 * rng.randint(2, 4), 5)],
        "sex": rng.choice([["female", "male"], ["F", "M"], ["Women", "Men"]]),
    }
    keys = list(product(*(range(len(labels)) for labels in axes.values())))
    values = np.reshape([rng.randint(-(10**6), 10**8) / 100 for _ in keys], [len(x) for x in axes.values()])
    separator = rng.choice(",;\t|")
    point, group = rng.choice([(".", ""), (".", ","), (".", " "), (",", ""), (",", "."), (",", "\u00a0")])
    across = rng.choice([None, *axes])
    down = rng.sample([name for name in axes if name != across], k=3 - bool(across))
    rows = {}
    for key in keys:
        labels = {name: axes[name][i] for name, i in zip(axes, key, strict=True)}
        text = f"{values[key]:,.2f}".translate({ord(","): group, ord("."): point})
        rows.setdefault(tuple(labels[name] for name in down), []).append(text + rng.choice(["", "", " p"]))
    body = [[*labels, *cells] for labels, cells in rows.items()] + [[]] * rng.randint(0, 2)
    rng.shuffle(body)
    case = rng.choice([str, str.upper, str.title])
    header = [case(name) for name in [*down, *(axes[across] if across else ["value"])]]
    title = [["Net migration by age, sex and period"], []] * rng.randint(0, 1)
    notes = [[], ["Source: an office, 2021"]] * rng.randint(0, 1)
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"]))
    writer.writerows([*title, header, *body, *notes])
    widths = np.diff(starts)[[*range(len(starts) - 1), -1]]
    data = file.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return data, starts, values / widths[:, None, None] / 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_every_layout_gives_the_same_densities(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(40):
        data, starts, expected = random_file(rng)
        (tmp_path / "t.csv").write_bytes(data)
        tables = read_table(tmp_path / "t.csv", "migration")
        grid = np.array(starts)[:, None], 2002 + 5 * np.arange(expected.shape[1])
        found = np.stack([tables[sex](*grid) for sex in ("female", "male")], axis=-1)
        assert found == pytest.approx(expected, rel=1e-13), data


@pytest.mark.parametrize("seed", range(6))
def test_damage_gives_a_finite_table_or_an_error_that_names_the_file(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(100):
        data = bytearray(random_file(rng)[0])
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 30])] = rng.choice([b"", *map(str.encode, '"\n,;-+09e\0é')])
        (tmp_path / "t.csv").write_bytes(data)
        kind = rng.choice(["migration", "migration", "initial", "mortality", "survival", "moves"])
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                result = read_table(tmp_path / "t.csv", kind, scale=1)
        except ModelError as error:
            assert "t.csv" in str(error), data
        else:
            tables = result.values() if isinstance(result, dict) else [result]
            assert all(np.isfinite(table.values).all() for table in tables)
