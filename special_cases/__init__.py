"""The named models of the literature, each reduced by fde from its age-structured form.

Every module has ``model(**params)``, with the defaults in ``PARAMS``; ``derive()``, its reduction; and
``results()``, the closed forms that follow. ``python -m special_cases`` lists them.
"""

NAMES = (
    "exponential",
    "step_fecundity",
    "branching",
    "gamma_fertility",
    "malthus",
    "verhulst",
    "gurtin_maccamy",
    "hadeler",
    "same_age_pairs",
    "gopalsamy",
    "two_patches",
)
