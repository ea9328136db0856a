"""Seeded property tests of the formula parser, against Python's own arithmetic."""

import math
import random

import pytest
import sympy as sp

from fde import ModelError
from fde.formulas import bind, parse, vectorized

NAMES = ["a", "t", "beta", "gamma", "lambda", "S", "I", "E", "N", "P_north"]
FORMS = [
    ("({} + {})", lambda x, y: x + y),
    ("({} - {})", lambda x, y: x - y),
    ("{}*{}", lambda x, y: x * y),
    ("({}/(1 + ({})^2))", lambda x, y: x / (1 + y * y)),
    ("(-{})", lambda x: -x),
    ("exp(-({})**2)", lambda x: math.exp(-x * x)),
    ("sqrt(1 + Abs({}))", lambda x: math.sqrt(1 + abs(x))),
    ("sin({})", math.sin),
    ("Min({}, {})", min),
    ("Max({}, {})", max),
    ("Piecewise(({}, a < t), ({}, True))", lambda x, y: x),
    ("({}*Heaviside(a - t) + {})", lambda x, y: y),
]
WORDS = "a t x(t-1) 0 1 9 2.5 1e308 oo pi True + - * / ** ^ % ( ( ) ) , < == & | ~ . [ ] ' : if else lambda"
CALLS = "exp( log( sqrt( sin( Min( Abs( Piecewise( Integral( Heaviside( Gamma( Mod( Not( floor( diff("
TOKENS = WORDS.split() + CALLS.split()


def random_formula(rng, point, depth):
    if depth == 0:
        leaf = rng.choice([rng.choice(NAMES), rng.randint(1, 9), round(rng.uniform(0, 3), 3)])
        return str(leaf), point.get(leaf, leaf)
    form, function = rng.choice(FORMS)
    parts = [random_formula(rng, point, rng.randrange(depth)) for _ in range(form.count("{}"))]
    return form.format(*(text for text, _ in parts)), function(*(value for _, value in parts))


@pytest.mark.parametrize("seed", range(4))
def test_formulas_have_the_value_that_they_spell(seed):
    rng = random.Random(seed)
    for _ in range(40):
        point = {name: rng.uniform(0, 2) for name in NAMES} | {"t": rng.uniform(2, 3)}
        text, expected = random_formula(rng, point, 4)
        function = vectorized(parse(text), [sp.Symbol(name) for name in point])
        assert function(*point.values()) == pytest.approx(expected, rel=1e-10, abs=1e-12), text


@pytest.mark.parametrize("seed", range(4))
def test_any_text_is_a_defined_expression_or_a_model_error(seed):
    rng = random.Random(seed)
    for _ in range(1500):
        text = " ".join(rng.choices(TOKENS, k=rng.randint(1, 6)))
        text += ")" * (text.count("(") - text.count(")"))
        try:
            result = parse(text, "fertility")
        except ModelError as error:
            assert str(error).startswith("fertility: ") and "\n" not in str(error)
        else:
            assert isinstance(result, sp.Expr) and not result.has(sp.nan, sp.zoo, sp.I, sp.AccumBounds), text


@pytest.mark.parametrize(
    "text",
    [
        "9**9**9",
        "9^9^9^9",
        "(9**999)**999",
        "((a + 9)**999)**999",
        "2**(a + 10**300)",
        "exp(exp(exp(9)))",
        "exp(10**300*log(2))",
        "factorial(10**9)",
        "1e999",
        "Min(" + ", ".join(f"a + {i}*t" for i in range(300)) + ")",
        "9" * 5000,
        "(" * 300 + "a" + ")" * 300,
        "-" * 5000 + "a",
        "exp(" * 60 + "a" + ")" * 60,
        "a+" * 20_000 + "a",
    ],
    ids=lambda text: text[:20],
)
def test_limits(text):
    with pytest.raises(ModelError, match=r"too large|nested|longer|limit"):
        parse(text)


@pytest.mark.parametrize("text", ["open('x', 'w')", "__import__('os')", "a.real", "(lambda: 1)()", "[a][0]"])
def test_a_formula_is_never_run_as_code(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ModelError):
        parse(text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-0.5*(t - 2020))", math.exp(-2)),
        ("3/(1 + exp(0.8*(t - 2030)))", 3 / (1 + math.exp(-4.8))),
        ("exp(-k*(t - 2020))*exp(-0.1*t/1000)", math.exp(-2.8 - 0.2024)),
        ("1.01**(t - 2020)", 1.01**4),
        ("exp(-" * 24 + "0.567143290409784 + 0*t" + ")" * 24, 0.567143290409784),
    ],
)
def test_calendar_years_and_long_constants(text, expected):
    function = vectorized(bind(parse(text), {"k": 0.7}), [sp.Symbol("t")])
    assert function(2024) == pytest.approx(expected, rel=1e-11)
