"""Small tables of our own in the offices' layouts: their quantity, their gaps and their columns."""

import math
import tomllib
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.integrate import quad

import fde
from fde import ModelError, read_table
from fde.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AGES, MOTHERS = range(0, 101, 5), range(15, 50, 5)
RATES = [2e-4 * math.exp(0.08 * age) for age in AGES]
DEATHS = [round(3000 * math.exp(-(((age - 80) / 12) ** 2))) + 20 for age in AGES]
SHARES = [5, 20, 30, 25, 14, 5, 1]


def csv(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def total(table, t=0.0):
    return np.diff(table.ages) @ table(table.ages[:-1], t)


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


MISMATCHES = [
    (csv("Ruritania, Deaths (period 5x1)\nAge,Female", AGES, DEATHS), "initial", "are counts of deaths"),
    (csv("Deaths (period 5x1)\nAge,Female", AGES, DEATHS), "mortality", "are counts of deaths.*exposure"),
    (csv("age,value", AGES, DEATHS), "mortality", "seem to be counts of deaths"),
    (csv("Live births by age\nAge,Total", MOTHERS, range(900, 907)), "fertility", "counts of births"),
    (csv("age,value", AGES, [82 - 0.8 * age for age in AGES]), "mortality", "life expectancies"),
    (csv("age,value", MOTHERS, SHARES), "fertility", "age pattern"),
    ("year,value\n2020,1.5", "fertility", "total fertility"),
    ('Indicator Name,2020\n"Fertility rate, total (births per woman)",0.3', "fertility", "total fertility"),
    ("Net migration rate (per 1,000 population)\nyear,value\n2020,4", "migration", "rates of migration"),
    ("Cohort,Age,ASFR\n1970,20,0.1\n1970,21,.", "fertility", "by birth cohort"),
    ("Life tables (cohort 1x1)\nYear,Age,mx\n1900,0,0.1\n1900,1,.", "mortality", "by birth cohort"),
]


@pytest.mark.parametrize(("text", "kind", "message"), MISMATCHES)
def test_one_quantity_is_not_taken_for_another(write, text, kind, message):
    with pytest.raises(ModelError, match=message) as caught:
        read_table(write(text), kind)
    assert "scale =" not in str(caught.value)


def test_the_scale_suggested_is_the_plausible_one(write):
    with pytest.raises(ModelError, match="scale = 1e-05"):
        read_table(write(csv("age,rate", AGES, [1e5 * rate for rate in RATES])), "mortality")


def test_a_misleading_title_can_be_overruled(write):
    assert read_table(write("Register of deaths\nage,n\n0-4,50"), "initial", measure="population")(1) == 10


def test_sexes(write):
    path = write("Net migrants (both sexes combined)\nage,value\n0-4,50")
    with pytest.raises(ModelError, match="both sexes combined"):
        read_table(path, "migration", sex="female")
    assert read_table(path, "migration").sex is None
    assert read_table(write("age,women\n0-4,50"), "initial").sex == "female"


def test_gross_flows_and_ages_reached(write):
    rows = "agedef,age,2019\nCOMPLET,Y_LT1,10\nCOMPLET,Y1,20\nREACH,Y_LT1,5\nREACH,Y1,25"
    with pytest.warns(UserWarning, match="immigration, not net"):
        assert read_table(write(rows), "migration")([0, 1]).tolist() == [10, 20]
    reached = read_table(write(rows), "immigration", where={"agedef": "REACH"})
    assert reached([0.4, 1.4, 1.6]).tolist() == [10, 25, 0]


def test_counts_with_an_exposure(write):
    people = write(
        "year,age,population\n2020,0-9,1000\n2020,10+,400\n2021,0-9,500\n2021,10+,100", "people.csv"
    )
    deaths = write("year,age,deaths\n2021,0-4,3\n2021,5-9,2\n2021,10-14,4\n2021,15+,6")
    for exposure in (people, {"file": people}, read_table(people, "initial", period=2021)):
        assert read_table(deaths, "mortality", exposure=exposure)([1, 7, 90]) == pytest.approx(
            [0.01, 0.01, 0.1]
        )
    path = write(
        "MEASURE,Measure,AGE,Age,Value\n1,Births,A15,15 - 19,30\n2,Female population,A15,15 - 19,600"
    )
    assert read_table(path, "fertility", exposure={"column": "Female population"})(17) == pytest.approx(0.05)


@pytest.mark.parametrize("heading", ["nLx", "Lx", "Lx_m", "5Lx"])
def test_person_years_give_mortality(write, heading):
    def alive(a):
        return math.exp(-0.002 * a - 3e-4 * math.expm1(0.1 * a))

    starts = range(0, 86, 5)
    lived = [quad(alive, a, a + 5 if a < 85 else 130)[0] for a in starts]
    table = read_table(write(csv(f"age,{heading}", starts, [1e5 * x for x in lived])), "mortality")
    hazard = table(np.arange(0.005, 200, 0.01)) * 0.01
    years = 0.01 * np.exp(hazard / 2 - np.cumsum(hazard))
    assert np.add.reduceat(years, np.multiply(starts, 100)) == pytest.approx(lived, rel=1e-5)


def test_a_path_on_an_age_pattern(write):
    pattern = read_table(write(csv("age,2020,2021", MOTHERS, SHARES, SHARES[::-1]), "p.csv"), "age_pattern")
    path = write("year,tfr\n2020,2\n2021,1.5")
    assert read_table(path, "total_fertility")(0, [2020, 2021]).tolist() == [2, 1.5]
    assert read_table(path, "fertility", ages=pattern)(22, [2020, 2021]) == pytest.approx([0.08, 0.015])


@pytest.mark.parametrize("tail", [[0.5, ".", 0.6], [0.5, 0.6, 0], [0, 0.5, "."], [0.5, 0.6, 0.01]])
def test_the_highest_ages_are_closed(write, tail):
    path = write(csv("age,mx", [*AGES, 105, 110, "115+"], [*RATES, *tail]))
    with pytest.warns(UserWarning, match="values run out"):
        table = read_table(path, "mortality")
    assert table(AGES) == pytest.approx(RATES)
    assert table([106, 111, 500]).min() > 0.3


def test_spans_lists_and_missing_values(write):
    path = write("geo,age,2000,2001,2002,2003\nA,20-24,:,0.1,:,0.3\nA,25-29,0.1,0.2,0.2,0.2\nB,20-24,:,:,:,:")
    with pytest.raises(ModelError, match="missing = 0"):
        read_table(path, "fertility", country="A")
    span = {"country": "A", "period": (2001, 2003)}
    assert read_table(path, "fertility", missing=0, **span)(21, [1990, 2002, 2003]).tolist() == [0.1, 0, 0.3]
    assert read_table(path, "fertility", missing="interpolate", **span)(21, 2002) == pytest.approx(0.2)
    path = write("variant,year,srb\nPast,2000,1.04\nLow,2001,1\nMedium,2001,1.06")
    assert read_table(path, "sex_ratio", where={"variant": ["Past", "Medium"]})(0, 2001) == 1.06
    with pytest.raises(ModelError, match="no row has 'Middle'"):
        read_table(path, "sex_ratio", where={"variant": ["Past", "Middle"]})


def test_an_open_group_of_mothers_beside_single_ages_and_groups(write):
    path = write(csv("age,asfr", [45, 46, 47, 48, 49, "45-49", "50+"], [*[0.002] * 6, 0.001]))
    assert total(read_table(path, "fertility")) == pytest.approx(0.015)


def test_a_place_is_not_matched_by_part_of_its_name(write):
    path = write("region,age,n\nCommonwealth: Europe,0,1\nEurope,0,2\nDE:Germany,0,3")
    assert [read_table(path, "initial", country=name)(0) for name in ("Europe", "Germany")] == [2, 3]


SEX_CODES = {"codes": {"sex": {0: "total", 1: "male", 2: "female"}}}
LAYOUTS = {
    "no headings": (
        ";;Geschlecht;Geschlecht\n;;männlich;weiblich\n31.12.2018;unter 1 Jahr;1;1\n"
        "31.12.2019;unter 1 Jahr;5;10\n31.12.2019;1-Jährige;5;20",
        {},
    ),
    "coded": ("SEX,AGE,POPESTIMATE2020\n0,0,15\n1,0,5\n2,0,10\n2,1,20\n2,2,0\n2,999,30", SEX_CODES),
    "footnoted": (
        "Gender,Women+,\nAge group 3 6,2019,2020\n,Persons,\n0 years,1,10\n1 year,1,20\nMedian age,1.0,1.2\n"
        'Footnotes:\n1,"An estimate, of sorts."',
        {},
    ),
    "birth years": (
        "Année de naissance\tÂge révolu\tNombre d'hommes\tNombre de femmes\tEnsemble\n2019\t0\t5\t10\t15\n"
        "2018 ou avant\t1 ou plus\t5\t20\t25",
        {},
    ),
    "sex and age across": (
        " ,Male,,Female,\n ,0 Years,1 Years and Over,0 Years,1 Years and Over\n2019,1,1,1,1\n2020,5,5,10,20",
        {},
    ),
    "long headings": ("Year,People - Sex: female - Age: 0,People - Sex: female - Age: 1+\n2020,10,20", {}),
    "label and ends": ("Sex|AgeLabel|AgeStart|AgeEnd|Value\nFemale|0|0|1|10\nFemale|1|1|1|20", {}),
    "unknown words": (csv("Kor,Female", range(7), [10, 20, 0, 0, 0, 0, 0]), {}),
    "by heading": ("a,b,c,d\n7,0,F,10\n7,1,F,20", {"columns": {"age": "b", "value": "d"}}),
    "by position": ("0,F,10\n1,F,20", {"columns": {"age": 0, "sex": 1, "value": 2}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_are_found_by_their_contents(write, layout):
    text, options = LAYOUTS[layout]
    table = read_table(write(text), "initial", sex="female", period=2020, **options)
    assert table([0, 1, 2]).tolist() == [10, 20, 0]


def test_a_table_over_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    for age, people in (("15 years", 10), ("16 years", 20)):
        sheet = book.create_sheet()
        for row in (
            ["Age class", None, age],
            ["TIME", "2019", "2020"],
            ["GEO (Labels)"],
            ["Here", 1, people],
        ):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx", "initial", period=2020)([15, 16]).tolist() == [10, 20]


def test_an_ods_workbook(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = [
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>"
        for row in (["age", "n"], ["0-4", 50])
    ]
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="A">{"".join(rows)}</table:table>')
    assert read_table(tmp_path / "a.ods", "initial")(1) == 10


def test_an_open_group_is_spread_by_the_life_table(write):
    table = read_table(write("age,n\n83,10\n84,10\n85+,100"), "initial_migrants", open_group=0.5)
    assert table([84.5, 87.5]) == pytest.approx([10, 50 * math.exp(-1.25)])


def test_model_files_take_the_options_and_honour_dates(write):
    write(
        "Population on 1 July\nyear,age,n\n2020,0-84,850\n2020,85+,100\n2021,0-84,1\n2021,85+,1", "people.csv"
    )
    write("year,age,deaths\n2020,0-84,8.5\n2020,85+,50", "deaths.csv")
    model = """[population]
        initial = { file = "people.csv", open_group = "mortality" }
        mortality = { file = "deaths.csv", exposure = { file = "people.csv" }, period = [2020, 2020] }
        fertility = 0.02
        [run]
        end = 2021
        start = """
    with pytest.warns(UserWarning, match="at 2020.5.*starts at 2020"):
        fde.load(write(model + "2020", "model.toml"))
    assert fde.load(write(model + "2020.5", "model.toml")).t_span[0] == 2020.5


def test_the_command_shows_a_reading_and_its_line(write, capsys):
    path = write("age,mx\n0-4,0.02\n5+,0.02")
    with pytest.raises(SystemExit, match="0"):
        main(["table", str(path), "--set", "missing=0"])
    lines = capsys.readouterr().out.splitlines()
    assert "Life expectancy  50.00" in lines
    assert tomllib.loads(lines[-1]) == {"mortality": {"file": str(path), "missing": 0}}
