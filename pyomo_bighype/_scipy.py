"""Imports SciPy without the subpackages that Pyomo would import with it.

Pyomo hooks the first `import scipy`, and imports `scipy.stats` there. That takes longer than
importing Pyomo. It still does so when it first uses SciPy itself.
"""

import sys
from importlib import import_module

from pyomo.common.dependencies import DeferredImportCallbackFinder


def _import_past_the_hook() -> None:
    import_module("numpy")  # Pyomo must see this one, to register NumPy's numeric types
    hooks = [pair for pair in enumerate(sys.meta_path) if _is_hook(pair[1])]
    for _, hook in hooks:
        sys.meta_path.remove(hook)
    try:
        import_module("scipy")
    finally:
        for place, hook in hooks:
            sys.meta_path.insert(place, hook)


def _is_hook(finder: object) -> bool:
    return isinstance(finder, DeferredImportCallbackFinder)


if "scipy" not in sys.modules:
    _import_past_the_hook()
