"""Products whose factors overflow although they do not, such as a gamma density of shape 200."""

import numpy as np
import sympy as sp
from scipy.special import gammaln, gammasgn, xlogy

from fde.formulas import External
from fde.numerics.arrays import AnyArray

_HUGE = 1e50  # a few such factors overflow
_HIGH_POWER = 20  # of a lag, which an endless range takes to 1e12 and beyond


def is_power(factor: sp.Expr) -> bool:
    """Whether it is of a kind that can leave the range of doubles."""
    return bool(factor.is_Number or isinstance(factor, sp.Pow | sp.exp | sp.gamma))


def may_overflow(product: sp.Expr, lag: sp.Symbol | None = None) -> bool:
    """Whether a factor is a gamma function, an extreme number, or a power of the ``lag`` that may be high."""
    for factor in sp.Mul.make_args(product):
        if factor.is_Number:
            if factor.is_finite and factor != 0 and not 1 / _HUGE < abs(factor) < _HUGE:
                return True
            continue
        base, power = factor.as_base_exp()
        low = power.is_Number and power <= _HIGH_POWER
        if isinstance(base, sp.gamma) or (lag is not None and base.has(lag) and not low):
            return True
    return False


def by_logarithms(product: sp.Expr) -> sp.Expr:
    """The same product, with its powers multiplied by adding their logarithms."""
    powers, others = sp.sift(sp.Mul.make_args(product), is_power, binary=True)
    if len(powers) < 2:
        return product
    factors = Factors(sp.Mul(*powers))
    return sp.Mul(External.of(factors, "product", *factors.arguments), *others)


class Factors:
    """A product as a function of ``arguments``: the base, and then the exponent, of each factor."""

    def __init__(self, product: sp.Expr) -> None:
        number, rest = product.as_coeff_Mul()
        self.sign = float(sp.sign(number))
        self.size = float(sp.log(abs(number).evalf(30))) if number else 0.0
        pairs = [factor.as_base_exp() for factor in sp.Mul.make_args(rest)]
        self.gammas = [isinstance(base, sp.gamma) for base, _ in pairs]
        self.arguments: list[sp.Expr] = []
        for (base, power), is_gamma in zip(pairs, self.gammas, strict=True):
            self.arguments += [base.args[0] if is_gamma else base, power]

    @np.errstate(all="ignore")
    def logarithm(self, *values: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The sign, and the logarithm of the size."""
        sign, size = np.array(self.sign), np.array(self.size)
        for base, power, is_gamma in zip(values[::2], values[1::2], self.gammas, strict=True):
            sign = sign * (gammasgn(base) if is_gamma else np.where(base < 0, -1.0, 1.0)) ** power
            size = size + (power * gammaln(base) if is_gamma else xlogy(power, np.abs(base)))
        return sign, size

    def __call__(self, *values: AnyArray) -> AnyArray:
        sign, size = self.logarithm(*values)
        return sign * np.exp(size)
