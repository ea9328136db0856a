"""Real downloads, read in place. Each value is its publisher's own."""

import numpy as np
import pytest

from fde import ModelError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WOMEN = {"sex": "female"}
CODES = {"sex": {0: "total", 1: "male", 2: "female"}, "age": {999: "total"}}
ABS = {"country": "Australia"}
TOTALS = [
    ("estat_demo_frate.tsv", "fertility", {"country": "DE", "period": (2010, 2020)}, 2010, 1.392),
    ("estat_demo_frate.tsv", "fertility", {"country": "DE", "period": (2010, 2020)}, 2019, 1.541),
    ("estat_demo_frate.tsv", "fertility", {"country": "NO", "period": 2019, "missing": 0}, 0, 1.531),
    ("estat_demo_frate.tsv", "fertility", {"country": "GE", "period": 2019}, 0, 2.021),
    ("estat_migr_imm8.tsv", "immigration", {"country": "SE", "period": 2019, **WOMEN}, 0, 54_079),
    (
        "estat_migr_imm8.tsv",
        "immigration",
        {"where": {"agedef": "REACH"}, "period": 2019, **WOMEN},
        0,
        54_079,
    ),
    ("eurostat_demo_pjan_custom_spreadsheet.xlsx", "initial", {"period": 2020, **WOMEN}, 0, 2_124_761),
    ("un_portal_uk_pop.csv", "initial", WOMEN, 0, 34_042_483),
    ("genesis_12411-0006.csv", "initial", {"period": 2020, "sex": "total"}, 0, 83_166_711),
    (
        "census_nc-est2024-agesex-res.csv",
        "initial",
        {"period": 2024, "codes": CODES, **WOMEN},
        0,
        171_773_106,
    ),
    ("statcan_1710000501-eng.csv", "initial", {"period": 2025}, 0, 41_651_653),
    ("insee_pop-totale-france.txt", "initial", WOMEN, 0, 34_534_967),
    ("statsnz_DPE403903.csv.gz", "initial", {"period": 2020, **WOMEN}, 0, 2_563_010),
    ("abs_state_fertility.csv", "fertility", {**ABS, "scale": 0.001}, 0, 1.7485),
    ("abs_state_fertility.csv", "fertility", {**ABS, "exposure": {"column": "Female population"}}, 0, 1.7485),
    ("owid_five_year.csv", "initial", {"country": "Germany", "period": 2020}, 0, 83_628_711),
    ("wpp2024_percentASFR_GMB.tsv", "age_pattern", {}, 2020, 1),
]
MESSAGES = [
    ("hmd_AUS_Deaths_1x1.txt", "initial", {}, "these are counts of deaths"),
    ("hmd_AUS_Deaths_1x1.txt", "mortality", {"scale": 0.001}, "these are counts of deaths.*exposure"),
    ("hfd_JPN_birthsRR.txt", "fertility", {}, "these are counts of births"),
    ("hmd_SWE_fltcoh_5x1.txt", "mortality", {}, "this table is by birth cohort"),
    ("hfd_DEUTE_asfrVH.txt", "fertility", {}, "this table is by birth cohort"),
    ("eurostat_demo_mlexpec.tsv", "mortality", {"period": 2017}, "these are life expectancies"),
    ("worldbank_tfr.csv", "fertility", {"country": "KOR", "period": 2020}, "total fertility.*spread"),
    ("wpp2024_percentASFR_GMB.tsv", "fertility", {"scale": 0.001}, "age pattern"),
    ("wpp2019_net_migrants.xlsx", "migration", {"country": "Canada", **WOMEN}, "both sexes combined"),
    ("census_nc-est2024-agesex-res.csv", "initial", {"period": 2024}, "codes = "),
    ("owid_five_year.csv", "initial", {"period": 2020, **WOMEN}, "both sexes combined"),
    ("statcan_1710000501-eng.csv", "initial", {"period": 2025, **WOMEN}, "both sexes combined"),
]


@pytest.fixture
def folder(shared):
    return shared / "data/as-published"


@pytest.mark.parametrize(("name", "kind", "options", "time", "expected"), TOTALS)
def test_totals(folder, name, kind, options, time, expected):
    table = read_table(folder / name, kind, **options)
    assert np.diff(table.ages) @ table(table.ages[:-1], time) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("name", "kind", "options", "message"), MESSAGES)
def test_messages(folder, name, kind, options, message):
    with pytest.raises(ModelError, match=message):
        read_table(folder / name, kind, **options)


def test_paths(folder):
    assert (
        read_table(folder / "worldbank_tfr.csv", "total_fertility", country="Korea, Rep.")(0, 2020) == 0.837
    )
    migrants = read_table(folder / "wpp2019_net_migrants.xlsx", "net_migrants", country="Canada", scale=1000)
    assert migrants(0, 1952) == pytest.approx(555_781 / 5)
    assert migrants.periods[-1] == 2100


def test_every_year_of_raw_death_rates(folder):
    tables = read_table(folder / "hmd_AUS_Mx_1x1.txt", "mortality")
    for year, expected in [(1931, 67.32), (1999, 82.05)]:
        hazard = tables["female"](np.arange(0.005, 150, 0.01), year) * 0.01
        assert 0.01 * np.exp(hazard / 2 - np.cumsum(hazard)).sum() == pytest.approx(expected, abs=0.05)
    assert all(table.values[:, -1].min() > 0.2 for table in tables.values())
