"""Finds what `module:name` or `file.py:name` stands for."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any


def load_target(spec: str) -> Callable[..., Any]:
    """The function that `spec` names. Raises ValueError, saying why, if there is none."""
    found = load_object(spec)
    if not callable(found):
        raise ValueError(f"{spec} is a {type(found).__name__}, not a function")
    return found  # type: ignore[no-any-return]


def load_object(spec: str) -> Any:
    where, _, name = spec.rpartition(":")
    if not where or not name:
        raise ValueError(f"write module:function or file.py:function; got {spec!r}")
    found: Any = load_module(where)
    for part in name.split("."):
        try:
            found = getattr(found, part)
        except AttributeError:
            raise ValueError(f"{where} has no {name}") from None
    return found


def load_module(where: str) -> ModuleType:
    """Import a module by name or by path, so that worker processes can import it too."""
    is_file = where.endswith(".py") or os.sep in where
    if is_file and not os.path.isfile(where):
        raise ValueError(f"there is no file {where}")
    try:
        if is_file:
            return _import_file(Path(where).resolve())
        _search_first(Path.cwd())
        return importlib.import_module(where)
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot import {where}: {type(error).__name__}: {error}") from error


def _import_file(path: Path) -> ModuleType:
    root = path.parent
    while (root / "__init__.py").exists() and root != root.parent:
        root = root.parent
    _search_first(root)
    parts = path.relative_to(root).with_suffix("").parts
    name = ".".join(parts).removesuffix(".__init__")
    if _origin(name) == path:
        return importlib.import_module(name)
    # Its name is taken, or is not one that can be imported; workers then get copies of its code.
    name = f"_file_{path.stem.replace('.', '_')}_{len(sys.modules)}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    for module in list(sys.modules.values()):
        if getattr(module, "__file__", None) == str(path):
            return module
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _origin(name: str) -> Path | None:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    return Path(spec.origin).resolve() if spec and spec.origin else None


def _search_first(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
