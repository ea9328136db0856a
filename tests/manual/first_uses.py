"""``python first_uses.py NAME ...`` asks for each dotted name straight after ``import fde``.

A process for each name would spend a minute on importing libraries. So the libraries stay, and only fde is
forgotten between one name and the next.
"""

import importlib
import inspect
import sys
import tempfile
from functools import reduce


def first_use(name):
    for module in [module for module in sys.modules if module.partition(".")[0] == "fde"]:
        del sys.modules[module]
    return reduce(getattr, name.split(".")[1:], importlib.import_module("fde"))


first_use("fde.analysis.equilibria")  # loads the large libraries, from their own bytecode
with tempfile.TemporaryDirectory() as folder:
    sys.pycache_prefix, sys.dont_write_bytecode = folder, False  # fde is compiled once, whatever the settings
    for name in sys.argv[1:]:
        assert not inspect.ismodule(first_use(name)), f"{name} is hidden by a module of that name"
