"""McClamroch's route for linear rates that do not vary in time: the births by a method of steps."""

from fde.populations.retarded.equation import renewal_equation
from fde.populations.retarded.trajectory import solve

__all__ = ["renewal_equation", "solve"]
