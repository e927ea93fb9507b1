"""Packages whose names load on first use, so that a program pays only for what it has."""

from __future__ import annotations

import sys

TYPE_CHECKING = False  # spares `import ftguard`, and every start of pytest, the import of typing

if TYPE_CHECKING:
    from collections.abc import Callable


def lazy_names(
    package: str, homes: dict[str, tuple[str, ...]], modules: tuple[str, ...] = ()
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`, given the names that each submodule defines."""
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> object:
        from importlib import import_module

        if name in modules:
            return import_module(f"{package}.{name}")
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"{package}.{home_of[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return load, lambda: list(home_of)
