"""The equilibria of equations that conserve some quantities, each of which is fixed at a value.

The rate of change of such a quantity is a weighted sum of the equations. So one equation follows from the
others, and the quantity takes its place; and the characteristic equation has a root at zero, which only moves
the state to another value of the quantity, and is divided out.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import qr

from fde.analysis.spectrum.characteristic import Point, summed
from fde.analysis.spectrum.deflated import Deflated
from fde.analysis.spectrum.roots import Linearization
from fde.analysis.steady.delayed import DelayProblem
from fde.analysis.steady.functionals import Functionals
from fde.analysis.steady.problem import Bounds, Values
from fde.errors import AccuracyWarning, ModelError
from fde.numerics.arrays import AnyArray, Array, Mask
from fde.recording import collected_warnings

_PROBES, _TRIES = 3, 40  # states at which conservation is checked; and those tried, since not all are defined
_EXACT = 1e-7  # a relative misfit that the errors of the kernels' transforms explain
_FREQUENCIES = np.geomspace(0.3, 10, 8) * (0.3 + 1j)  # in units of one over the longest lag


class ConservedProblem(DelayProblem):
    """``conserved`` holds each quantity less its value, by the name that the user gave it."""

    continuum_remedy = "Add any further conserved quantity to conserved, or select a state by bounds."

    def __init__(
        self,
        equations: Mapping[str, sp.Expr],
        params: Values,
        differential: Collection[str],
        conserved: Mapping[str, sp.Expr],
    ) -> None:
        super().__init__(equations, params, differential)
        self._conserved, self._labels = dict(conserved), [f"conserved: {name}" for name in conserved]
        self._quantities = Functionals(self.names, list(conserved.values()), self._labels)
        self.known |= frozenset(self._quantities.used)
        self.formulas = [*self.formulas, *conserved.values()]
        self._replaced = np.zeros(0, int)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._source, self._conserved), {"_units": self._units}

    def _balances(self) -> list[sp.Expr]:
        return [*super()._balances(), *self._quantities.steady]

    def _residual(self, x: AnyArray, params: Values) -> AnyArray:
        result = self._imbalance(x, params)
        result[..., self._replaced] = self._quantities.values(x, params)
        return result

    def jacobian(self, x: Array, params: Values) -> Array:
        result = self._slopes(x, params)
        result[..., self._replaced, :] = self._quantities.jacobian(x, params)
        return result

    def seeds(self, params: Values, bounds: Bounds) -> AnyArray:
        weights = self._checked_weights(params)
        if not self._replaced.size:  # chosen once, so that the residual is smooth along a branch
            # An equation whose weight varies may have none at some equilibrium, and cannot be spared there.
            varies = np.ptp(weights, axis=0).max(axis=0) > 1e-3 * np.abs(weights).max()
            self._replaced = qr(weights[0] * np.where(varies, 1e-3, 1), pivoting=True)[2][: len(weights[0])]
        return super().seeds(params, bounds)

    def _holds(self, points: AnyArray, params: Values) -> Mask:
        """Those that also satisfy the equations which the quantities replaced."""
        sizes = np.abs(points) + 1e-6 * self._units
        allowed = 1e-6 * np.einsum("mij,mj->mi", np.abs(self._slopes(points, params)), sizes)
        return ~(np.abs(self._imbalance(points, params)) > allowed).any(axis=1)

    def linearize(self, x: Array, params: Values) -> Linearization:
        return Deflated(super().linearize(x, params), len(self._conserved))

    def _checked_weights(self, params: Values) -> Array:
        """The weight of each equation (last axis) in each quantity's rate of change, at a few states."""
        random, found = np.random.default_rng(0), []
        self._quantities.values(self._units, params)  # raises if a parameter has no value
        self._imbalance(self._units, params)
        for _ in range(_TRIES):
            x = self._units * 10 ** (random.uniform(-2, 1) + random.uniform(-0.5, 0.5, len(self.names)))
            with collected_warnings(AccuracyWarning):
                if np.isfinite([*self._quantities.values(x, params), *self._imbalance(x, params)]).all():
                    found += [self._weights(x, params)] if np.all(self.delays(x, params) >= 0) else []
            if len(found) == _PROBES:
                break
        if not found:
            raise ModelError("conserved: the quantities, or the equations, are undefined at positive states")
        lengths = np.linalg.norm(found[0], axis=1, keepdims=True)
        if not lengths.all() or np.linalg.matrix_rank(found[0] / lengths, 1e-6) < len(lengths):
            raise ModelError(
                "conserved: a quantity is constant in any model, or follows from the others; leave it out"
            )
        return np.array(found) / lengths

    def _weights(self, x: Array, params: Values) -> Array:
        """Match z q(z) = w Δ(z) near a constant state, where q is the variation of a quantity, or raise.

        A weight may be taken at any of the quantity's delays. Where it depends on the state, the match is
        off by a constant, so that is subtracted, and the rates at ``x`` itself must cancel.
        """
        units, count = self._units, len(self._conserved)
        own = self._sides.entries(x, params, units, units)
        entries = self._quantities.entries(x, params, np.ones(count), units)
        longest = max((entry.kernel.longest_lag for entry in (*own, *entries)), default=0.0)
        rate = np.abs(self._slopes(x, params) * units / units[:, None]).max()
        z = np.append(0, _FREQUENCIES * (1 / longest if longest else rate or 1.0))
        delta = np.eye(len(x)) * z[:, None, None] ** self._orders - summed(own, z, len(x), len(x))
        changes = z[:, None, None] * summed(entries, z, count, len(x))
        lags = {0.0, *(entry.kernel.longest_lag for entry in entries if isinstance(entry.kernel, Point))}
        constant = delta[0] if self._orders.all() else 0
        basis = np.concatenate([np.exp(-lag * z)[:, None, None] * delta - constant for lag in lags], axis=1)
        rates = np.tile(self._imbalance(x, params) / units, len(lags))
        matrix = basis.transpose(0, 2, 1).reshape(-1, basis.shape[1])
        matrix = np.vstack([matrix.real, matrix.imag, rates / np.abs(x / units).max()])
        weights = []
        for label, change in zip(self._labels, changes.transpose(1, 0, 2).reshape(count, -1), strict=True):
            target = np.concatenate([change.real, change.imag, [0]])
            w = np.linalg.lstsq(matrix, target, rcond=None)[0]
            if np.abs(matrix @ w - target).max() > _EXACT * (np.abs(matrix) @ np.abs(w)).max():
                raise ModelError(
                    f"{label} is not conserved by the equations. Where a flow is delayed, add what is on "
                    "its way, as in Integral(I(t - s), (s, 0, tau))"
                )
            weights.append(w.reshape(len(lags), -1).sum(axis=0))
        return np.array(weights)
