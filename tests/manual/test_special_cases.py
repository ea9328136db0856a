import numpy as np
import pytest
import sympy as sp

from fde.formulas import parse
from special_cases import (
    NAMES,
    branching,
    exponential,
    gamma_fertility,
    gopalsamy,
    gurtin_maccamy,
    hadeler,
    malthus,
    same_age_pairs,
    step_fecundity,
    two_patches,
    verhulst,
)
from special_cases.__main__ import main

HADELER = {
    "S_male": "beta_m*exp(-mu_m*tau)*P_pairs(t - tau) - mu_m*S_male + (nu_f + sigma)*P_pairs - PHI",
    "S_female": "beta_f*exp(-mu_f*tau)*P_pairs(t - tau) - mu_f*S_female + (nu_m + sigma)*P_pairs - PHI",
    "P_pairs": "-(nu_m + nu_f + sigma)*P_pairs + PHI",
}
HADELER = {name: x.replace("PHI", "m*S_male*S_female/(S_male + S_female)") for name, x in HADELER.items()}


@pytest.mark.parametrize(
    ("derive", "published"),
    [
        (exponential.derive, {"P": "(b - d)*P + v"}),
        (exponential.no_births, {"P": "-d*P + v"}),
        (exponential.no_deaths, {"P": "b*P + v"}),
        (malthus.derive, {"P": "(b - d)*P"}),
        (verhulst.derive, {"P": "(b - d - c*P)*P"}),
        (gurtin_maccamy.derive, {"P": "beta(P)*A - lam(P)*P", "A": "(beta(P) - lam(P) - alpha)*A"}),
        (hadeler.derive, HADELER),
        (hadeler.without_delay, {name: x.replace("tau", "0") for name, x in HADELER.items()}),
        (
            gopalsamy.lotka_volterra,
            {
                "P_x": "P_x*(b_x - d_x - c_xx*P_x - c_xy*P_y(t - tau))",
                "P_y": "P_y*(b_y - d_y - c_yy*P_y - c_yx*P_x(t - tau))",
            },
        ),
        (
            two_patches.derive,
            {
                "P_north": "(b_n - d_n - c_n*P_north - m_n)*P_north + m_s*P_south",
                "P_south": "(b_s - d_s - c_s*P_south - m_s)*P_south + m_n*P_north",
            },
        ),
    ],
)
def test_the_derived_system_is_the_published_one(derive, published):
    derived = derive().system.equations
    assert derived.keys() == published.keys()
    for name, right in published.items():
        assert sp.simplify(derived[name] - parse(right)) == 0


def test_step_fecundity():
    births = step_fecundity.derive(migration="v*exp(-a)*(1 + sin(t))").system.equations["B"]
    assert sp.expand(births.subs("v", 0) - parse("(b - d)*B - b*exp(-d*T)*B(t - T)")) == 0
    migration = parse(
        "b*Integral(v*exp(-a)*(1 + sin(t)), (a, 0, T))"
        " - b*Integral(exp(-d*s)*v*exp(s - T)*(1 + sin(t - s)), (s, 0, T))"
    )
    point = step_fecundity.PARAMS | {"t": 7.3}
    assert float((births - births.subs("v", 0)).subs(point)) == pytest.approx(float(migration.subs(point)))
    for values, rate in [(point, 0.313585053873), ({"b": 0.3, "d": 0.1, "T": 2}, -0.573702440808)]:
        assert float(step_fecundity.growth_rate().subs(values)) == pytest.approx(rate, rel=1e-11)
    assert float(step_fecundity.net_reproduction().subs(point)) == pytest.approx(1.31871981586, rel=1e-11)


def test_a_mortality_in_resonance_with_the_migrants_ages():
    model = step_fecundity.model(d=1)
    reduction, run = model.reduce(), model.simulate((0, 7), method="characteristics", rtol=1e-8)
    start = {name: float(x.subs(model.params)) for name, x in reduction.initial.items()}
    solution = reduction.start_up.solve((0, 7), history=start, rtol=1e-9)
    assert solution["P"][-1] == pytest.approx(run.total(7), rel=1e-6)


def test_delays():
    assert list(hadeler.derive().system.delays) == [sp.Symbol("tau")]
    assert not any(case.derive().system.delays for case in (exponential, branching, gamma_fertility))


def test_gurtin_and_maccamy_in_births():
    P, B, alpha = sp.symbols("P B alpha")
    beta, lam, rates = gurtin_maccamy.beta, gurtin_maccamy.lam, gurtin_maccamy.in_births()
    assert rates["P"] == B - lam * P
    assert sp.expand(rates["B"] - beta.diff(P) / beta * B * rates["P"] + (lam + alpha - beta) * B) == 0
    assert gurtin_maccamy.stability_condition() == (lam.diff(P) - beta.diff(P) > 0)


def test_same_age_pairs():
    equation = same_age_pairs.characteristic()
    published = parse("m*beta*exp(-tau*(z + mu)) - (z + mu)*(z + 2*mu + sigma + m)")
    assert sp.expand(equation.lhs - equation.rhs - published) == 0
    assert same_age_pairs.growth_rate() == pytest.approx(0.381808390210, rel=1e-11)


def value(formula, case, **more):
    return float(formula.subs({sp.Symbol(name): x for name, x in (case.PARAMS | more).items()}))


@pytest.mark.parametrize("case", [exponential, malthus, verhulst])
def test_closed_totals(case):
    run = case.model().simulate((0, 4), method="reduced", rtol=1e-8)
    assert run.total(4) == pytest.approx(value(case.total(), case, t=4), rel=1e-8)
    if case is exponential:
        assert run.migrants(4) == pytest.approx(value(case.migrants(), case, t=4), rel=1e-8)
    for a in (1, 5) if case is malthus else ():
        assert run.density(a, 4) == pytest.approx(value(case.density(), case, t=4, a=a), rel=1e-8)


@pytest.mark.parametrize("case", [branching, gamma_fertility])
def test_closed_growth_rates(case):
    run, rate = case.model().simulate((0, 60), method="reduced", rtol=1e-8), value(case.growth_rate(), case)
    assert np.log(run.total(60) / run.total(59)) == pytest.approx(rate, rel=1e-7)
    assert value(case.derive().steps[-1].equations[0].rhs, case, z=rate) == pytest.approx(1)


def test_long_run_states():
    run = gopalsamy.model().simulate((0, 300), method="reduced")
    for name, total in gopalsamy.coexistence().items():
        assert run[name[-1]].total(300) == pytest.approx(value(total, gopalsamy), rel=1e-5)
    run = two_patches.model(c_n=0, c_s=0).simulate((0, 41), method="reduced", rtol=1e-8)
    assert np.log(run.total(41) / run.total(40)) == pytest.approx(
        value(two_patches.growth_rate(), two_patches)
    )
    assert gurtin_maccamy.model().simulate((0, 150), method="reduced").total(150) == pytest.approx(
        0.1789083458
    )


@pytest.mark.parametrize("name", NAMES)
def test_the_command_lists_and_derives(name, capsys):
    main([])
    assert name in capsys.readouterr().out
    main([name])
    assert "Reduced system" in capsys.readouterr().out
    main([name, "--latex"])
    assert r"\begin{align*}" in capsys.readouterr().out
