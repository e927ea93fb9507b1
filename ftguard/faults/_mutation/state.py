"""What a function remembers between calls, so that each run can start from the same place."""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

from ftguard._core.objects import ATOMS
from ftguard._core.snapshot import Snapshot
from ftguard.faults._mutation.target import Target

SEED = 0  # of `random`, at the start of each run
_CONTAINERS = (list, dict, set, bytearray, deque)


class State:
    """Its closure, its defaults, its caches, the globals that it names, and `random`."""

    def __init__(self, target: Target) -> None:
        function = target.function
        self._caches = target.caches
        self._cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                value = cell.cell_contents
                if not callable(value) and not isinstance(value, ModuleType):
                    self._cells.append((cell, value))
        self._namespace = namespace = function.__globals__
        self._globals = {n: namespace[n] for n in _names(function.__code__) if n in namespace}
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        roots = [each for each in (*self._globals.values(), *defaults) if _is_container(each)]
        roots += [value for _, value in self._cells if type(value) not in ATOMS]
        self._saved = Snapshot(roots) if roots else None
        self._random = random.Random(SEED).getstate()

    def closure(self) -> list[Any]:
        return [cell.cell_contents for cell, _ in self._cells]

    def detached(self, value: Any) -> Any:
        """`value`, safe from the next `reset`."""
        return value if self._saved is None else Snapshot([value]).copy(share_opaque=True)[0][0]

    def reset(self) -> None:
        for cell, value in self._cells:
            cell.cell_contents = value
        self._namespace.update(self._globals)
        for cache in self._caches:
            cache.cache_clear()
        if self._saved is not None:
            self._saved.restore()
        random.setstate(self._random)


def _is_container(value: object) -> bool:
    return issubclass(type(value), _CONTAINERS)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
