"""Populations with a signal in one rate. Each family takes the draws and the name of a route."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .draws import Draws, short
from .problem import Problem
from .signals import DATA, PULSES, ROUGH, SMOOTH, Signal, quadrature, signal


class _Run:
    """The choices that every family makes. Apart from the signal, the rates are constants."""

    def __init__(self, draw: Draws, route: str) -> None:
        self.route = route
        self.start, self.end = draw.span(1, 200)
        self.length = self.end - self.start
        self.times = draw.times(self.start, self.end)
        self.rtol = draw.among([1e-4, 1e-6, 1e-6, 1e-8])
        self.birth, self.death = (short(draw.between(0.5, 2) / self.length) for _ in range(2))
        self.growth = self.birth - self.death
        self.size = draw.size(1e-2, 1e8)
        self.fade = short(draw.between(2, 6) / self.length)
        self.profile = f"{self.size}*{self.fade}*exp(-{self.fade}*a)"  # it holds `size` people

    def problem(self, variant: str, u: Signal, exact: Callable[[float], Any], **given: Any) -> Problem:
        rates = {"fertility": self.birth, "mortality": self.death, "initial": repr(self.profile)} | given
        arguments = "".join(f"    {name}={value},\n" for name, value in rates.items())
        code = (
            f"{u.setup}model = fde.Population(\n{arguments}    params={u.params},\n)\n"
            f"run = model.simulate(({self.start}, {self.end}), method={self.route!r}, rtol={self.rtol})\n"
            f"got = run.total({self.times})"
        )
        right = np.array([exact(t) for t in self.times])
        return Problem(f"{variant} {u.way}", code, right, self.rtol * right)


def _positive(draw: Draws, *arguments: Any, **options: Any) -> Signal:
    """A signal that can be a rate, which a spline that overshoots cannot."""
    while "cubic" in (u := signal(draw, *arguments, **options)).setup.lower():
        pass
    return u


def in_time(draw: Draws, route: str) -> Problem:
    """No rate depends on age, so the total obeys a linear differential equation."""
    run = _Run(draw, route)
    u = _positive(draw, run.start, run.end, PULSES + DATA)
    rate = "migration" if route == "fde" else draw.among(["mortality", "fertility", "migration"])

    def exact(t: float) -> float:
        undisturbed = run.size * np.exp(run.growth * (t - run.start))
        if rate == "migration":
            return undisturbed + run.size * u.integral(run.start, t, lambda s: np.exp(run.growth * (t - s)))
        return undisturbed * np.exp(u.integral(run.start, t) * (1 if rate == "fertility" else -1))

    given = {
        "mortality": u.code("t", f"{run.death} + {{}}"),
        "fertility": u.code("t", f"{run.birth} + {{}}"),
        "migration": u.code("a, t", f"{run.profile}*{{}}"),
    }
    return run.problem(rate, u, exact, **{rate: given[rate]})


def in_age(draw: Draws, route: str) -> Problem:
    """A narrow cohort at the start or among migrants, a narrow age of breeding, or a narrow age of dying."""
    run = _Run(draw, route)
    oldest = short(run.length * draw.between(0.5, 2))
    if route == "reduced":  # only exponential polynomials between breaks reduce
        u = signal(draw, 0, oldest, ("formula", "function"), ROUGH[:1], trains=False)
    else:
        u = signal(draw, 0, oldest, PULSES, ROUGH + SMOOTH, trains=False)
    rate = draw.among(["initial", "migration", "fertility", "mortality"])
    beyond = 20 * oldest  # every shape has died away by then
    mass, profile = u.integral(0, beyond), f"{run.size}*{{}}"
    given: dict[str, Any]

    if rate == "initial":
        given = {rate: u.code("a", draw.among([profile, f"{run.profile} + {profile}"]))}
        count = run.size * (mass + (run.profile in given[rate]))

        def exact(t: float) -> float:
            return count * np.exp(run.growth * (t - run.start))
    elif rate == "migration":
        given = {rate: u.code("a", f"{run.death}*{profile}")}

        def exact(t: float) -> float:
            since = t - run.start
            arrived = since if run.growth == 0 else np.expm1(run.growth * since) / run.growth
            return run.size * (np.exp(run.growth * since) + run.death * mass * arrived)
    elif rate == "fertility":  # scaled, by Lotka's equation, to make the initial density the stable one
        level = float(1 / u.integral(0, beyond, lambda a: np.exp(-run.fade * a)))
        given = {rate: u.code("a", f"{level}*{{}}")}

        def exact(t: float) -> float:
            return run.size * np.exp((run.fade - run.death) * (t - run.start))
    else:  # nobody is born, and each cohort loses what it meets on its way
        given = {rate: u.code("a", f"{run.death} + {{}}"), "fertility": 0}

        def exact(t: float) -> float:
            since = t - run.start

            def surviving(a: Any) -> Any:
                return run.fade * np.exp(-run.fade * a + u.cumulative(0, a) - u.cumulative(0, a + since))

            edges = np.concatenate([u.edges, u.edges - since])
            return run.size * np.exp(-run.death * since) * quadrature(surviving, 0, 40 / run.fade, edges)

    return run.problem(rate, u, exact, **given)


def crowded(draw: Draws, route: str) -> Problem:
    """Logistic growth with a signal in the mortality. The reciprocal of the total obeys a linear equation."""
    run = _Run(draw, route)
    u = _positive(draw, run.start, run.end, PULSES + DATA)
    crowding = short(draw.between(0.2, 2) / run.length / run.size)

    def uncrowded(t: Any) -> Any:
        return np.exp(run.growth * (t - run.start) - u.cumulative(run.start, t))

    def exact(t: float) -> float:
        felt = crowding * quadrature(uncrowded, run.start, t, u.edges)
        return uncrowded(np.array([t]))[0] / (1 / run.size + felt)

    return run.problem("mortality", u, exact, mortality=u.code("P, t", f"{run.death} + {crowding}*P + {{}}"))


def moving(draw: Draws, route: str) -> Problem:
    """Two patches with the same rates, whose migrants return by duration, so that the lattice solves it.

    Moves change no total of the whole, which feels the signal as one population would.
    """
    run = _Run(draw, route)
    u = _positive(draw, run.start, run.end, PULSES + DATA)
    rate = draw.among(["mortality", "fertility"])
    rates = {"fertility": run.birth, "mortality": run.death}
    arguments = rates | {rate: u.code("t", f"{rates[rate]} + {{}}")}
    code = (
        f"{u.setup}patch = fde.Population({arguments['fertility']}, {arguments['mortality']}, "
        f'"{run.profile}", params={u.params})\n'
        f'model = fde.Patches({{"north": patch, "south": patch}}, moves={{("north", "south"): {run.death}}}, '
        f'migrant_moves={{("south", "north"): "{run.birth}*duration/({short(run.length)} + duration)"}})\n'
        f"got = model.simulate(({run.start}, {run.end}), method={route!r}, rtol=1e-4).total({run.times})"
    )
    felt = u.cumulative(run.start, np.array(run.times)) * (1 if rate == "fertility" else -1)
    right = 2 * run.size * np.exp(run.growth * (np.array(run.times) - run.start) + felt)
    return Problem(f"{rate} {u.way}", code, right, 1e-4 * right)
