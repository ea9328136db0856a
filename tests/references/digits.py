"""Comparing a regenerated value with the digits that the tests pin."""

from decimal import Decimal


def confirm(what, computed, pinned):
    """Print both, and fail unless each number in the text ``pinned`` is the computed one, rounded."""
    print(what)
    for value, text in zip(computed, pinned.split(), strict=True):
        unit = Decimal(1).scaleb(Decimal(text).as_tuple().exponent)
        off = abs(Decimal(str(value)) - Decimal(text)) / unit
        print(f"    {text:>24}  {float(value):<24.16g}  off by {off:.2f} of the last digit")
        if not off <= 0.5:
            raise SystemExit(f"{what}: {value} is not {text}")
