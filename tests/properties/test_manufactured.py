"""The first problems of each family in benchmarks/manufactured. Its ``--seed`` prints one as a program."""

from itertools import count, islice

import pytest

from benchmarks.manufactured import families
from benchmarks.manufactured.problem import Problem, Verdict

EACH = 2
# A narrow pulse in age, or on the lattice, can take a population many seconds. Only the benchmark has these.
SLOW = ("in_age", "crowded", "moving")
NAMES = [f"{how} {family.__name__}" for family, how, _ in families.FAMILIES if family.__name__ not in SLOW]
SEEDS = [seed for name in NAMES for seed in islice((s for s in count() if families.name(s) == name), EACH)]


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{families.name(seed)} {seed}")
def test_a_result_is_right_or_warns_that_it_is_not(seed):
    outcome = families.problem(seed).judge()
    assert outcome.verdict in (Verdict.RIGHT, Verdict.WARNED_RIGHTLY), outcome


@pytest.mark.parametrize(
    ("code", "verdict"),
    [
        ("got = [1.09]", Verdict.RIGHT),
        ("got = [1.11]", Verdict.SILENTLY_WRONG),
        ("got = [np.nan]", Verdict.SILENTLY_WRONG),
        ("got = [1, 1]", Verdict.SILENTLY_WRONG),
        ("import warnings; warnings.warn('doubt'); got = [1]", Verdict.WARNED_NEEDLESSLY),
        ("import warnings; warnings.warn('doubt'); got = [2]", Verdict.WARNED_RIGHTLY),
        ("got = fde.System({'x': 'y'}).solve((0, 1), 1)", Verdict.RAISED),
    ],
)
def test_the_verdicts(code, verdict):
    assert Problem("", code, right=[1.0], tolerance=1e-3).judge().verdict is verdict


def test_a_printed_program_stands_alone():
    names = {}
    exec(families.problem(SEEDS[0]).program(), names)
    assert names["got"].shape == names["right"].shape == (8,)
