"""The names with a fixed meaning in formulas."""

from sympy import Symbol

TIME = Symbol("t")
AGE = Symbol("a")
DURATION = Symbol("duration")
PARTNER_AGE = Symbol("partner_age")
