"""The method of steps for x(t) = F(t, x(t), functionals of the past).

On each step the solution is a polynomial that meets the equation at the Gauss nodes. That is the
differentiated, retarded equation integrated once with its constant fixed by the renewal equation, so
the first value is the renewal equation's own and the retarded equation's extra mode never enters.
See Brunner, Collocation Methods for Volterra Integral and Related Functional Equations (2004).

An unknown with x' = F instead is the integral of F from the step's start, in the discontinuous Galerkin
sense, which damps stiff decay at any length of step.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fde.errors import ModelError, SolverError
from fde.inputs import Progress
from fde.numerics.arrays import Array
from fde.numerics.mesh import resolution
from fde.numerics.panels import EXTEND, GAUSS, ORDER, POINTS, TAIL, rounding
from fde.numerics.piecewise import Curve
from fde.solvers.volterra.probes import Probes

UNDERFLOW = 1e-290  # below this, doubles lose their relative accuracy
PROBE_WEIGHT = 0.1  # a polynomial is about ten times further off at a step's ends than between its nodes
NEAR_ZERO = 0.03  # a step through zero is held to rtol of this share of its largest value
ROUNDING = 2e-14  # of a sum over a step's nodes

_ITERATIONS = 40  # of Newton's method, which is a fixed-point iteration for a functional without slopes
_CONVERGED = 0.01  # a correction of this share of the tolerance ends it
_MOST_STEPS = 200_000  # besides those that the breaks and max_step ask for
_PATIENCE = 4  # steps that heed the optional breaks after a first failure; each failure doubles it
# One jump is passed in some 50 steps. So many within this share of the run mean that jumps never end.
_STALL_STEPS, _STALL = 1_000, 1e-7
_MOST_PROBES = 256  # a step that would need more is shortened
_SMALL = 1e-6  # atol is at most this share of an unknown's size, or rtol of it
_UNSEEN = 0.1  # the largest share of a step that lies between two nodes
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.78, 0.25, 4.0  # for the next step; 0.78**14 aims at 3% of rtol
_NARROWEST = 1e-20  # share of the run: near t = 0, rounding sets no limit to halving
_FLEETING = 1e-6  # the error of a step shorter than this share of the run counts in proportion
# The solution blows up if it grows over so many shrinking steps, down to this share of the time.
_BLOW_UP_STEPS, _BLOW_UP_WIDTH = 8, 1e-12


def scaled_atol(atol: Array, rtol: float, sizes: Array) -> Array:
    """``atol``, lowered for unknowns of these ``sizes`` that it would leave unresolved.

    A long implicit step damps what it does not resolve, so a tiny seed would never grow.
    """
    return np.where(sizes > 0, np.minimum(atol, max(rtol, _SMALL) * sizes), atol)


class Past:
    """The history, the accepted steps and the step being tried, as one function of time."""

    def __init__(self, start: float, size: int, history: Callable[[Array], Array]) -> None:
        self.size, self.history, self.steps = size, history, 0
        self.edges, self.values = np.full(65, start), np.zeros((size, 64, ORDER))

    def propose(self, end: float, values: Array) -> None:
        self.edges[self.steps + 1], self.values[:, self.steps] = end, values

    def accept(self) -> None:
        self.steps += 1
        if self.steps == self.values.shape[1]:
            self.edges, self.values = np.append(self.edges, self.edges[1:]), np.hstack([self.values] * 2)

    def __call__(self, times: Array) -> Array:
        edges, result = self.edges[: self.steps + 2], np.empty((self.size, *times.shape))
        if (times > edges[-1] + resolution(edges[0], edges[-1])).any():
            raise ModelError(f"at t = {edges[-2]:g} the equation looks into the future, to {times.max():g}")
        early = times < edges[0]
        if early.any():
            result[:, early] = self.history(times[early])
        late = times[~early]  # `Curve.once` would copy the whole buffer at every call
        step = edges[1:-1].searchsorted(late, side="right")
        weights = GAUSS.basis((late - edges[step]) / (edges[step + 1] - edges[step]))
        result[:, ~early] = np.einsum("ipk,pk->ip", self.values[:, step], weights)
        return result

    def curve(self) -> Curve:
        """The accepted steps."""
        return Curve(self.edges[: self.steps + 1].copy(), self.values[:, : self.steps].copy())


class Points(NamedTuple):
    """Where a step is evaluated: at its nodes and then at its probes, as ``shares`` of its width."""

    shares: Array
    extend: Array  # from the values at the nodes to those at all the points

    def with_probes(self, shares: Array) -> "Points":
        return Points(np.append(self.shares, shares), np.hstack([self.extend, GAUSS.basis(shares).T]))


_USUAL = Points(POINTS, EXTEND)


class Functional(Protocol):
    """One functional of the past. Arrays end with an axis over a step's `Points`."""

    def begin(self, start: float, width: float, points: Points) -> None:
        """Prepare for a trial step."""

    def evaluate(self, times: Array, x: Array) -> tuple[Array, Array | None]:
        """Its values, and if known their derivatives by the unknowns, of shape (points, size, nodes)."""

    def roughness(self, times: Array, x: Array, rtol: float) -> float:
        """How badly the step resolves the integrand, relative to ``rtol`` of its size."""

    def accept(self) -> None:
        """Add the step to what is remembered."""


@dataclass
class Equation:
    """``right(times, x, functionals)`` gives F, and its derivatives by x and the functionals.

    Their shapes are (size, points) and (size, size + functionals, points). F is the unknown itself, or its
    rate of change in the rows listed as ``differential``.
    """

    right: Callable[[Array, Array, Array], tuple[Array, Array]]
    functionals: Sequence[Functional]
    linear: bool
    differential: Sequence[int] = ()
    probes: Probes | None = None


class Stepper:
    """Steps through ``breaks``. ``error`` and ``mean_error`` are of the local relative errors."""

    def __init__(self, equation: Equation, past: Past, rtol: float, atol: Array | float) -> None:
        self.equation, self.past, self.rtol, self.atol = equation, past, rtol, atol
        self.rejected = self._counted = 0
        self.error = self.mean_error = 0.0
        self._own = np.einsum("ij,kp->ipjk", np.eye(past.size), EXTEND)

    def run(
        self,
        breaks: Array,
        guess: Array,
        first_step: float,
        max_step: float = math.inf,
        progress: Progress | None = None,
        optional: Array | None = None,
    ) -> None:
        """Go to the last of ``breaks``, or raise `SolverError` with the steps so far left in ``past``.

        ``guess`` holds the first values of the differential unknowns, and any near those of the others.
        Steps end on ``optional`` breaks for a while after one that passed over some has failed.
        """
        start = t = float(self.past.edges[0])
        span, step, last, surge = breaks[-1] - start, first_step, math.inf, 0
        retried, most = False, _MOST_STEPS + breaks.size + span / max_step
        optional = np.append([] if optional is None else optional, math.inf)
        heeded, patience, most = 0, _PATIENCE, most + optional.size
        for stop in breaks.tolist():
            while t < stop:
                least = max(resolution(t), _NARROWEST * span)
                parts = math.ceil((stop - t) / min(max(1.05 * step, least), max_step))
                end = stop if parts <= 1 else t + (stop - t) / parts
                passed = (
                    float(optional[optional.searchsorted(t + 2 * least)]) if optional.size > 1 else math.inf
                )
                end, points = self._probed(t, passed if heeded and passed < end - least else end)
                width, parts = end - t, parts + (end < stop)
                with np.errstate(all="ignore"):
                    x, excess, error = self._attempt(t, end, guess, points)
                factor = _SAFETY * (excess + UNDERFLOW) ** (-1 / (ORDER - 2))
                factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
                if math.isinf(excess) and width <= 2 * least:
                    raise SolverError(_STUCK.format(t), time=t)
                if excess > 1 and passed < end - least and not heeded:
                    heeded, patience, self.rejected = patience, 2 * patience, self.rejected + 1
                    continue
                if excess > 1 and width > 2 * least:
                    step, retried = width * min(factor, 0.4 if retried else 0.7), True
                    self.rejected += 1
                    continue
                reached = guess + (x[:, :ORDER] - guess[:, None]) @ GAUSS.end
                growing = np.abs(reached).max() > 1.01 * np.abs(guess).max()
                surge = surge + (width < last) if growing else 0
                if surge > _BLOW_UP_STEPS and width < _BLOW_UP_WIDTH * max(abs(t), t - start):
                    raise SolverError(f"the solution blows up at t = {end:.9g}", time=t)
                if self.past.steps > most:
                    raise SolverError(_TOO_MANY.format(self.past.steps, t), time=t)
                self._require_progress(t, span)
                self.past.propose(end, x[:, :ORDER])
                self.past.accept()
                for functional in self.equation.functionals:
                    functional.accept()
                self.error = max(self.error, error * min(1, width / (_FLEETING * span)))
                self.mean_error += min(error, self.rtol) * width / span
                wanted = width * (min(factor, 1) if retried else max(factor, 0.8))
                step = max(step, wanted) if parts <= 1 and factor > 1 else wanted
                t, guess, last, retried = end, reached, width, False
                heeded = max(heeded - 1, 0)
                if progress:
                    progress((t - start) / span)

    def _require_progress(self, t: float, span: float) -> None:
        """Raise if many steps, with as many failures, have got nowhere."""
        steps = self.past.steps
        if steps % _STALL_STEPS:
            return
        failures, self._counted = self.rejected - self._counted, self.rejected
        if failures > _STALL_STEPS / 2 and t - self.past.edges[max(steps - _STALL_STEPS, 0)] < _STALL * span:
            raise SolverError(_CHATTERS.format(t), time=t)

    def _probed(self, start: float, end: float) -> tuple[float, Points]:
        """The end of a trial step, which is earlier if it would need too many probes, and its points."""
        if self.equation.probes is None:
            return end, _USUAL
        times = self.equation.probes(start, end, self.past.edges[: self.past.steps + 1])
        if times.size > _MOST_PROBES:
            end, times = float(times[_MOST_PROBES]), times[: _MOST_PROBES - 1]
        return end, _USUAL.with_probes((times - start) / (end - start)) if times.size else _USUAL

    def _attempt(self, start: float, end: float, guess: Array, points: Points) -> tuple[Array, float, float]:
        """The solution on a step, its error over the tolerance, and its relative error."""
        width, functionals, size = end - start, self.equation.functionals, self.past.size
        times, unknowns, rates = start + width * points.shares, size * ORDER, self.equation.differential
        x, before = guess[:, None] + np.zeros(times.size), math.inf
        for functional in functionals:
            functional.begin(start, width, points)
        own = self._own if points is _USUAL else np.einsum("ij,kp->ipjk", np.eye(size), points.extend)
        for iteration in range(_ITERATIONS):
            self.past.propose(end, x[:, :ORDER])
            right, slopes, derivative, gross = self._linearized(times, x, points)
            for i in rates:
                stiffness = np.abs(slopes[i, i]).max()
                integral = _integral(width, stiffness, points)
                right[i] = guess[i] + integral @ right[i]
                derivative[i] = np.tensordot(integral, derivative[i], 1)
                gross[i] *= width / (1 + width * stiffness)
            residual, matrix = right - x, own - derivative
            try:
                change = np.linalg.solve(matrix[:, :ORDER].reshape(unknowns, -1), residual[:, :ORDER].ravel())
            except np.linalg.LinAlgError:
                break
            x = x + change.reshape(size, ORDER) @ points.extend
            sizes = np.abs(x)
            scale = np.maximum(sizes.min(axis=1), NEAR_ZERO * sizes.max(axis=1)) + UNDERFLOW
            allowed = self.atol + self.rtol * scale + ROUNDING * (gross + sizes.max(axis=1))
            moved = (np.abs(change).reshape(size, ORDER).max(axis=1) / allowed).max()
            if not moved < (2 * before if iteration > 3 else math.inf):  # it diverges, or is NaN
                break
            if self.equation.linear or moved < _CONVERGED or before <= moved < 1:
                defect = (residual - matrix.reshape(size, -1, unknowns) @ change)[:, ORDER:]
                error = np.abs(np.hstack([x[:, :ORDER] @ TAIL, PROBE_WEIGHT * defect])).max(axis=1)
                for i in rates:  # a fast transient shows as a jump at the start
                    error[i] = max(error[i], abs((x[i, :ORDER] - guess[i]) @ GAUSS.start))
                error = np.maximum(error - rounding(x, end, width), 0)
                excess = float((error / allowed).max())
                for functional in functionals:
                    excess = max(excess, functional.roughness(times, x, self.rtol))
                return x, math.inf if math.isnan(excess) else excess, float((error / scale).max())
            before = moved
        return x, math.inf, math.inf

    def _linearized(self, times: Array, x: Array, points: Points) -> tuple[Array, Array, Array, Array]:
        """F; its slopes; its derivative by the nodes' values; and its largest term, for its rounding."""
        size = self.past.size
        found = [functional.evaluate(times, x) for functional in self.equation.functionals]
        terms = np.array([value for value, _ in found]).reshape(-1, times.size)
        right, slopes = self.equation.right(times, x, terms)
        total = slopes[:, :size].transpose(0, 2, 1)[..., None] * points.extend.T[:, None, :]
        for k, (_, derivative) in enumerate(found):
            if derivative is not None:
                total += slopes[:, size + k, :, None, None] * derivative
        parts = np.abs(slopes * np.concatenate([x, terms])).reshape(size, -1)
        return right, slopes, total, np.fmax.reduce(parts, axis=1, initial=0)


def _integral(width: float, stiffness: float, points: Points) -> Array:
    """The matrix from a rate of change at a step's points to the change since the step's start.

    At a probe it adds what the rate's departure from a polynomial there could change, unseen by the nodes.
    """
    unseen = _UNSEEN * width / (1 + _UNSEEN * width * stiffness)
    matrix = unseen * np.eye(points.shares.size)
    matrix[:, :ORDER] += points.extend.T @ (width * GAUSS.galerkin - unseen * np.eye(ORDER))
    return matrix


_TOO_MANY = (
    "{:,} steps reach only t = {:.9g}: the solution changes too fast for so long a run, or switches back and "
    "forth; continue from the part computed, or loosen the tolerance"
)
_CHATTERS = (
    "the right side switches back and forth at t = {:.9g}, so no solution leaves the switch; "
    "smooth the jump, as with tanh"
)
_STUCK = (
    "the equation cannot be solved past t = {:.9g}: its right side is NaN or infinite there, "
    "the solution blows up, or no value satisfies it"
)
