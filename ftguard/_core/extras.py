"""Optional dependencies."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which command installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module.partition('.')[0]}, from ftguard's {extra} extra: "
            f'pip install "ftguard[{extra}]" (in a checkout: pip install ".[{extra}]")',
            name=module,
        ) from error
