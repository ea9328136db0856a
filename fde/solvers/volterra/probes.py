"""Where a step must be checked between its nodes, so that nothing narrow hides there.

Whatever is narrow lies in narrow cells: those that show the features of a known function, or the steps and
panels of the past, which come back after each delay and each sharp part of a kernel. A step is probed once
in each such cell. If the equation is not met there, the step is too long.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fde.numerics.arrays import Array, Index
from fde.numerics.mesh import resolution
from fde.numerics.panels import POINTS

SEEN = 1 / 8  # a cell of this share of a step is wider than any gap between the step's nodes
PLACE = 0.4  # of a probe in its cell: off the middle, where an odd function is zero
_HALVINGS = 60  # find a time to rounding
_RISING = np.sort(POINTS)


@dataclass
class Probes:
    """The times to probe in a step.

    Attributes
    ----------
    marks
        The edges of cells that show the features of the known functions of time.
    earlier
        The same for the time before the start, ending at the start.
    lags, blurs
        The lags at which the past comes back sharply, and the range of lags over which each is spread.
    moments
        Functions for the time that is read by each delay that varies.
    """

    marks: Array
    earlier: Array
    lags: Array
    blurs: Array
    moments: Sequence[Callable[[Array], Array]] = ()

    def __post_init__(self) -> None:
        self._longest = float(self.lags.max(initial=-np.inf))

    def __call__(self, start: float, end: float, steps: Array) -> Array:
        """In rising order. ``steps`` are the edges of the steps so far."""
        widest, found = SEEN * (end - start), []
        if self.marks.size:
            found.append(_narrow(self.marks, np.array([start]), np.array([end]), widest)[0])
        for edges in (self.earlier, steps):
            recalled = edges[max(edges.searchsorted(start - self._longest) - 1, 0) :]
            if recalled.size > 1 and (recalled[1:] - recalled[:-1]).min() < widest:
                found.append(self._echoes(edges, start, end))
            found += [_read_at(moment, edges, start, end) for moment in self.moments]
        if not found:
            return np.empty(0)
        times = np.concatenate(found)
        margin = resolution(start, end)  # rounding must not put a probe beyond a jump on an edge
        return np.unique(times[(times > start + margin) & (times < end - margin)])

    def _echoes(self, edges: Array, start: float, end: float) -> Array:
        widest = SEEN * (end - start)
        sharp = self.blurs < widest
        lags, blurs = self.lags[sharp], self.blurs[sharp]
        times, widths, row = _narrow(edges, start - lags, end - lags, widest)
        if not times.size:
            return times
        # Echoes that overlap, and are about equally wide, share one probe.
        times, octave = times + lags[row], np.floor(np.log2(np.maximum(widths, blurs[row])))
        return times[np.unique(np.floor(times / 2**octave) + 1j * octave, return_index=True)[1]]


def _narrow(edges: Array, lower: Array, upper: Array, widest: float) -> tuple[Array, Array, Index]:
    """A point in each narrow cell that meets one of some ranges; the cell's width; and which range."""
    first = np.maximum(edges.searchsorted(lower, side="right") - 1, 0)
    counts = np.maximum(edges[:-1].searchsorted(upper) - first, 0)
    row = np.arange(counts.size).repeat(counts)
    cell = np.arange(row.size) + (first + counts - counts.cumsum())[row]
    widths = edges[cell + 1] - edges[cell]
    narrow = widths < widest
    return (edges[cell] + PLACE * widths)[narrow], widths[narrow], row[narrow]


def _read_at(moment: Callable[[Array], Array], edges: Array, start: float, end: float) -> Array:
    """The times in a step at which a delay that varies reads a narrow cell."""
    times = start + (end - start) * _RISING
    with np.errstate(all="ignore"):
        read = moment(times)
    if not np.isfinite(read).all():  # the step will meet that too
        return np.empty(0)
    lower, upper = np.minimum(read[:-1], read[1:]), np.maximum(read[:-1], read[1:])
    targets, _, row = _narrow(edges, lower, upper, SEEN * np.ptp(read))
    inside = (lower[row] <= targets) & (targets <= upper[row])
    targets, row = targets[inside], row[inside]
    left, right, rises = times[row], times[row + 1], read[row + 1] > read[row]
    for _ in range(_HALVINGS if row.size else 0):
        middle = (left + right) / 2
        before = (moment(middle) < targets) == rises
        left, right = np.where(before, middle, left), np.where(before, right, middle)
    return np.asarray(left)
