"""Fail on any circle of imports. import-linter misses those through their own package's ``__init__.py``."""

from graphlib import CycleError, TopologicalSorter

import grimp

graph = grimp.build_graph("fde", "special_cases", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    TopologicalSorter(imports).prepare()
except CycleError as error:
    raise SystemExit("A circle of imports: " + " -> ".join(reversed(error.args[1]))) from None
