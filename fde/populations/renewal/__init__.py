"""McClamroch's route for linear rates that do not vary in time: the births by a method of steps."""

from fde.populations.renewal.equation import renewal_equation
from fde.populations.renewal.trajectory import solve

__all__ = ["renewal_equation", "solve"]
