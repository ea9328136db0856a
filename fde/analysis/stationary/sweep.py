"""Linear equations along the age axis, solved panel by panel for many exponents λ at once.

A pooled compartment obeys n' + λn = the sum of its links. One with a duration is represented by its
rate of entry, which equals the sum of its links. Inputs are given and equal to one; an output is the
integral of its links. The factor exp(-λa) is applied exactly, so the matrices do not depend on λ, and
the panels need only be narrow enough to follow it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fde.analysis.stationary.axis import Axis
from fde.numerics.arrays import AnyArray

Link = tuple[int, int, AnyArray]
"""(target, source, operator). Numbers past the compartments are outputs as targets and inputs as sources.
The operator is a rate with the shape of the axis's ages, or a square matrix from `Stays.matrix`."""

Pulse = tuple[float, int]
"""One individual put into a pooled compartment at an age that is an edge."""

_DENSE = 200  # unknowns in a panel
_WORKSPACE = 2**21  # numbers


class Sweep:
    """The equations of some compartments.

    If ``fading`` is set, the outputs' integrands go on beyond the last panel, and fall at that rate.
    """

    fading: float | None = None

    def __init__(
        self, axis: Axis, pooled: Sequence[bool], links: Sequence[Link], inputs: int, outputs: int
    ) -> None:
        self.axis, self.inputs, self.outputs = axis, inputs, outputs
        self.pooled, self.count = np.array(pooled), len(pooled)
        panels, n, every = axis.panels, axis.rule.order, np.arange(axis.panels)
        step = axis.widths[:, None, None] * axis.rule.step
        self.tail = np.zeros((self.count + outputs, self.count + inputs))
        self.memory: dict[tuple[int, int], AnyArray] = {}
        blocks: dict[tuple[int, int], AnyArray] = {
            (i, i): np.zeros((panels, n, n)) for i in range(self.count)
        }
        for target, source, operator in links:
            integrate = target < self.count and pooled[target]
            if operator.shape == axis.ages.shape:
                block = (step if integrate else np.eye(n)) * operator[:panels, None, :]
                self.tail[target, source] += operator[-1, 0]
            else:
                rows = operator.reshape(panels, n, -1)
                rows = step @ rows if integrate else rows
                self.memory[target, source] = self.memory.get((target, source), 0) + rows
                block = rows.reshape(panels, n, panels, n)[every, :, every]
            blocks[target, source] = blocks.get((target, source), 0) + block
        # The fastest rate times the width, by which each panel magnifies rounding.
        self.stiffness = np.abs([blocks[i, i] for i in range(self.count)]).sum(axis=3).max(axis=(0, 2))
        self._factor(blocks)

    def _factor(self, blocks: dict[tuple[int, int], AnyArray]) -> None:
        n, size = self.axis.rule.order, self.count * self.axis.rule.order
        shape = (size + self.outputs * n, size + self.inputs * n)
        local: Any
        if size <= _DENSE:
            local = np.zeros((self.axis.panels, *shape))
            for (i, j), block in blocks.items():
                local[:, i * n : i * n + n, j * n : j * n + n] = block
            inverses = np.linalg.inv(np.eye(size) - local[:, :size, :size])
            self.solvers: list[Callable[[AnyArray], AnyArray]] = [inverse.dot for inverse in inverses]
        else:
            from scipy.sparse import csc_array, eye_array
            from scipy.sparse.linalg import splu

            places = (np.array(list(blocks)).T[..., None, None] * n + np.indices((n, n))[:, None]).reshape(
                2, -1
            )
            values = np.stack(list(blocks.values()), axis=1)
            local = [csc_array((panel.ravel(), tuple(places)), shape) for panel in values]
            self.solvers = [splu((eye_array(size) - m[:size, :size]).tocsc()).solve for m in local]
        self.feeds, self.reads = [m[:, size:] for m in local], [m[size:, :size] for m in local]

    def transform(self, z: NDArray[Any], pulses: Sequence[Pulse]) -> NDArray[Any]:
        """The outputs for each λ in ``z``, with shape (λ, outputs, pulses then inputs)."""
        held = self.count + self.outputs + self.inputs + len({j for _, j in self.memory}) * self.axis.panels
        chunk = max(_WORKSPACE // (held * self.axis.rule.order * (len(pulses) + self.inputs)), 1)
        plain = not self.memory and self.pooled.all() and not any(age for age, _ in pulses)
        parts = [
            self._leap(some, pulses) if plain else self._run(some, pulses, None)
            for some in np.split(z, range(chunk, len(z), chunk))
        ]
        return np.concatenate(parts, axis=-1).transpose(2, 0, 1)

    @cached_property
    def _maps(self) -> list[tuple[AnyArray, AnyArray, AnyArray, AnyArray]]:
        """For each panel: its outputs and final densities, from its first densities and from the inputs."""
        count, n, maps = self.count, self.axis.rule.order, []
        size, start = count * n, np.repeat(np.eye(count), n, axis=0)
        for solve, feed, read in zip(self.solvers, self.feeds, self.reads, strict=True):
            feed = feed @ np.eye(self.inputs * n)
            inside = solve(np.hstack([start, feed[:size]]))
            out, end = read @ inside, self.axis.rule.end @ inside.reshape(count, n, -1)
            fed = (out[:, count:] + feed[size:]).reshape(self.outputs, n, self.inputs, n)
            maps.append(
                (
                    out[:, :count].reshape(self.outputs, n, count).transpose(0, 2, 1).reshape(-1, n),
                    fed.transpose(0, 2, 1, 3).reshape(-1, n * n),
                    end[:, :count],
                    end[:, count:].reshape(-1, n),
                )
            )
        return maps

    def _leap(self, z: NDArray[Any], pulses: Sequence[Pulse]) -> NDArray[Any]:
        """As `_run`, but from edge to edge, which is much cheaper where no compartment has a duration."""
        axis, born, width = self.axis, len(pulses), -1.0
        left = np.zeros((self.count, born + self.inputs, len(z)), z.dtype)
        left[[c for _, c in pulses], range(born)] = 1
        result = np.zeros((self.outputs, *left.shape[1:]), z.dtype)

        def times(matrix: AnyArray, values: NDArray[Any]) -> NDArray[Any]:
            return (matrix @ values.reshape(matrix.shape[1], -1).view(float)).view(z.dtype)

        for p, (read, fed, passed, added) in enumerate(self._maps):
            if abs(axis.widths[p] - width) > 1e-14 * width:
                width = axis.widths[p]
                whole, grow = np.exp(-width * z), np.exp(width * axis.rule.x[:, None] * z)
                weights = axis.weights[p, :, None] / grow
                pairs = weights[:, None] * grow
            seen = times(read, weights).reshape(self.outputs, self.count, len(z))
            result += np.einsum("ocm,ckm->okm", seen, left)
            result[:, born:] += times(fed, pairs).reshape(self.outputs, self.inputs, len(z))
            left = times(passed, left).reshape(left.shape)
            left[:, born:] += times(added, grow).reshape(self.count, self.inputs, len(z))
            left *= whole
        return result if axis.far is None else result + self._beyond(z, left)[self.count :]

    def _beyond(self, z: NDArray[Any], left: NDArray[Any]) -> NDArray[Any]:
        """The integrals over the tail of the densities, then of the outputs."""
        count = self.count
        feed = np.hstack([np.zeros((len(self.tail), left.shape[1] - self.inputs)), self.tail[:, count:]])
        system = z[:, None, None] * np.eye(count) - self.tail[:count, :count]
        sums = np.linalg.solve(system, left.transpose(2, 0, 1) + feed[:count])
        return np.hstack([sums, self.tail[count:, :count] @ sums + feed[count:]]).transpose(1, 2, 0)

    def profile(self, pulses: Sequence[Pulse], z: float = 0.0) -> tuple[AnyArray, AnyArray]:
        """The compartments and the outputs' integrands, with shape (which, pulses then inputs, *ages)."""
        record: list[AnyArray] = []
        self._run(np.array([z]), pulses, record)
        values = np.stack(record)[..., 0].transpose(1, 3, 0, 2)
        return values[: self.count], values[self.count :]

    def _run(self, z: NDArray[Any], pulses: Sequence[Pulse], record: list[AnyArray] | None) -> NDArray[Any]:
        axis, count, n = self.axis, self.count, self.axis.rule.order
        shape = (len(pulses) + self.inputs, len(z))
        left, result = np.zeros((count, *shape), z.dtype), np.zeros((self.outputs, *shape), z.dtype)
        past = {j: np.zeros((axis.panels * n, *shape), z.dtype) for _, j in self.memory}
        given = np.zeros((self.inputs, n, *shape), z.dtype)
        own = np.arange(self.inputs)
        starts = np.searchsorted((axis.edges[:-1] + axis.edges[1:]) / 2, [age for age, _ in pulses]).tolist()

        def apply(operator: Callable[[AnyArray], AnyArray], values: NDArray[Any]) -> NDArray[Any]:
            flat = values.reshape(-1, shape[0] * shape[1]).view(float)
            return np.ascontiguousarray(operator(flat)).view(z.dtype).reshape(-1, n, *shape)

        width, half = -1.0, np.ones_like(z)
        for p in range(axis.panels):
            before = half
            if abs(axis.widths[p] - width) > 1e-14 * width:
                width = axis.widths[p]
                half, grow = np.exp(-width / 2 * z), np.exp(width * (axis.rule.x[:, None] - 0.5) * z)
                given[own, :, len(pulses) + own] = grow
                weights = (axis.weights[p, :, None] / grow)[:, None]
            for column, start in enumerate(starts):
                if start == p:
                    left[pulses[column][1], column] += 1
            terms = apply(self.feeds[p].dot, given)
            for values in past.values():
                values[: p * n] *= before * half
            for (i, j), rows in self.memory.items() if p else ():
                terms[i] += apply(rows[p, :, : p * n].dot, past[j][: p * n])[0]
            terms[:count] += (left * half)[:, None]
            terms[:count] = inside = apply(self.solvers[p], terms[:count])
            terms[count:] += apply(self.reads[p].dot, inside)
            result += (terms[count:] * weights).sum(axis=1)
            left = np.einsum("n,cn...->c...", axis.rule.end, inside) * half
            left *= self.pooled[:, None, None]
            for j, values in past.items():
                values[p * n : p * n + n] = inside[j] if j < count else given[j - count]
            if record is not None:
                record.append(terms / grow[:, None])
        if self.fading is not None:
            result += np.einsum("n,on...->o...", axis.rule.end, terms[count:]) * half / (z + self.fading)
        if axis.far is None:
            return result
        last = self._beyond(z, left)
        if record is not None:
            record.append(np.repeat(last[:, None], n, axis=1))
        return result + last[count:]
