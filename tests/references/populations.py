"""Totals and births of the populations that the tests share, by the cohort scheme."""

from cohorts import Problem, extrapolated
from digits import confirm
from numpy import exp, sin


def linear(fertility, mortality, migration, oldest):
    """Natives and migrants, from the natives exp(-a)."""

    def change(t, a, u, totals):
        return [-mortality(a) * u[0], migration(a, t) - mortality(a) * u[1]]

    def totals(t, a, u, integral, ago):
        births = integral(fertility(a) * u)
        return {"newborn": [births, 0], "births": births, "total": integral(u), "migrants": integral(u[1])}

    return Problem(lambda a: [exp(-a), 0], change, totals, oldest)


def crowding():
    def change(t, a, u, totals):
        return -(0.2 + 0.1 * totals["total"]) * u

    def totals(t, a, u, integral, ago):
        total = integral(u)
        births = integral(6 * a**2 * exp(-a - total) * u)
        return {"newborn": [births], "births": births, "total": total}

    return Problem(lambda a: [a < 1], change, totals, oldest=12)


def competition():
    def change(t, a, u, totals):
        lagged = totals["lagged"]
        return [
            -(0.2 + 0.05 * a + 0.3 * totals["x"] + 0.1 * lagged["y"]) * u[0],
            -(0.3 + 0.2 * lagged["x"] + 0.4 * totals["y"]) * u[1],
        ]

    def totals(t, a, u, integral, ago):
        lagged = ago(1.5)
        newborn = [
            integral(3 * a * exp(-a) * u[0]) / (1 + 0.1 * lagged["y"]),
            integral(1.5 * exp(-a / 2) * u[1]),
        ]
        return {"newborn": newborn, "x": integral(u[0]), "y": integral(u[1]), "lagged": lagged}

    return Problem(lambda a: [a < 1, 0.25 * (a < 2)], change, totals, oldest=13, past={"x": 1, "y": 0.5})


def patches():
    """The hazard of return by duration, 4 d/(1 + 2 d), is that of two stages each left at the rate 2."""

    def change(t, a, u, totals):
        north, south, early, late = u
        out = 0.6 * a / (1 + a)
        northern, southern = 0.1 + 0.2 * totals["north"], 0.2 + 0.1 * totals["south"]
        return [
            0.1 * south + 2 * late - (northern + out) * north,
            -(southern + 0.1) * south,
            out * north - (southern + 2) * early,
            2 * early - (southern + 2) * late,
        ]

    def totals(t, a, u, integral, ago):
        natives, migrants = integral(u[1]), integral(u[2:])
        newborn = [integral(2.5 * a * exp(-a) * u[0]), 0.3 * natives + 0.15 * migrants, 0, 0]
        return {
            "newborn": newborn,
            "north": integral(u[0]),
            "south": natives + migrants,
            "migrants": migrants,
        }

    return Problem(lambda a: [a < 1, 0.5 * (a < 1), 0, 0], change, totals, oldest=6)


def same_age_pairs():
    """The hazard of divorce, 0.25 d/(1 + 0.5 d), is that of two stages each left at the rate 0.5."""

    def change(t, a, u, totals):
        single, early, late = u
        formed = 2 * (a > 1) * single
        return [
            0.1 * (early + late) + 0.5 * late - formed - 0.2 * single,
            formed - 0.7 * early,
            0.5 * early - 0.7 * late,
        ]

    def totals(t, a, u, integral, ago):
        pairs = integral(u[1:])
        return {"newborn": [1.5 * pairs, 0, 0], "single": integral(u[0]), "pairs": pairs}

    return Problem(lambda a: [a < 2, 0, 0], change, totals, oldest=13)


def unlike_sexes():
    """Harmonic mating. No rate of a pair depends on an age, so the pairs by her age and by his are enough."""

    def change(t, a, u, totals):
        women, men, wives, husbands = u
        hazard = 2 * (a > 1) / ((totals["brides"] + totals["grooms"]) / 2)
        brides, grooms = hazard * totals["grooms"] * women, hazard * totals["brides"] * men
        return [
            (0.1 + 0.3) * wives - brides - 0.2 * women,
            (0.1 + 0.2) * husbands - grooms - 0.3 * men,
            brides - (0.1 + 0.2 + 0.3) * wives,
            grooms - (0.1 + 0.2 + 0.3) * husbands,
        ]

    def totals(t, a, u, integral, ago):
        pairs = integral(u[2])
        mature = {"brides": integral((a > 1) * u[0]), "grooms": integral((a > 1) * u[1])}
        single = {"women": integral(u[0]), "men": integral(u[1])}
        return {"newborn": [0.9 * pairs, 1.1 * pairs, 0, 0], "pairs": pairs} | mature | single

    return Problem(lambda a: [a < 2, a < 2, 0, 0], change, totals, oldest=13)


def fertility_by_both_ages():
    """Harmonic mating of like sexes. The last row counts each wife with the weight exp(-0.3 * his age)."""

    def change(t, a, u, totals):
        single, wives, weighted = u
        formed = 2 * (a > 1) * single
        return [
            0.3 * wives - formed - 0.2 * single,
            formed - 0.5 * wives,
            totals["weight"] * formed - 0.8 * weighted,
        ]

    def totals(t, a, u, integral, ago):
        mature = (a > 1) * u[0]
        return {
            "newborn": [4 * integral(exp(-0.3 * a) * u[2]), 0, 0],
            "weight": integral(exp(-0.3 * a) * mature) / integral(mature),
            "single": integral(u[0]),
            "pairs": integral(u[1]),
        }

    return Problem(lambda a: [a < 2, 0, 0], change, totals, oldest=7)


if __name__ == "__main__":
    step = linear(lambda a: 0.8 * (a < 2), lambda a: 0.2, lambda a, t: 0.1 * exp(-a) * (1 + sin(t)), 5)
    confirm(
        "step fecundity: births, total and migrants at 1, 6 and 12",
        extrapolated(step, ["births", "total", "migrants"], [1, 6, 12]),
        "1.16509003 6.74610158 45.9892385 1.77019722 12.1104821 82.6574329"
        " 0.132140714 0.159461485 0.172948161",
    )
    shrinking = linear(lambda a: 0.3 * (a < 2), lambda a: 0.1, lambda a, t: 0, 5)
    confirm(
        "a shrinking population: births at 10 and 30",
        extrapolated(shrinking, ["births"], [10, 30]),
        "1.40232586e-3 1.45779708e-8",
    )
    smooth = linear(
        lambda a: 0.9 * exp(-((a - 3) ** 2)),
        lambda a: 0.02 + 0.005 * exp(0.5 * a),
        lambda a, t: 0.2 * a * exp(-a) * (1 + sin(t)),
        10,
    )
    confirm(
        "smooth rates: births and total at 2, 10 and 30",
        extrapolated(smooth, ["births", "total"], [2, 10, 30]),
        "0.811071448 2.85333732 40.5220094 2.35903904 12.8142677 185.895150",
    )
    confirm(
        "crowding: total and births at 2, 5 and 10",
        extrapolated(crowding(), ["total", "births"], [2, 5, 10]),
        "1.50707642 1.66435103 1.57755641 0.708461564 0.596154859 0.556432493",
    )
    confirm(
        "competition: x and y at 2, 5 and 10",
        extrapolated(competition(), ["x", "y"], [2, 5, 10]),
        "1.32175133 1.23745769 1.04666165 0.775771670 0.986645773 1.15150421",
    )
    confirm(
        "patches: north, south and the south's migrants at 2, 5 and 10",
        extrapolated(patches(), ["north", "south", "migrants"], [2, 5, 10]),
        "1.56876499 1.92605073 1.90931142 0.788821372 1.00101098 0.956704057"
        " 0.301894629 0.470611360 0.456401550",
    )
    confirm(
        "same-age pairs: single women and pairs at 2, 5 and 10",
        extrapolated(same_age_pairs(), ["single", "pairs"], [2, 5, 10]),
        "2.56802602 9.47829211 85.0904665 1.67276676 6.30175257 56.5696158",
    )
    confirm(
        "unlike sexes: single women, single men and pairs at 10",
        extrapolated(unlike_sexes(), ["women", "men", "pairs"], [10]),
        "7.35143639 7.06022758 5.89810317",
    )
    confirm(
        "fertility by both ages: single women and pairs at 2 and 4",
        extrapolated(fertility_by_both_ages(), ["single", "pairs"], [2, 4]),
        "1.64150775 2.12549100 1.41863663 2.25505634",
    )
