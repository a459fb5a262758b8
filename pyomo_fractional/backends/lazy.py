"""Late imports: the `pyomo` command loads this package, and a broken backend must not break it."""

import importlib
import sys
from typing import Any


class LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def is_loaded(self) -> bool:
        return sys.modules.get(self._name) is not None

    def __getattr__(self, attribute: str) -> Any:
        return getattr(sys.modules.get(self._name) or importlib.import_module(self._name), attribute)
