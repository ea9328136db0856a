"""``python -m special_cases [NAME] [--latex]``: list the special cases, or derive one."""

import argparse
from collections.abc import Sequence
from importlib import import_module

from fde.equations.reduce.derivation import Step
from special_cases import NAMES


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m special_cases", description="Derive a named model.")
    parser.add_argument("name", nargs="?", choices=NAMES, metavar="NAME", help="leave out to list them")
    parser.add_argument("--latex", action="store_true", help="print LaTeX instead of text")
    options = parser.parse_args(arguments)
    if options.name is None:
        for name in NAMES:
            print(f"{name:16} {str(import_module(f'special_cases.{name}').__doc__).splitlines()[0]}")
        return
    case = import_module(f"special_cases.{options.name}")
    reduction = case.derive()
    print(reduction.latex() if options.latex else f"{case.__doc__}\n{reduction}")
    for title, results in case.results().items():
        step = Step(title, "", results)
        print(f"\n{step.latex() if options.latex else step}")


if __name__ == "__main__":
    main()
