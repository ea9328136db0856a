"""Linear equations along the age axis, solved panel by panel for many exponents λ at once.

A pooled compartment obeys n' + λn = the sum of its terms. One with a duration is represented by its
rate of entry, which equals the sum of its terms. Inputs are given and equal to one; an output is the
integral of its terms. The factor exp(-λa) is applied exactly, so the matrices do not depend on λ, and
the panels need only be narrow enough to follow it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from fde.analysis.stationary.axis import Axis
from fde.numerics.arrays import AnyArray, Array
from fde.numerics.mesh import middles

Term = tuple[int, int, Array]
"""(target, source, operator). Numbers past the compartments are outputs as targets and inputs as sources.
The operator is a rate with the shape of the axis's ages, or a square matrix from `Stays.matrix`."""

Pulse = tuple[float, int]
"""One individual put into a pooled compartment at an age that is an edge."""

_DENSE = 200  # with more unknowns than this in a panel, sparse matrices are faster
_WORKSPACE = 2**21  # the numbers held at once, which sets how many exponents go together
_SAME_WIDTH = 1e-14  # panels whose widths differ by less than this share use the same exponentials


class March:
    """The equations of some compartments, factored on each panel.

    If ``fading`` is given, the outputs' integrands go on beyond the last panel, and fall at that rate.
    """

    def __init__(
        self,
        axis: Axis,
        pooled: Sequence[bool],
        terms: Sequence[Term],
        inputs: int,
        outputs: int,
        fading: float | None = None,
    ) -> None:
        self.axis, self.inputs, self.outputs, self.fading = axis, inputs, outputs, fading
        self.pooled, self.count = np.array(pooled), len(pooled)
        panels, n, every = axis.panels, axis.order, np.arange(axis.panels)
        step = axis.widths[:, None, None] * axis.rule.galerkin  # L-stable, so fast flows do no harm
        self.tail = np.zeros((self.count + outputs, self.count + inputs))
        self.earlier: dict[tuple[int, int], Array] = {}  # the terms that reach back to other panels
        blocks: dict[tuple[int, int], Array] = {(i, i): np.zeros((panels, n, n)) for i in range(self.count)}
        for target, source, operator in terms:
            integrate = target < self.count and pooled[target]
            if operator.shape == axis.ages.shape:
                block = (step if integrate else np.eye(n)) * operator[:panels, None, :]
                self.tail[target, source] += operator[-1, 0]
            else:
                rows = operator.reshape(panels, n, -1)
                rows = step @ rows if integrate else rows
                self.earlier[target, source] = self.earlier.get((target, source), 0) + rows
                block = rows.reshape(panels, n, panels, n)[every, :, every]
            blocks[target, source] = blocks.get((target, source), 0) + block
        # The fastest rate times the width, by which each panel magnifies rounding.
        self.stiffness = np.abs([blocks[i, i] for i in range(self.count)]).sum(axis=3).max(axis=(0, 2))
        self._factor(blocks)

    def _factor(self, blocks: dict[tuple[int, int], Array]) -> None:
        """For each panel: what the inputs feed, the solver of its unknowns, and what the outputs read."""
        n, size = self.axis.order, self.count * self.axis.order
        shape = (size + self.outputs * n, size + self.inputs * n)
        if size <= _DENSE:
            dense = np.zeros((self.axis.panels, *shape))
            for (i, j), block in blocks.items():
                dense[:, i * n : i * n + n, j * n : j * n + n] = block
            local, inverses = list(dense), np.linalg.inv(np.eye(size) - dense[:, :size, :size])
            self.solvers: list[Callable[[Array], Array]] = [inverse.dot for inverse in inverses]
        else:
            corners = n * np.array(list(blocks)).T[..., None, None]
            rows, columns = (corners + np.indices((n, n))[:, None]).reshape(2, -1)
            values = np.stack(list(blocks.values()), axis=1)
            local = [csc_array((panel.ravel(), (rows, columns)), shape) for panel in values]
            self.solvers = [splu((eye_array(size) - m[:size, :size]).tocsc()).solve for m in local]
        self.feeds, self.reads = [m[:, size:] for m in local], [m[size:, :size] for m in local]

    def transform(self, z: AnyArray, pulses: Sequence[Pulse]) -> AnyArray:
        """The outputs for each λ in ``z``, with shape (λ, outputs, pulses then inputs)."""
        held = self.count + self.outputs + self.inputs + len({j for _, j in self.earlier}) * self.axis.panels
        chunk = max(_WORKSPACE // (held * self.axis.order * (len(pulses) + self.inputs)), 1)
        plain = not self.earlier and self.pooled.all() and not any(age for age, _ in pulses)
        parts = [
            self._leap(some, pulses) if plain else self._run(some, pulses, None)
            for some in np.split(z, range(chunk, len(z), chunk))
        ]
        return np.concatenate(parts, axis=-1).transpose(2, 0, 1)

    @cached_property
    def _maps(self) -> list[tuple[AnyArray, AnyArray, AnyArray, AnyArray]]:
        """For each panel: its outputs and final densities, from its first densities and from the inputs."""
        count, n, maps = self.count, self.axis.order, []
        size, start = count * n, np.repeat(np.eye(count), n, axis=0)
        for solve, feed, read in zip(self.solvers, self.feeds, self.reads, strict=True):
            feed = feed @ np.eye(self.inputs * n)
            inside = solve(np.hstack([start, feed[:size]]))
            out, end = read @ inside, self.axis.rule.end @ inside.reshape(count, n, -1)
            seen = out[:, :count].reshape(self.outputs, n, count).swapaxes(1, 2).reshape(-1, n)
            fed = (out[:, count:] + feed[size:]).reshape(self.outputs, n, self.inputs, n).swapaxes(1, 2)
            maps.append((seen, fed.reshape(-1, n * n), end[:, :count], end[:, count:].reshape(-1, n)))
        return maps

    def _leap(self, z: AnyArray, pulses: Sequence[Pulse]) -> AnyArray:
        """As `_run` without durations, from edge to edge. It halves the time for roots of four patches."""
        axis, born, width = self.axis, len(pulses), -1.0
        left = np.zeros((self.count, born + self.inputs, len(z)), z.dtype)
        left[[c for _, c in pulses], range(born)] = 1
        result = np.zeros((self.outputs, *left.shape[1:]), z.dtype)

        def times(matrix: AnyArray, values: AnyArray) -> AnyArray:
            return (matrix @ values.reshape(matrix.shape[1], -1).view(float)).view(z.dtype)

        for p, (read, fed, passed, added) in enumerate(self._maps):
            if abs(axis.widths[p] - width) > _SAME_WIDTH * width:
                width = axis.widths[p]
                whole, grow = np.exp(-width * z), np.exp(width * axis.rule.nodes[:, None] * z)
                weights = axis.weights[p, :, None] / grow
                pairs = weights[:, None] * grow
            seen = times(read, weights).reshape(self.outputs, self.count, len(z))
            result += np.einsum("ocm,ckm->okm", seen, left)
            result[:, born:] += times(fed, pairs).reshape(self.outputs, self.inputs, len(z))
            left = times(passed, left).reshape(left.shape)
            left[:, born:] += times(added, grow).reshape(self.count, self.inputs, len(z))
            left *= whole
        return result if axis.far is None else result + self._beyond(z, left)[self.count :]

    def _beyond(self, z: AnyArray, left: AnyArray) -> AnyArray:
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

    def _run(self, z: AnyArray, pulses: Sequence[Pulse], record: list[AnyArray] | None) -> AnyArray:
        """The outputs. A panel's values are held relative to its middle, so that neither end overflows."""
        axis, count, n = self.axis, self.count, self.axis.order
        shape = (len(pulses) + self.inputs, len(z))
        left, result = np.zeros((count, *shape), z.dtype), np.zeros((self.outputs, *shape), z.dtype)
        past = {j: np.zeros((axis.panels * n, *shape), z.dtype) for _, j in self.earlier}
        given = np.zeros((self.inputs, n, *shape), z.dtype)
        own = np.arange(self.inputs)
        starts = np.searchsorted(middles(axis.edges), [age for age, _ in pulses]).tolist()

        def apply(operator: Callable[[AnyArray], AnyArray], values: AnyArray) -> AnyArray:
            # The operators are real, so complex values go through them as pairs of real ones.
            flat = values.reshape(-1, shape[0] * shape[1]).view(float)
            return np.ascontiguousarray(operator(flat)).view(z.dtype).reshape(-1, n, *shape)

        width, half = -1.0, np.ones_like(z)
        for p in range(axis.panels):
            before = half
            if abs(axis.widths[p] - width) > _SAME_WIDTH * width:
                width = axis.widths[p]
                half, grow = np.exp(-width / 2 * z), np.exp(width * (axis.rule.nodes[:, None] - 0.5) * z)
                given[own, :, len(pulses) + own] = grow
                weights = (axis.weights[p, :, None] / grow)[:, None]
            for column, start in enumerate(starts):
                if start == p:
                    left[pulses[column][1], column] += 1
            terms = apply(self.feeds[p].dot, given)
            for values in past.values():
                values[: p * n] *= before * half
            if p:
                for (i, j), rows in self.earlier.items():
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
