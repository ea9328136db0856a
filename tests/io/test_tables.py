"""The table reader: conventions, published layouts, hand-saved files and refusals."""

import gzip
import math
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.integrate import quad

from fde import ModelError, read_table
from fde.formulas import AGE, TIME, parse, vectorized
from fde.io import sources


@pytest.fixture
def read(tmp_path):
    def read(content, kind, name="table.csv", **options):
        path = tmp_path / name
        if isinstance(content, list):
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, kind, **options)

    return read


def life_expectancy(table, t=0.0):
    step = 0.002
    hazard = table(np.arange(step / 2, 160, step), t) * step
    return step * np.exp(hazard / 2 - np.cumsum(hazard)).sum()


def integral(table, t=0.0):
    return np.diff(table.ages) @ table(table.ages[:-1], t)


def test_counts_spread_over_group_and_period(read):
    table = read(
        "period,age,net\n2020-2025,0-9,500\n2020-2025,10+,-250\n2025-2035,0-9,100\n2025-2035,10+,0",
        "migration",
    )
    assert table([0, 9.9, 10, 19.9, 20], 2020).tolist() == [10, 10, -5, -5, 0]
    assert table(5, [1900, 2024.9, 2025, 2200]).tolist() == [10, 10, 1, 1]


def test_rates_at_their_ends(read):
    assert read("age,mx\n0,0.1\n1-4,0.2\n5-9,0.3", "mortality")([0.9, 1, 500]).tolist() == [0.1, 0.2, 0.3]
    fertility = read("age,asfr\n<20,0.01\n20-24,0.1\n25+,0.2", "fertility")
    assert fertility([14.9, 15, 29.9, 30]).tolist() == [0, 0.01, 0.2, 0]


@pytest.mark.parametrize("period", ["2025-2030", "2025–30", 2025, 2027])
def test_one_period_holds_for_all_time(read, period):
    table = read("period,srb\n2020-2025,1.04\n2025-2030,1.06\n2030-2035,1.08", "sex_ratio", period=period)
    assert table(0, [1900, 2200]).tolist() == [1.06, 1.06]


def test_periods_that_name_their_last_year(read):
    table = read("year,age,net\n2010-2014,0-9,50\n2015-2019,0-9,100", "migration")
    assert table(1, [2014.5, 2015]).tolist() == [1, 2]


def test_totals_are_spread_by_a_profile_that_integrates_to_one(read):
    text = "period,net_migrants\n2020-2025,1000\n2025-2030,-500"
    for ages, total in [("a*exp(-a/7)", 49), ("Piecewise((3, (a > 17.3) & (a < 40)), (0, True))", 68.1)]:
        density = vectorized(read(text, "migration", ages=ages), [AGE, TIME])
        height = 20 * math.exp(-20 / 7) if total == 49 else 3
        assert density(20, [2022, 2027]) == pytest.approx(np.array([200, -100]) * height / total, rel=1e-12)


@pytest.mark.parametrize(
    ("ages", "area"),
    [
        ("exp(-a)/sqrt(a)", math.sqrt(math.pi)),
        ("1/(1 + a)**2", 1),
        ("exp(a)/(1 + exp(a))**2", 0.5),
        ("exp(-((a - 1)/0.02)**2)", 0.02 * math.sqrt(math.pi)),
    ],
)
def test_a_profile_may_be_singular_or_long_or_narrow(read, ages, area):
    density = vectorized(read("period,net\n2020,1", "migration", ages=ages), [AGE, TIME])
    assert density(1, 2020) == pytest.approx(vectorized(parse(ages, "ages"), [AGE])(1) / area, rel=1e-11)


@pytest.mark.parametrize("ages", ["1", "1/(1 + a)", "exp(-a)/a", "-exp(-a)", "0"])
def test_a_profile_without_a_positive_area_is_refused(read, ages):
    with pytest.raises(ModelError, match="finite, positive integral"):
        read("period,net\n2020,1", "migration", ages=ages)


POPULATIONS = {
    "any order": "male,AGE,Female\n3300,10+,3000\n1100,0-4,1000\n2200,5-9,2000",
    "start ages": "x,f,m\n0,1000,1100\n5,2000,2200\n10,3000,3300",
    "end column": "age_from,age_to,f,m\n0,4,1000,1100\n5,9,2000,2200\n10,,3000,3300",
    "shares": "age,pop,female,%,male,male %\n0,2100,1000,17,1100,17\n5,4200,2000,33,2200,33\n"
    "10,6300,3000,50,3300,50",
    "bare index": ",female,male\n0,1000,1100\n5,2000,2200\n10,3000,3300",
    "shared ends": "age,women,men\n0-5,1000,1100\n5-10,2000,2200\n10 and over,3000,3300",
    "words": "Age group,Males,Females,Both sexes\nAll ages,6600,6000,12600\nUnder 5 years,1100,1000,2100\n"
    "5 to 9 years,2200,2000,4200\n10 years and older,3300,3000,6300",
    "long": "sex,age,population\nF,0-4,1000\nF,5-9,2000\nF,10+,3000\n"
    "M,0-4,1100\nM,5-9,2200\nM,10+,3300\nT,0-4,2100",
    "ages across": "sex,0-4,5-9,10+,Total\nfemale,1000,2000,3000,6000\nmale,1100,2200,3300,6600",
    "blocks": "age,population\nFemales\n0-4,1000\n5-9,2000\n10+,3000\n\nMales\n0-4,1100\n5-9,2200\n10+,3300",
    "merged cells": "sex,age,n\nfemale,0-4,1000\n,5-9,2000\n,10+,3000\nmale,0-4,1100\n,5-9,2200\n,10+,3300",
    "unnamed ages": ",female,male\n0-4,1000,1100\n5-9,2000,2200\n10+,3000,3300",
    "subtotal": "age,female,male\n0-9,3000,3300\n0-4,1000,1100\n5-9,2000,2200\n10+,3000,3300",
    "notes": "Table 1: age, sex\nYear,2020\nCode,276\n\nage,female,male\n0–4,1000,1100\n,,\n5–9,2000,2200\n"
    "10+,3000,3300\nTotal,6000,6600\n\nSource: census, 2021\n(1) Provisional.",
    "german": "Bevölkerung\nAlter;männlich;weiblich\nunter 5;1.100,0;1.000,0\n"
    "5 bis unter 10;2.200,0;2.000,0\n10 und mehr;3.300,0;3.000,0".encode("cp1252"),
    "thousands": 'age,female,male\n0-4,"1,000","1,100"\n5-9,"2,000","2,200"\n10+,"3,000","3,300"',
    "utf-16": "age\tfemale\tmale\r\n0-4\t1\u00a0000\t1 100\r\n5-9\t2'000\t2200\r\n10+\t3e3\t3300".encode(
        "utf-16"
    ),
    "utf-16 unmarked": "age,female,male\n0-4,1000,1100\n5-9,2000,2200\n10+,3000,3300".encode("utf-16-be"),
    "gzip": gzip.compress(b"\xef\xbb\xbfage,female,male\n0-4,1000,1100\n5-9,2000,2200\n10+,3000,3300"),
    "aligned": "Age group   Female   Male\n0 to 4   1000   1100\n5 to 9   2000   2200\n10 plus   3000   3300",
    "workbook": [
        ["Title"],
        [],
        [None, "Age", "Female", "Male"],
        [None, "0-4", 1000, 1100],
        [None, "5-9", 2000, 2200],
        [None, "10+", "3000", 3300.0],
    ],
}
EUROSTAT_AGES = [("TOTAL", 6), ("UNK", 0), ("Y5-9", 2), ("Y_GE10", 3), ("Y_GE5", 5), ("Y_LT5", 1)]
CELLS = [(sex, age, k * n) for sex, k in (("F", 1000), ("M", 1100), ("T", 2100)) for age, n in EUROSTAT_AGES]
DOWNLOADS = {
    "eurostat tsv": "freq,unit,sex,age,geo\\TIME_PERIOD\t2019 \t2020 \n"
    + "".join(
        f"A,NR,{s},{a},{geo}\t: \t{n * k} ep\n" for s, a, n in CELLS for geo, k in (("EE", 1), ("LV", 2))
    ),
    "eurostat sdmx": "DATAFLOW,LAST UPDATE,freq,unit,age,sex,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    + "".join(
        f"ESTAT:DEMO(1.0),01/02/24 23:00:00,A,NR,{a},{s},EE,{y},{n * (y - 2019)},p\n"
        for s, a, n in CELLS
        for y in (2019, 2020)
    ),
    "eurostat labelled": "STRUCTURE,freq,Time frequency,age,Age class,sex,Sex,geo,"
    "Geopolitical entity (reporting),TIME_PERIOD,Time,OBS_VALUE,Observation value,OBS_FLAG\n"
    + "".join(f"dataflow,A,Annual,{a},{a},{s},{s},EE,Estonia,2020,,{n},,\n" for s, a, n in CELLS),
    "eurostat old": '"TIME","GEO","SEX","AGE","UNIT","Value","Flag and Footnotes"\n'
    + "".join(f'"2020","EE","{s}","{a}","Number","{n:,}",""\n' for s, a, n in CELLS),
    "eurostat xlsx": [
        ["Dataset:", "Population by age and sex"],
        ["Time frequency", None, "Annual"],
        [],
        ["TIME", "TIME", "TIME", "2019", None, "2020", None],
        ["GEO (Labels)", "SEX (Labels)", "AGE (Labels)"],
        *(
            ["EE", s, a, ":", None, k * n, "p"]
            for s, k in (("Females", 1000), ("Males", 1100))
            for a, n in (
                ("Total", 6),
                ("Less than 5 years", 1),
                ("From 5 to 9 years", 2),
                ("Open-ended age class", 3),
            )
        ),
        [],
        ["Special value"],
        [":", "not available"],
    ],
    "un csv": "LocID,Location,VarID,Variant,Time,MidPeriod,AgeGrp,AgeGrpStart,AgeGrpSpan,"
    "PopMale,PopFemale,PopTotal\n"
    + "".join(
        f"{i},{c},2,Medium,{y},{y}.5,{a},{x},5,{1100 * n},{1000 * n},{2100 * n}\n"
        for i, c in ((1, '"Korea, South"'), (2, "EE"))
        for y in (2019, 2020)
        for a, x, n in (("0-4", 0, 1), ("5-9", 5, 2), ("10+", 10, 3))
    ),
    "un xlsx": [
        ["United Nations"],
        ["Population by five-year age group"],
        [None] * 7 + ["Population by age"],
        [
            "Index",
            "Variant",
            "Region, subregion, country or area *",
            "Notes",
            "Country code",
            "Sex",
            "Reference date (as of 1 July)",
            "0-4",
            "5-9",
            "10+",
        ],
        [1, "Estimates", "Groups", "a", 1803, "Male", 2020, "...", "...", "..."],
        [2, "Estimates", "EE", 12, 233, "Female", 2020, 1000, 2000, 3000],
        [3, "Estimates", "EE", 12, 233, "Male", 2020, 1100, 2200, 3300],
    ],
}


def check_population(tables):
    assert tables["female"]([0, 5, 14.9, 15]).tolist() == [200, 400, 600, 0]
    assert tables["male"]([4.9, 9.9, 10, 15]).tolist() == [220, 440, 660, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", POPULATIONS)
def test_hand_saved_forms(read, form):
    check_population(read(POPULATIONS[form], "initial"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", DOWNLOADS)
def test_downloads(read, form):
    check_population(read(DOWNLOADS[form], "initial", country="ee", period=2020, scale=1))


def test_zip_and_frames(tmp_path):
    frame = pd.DataFrame(
        {"age": ["0-4", "5-9", "10+"], "female": [1e3, 2e3, 3e3], "male": [1100, 2200, 3300]}
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", frame.to_csv())
    long = frame.melt("age", var_name="sex").set_index(["sex", "age"])
    intervals = frame.assign(age=pd.IntervalIndex.from_breaks([0, 5, 10, 15], closed="left"))
    for source in (
        tmp_path / "a.zip",
        frame,
        frame.set_index("age"),
        long,
        long["value"],
        long.unstack(0),
        intervals,
    ):
        check_population(read_table(source, "initial"))
    assert read_table(frame, "initial", sex="total")(2) == 420
    assert read_table(frame, "initial", sex="Males", scale="thousands")(2) == 220_000
    assert read_table(frame, "initial", column="female")(2) == 200


GROUPS, HAZARD = np.array([0, 1, 5, 10]), np.array([0.02, 0.004, 0.004, 0.004])
SURVIVORS = np.exp(-np.cumsum([0, *HAZARD[:-1] * np.diff(GROUPS)]))
LIFE = {"mx": HAZARD, "qx": 1 - np.append(SURVIVORS[1:] / SURVIVORS[:-1], 0), "lx": 1e5 * SURVIVORS}


@pytest.mark.parametrize(
    "heading", ["mx", "nMx", "qx", "q(x)", "Probability of dying q(x,n)", "lx", "l(x)", "LX"]
)
def test_life_table_columns_give_one_hazard(heading):
    values = LIFE["qx" if "q" in heading else "mx" if "m" in heading.lower() else "lx"]
    frame = pd.DataFrame({"age": GROUPS, heading: values})
    assert read_table(frame, "mortality")([0, 1, 5, 50]) == pytest.approx(HAZARD, rel=1e-10)
    assert read_table(frame, "survival")([5, 20]) == pytest.approx(np.exp([-0.036, -0.096]), rel=1e-10)


def test_open_group_of_a_gompertz_table_has_its_life_expectancy():
    def alive(a):
        return np.exp(-3e-4 * np.expm1(0.1 * a))

    ages = np.arange(0, 86, 5)
    table = read_table(pd.DataFrame({"age": ages, "lx": alive(ages)}), "mortality")
    assert 1 / table(90) == pytest.approx(quad(alive, 85, 140)[0] / alive(85), rel=0.02)


def test_indicators_in_rows(read):
    rows = [("DEATHRATE", 0.01, 0.2), ("LIFEXP", 6, 5), ("PROBDEATH", 0.5, 1)]
    text = "indic_de,sex,age,geo\\time\t2020\n" + "".join(
        f"{name},F,Y_LT1,EE\t{x}\n{name},F,Y_GE1,EE\t{y}\n" for name, x, y in rows
    )
    assert read(text, "mortality")([0, 9]).tolist() == [0.01, 0.2]
    assert read(text, "mortality", measure="qx")([0, 9]) == pytest.approx([math.log(2), 1 / 5])


def test_smooth_hazard_keeps_each_death_rate():
    rates = [0.01, 0.001, 0.004, 0.03, 0.2, 0.5]
    table = read_table(pd.DataFrame({"age": range(0, 101, 20), "mx": rates}), "mortality", smooth=True)
    assert table(79) > 2 * table(61)
    for start, rate in zip(range(0, 100, 20), rates, strict=False):

        def alive(a, start=start):
            return math.exp(-quad(table, start, a)[0])

        assert (1 - alive(start + 20)) / quad(alive, start, start + 20)[0] == pytest.approx(rate, rel=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,rate\nn,s,0.1\ns,n,0.2\nn,n,0",
        "from\\to,n,s\nn,,0.1\ns,0.2,-",
        "origin;n;s\nn;0;0,1\ns;0,2;0",
    ],
)
def test_moves(read, text):
    assert {route: rate(3) for route, rate in read(text, "moves").items()} == {
        ("n", "s"): 0.1,
        ("s", "n"): 0.2,
    }


REFUSALS = [
    ("age,n\n0-4,1\n09-May,2\n10+,3", "initial", "row 3, column 'age'.*date"),
    ("age,n\n0-4,1\n45540,2\n10+,3", "initial", "row 3, column 'age'.*date"),
    ([["age", "n"], [datetime(2024, 5, 9), 1], ["10-14", 2]], "initial", "row 2, column 'age'.*date"),
    ("age,n\n0-4,1\n10-14,2", "initial", "row 3, column 'age'.*gap"),
    ("age,n\n0,1\n5,1\n15,1\n20,1", "initial", "row 4, column 'age'.*gap"),
    ("age,n\n0-4,1\n3-9,2\n10+,3", "initial", "row 3, column 'age'.*overlap"),
    ("age,n\n0-4,1\n5-9,2\n0-9,30", "initial", "row 4, column 'age'.*overlap"),
    ("age,n\n0-4,1\n5-9,2\n5-9,2", "initial", "row 4, column 'age'.*twice"),
    ("age,n\n0-4,1\nfive,2\n10+,3", "initial", "row 3, column 'age'.*cannot read"),
    ("age,n\n0-4,1\n5-9,:\n10+,3", "initial", "row 3, column 'n'.*missing"),
    ("geo,age,n\nEE,0-4,\nEE,5-9,2", "initial", "row 2, column 'n'.*missing"),
    ("age,n\n0-4,1\n5-9,12k", "initial", "row 3, column 'n'.*cannot read"),
    ("age,n\n0-4,1\n5-9,1,200", "initial", "row 3 has 3 cells"),
    ("age,n\n0-4,-1\n5-9,2", "initial", "row 2, column 'n'.*negative"),
    ("country,age,n\nA,0-4,1\nB,0-4,2", "initial", "row 3, column 'country'.*'A' and 'B'"),
    ("variant,age,n\nLow,0-4,1\nHigh,0-4,2", "initial", "row 3, column 'variant'.*where"),
    ("year,age,n\n2019,0-4,1\n2020,0-4,2", "initial", "period = 2019, 2020"),
    ("age,p,q\n0-4,1,2", "initial", 'column = "p", "q"'),
    ("age,mx\n1-4,0.1\n5+,0.2", "mortality", "row 2.*gap"),
    ("year,age,mx\n2019,0,0.1\n2019,1+,0.2\n2020,0,0.1", "mortality", "row 4.*gap"),
    ("age,mx\n0,3.1\n1+,250", "mortality", "row 3, column 'mx'.*scale"),
    ("age,qx\n0,3.1\n1+,1", "mortality", "row 2, column 'qx'.*scale"),
    ("age,lx\n0,1000\n1,990\n2,995", "mortality", "row 4, column 'lx'.*rise"),
    ("age,Lx\n0,99700\n1,99400\n2,99300", "mortality", "person-years"),
    ("age,female\n0,0.01\n1,0.002\n2+,1", "mortality", 'measure = "qx"'),
    ("age,asfr\n15-19,0.1", "mortality", "which column"),
    ("age,asfr\n15-19,12.5", "fertility", "row 2, column 'asfr'.*scale"),
    ("period,srb\n2020-2025,105", "sex_ratio", "scale = 0.01"),
    ("period,srb\n2020-2025,1\n2030-2035,1", "sex_ratio", "row 3, column 'period'.*gap"),
    ("period,net\n2020-2025,100", "migration", "ages = "),
    ("from,to,rate\nn,s,\ns,n,0.1", "moves", "row 2, column 'rate'.*missing"),
    ("year,emigration\n2020,100", "migration", "which column"),
    ("age,f,m\n0-4,1,2\nOlder than four,2,", "initial", "row 3, column 'age'"),
    ("0-4,12\n5-9,45", "initial", "found no table"),
    ("", "initial", "found no table"),
    (bytes(100), "initial", "not a text file"),
    (b"PK\x03\x04 cut short", "initial", "damaged"),
]


@pytest.mark.parametrize(("content", "kind", "message"), REFUSALS)
def test_unclear_tables_are_refused_by_place(read, content, kind, message):
    with pytest.raises(ModelError, match=rf"table\.(csv|xlsx).*{message}"):
        read(content, kind)


def test_bad_choices_get_a_suggestion(read):
    text = "country,year,age,female\nEstonia,2020,0-4,1"
    for options, message in [
        ({"country": "Estonya"}, "'Estonia'"),
        ({"period": 2021}, "has 2020"),
        ({"sex": "male"}, "only female"),
        ({"column": "femal"}, "'female'"),
        ({"scale": 0}, "positive"),
    ]:
        with pytest.raises(ModelError, match=message):
            read(text, "initial", **options)


def test_doubt_is_never_silent(read):
    text = "age;n\n0;45.630\n1;12.500"
    with pytest.warns(UserWarning, match="read as 45630"):
        assert read(text, "initial")(0) == 45630
    with pytest.raises(ModelError, match="decimal"):
        read(text, "initial", scale=1000)
    assert read(text, "initial", decimal=".")(0) == 45.63
    with pytest.warns(UserWarning, match="thousands"):
        read("Population (thousands)\nage,n\n0,1", "initial")
    with pytest.warns(UserWarning, match="unknown age"):
        read("age,n\nY_LT1,1\nUNK,7", "initial")


def test_size_limit_holds_for_archives_too(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    for content in (b"\n" * 2**21, gzip.compress(b"\n" * 2**21)):
        with pytest.raises(ModelError, match="too large"):
            read(content, "initial")


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("hmd_EST_fltper_1x1.txt", {"period": 2019}, 82.74),
        ("ssa_PerLifeTables_F_Hist_TR2020.csv", {"period": 2017}, 80.96),
        ("ons_nationallifetables3yearuk.xlsx", {"sheet": "2017-2019", "sex": "female"}, 83.06),
        ("ons_nationallifetables3yearuk.xlsx", {"sheet": "2017-2019", "sex": "male"}, 79.37),
    ],
)
@pytest.mark.parametrize("column", [None, "qx", "lx"])
def test_published_life_expectancies(shared, name, options, expected, column):
    table = read_table(shared / "data/as-published" / name, "mortality", column=column, **options)
    assert life_expectancy(table) == pytest.approx(expected, abs=0.05)


def test_published_population_and_fertility(shared):
    folder = shared / "data/as-published"
    people = read_table(folder / "hmd_EST_Population.txt", "initial", period=2020)
    assert sum(map(integral, people.values())) == pytest.approx(1_328_976, abs=0.5)
    assert integral(read_table(folder / "hfd_EST_asfrRR.txt", "fertility"), 2019) == pytest.approx(1.66135)


@pytest.mark.parametrize(
    ("sex", "stepwise", "published"), [("female", 84.025433, 84.14), ("male", 79.508249, 79.62)]
)
def test_german_life_expectancy(shared, sex, stepwise, published):
    path = shared / "data/un/germany/mortality.csv"
    assert life_expectancy(read_table(path, "mortality")[sex], 2022) == pytest.approx(stepwise, abs=1e-5)
    assert life_expectancy(read_table(path, "mortality", smooth=True)[sex], 2022) == pytest.approx(
        published, abs=0.04
    )


@pytest.mark.parametrize("corner", ["", "from", "region"])
@pytest.mark.parametrize(("x", "y"), [("A", "B"), ("x", "y"), ("S", "T"), ("F", "M"), ("North", "No")])
def test_patches_may_have_any_names(read, corner, x, y):
    assert list(read(f"from,to,rate\n{x},{y},0.1\n{y},{x},0.2", "moves")) == [(x, y), (y, x)]
    text = f"{corner},{x},{y},Total\n{x},0,0,0\n{y},0.2,0,0.2\nTotal,0.2,0,0.2"
    assert {route: rate(1) for route, rate in read(text, "migrant_moves").items()} == {(x, y): 0, (y, x): 0.2}
