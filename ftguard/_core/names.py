"""Names of classes and functions that are the same whether their file is run or imported."""

from __future__ import annotations

import os
import sys
from functools import cache
from typing import Any

MAIN_MODULES = ("__main__", "__mp_main__")


def stable_name(definition: Any) -> str:
    """A class's or function's dotted name, the same whether its file is run or imported."""
    module = getattr(definition, "__module__", None) or "builtins"
    return f"{main_name() if module in MAIN_MODULES else module}.{definition.__qualname__}"


def main_name() -> str:
    """The name under which the running script would be imported."""
    # While a spawned child imports its parent's script, `__main__` is not yet that script.
    for alias in reversed(MAIN_MODULES):
        if (main := sys.modules.get(alias)) is None:
            continue
        spec, path = getattr(main, "__spec__", None), getattr(main, "__file__", None)
        if spec is not None and spec.name not in MAIN_MODULES:
            return str(spec.name)
        if isinstance(path, str) and not path.startswith("<"):
            return _module_at(path)
    return "__main__"


@cache
def _module_at(path: str) -> str:
    folder, name = os.path.split(os.path.splitext(os.path.abspath(path))[0])
    while os.path.basename(folder) and os.path.exists(os.path.join(folder, "__init__.py")):
        folder, package = os.path.split(folder)
        name = f"{package}.{name}"
    return name
