"""The examples in docstrings give what they show. Each may use the public names without importing them."""

import doctest
import importlib
from pathlib import Path

import pytest

import fde
import special_cases


def modules_with_examples(package):
    folder = Path(package.__file__).parent
    for file in sorted(folder.rglob("*.py")):
        if ">>> " in file.read_text(encoding="utf-8"):
            parts = file.relative_to(folder.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__")


@pytest.mark.parametrize("name", [*modules_with_examples(fde), *modules_with_examples(special_cases)])
def test_examples_give_what_they_show(name):
    module = importlib.import_module(name)
    public = {name: getattr(package, name) for package in (fde, fde.analysis) for name in package.__all__}
    failed, tried = doctest.testmod(module, globs=public | vars(module), verbose=False)
    assert tried and not failed
