"""The compiled steppers, and what the main loop expects of one.

``step(w)`` tries the step of size ``w.h`` from ``w.t``, where the state is ``w.y`` and its slope ``w.f``.

- It returns its error in units of `past.tolerance`, over the whole step, or NaN if the model gave that.
- It sets ``w.y_new``, ``w.f_new`` and ``w.stiffness``, and leaves ``w.y`` and ``w.f`` alone.
- It writes its interpolant as piece number ``w.count``, with its rate, and sets ``w.drafted``. It may leave
  that out if the step has failed, could be shorter, and there are no signals to watch.
- It evaluates the model by `past.evaluate`. If that sets ``w.overlap``, a lookup has read the draft or a
  guess, and the stepper must iterate until the two agree.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from fde.numerics.jit import CFunction
from fde.solvers.compiled import explicit, radau
from fde.solvers.compiled.workspace import Workspace


class Stepper(NamedTuple):
    """What a stepper declares."""

    step: CFunction
    prepare: Callable[[Workspace], None]  # installs its coefficients, its room and ``w.threshold``
    order: int  # of the highest breaking points that it would notice
    error_order: int  # the power of the step size in its error
    degree: int  # of its interpolant
    slopes: int  # how many of its stages' slopes it leaves in ``w.work``, to show where a NaN arose
    implicit: bool  # it is fit for stiff problems, and reads ``w.jacobian``


STEPPERS = {
    "dopri5": Stepper(explicit.step5, partial(explicit.prepare, 5), 5, 5, 4, slopes=6, implicit=False),
    "dopri8": Stepper(explicit.step8, partial(explicit.prepare, 8), 8, 8, 7, slopes=12, implicit=False),
    "radau9": Stepper(radau.step, radau.prepare, 8, 6, radau.STAGES, slopes=0, implicit=True),
}
