"""Delay equations as a chain of ordinary ones, each no longer than the shortest delay, by scipy."""

from bisect import bisect_right

import numpy as np
from digits import confirm
from scipy.integrate import solve_ivp


class Chain:
    """The solution so far of y' = fun(t, y, past), from a constant history and the time zero."""

    def __init__(self, fun, history, delay, **options):
        self.fun, self.history, self.delay = fun, np.array(history, float), delay
        self.options = {"method": "DOP853", "rtol": 3e-14, "atol": 1e-16} | options
        self.t, self.y = 0.0, self.history
        self.starts, self.pieces = [], []

    def past(self, t):
        return self.history if t <= 0 or not self.pieces else self.pieces[bisect_right(self.starts, t) - 1](t)

    def advance(self, end, event=None):
        """Go on to ``end``, or to a terminal event, and return the state there."""
        while end - self.t > 1e-9:
            span = (self.t, min(self.t + self.delay, end))
            piece = solve_ivp(
                self.fun, span, self.y, args=(self.past,), events=event, dense_output=True, **self.options
            )
            assert piece.success, piece.message
            self.starts.append(self.t)
            self.pieces.append(piece.sol)
            self.t, self.y = piece.t[-1], piece.y[:, -1]
            if piece.status == 1:
                break
        return self.y


def two_delays(t, state, past):
    x, y, _ = state
    infected, recovered = x * past(t - 1)[1], past(t - 10)[1]
    return [recovered - infected, infected - y, y - recovered]


def mackey_glass(t, y, past):
    return 0.2 * past(t - 14) / (1 + past(t - 14) ** 10) - 0.1 * y


def blowflies(t, y, past):
    return 7.76880350527 * past(t - 15.6) * np.exp(-past(t - 15.6) / 600) - 0.27 * y


def oregonator(t, state, past):
    u, v = state
    reaction = 480 * u - 1.6e9 * u * past(t - 0.15)[1]
    return [0.0804 * v + reaction - 8e7 * u**2, reaction - 0.0804 * v]


def robertson(t, state, past):
    a, b, c = state
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]


def suitcase(t, state, past):
    angle, speed, side = state
    push = 0.75 * np.sin(1.37 * t + np.arcsin(0.248 / 0.75))
    return [speed, np.sin(angle) - 0.248 * side * np.cos(angle) - past(t - 0.1)[0] + push, 0]


def suitcase_events():
    """The times at which it lands on its other wheel, twice, and then falls over."""

    def lands_or_falls(t, state, past):
        tilt = state[0] * state[2]
        return tilt * (np.pi / 2 - tilt)

    lands_or_falls.terminal, lands_or_falls.direction = True, -1
    chain = Chain(suitcase, [0, 0, 1], 0.1)
    for _ in range(3):
        chain.y = chain.advance(12, lands_or_falls) * [0, 0.913, -1]
        yield chain.t


if __name__ == "__main__":
    confirm(
        "two delays, at 40",
        Chain(two_delays, [5, 0.1, 1], 1).advance(40),
        "0.091249120566 0.020299500335 5.988451379099",
    )
    confirm("Mackey-Glass, at 500", Chain(mackey_glass, [0.5], 14).advance(500), "1.0104431117")
    confirm("blowflies, at 200", Chain(blowflies, [100], 15.6).advance(200), "5112.401356")
    confirm("the suitcase's events", suitcase_events(), "4.5167570653 9.7510531450 11.6703934976")
    stiff = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-26}
    confirm(
        "Oregonator, at 100.5",
        Chain(oregonator, [1e-10, 1e-5], 0.15, **stiff).advance(100.5),
        "2.7498530e-10 3.5590490e-7",
    )
    # The tests hold 16 digits, and use six of them.
    confirm(
        "Robertson, at 1e11",
        Chain(robertson, [1, 0, 0], np.inf, **stiff).advance(1e11)[:2],
        "0.208334015e-7 0.833336077e-13",
    )
