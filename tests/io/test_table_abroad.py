"""Tables as national offices write them: foreign life tables, stacked headers and categories."""

import math

import pytest

from fde import ModelError, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AGES = range(0, 100, 5)
RATES = [2e-4 * math.exp(0.075 * age) for age in AGES]
DYING = [-math.expm1(-5 * rate) for rate in RATES]
ALIVE = [1e5 * math.exp(-5 * sum(RATES[:i])) for i in range(len(AGES))]
LIVED = [alive * q / rate for alive, q, rate in zip(ALIVE, DYING, RATES, strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(text, kind, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "table.csv", kind, **options)

    return read


def column(heading, values):
    return f"Age,{heading}\n" + "".join(f"{a},{x:.12g}\n" for a, x in zip(AGES, values, strict=True))


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        *(
            (name, DYING)
            for name in ("Riesgo de muerte", "Sterftekans", "Dödsrisker", "Quotient de mortalité")
        ),
        ("Probabilità di morte", DYING),
        ("Sopravviventi", ALIVE),
        ("Taux de mortalité", RATES),
    ],
)
def test_foreign_columns_of_a_life_table(read, heading, values):
    assert read(column(heading, values), "mortality")(62) == pytest.approx(RATES[12])


def test_unnamed_columns_of_a_life_table(read):
    for heading in ("Kockazat", "Female"):
        with pytest.warns(UserWarning, match='read as death rates.*measure = "qx"'):
            read(column(heading, DYING), "mortality")
    for measure, values in (("lx", ALIVE), ("Lx", LIVED), ("qx", [*DYING[:-1], 1])):
        with pytest.raises(ModelError, match=f'state measure = "{measure}"'):
            read(column("value", values), "mortality")


def test_an_unlikely_life_expectancy_warns(read):
    with pytest.warns(UserWarning, match="life expectancy of 5,"):
        read(column("mx", [0.2] * 20), "mortality", scale=1)
    with pytest.warns(UserWarning, match="life expectancy of 7.21,"):
        read(column("qx", [0.5] * 20), "mortality")
    assert read(column("mx", [0.2] * 20), "mortality", scale=1, measure="mx")(3) == 0.2


@pytest.mark.parametrize("kind", ["migration", "immigration", "births", "deaths"])
def test_a_population_is_no_flow(read, kind):
    rows = "\nAge,Females\n20-24,50\n25-29,60"
    for title in ("Mid-year population 2020", "07459: Population by sex and age"):
        with pytest.raises(ModelError, match="counts of people"):
            read(title + rows, kind)
    for title in ("Population change by age", "Population and vital statistics", "Population by age: moves"):
        assert read(title + rows, kind)(22) == 10


@pytest.mark.parametrize("size", [1000, 100_000])
@pytest.mark.parametrize("repeated", [True, False])
def test_two_header_rows_above_blanks(read, size, repeated):
    rows = [
        f"{sex if repeated or not age else ''};{age} years;{size};{size + age + extra}\n"
        for sex, extra in (("Males", 0), ("Females", 50))
        for age in range(8)
    ]
    people = read("Population\n\n;;Persons;Persons\n;;2019;2020\n" + "".join(rows), "initial", period=2020)
    assert (people["male"](0.5), people["female"](7.5)) == (size, size + 57)


def test_listed_categories_add_up(read):
    def listed(heading, names, kind="initial"):
        rows = [f"{age},{name},0.{i + 2}\n" for age in (20, 21) for i, name in enumerate(names)]
        return read(f"Age,{heading},Value\n" + "".join(rows), kind, where={heading: names})

    assert listed("Marital status", ["single", "married"])(20.5) == pytest.approx(0.5)
    with pytest.raises(ModelError, match="only counts add up"):
        listed("Marital status", ["single", "married"], "fertility")
    with pytest.raises(ModelError, match="a total includes"):
        listed("Marital status", ["single", "Total"])
    with pytest.raises(ModelError, match="the same people"):
        listed("Variant", ["Low", "High"])


def test_unreadable_labels_point_to_the_option(read):
    text = "男女別,年齢,value\n" + "".join(f"男,{a}~{a + 4}歳,{1400 + 3 * a}\n" for a in AGES)
    with pytest.raises(ModelError, match="columns = "):
        read(text, "initial")
    with pytest.raises(ModelError, match='"0~4歳" = "0-4"'):
        read(text, "initial", columns={"age": "年齢"})
