"""Renewal equations against voles, in one run, and the cost of a long convolution.

    python benchmarks/renewal.py

Times are CPU seconds, the best of several runs. Each solver gets the coarsest grid or tolerance at which its
largest relative error is below 1e-8: voles once with its default scheme, and once with the fastest of eight.
All times include evaluating the kernel and the forcing.
voles needs the `benchmarks` extra.
"""

from functools import partial

import numpy as np
import voles
from delay import best
from scipy.special import erf

import fde

END, TARGET = 20.0, 1e-8
OUTPUTS = np.linspace(0, END, 201)


def gaussian_forcing(t):
    """The forcing that gives x = exp(t/4) under the kernel exp(-s**2)."""
    return np.exp(t / 4) * (1 - np.sqrt(np.pi) / 2 * np.exp(1 / 64) * (erf(t + 1 / 8) - erf(1 / 8)))


PROBLEMS = {
    "kernel 2 s exp(-s)": (
        "exp(-t) + Integral(2*s*exp(-s)*x(t - s), (s, 0, t))",
        lambda s: 2 * s * np.exp(-s),
        lambda t: np.exp(-t),
        lambda t: np.exp(-t) * np.cosh(2**0.5 * t),
    ),
    "kernel exp(-s^2)": (
        "exp(t/4)*(1 - sqrt(pi)/2*exp(1/64)*(erf(t + 1/8) - erf(1/8)))"
        " + Integral(exp(-s**2)*x(t - s), (s, 0, t))",
        lambda s: np.exp(-(s**2)),
        gaussian_forcing,
        lambda t: np.exp(t / 4),
    ),
    "kernel 1/(1 + s)^2": (
        "2/((1 + t)*(2 + t)) - 2*log(1 + t)/(2 + t)**2 + Integral(x(t - s)/(1 + s)**2, (s, 0, t))",
        lambda s: 1 / (1 + s) ** 2,
        lambda t: 2 / ((1 + t) * (2 + t)) - 2 * np.log1p(t) / (2 + t) ** 2,
        lambda t: 1 / (1 + t),
    ),
}


def fastest(ladders, exact):
    """The best time, error and setting, over the first run of each ladder that meets the target."""
    found = []
    for ladder in ladders:
        for setting, work in ladder:
            t, x = work()
            if (error := np.abs(x / exact(t) - 1).max()) <= TARGET:
                found.append((best(work, 0.2, 5)[0], error, setting))
                break
    return min(found)


def ours(renewal, rtol):
    sol = renewal.solve((0, END), t_eval=OUTPUTS, rtol=rtol, atol=rtol / 1000)
    return sol.t, sol["x"]


def sampled(kernel, forcing, divisions, quadrature, intervals):
    t = np.linspace(0, END, intervals * divisions ** (2 if quadrature == "collocation" else 1) + 1)
    options = {"time_step": t[1], "coll_divs": divisions, "quadrature": quadrature}
    return t, voles.solve_VIE_2(kernel_values=kernel(t), g_values=forcing(t), **options)


def called(kernel, forcing, nodes, intervals):
    mesh, points = np.linspace(0, END, intervals + 1), voles.gauss_legendre_nodes(nodes)
    options = {"mesh_breakpoints": mesh, "coll_nodes": points, "return_function": True}
    return OUTPUTS, voles.function_solve_VIE_2(kernel=kernel, g=forcing, **options)[1](OUTPUTS)


def against_voles():
    sizes = np.unique(np.round(2 ** np.arange(1, 12, 0.25)).astype(int))
    for name, (formula, kernel, forcing, exact) in PROBLEMS.items():
        renewal = fde.Renewal({"x": formula})
        theirs = [
            [
                (f"{rule}, {k} divisions, {n} intervals", partial(sampled, kernel, forcing, k, rule, n))
                for n in sizes
            ]
            for k in (2, 3, 4)
            for rule in ("product", "collocation")
        ]
        theirs += [
            [
                (f"callables, {k} nodes, {n} intervals", partial(called, kernel, forcing, k, n))
                for n in sizes[:22]
            ]
            for k in (4, 5)
        ]
        default, tuned = fastest(theirs[:1], exact), fastest(theirs, exact)
        own = fastest(
            [[(f"rtol {x:g}", partial(ours, renewal, x)) for x in 10.0 ** -np.arange(4, 11)]], exact
        )
        print(
            f"{name}: voles takes {default[0] / own[0]:.1f} times as long, and tuned {tuned[0] / own[0]:.1f}"
        )
        for who, (seconds, error, setting) in {"fde": own, "voles": default, "tuned": tuned}.items():
            print(f"  {who:6} {1e3 * seconds:7.2f} ms, error {error:.0e} ({setting})")


def long_convolution():
    for name, source in {"linear": "x(t - s)", "nonlinear": "tanh(x(t - s))"}.items():
        renewal = fde.Renewal({"x": f"sin(t) + Integral({source}/(1 + s)**1.5, (s, 0, t))/3"})
        times = [best(partial(renewal.solve, (0, end), rtol=1e-8))[0] for end in (50, 500, 5000)]
        shown = ", ".join(f"{1e3 * x:.1f}" for x in times)
        ratios = f"{times[1] / times[0]:.1f} and {times[2] / times[1]:.1f}"
        print(f"{name}, kernel (1 + s)^-1.5, to t = 50, 500, 5000: {shown} ms, ratios {ratios}")


if __name__ == "__main__":
    against_voles()
    long_convolution()
