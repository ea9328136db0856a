"""Delay and renewal equations. Each family takes the draws and the name of what is to solve it."""

import re
from math import factorial, gamma
from typing import Any

import numpy as np

from .draws import Draws, short
from .problem import Problem
from .signals import DATA, PULSES, ROUGH, SMOOTH, Signal, evaluate, signal

_METHODS = {
    "System": ("auto", "auto", "dopri5", "dopri8", "radau9"),
    "solve_dde": ("auto", "auto", "auto", "auto", "RK45", "DOP853", "Radau", "LSODA"),
}
_WAYS = {
    "System": (*PULSES, *DATA, "declared"),
    "Renewal": (*PULSES, *DATA, "declared"),
    "solve_dde": ("opaque", "declared", "declared", "series", "table"),
}


class _Run:
    """The choices that every family makes: the span, the times checked, the stepper and the tolerances."""

    def __init__(self, draw: Draws, solver: str) -> None:
        self.start, self.end = draw.span()
        self.length = self.end - self.start
        self.times = draw.times(self.start, self.end)
        self.rtol = draw.among([1e-4, 1e-6, 1e-6, 1e-8])
        self.atol = short(self.rtol / 1000)
        self.method = draw.among(_METHODS[solver]) if solver in _METHODS else None
        method = f", method={self.method!r}" if self.method else ""
        self.options = f"rtol={self.rtol}, atol={self.atol}{method}"

    def formulas(
        self, kind: str, equations: dict[str, str], params: str, history: Any, more: str = ""
    ) -> str:
        return (
            f"model = fde.{kind}({equations}, params={params})\n"
            f"sol = model.solve(({self.start}, {self.end}), history={history}, {self.options}{more})\n"
        )

    def python(self, rate: str, history: Any, more: str = "") -> str:
        return (
            f"fun = lambda t, y, past: {rate}\n"
            f"sol = fde.solve_dde(fun, ({self.start}, {self.end}), history={history}, {self.options}{more})\n"
        )

    def problem(self, variant: str, code: str, right: Any) -> Problem:
        """Errors count against the largest value, since a solution may pass through zero."""
        code += f"got = sol({self.times})[0]"
        tolerance = self.atol + self.rtol * np.abs(right).max()
        return Problem(f"{variant} {self.method or ''}".strip(), code, right, tolerance)


def _forcing(u: Signal) -> tuple[str, str]:
    """How an equation names a signal in time, and the parameters that this needs."""
    return (u.text("t"), u.params) if u.symbolic else ("u(t)", f'{{"u": {u.code("t")}}}')


def _history(u: Signal, solver: str) -> str:
    if u.way == "series":
        return "data"
    return f"lambda t: {u.text('t')}" if solver == "solve_dde" else u.code("t")


def forced(draw: Draws, solver: str) -> Problem:
    """x' = u(t) - a (x(t - lag) - rest), from rest: u convolved with the fundamental solution."""
    run = _Run(draw, solver)
    u = signal(draw, run.start, run.end, _WAYS[solver])
    lag, a = short(run.length * draw.between(0.1, 1.2)), short(draw.between(0, 1.2) / run.length)
    rest = draw.among([0, 1])
    echoes = np.arange(int(run.length / lag) + 1)

    def fundamental(t: Any) -> Any:
        return sum((-a * np.maximum(t - n * lag, 0)) ** n / factorial(n) for n in echoes)

    def exact(t: float) -> float:
        return rest + u.integral(run.start, t, lambda s: fundamental(t - s), t - lag * echoes)

    if solver == "solve_dde":
        code = run.python(f"{u.text('t')} - {a}*(past(t - {lag}) - {rest})", rest, u.jumps)
    else:
        text, params = _forcing(u)
        code = run.formulas(solver, {"x": f"{text} - {a}*(x(t - {lag}) - {rest})"}, params, rest, u.jumps)
    return run.problem(u.way, u.setup + code, [exact(t) for t in run.times])


def remembered(draw: Draws, solver: str) -> Problem:
    """A signal in the history, which a delay or a window reads once before the run ends."""
    run = _Run(draw, solver)
    start, lag = run.start, short(run.length * draw.between(1.02, 1.1))
    kind = "window" if solver == "Renewal" else draw.among(["constant", "constant", "varying", "window"])
    u = signal(draw, round(start - lag, 9), start, _WAYS[solver])
    first, more = 1.0, u.jumps + ", y0=1.0" * (solver != "Renewal")
    if kind == "window":
        far = short(lag * draw.between(1.2, 2))
        gain = 1.0 if solver == "Renewal" else short(1 / lag)
        formula = f"{gain}*Integral(x(t - s), (s, {lag}, {far}))"
        python = f"{gain}*past.integral(lambda s: 1.0, {lag}, {far})"

        def exact(t: float) -> float:
            if solver == "Renewal":
                return u.integral(t - far, t - lag)

            def time_in_window(s: Any) -> Any:
                return np.minimum(t, s + far) - np.maximum(start, s + lag)

            return first + gain * u.integral(start - far, t - lag, time_in_window, [t - far, start - lag])
    else:
        pace = 1.0 if kind == "constant" else draw.between(0.5, 0.95)
        moment = f"t - {lag}" if kind == "constant" else f"{start} - {lag} + {pace}*(t - {start})"
        formula, python = f"x({moment})", f"past({moment})"

        def exact(t: float) -> float:
            return first + u.integral(start - lag, start - lag + pace * (t - start)) / pace

    if solver == "solve_dde":
        code = run.python(python, _history(u, solver), more)
    else:
        code = run.formulas(solver, {"x": formula}, "{}", _history(u, solver), more)
    return run.problem(f"{kind} {u.way}", u.setup + code, [exact(t) for t in run.times])


def distributed(draw: Draws, solver: str) -> Problem:
    """A wave, kept up by its forcing, under a kernel with pulses and perhaps an endless tail."""
    run = _Run(draw, solver)
    reach = short(run.length * draw.between(0.2, 1))
    ways = ("opaque",) if solver == "solve_dde" else (*PULSES, "series")
    endless = draw.share() < 0.4
    k = signal(draw, 0, reach, ways, ROUGH + SMOOTH, trains=False)
    speed, fade = short(draw.between(2, 9) / run.length), short(draw.between(1, 3) / reach)
    power, tail = draw.among([0, 1, 2, 0.5, 1.5]), draw.among([0, 0.3])
    upper = 20 * reach if endless else reach  # every shape has died away by then

    def transform(z: complex) -> complex:
        smooth = tail * gamma(power + 1) * (fade / (fade + z)) ** (power + 1)
        return k.integral(0, upper, lambda s: np.exp(-z * s)) + endless * smooth

    kernel = k.text("s") if k.symbolic or solver == "solve_dde" else "k(s)"
    if endless and tail:
        kernel = f"({kernel} + {tail}*{fade}*({fade}*s)**{power}*exp(-{fade}*s))"
    mass, turned = float(transform(0).real), complex(transform(1j * speed))
    phase = f"{speed}*(t - {run.start})"
    wave = f"(2 + sin({phase}))"
    memory = f"({2 * mass} + {turned.real}*sin({phase}) + {turned.imag}*cos({phase}))"
    integral = f"Integral({kernel}*x(t - s), (s, 0, {'oo' if endless else reach}))"
    params = k.params if k.symbolic else f'{{"k": {k.code("s")}}}'
    rate = short(1 / run.length)
    if solver == "Renewal":
        equation = f"{wave} + {short(0.5 / mass)}*({integral} - {memory})"
        code = run.formulas(solver, {"x": equation}, params, repr(wave))
    elif solver == "System":
        equation = f"{speed}*cos({phase}) - {rate}*({integral} - {memory})"
        code = run.formulas(solver, {"x": equation}, params, repr(wave))
    else:
        integral = f"past.integral(kernel, 0, {'np.inf' if endless else reach})"
        code = f"kernel = lambda s: {kernel}\n"
        code += run.python(f"{speed}*cos({phase}) - {rate}*({integral} - {memory})", f"lambda t: {wave}")
    variant = f"{'endless' if endless else 'finite'} {k.way}"
    return run.problem(variant, k.setup + code, evaluate(wave, t=np.array(run.times)))


def delayed(draw: Draws, solver: str) -> Problem:
    """A wave with a steep front, under each kind of discrete delay. Departures from it die out."""
    run = _Run(draw, solver)
    length, since = short(run.length), f"(t - {run.start})"
    speed, swing = short(draw.between(2, 12) / length), draw.among([0, 0.5, 0.5])
    centre = round(run.start + length * draw.between(0.1, 0.7), 6)
    width = draw.size(max(1e-4 * length, 1e-6 * abs(centre)), 0.1 * length)
    front, slope = draw.among([("tanh({z})", "(1 - tanh({z})**2)"), ("atan({z})", "1/(1 + {z}**2)")])

    def value(t: str) -> str:
        z = f"(({t} - {centre})/{width})"
        return f"(2 + {swing}*sin({speed}*({t} - {run.start})) + 0.3*{front.format(z=z)})"

    def change(t: str) -> str:
        z = f"(({t} - {centre})/{width})"
        return f"({swing}*{speed}*cos({speed}*({t} - {run.start})) + 0.3/{width}*{slope.format(z=z)})"

    kind = draw.among(["constant", "short", "varying", "vanishing", "proportional", "state", "neutral"])
    base = short(length * draw.between(0.1, 0.4))
    lag = {
        "short": f"{short(base * draw.size(1e-4, 1e-1))}",
        "varying": f"{base}*(1 + 0.5*sin({speed}*{since}))",
        "vanishing": f"{base}*sin({speed}*{since}/2)**2",
        "proportional": f"{draw.between(0.1, 0.9)}*{since}",
        "state": f"{base}*(1 + 0.1*{{x}})",
    }.get(kind, f"{base}")
    damping = short(draw.among([2, 2, 5, 2000]) / length)
    moment, true_moment = f"t - {lag.format(x='x')}", f"t - {lag.format(x=value('t'))}"
    if kind == "neutral":
        coupling = f"{draw.between(-0.6, 0.6)}*(x'({moment}) - {change(true_moment)})"
    else:
        form = draw.among(["{}", "sin({})"])
        difference = f"{form.format(f'x({moment})')} - {form.format(value(true_moment))}"
        coupling = f"{short(draw.between(-1, 1) / length)}*({difference})"
    equation = f"{change('t')} - {damping}*(x - {value('t')}) + {coupling}"
    if solver == "System":
        code = run.formulas(solver, {"x": equation}, "{}", repr(value("t")))
    else:
        python = re.sub(r"\bx\b", "y[0]", equation.replace("x'(", "past.derivative(").replace("x(", "past("))
        python = re.sub(r"sin\(past", "np.sin(past", python)
        declared = draw.among(["", f", delays=[lambda t, y: {lag.format(x='y[0]')}]"])
        constant = kind in ("constant", "short", "neutral")
        code = run.python(python, f"lambda t: {value('t')}", f", delays=[{lag}]" if constant else declared)
    return run.problem(kind, code, evaluate(value("t"), t=np.array(run.times)))


def crossings(draw: Draws, solver: str) -> Problem:
    """The times of events along x = 1 + (t - start)/length, which a stepper could cover in one step."""
    run = _Run(draw, solver)
    length = short(run.length)
    kind = draw.among(["periodic", "window", "peak", "level"])
    clock, since = draw.among([("time", f"(t - {run.start})"), ("state", f"{length}*(x - 1)")])
    centre = short(length * draw.between(0.1, 0.9))
    width = length * draw.size(1e-5 if solver == "System" else 1e-3, 2e-2)
    width, period = short(width), run.length / (int(draw.size(2, 100)) + 0.25)
    event, right = {
        "periodic": (f"cos(pi*{since}/{period})", np.arange(period / 2, run.length, period)),
        "window": (f"({since} - {centre})**2 - {width}**2", centre + width * np.array([-1, 1])),
        "peak": (f"exp(-(({since} - {centre})/{width})**2) - exp(-1)", centre + width * np.array([-1, 1])),
        "level": (f"{since} > {centre}", np.array([centre])),
    }[kind]
    lag = short(length * draw.between(0.3, 2))
    line = f"1 + (t - {run.start})/{length}"
    if solver == "System":
        code = run.formulas(
            solver,
            {"x": f"(x - x(t - {lag}))/{lag}/2 + 0.5/{length}"},
            "{}",
            repr(line),
            f", events={event!r}",
        )
    else:
        events = ", events=lambda t, y, past: " + re.sub(r"\bx\b", "y[0]", event)
        code = run.python(f"(y - past(t - {lag}))/{lag}/2 + 0.5/{length}", f"lambda t: {line}", events)
    code += "got = sol.t_events[0]"
    return Problem(f"{kind} in {clock} {run.method}", code, run.start + right, run.rtol * length)


def renewed(draw: Draws, solver: str) -> Problem:
    """b = u + a ∫ exp(-k s) b(t - s) ds from rest, with the resolvent a exp((a - k) s); x sums b."""
    run = _Run(draw, "Renewal")
    u = signal(draw, run.start, run.end, _WAYS["Renewal"])
    k = short(draw.between(0.5, 4) / run.length)
    a = short(k * draw.between(0.2, 0.9))
    text, params = _forcing(u)
    upper = draw.among(["oo", f"t - {run.start}", f"{short(1.5 * run.length)}"])
    births = f"{text} + {a}*Integral(exp(-{k}*s)*b(t - s), (s, 0, {upper}))"
    total = {"x'": "b"} if solver == "mixed" else {"x": f"Integral(b(s), (s, {run.start}, t))"}
    code = run.formulas("Renewal", total | {"b": births}, params, 0, u.jumps)

    def exact(t: float) -> float:
        return u.integral(run.start, t, lambda s: 1 + a * np.expm1((a - k) * (t - s)) / (a - k))

    return run.problem(u.way, u.setup + code, [exact(t) for t in run.times])


def echoed(draw: Draws, solver: str) -> Problem:
    """A signal that comes back after each delay: r = u + c r(t - lag), and x is the sum of r.

    For a differential equation r is x', which makes it neutral.
    """
    run = _Run(draw, solver)
    u = signal(draw, run.start, run.end, _WAYS[solver])
    lag, c = short(run.length * draw.between(0.1, 0.5)), draw.between(-0.7, 0.7)
    text, params = _forcing(u)
    if solver == "solve_dde":
        code = run.python(f"{u.text('t')} + {c}*past.derivative(t - {lag})", 0, f", delays=[{lag}]{u.jumps}")
    elif solver == "System":
        code = run.formulas(solver, {"x": f"{text} + {c}*x'(t - {lag})"}, params, 0, u.jumps)
    else:
        equations = {"x": f"Integral(r(s), (s, {run.start}, t))", "r": f"{text} + {c}*r(t - {lag})"}
        code = run.formulas(solver, equations, params, 0, u.jumps)
    echoes = range(int(run.length / lag) + 1)
    right = [sum(c**n * u.integral(run.start, t - n * lag) for n in echoes) for t in run.times]
    return run.problem(u.way, u.setup + code, right)


def coupled(draw: Draws, solver: str) -> Problem:
    """Births b that depend on a resource x, which they use up. Both are waves, kept up by their forcing."""
    run = _Run(draw, "Renewal")
    speed, rate = short(draw.between(2, 12) / run.length), short(draw.between(1, 30) / run.length)
    near = short(run.length * draw.among([0, draw.between(0.05, 0.3)]))
    far = short(near + run.length * draw.size(1e-3, 0.5))
    lag = short(run.length * draw.between(0.05, 0.5))

    def phase(ago: float) -> str:
        return f"{speed}*(t - {run.start} - {ago})"

    births, resource, earlier = f"(1 + cos({phase(0)})/2)", *(f"(2 + sin({phase(s)}))" for s in (0, lag))
    parents = f"({far} - {near} + (sin({phase(near)}) - sin({phase(far)}))/{speed}/2)"
    integral = f"Integral(b(t - s), (s, {near}, {far}))"
    equations = {
        "x'": f"{speed}*cos({phase(0)}) - {rate}*(x*b - {resource}*{births})",
        "b": f"{births} + {short(0.1 / (far - near))}*(x(t - {lag})*{integral} - {earlier}*{parents})",
    }
    code = run.formulas("Renewal", equations, "{}", {"x": resource, "b": births})
    return run.problem("formula", code, evaluate(resource, t=np.array(run.times)))
