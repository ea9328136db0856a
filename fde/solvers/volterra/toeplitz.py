"""The same collocation on even steps, for x = g + K * x with smooth g and K.

There the weights depend only on how many steps apart two panels lie, so they are computed once, and
long runs sum the past by blocked FFT, after Hairer, Lubich and Schlichte, Fast numerical solution of
nonlinear Volterra convolution equations (1985).
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from fde.numerics.adapt import fit
from fde.numerics.arrays import Array
from fde.numerics.panels import GAUSS, NODES, ORDER, POINTS, TAIL, WEIGHTS, checks
from fde.numerics.piecewise import Curve
from fde.solvers.volterra.stepper import NEAR_ZERO, UNDERFLOW, scaled_atol

_FEWEST = 16  # steps: fewer would cost no less
_MOST = 2**14  # steps times entries of K: their weights take 34 MB
_BLOCK = 64  # recent steps, which are summed directly
_FLOOR = 1e-4  # the kernel is resolved relative to no less than this share of its peak
_FAR_OFF = 1e3  # times the tolerance, where the error no longer tells how many steps are needed


@cache
def _products() -> Array:
    """Integrals of a kernel's Lagrange polynomial times the solution's, as seen from each node.

    Row ORDER + k is for the kernel's panel as many steps back as the solution's, and row k for one fewer.
    """
    node = NODES[:, None]
    parts = []
    for first, length, shift in ((0, node, 0), (node, 1 - node, 1)):
        moments = first + length * NODES
        of_kernel, of_solution = GAUSS.basis(node - moments + shift), GAUSS.basis(moments)
        parts.append(np.einsum("iqk,iqj,iq->kij", of_kernel, of_solution, length * WEIGHTS))
    return np.concatenate(parts[::-1]).reshape(2 * ORDER, -1)


def solve_convolution(
    forcing: Callable[[Array], Array],
    kernel: Callable[[Array], Array],
    start: float,
    end: float,
    rtol: float,
    atol: Array,
    max_step: float,
) -> Curve | None:
    """The solution, or None if even steps do not suit it. ``kernel`` adds two axes, and ``forcing`` one."""
    span, size = end - start, atol.size
    steps, surveyed = max(_FEWEST, math.ceil(span / max_step)), False
    while steps * size**2 <= _MOST:
        width = span / steps
        lags = width * (np.arange(steps)[:, None] + POINTS)
        k, g = kernel(lags), forcing(start + lags)
        sizes = np.abs(k).max(axis=-1)
        allowed = rtol * (sizes + _FLOOR * sizes.max()) + UNDERFLOW
        excess = (np.abs(k @ checks()).max(axis=-1) / allowed).max()
        if excess <= 1:
            x = _march(k[..., :ORDER] * width, g[..., :ORDER])
            sizes = np.abs(x)
            highest = sizes.max(axis=-1)
            error = np.maximum(np.abs(x @ TAIL).max(axis=-1), np.abs(g @ checks())[..., 2:].max(axis=-1))
            allowed = rtol * np.maximum(sizes.min(axis=-1), NEAR_ZERO * highest) + UNDERFLOW
            allowed += scaled_atol(atol, rtol, np.abs(g).max(axis=(1, 2)))[:, None]
            excess = (error / allowed).max()
            if excess <= 1:
                # An FFT's rounding, and a kernel's far tail, are small only beside the largest value so far.
                share = max(1e-15 if steps > _BLOCK else 0, 1e-7 * rtol)
                if not (share * np.maximum.accumulate(highest, axis=-1) <= allowed).all():
                    return None
                return Curve(np.append(start + width * np.arange(steps), end), x)
        if not math.isfinite(excess):
            return None
        steps = math.ceil(steps * min(1.4 * excess ** (1 / (ORDER - 2)), 8))
        if not surveyed and excess > _FAR_OFF:
            both = (kernel, lambda s: forcing(start + s))
            finest = min(fit(f, np.array([0, span]), rtol, _FLOOR * rtol).widths.min() for f in both)
            steps, surveyed = max(steps, math.ceil(span / finest)), True
    return None


def _march(kernel: Array, forcing: Array) -> Array:
    """Solve the block Toeplitz system, given values at the nodes with an axis of steps before the last."""
    size, steps = forcing.shape[:2]
    block = size * ORDER
    pairs = np.zeros((steps, size, size, 2 * ORDER))
    pairs[..., ORDER:] = kernel.transpose(2, 0, 1, 3)
    pairs[1:, ..., :ORDER] = pairs[:-1, ..., ORDER:]
    weights = (pairs.reshape(-1, 2 * ORDER) @ _products()).reshape(steps, size, size, ORDER, ORDER)
    weights = weights.transpose(0, 1, 3, 2, 4).reshape(steps, block, block)
    try:
        inverse = np.linalg.inv(np.eye(block) - weights[0])
    except np.linalg.LinAlgError:
        return np.full(forcing.shape, np.nan)
    weights = inverse @ weights
    x = forcing.transpose(1, 0, 2).reshape(steps, block) @ inverse.T
    recent = weights[min(steps, _BLOCK) - 1 : 0 : -1].transpose(1, 0, 2).reshape(block, -1)
    spectra = {}
    for first in range(0, steps, _BLOCK):
        if first:  # the largest block of a binary tree that ends here acts on the block that follows it
            n = first & -first
            if n not in spectra:
                spectra[n] = np.fft.rfft(weights[: 2 * n], 2 * n, axis=0)
            effect = spectra[n] @ np.fft.rfft(x[first - n : first], 2 * n, axis=0)[..., None]
            x[first : first + n] += np.fft.irfft(effect[..., 0], axis=0)[n : n + steps - first]
        flat = x[first : first + _BLOCK].reshape(-1)
        for known in range(block, flat.size, block):
            flat[known : known + block] += recent[:, -known:] @ flat[:known]
    return x.reshape(steps, size, ORDER).transpose(1, 0, 2)
