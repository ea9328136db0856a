"""Functional differential equations and the age-structured populations behind them.

``__init__.pyi`` lists the public names. Each is imported when first used, so ``import fde`` costs little.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("analysis", "errors", "plot")]  # users name things so too
