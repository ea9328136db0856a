"""Branches, folds, Hopf points and stability charts, against closed forms."""

import pickle

import numpy as np
import pytest

import fde
from fde.analysis import branches, stability_chart

MACKEY_GLASS = {"x": "0.2*x(t - tau)/(1 + x(t - tau)**10) - 0.1*x"}


def values(points):
    return [point.value for point in points]


def test_mackey_glass():
    points = fde.hopf(fde.System(MACKEY_GLASS), "tau", (0, 40))
    period = 2 * np.pi / np.sqrt(0.15)
    np.testing.assert_allclose(values(points), 4.7081962893608 + period * np.arange(3), rtol=1e-11)
    assert [point.unstable_roots for point in points] == [0, 2, 4]
    first = points[0]
    assert (first.period, first.state["x"], first.direction) == pytest.approx((period, 1, 1), rel=1e-11)


def test_blowflies():
    system = fde.System({"N": "7.76880350527*N(t - tau)*exp(-N(t - tau)/600) - 0.27*N"}, {"tau": 15.6})
    (point,) = fde.hopf(system, "tau", (1, 10))
    assert point.value == pytest.approx(3.48084420127, abs=1e-10)


def test_the_diagram_keeps_crossings_at_the_empty_state():
    (point,) = branches(fde.System(MACKEY_GLASS), "tau", (25, 35), (0, 2)).hopf
    assert (point.value, point.unstable_roots) == pytest.approx((5 * np.pi / 3 / np.sqrt(0.03), 1), rel=1e-11)


def test_crossings_close_together():
    points = fde.hopf(fde.System({"x": "-x(t - p)", "y": "-1.001*y(t - p)"}), "p", (1, 2))
    np.testing.assert_allclose(values(points), [np.pi / 2.002, np.pi / 2], rtol=1e-11)


def test_a_branch_with_a_corner():
    (branch,) = branches(fde.System({"x": "Min(1, p) - x"}), "p", (0, 3)).branches
    np.testing.assert_allclose(branch.state["x"], np.minimum(1, branch.values), atol=1e-12)


def test_renewal_equation():
    renewal = fde.Renewal({"x": "g/2*Integral(x(t - s)*(1 - x(t - s)), (s, 1, 3))"}, {"g": 4})
    (point,) = fde.hopf(renewal, "g", (0.5, 5))
    g = 2 + np.pi / 2
    assert (point.value, point.frequency, point.state["x"]) == pytest.approx(
        (g, np.pi / 2, 1 - 1 / g), rel=1e-11
    )


@pytest.mark.parametrize(
    ("equation", "span", "value", "frequency"),
    [
        ("-p*Integral(s*exp(-s)*x(t - s), (s, 0, oo))", (0.1, 5), 2, 1),
        ("-Integral(x(t - s), (s, 0, p))", (0.5, 3), np.pi / np.sqrt(2), np.sqrt(2)),
        ("p - x(t - x)", (0.1, 3), np.pi / 2, 1),
        ("-x(t - p) - 0.6*x'(t - p)", (0.1, 3), 0.8 * np.arccos(-0.6), 1.25),
    ],
)
def test_other_kinds_of_delay(equation, span, value, frequency):
    (point,) = fde.hopf(fde.System({"x": equation}), "p", span)
    assert (point.value, point.frequency) == pytest.approx((value, frequency), rel=1e-10)


def test_stability_switches_back_and_forth():
    """x'' + 0.1 x' + x + 0.2 x(t - tau) = 0 has two frequencies, which cross in opposite directions."""
    points = fde.hopf(fde.System({"x": "v", "v": "-0.1*v - x - 0.2*x(t - tau)"}), "tau", (0, 40))
    expected = []
    for square, direction in zip(sorted(np.roots([1, -1.99, 0.96])), (-1, 1), strict=True):
        w = np.sqrt(square)
        first = np.angle(square - 1 + 0.1j * w)
        expected += [(tau, w, direction) for tau in np.arange(first, 40 * w, 2 * np.pi) / w]
    np.testing.assert_allclose(
        [(p.value, p.frequency, p.direction) for p in points], sorted(expected), rtol=1e-9
    )


def test_a_narrow_window_is_not_stepped_over():
    system = fde.System({"x": "-(pi/2 + 1e-6 - (p - 0.3)**2)*x(t - 1)"})
    np.testing.assert_allclose(values(fde.hopf(system, "p", (-0.7, 1))), [0.299, 0.301], rtol=1e-8)


def test_a_harmless_delay():
    assert fde.hopf(fde.System({"x": "1 - 2*x - x(t - tau)"}), "tau", (0, 30)) == []


def test_one_branch_through_two_folds():
    diagram = branches(fde.System({"x": "p + x - x(t - 0.1)**3"}), "p", (-1, 1))
    (branch,) = diagram.branches
    np.testing.assert_allclose(values(diagram.folds), np.array([-2, 2]) / 27**0.5, rtol=1e-10)
    x = branch.state["x"]
    np.testing.assert_allclose(branch.values, x**3 - x, atol=1e-10)
    clear = np.abs(3 * x**2 - 1) > 1e-6
    assert (branch.stable == (3 * x**2 > 1))[clear].all()
    assert sorted(branch.values[[0, -1]]) == [-1, 1]
    assert list(diagram.to_frame()) == ["branch", "p", "x", "stable"]


def test_a_closed_branch():
    diagram = branches(fde.System({"x": "1 - p**2 - (x(t - 1) - 3)**2"}), "p", (-2, 2))
    assert len(diagram.branches) == 1
    np.testing.assert_allclose(values(diagram.folds), [-1, 1], rtol=1e-10)
    np.testing.assert_allclose(
        values(diagram.hopf), np.array([-1, 1]) * np.sqrt(1 - np.pi**2 / 16), rtol=1e-10
    )


@pytest.mark.parametrize("equation", ["x*(p - x)", "x*(p - x**2)", "1 - p*x"])
def test_crossings_and_poles_are_not_folds(equation):
    diagram = branches(fde.System({"x": equation}), "p", (-1, 1))
    assert len(diagram.branches) == 2 and not diagram.folds and not diagram.hopf


def test_chart_of_the_delayed_logistic_equation():
    r, tau = np.linspace(0.2, 2, 7), np.linspace(0, 3, 8)
    chart = stability_chart(fde.System({"x": "r*x*(1 - x(t - tau)/r)"}), {"r": r, "tau": tau})
    assert (chart.stable == (np.outer(r, tau) < np.pi / 2)).all()
    np.testing.assert_allclose(chart.state["x"], np.outer(r, np.ones(8)))
    root = chart.growth + 1j * chart.frequency
    np.testing.assert_allclose(root, -r[:, None] * np.exp(-root * tau), rtol=1e-9)
    assert len(chart.to_frame()) == 56


def test_chart_is_blank_beyond_a_fold():
    h = np.linspace(0, 0.4, 12)
    chart = stability_chart(fde.System({"x": "x*(1 - x(t - tau)) - h"}), {"h": h, "tau": [0.1, 0.2]})
    assert (np.isnan(chart.growth[:, 0]) == (h > 0.25)).all()


def test_plots():
    from matplotlib.figure import Figure

    system = fde.System({"x": "x*(1 - x(t - tau)) - h"}, {"tau": 2, "h": 0.1})
    first, second, third = Figure().subplots(1, 3)
    equilibrium = fde.equilibria(system)[-1]
    drawn = fde.plot.roots(equilibrium, 6, ax=first).collections[0].get_offsets()
    np.testing.assert_allclose(drawn[:, 0], equilibrium.roots(6).real)
    fde.plot.branches(branches(system, "h", (0, 0.4), params={"tau": 0.5}), ax=second)
    assert {"stable", "unstable", "fold"} <= {text.get_text() for text in second.get_legend().get_texts()}
    fde.plot.stability_chart(stability_chart(system, {"h": [0, 0.1], "tau": [0.5, 1, 3]}), ax=third)
    assert (third.get_xlabel(), third.get_ylabel()) == ("h", "tau")


@pytest.mark.parametrize(
    ("parameter", "span", "message"),
    [("tua", (0, 1), "Did you mean 'tau'"), ("tau", (2, 1), "low < high"), ("tau", (-1, 1), "negative")],
)
def test_plain_refusals(parameter, span, message):
    with pytest.raises(fde.ModelError, match=message):
        fde.hopf(fde.System(MACKEY_GLASS), parameter, span)


def test_diagrams_and_charts_survive_pickle():
    system = fde.System({"x": "-b*x(t - tau)"}, {"b": 1, "tau": 1})
    results = branches(system, "tau", (1, 2)), stability_chart(system, {"b": [1, 2], "tau": [0.5, 1]})
    diagram, chart = pickle.loads(pickle.dumps(results))
    assert diagram.hopf[0].value == pytest.approx(np.pi / 2)
    assert chart.stable.tolist() == [[True, True], [True, False]]
