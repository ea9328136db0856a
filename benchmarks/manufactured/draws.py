"""Random numbers that are short enough to read in a program."""

from collections.abc import Sequence
from random import Random
from typing import Any


def short(value: float) -> float:
    return float(f"{value:.3g}")


class Draws:
    """One problem's random choices. They rest on `Random.random`, which is the same in every Python."""

    def __init__(self, seed: int) -> None:
        self.share = Random(seed).random

    def among(self, options: Sequence[Any]) -> Any:
        return options[int(self.share() * len(options))]

    def between(self, low: float, high: float) -> float:
        return short(low + (high - low) * self.share())

    def size(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return short(low * (high / low) ** self.share())

    def span(self, shortest: float = 0.1, longest: float = 3000) -> tuple[float, float]:
        """A run, which starts at zero, at a calendar year, or some lengths before or after zero."""
        length = self.size(shortest, longest)
        start = self.among([0.0, 0.0, 2020.0, short(length * self.between(-5, 20))])
        return start, round(start + length, 9)

    def times(self, start: float, end: float) -> list[float]:
        """Where the solution is checked: somewhere in each seventh of a range, and at its end."""
        return [round(start + (end - start) * (i + self.share()) / 7, 9) for i in range(7)] + [end]
