"""The differentiated form of a renewal equation, which remembers where it came from."""

from collections.abc import Callable, Mapping
from typing import Any

from fde.equations.system import System
from fde.solvers.solution import Solution


class RetardedForm(System):
    """A `System` with more solutions than its renewal equation. Without ``y0`` it follows the right one."""

    def __init__(
        self, equations: Mapping[Any, Any], params: Mapping[Any, Any], follow: Callable[..., Solution]
    ) -> None:
        super().__init__(equations, params)
        self._follow = follow

    def solve(self, t_span: Any, history: Any = None, *, y0: Any = None, **options: Any) -> Solution:
        """As `System.solve`. By default the first value is the renewal equation's, not the history's."""
        if y0 is None:
            return self._follow(t_span, history, **options)
        return super().solve(t_span, history, y0=y0, **options)
