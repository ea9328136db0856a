"""How long derivations take, and what solving the reduced system costs beside the other routes.

Run ``python benchmarks/derivation.py``. Times are process CPU seconds, the best of three, and a derivation
starts each time from an empty sympy cache.
"""

import time
from functools import partial
from importlib import import_module

import numpy as np
import sympy as sp

import fde
from fde.formulas import Table
from special_cases import NAMES, gamma_fertility, hadeler, step_fecundity, verhulst


def best(work, cold=False):
    times = []
    for _ in range(3):
        if cold:
            sp.core.cache.clear_cache()
        begun = time.process_time()
        work()
        times.append(time.process_time() - begun)
    return min(times)


def life_table():
    """Siler's mortality in the 22 groups of an abridged table, and fertility in seven."""
    ages = np.array([0, 1, *range(5, 105, 5)], float)
    mortality = 0.02 * np.exp(-ages) + 4e-4 + 3e-5 * np.exp(0.095 * ages)
    fertility = Table(np.arange(15, 55, 5), [0.01, 0.04, 0.06, 0.05, 0.03, 0.008, 0.001], name="fertility")
    return fde.Population(fertility, Table([*ages, np.inf], mortality, name="mortality"), "exp(-a/30)")


def written(derive):
    reduction = derive()
    return str(reduction), reduction.latex()


def main():
    derivations = {name: import_module(f"special_cases.{name}").derive for name in NAMES}
    print(f"{'derivation':24}{'states':>7}{'delays':>7}{'system':>9}{'with text and LaTeX':>21}")
    for name, derive in (derivations | {"22-group life table": life_table().reduce}).items():
        system = derive().system
        alone, printed = best(derive, cold=True), best(partial(written, derive), cold=True)
        print(f"{name:24}{len(system.names):7}{len(system.delays):7}{alone:9.2f}{printed:21.2f}")

    print(f"\n{'run at rtol 1e-6':24}{'reduced':>9}{'characteristics':>17}{'ratio':>7}{'difference':>12}")
    runs = [(case.__name__.split(".")[1], case.model(), 50) for case in (gamma_fertility, step_fecundity)]
    runs += [("verhulst", verhulst.model(), 1000), ("hadeler", hadeler.model(), 5)]
    for name, model, end in [*runs, ("22-group life table", life_table(), 100)]:
        routes = [partial(model.simulate, (0, end), method=x) for x in ("reduced", "characteristics")]
        difference = abs(routes[0]().total(end) / routes[1]().total(end) - 1)
        ours, theirs = map(best, routes)
        print(f"{name:24}{ours:9.3f}{theirs:17.3f}{theirs / ours:7.2f}{difference:12.0e}")


if __name__ == "__main__":
    main()
