"""Print each dependency in setup.cfg pinned to its lower bound, for pip."""

import configparser

from packaging.requirements import Requirement

setup = configparser.ConfigParser()
setup.read("setup.cfg", encoding="utf-8")
for line in setup["options"]["install_requires"].strip().splitlines():
    requirement = Requirement(line)
    bounds = [clause.version for clause in requirement.specifier if clause.operator == ">="]
    if not bounds:
        raise SystemExit(f"setup.cfg gives {requirement.name} no lower bound")
    print(f"{requirement.name}=={bounds[0]}")
