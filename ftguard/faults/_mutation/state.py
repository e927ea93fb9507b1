"""What a function remembers between calls, so that each run can start from the same place."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

from ftguard._core.objects import has_state
from ftguard._core.snapshot import Snapshot
from ftguard.faults._mutation.target import Target
from ftguard.faults._trials.lasting import Lasting

SEED = 0  # of `random`, at the start of each run


class State:
    """Its closure, its defaults, its caches, the globals that it names, and `random`."""

    def __init__(self, target: Target) -> None:
        function, namespace = target.function, target.function.__globals__
        self._caches = target.caches
        self._cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                value = cell.cell_contents
                if not callable(value) and not isinstance(value, ModuleType):
                    self._cells.append(cell)
        codes = list(_codes_in(function.__code__))
        named = [namespace[name] for code in codes for name in code.co_names if name in namespace]
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        held = [*named, *defaults, *self.closure()]
        self._holds_data = any(map(has_state, held))
        self._lasting = Lasting([function, *held], [(code, namespace) for code in codes])
        self._random = random.Random(SEED).getstate()

    def closure(self) -> list[Any]:
        return [cell.cell_contents for cell in self._cells]

    def detached(self, value: Any) -> Any:
        """`value`, safe from the next `reset`."""
        return Snapshot([value]).copy(share_opaque=True)[0][0] if self._holds_data else value

    def reset(self) -> None:
        for cache in self._caches:
            cache.cache_clear()
        self._lasting.restore()  # what it cannot put back shows when the original is run again
        random.setstate(self._random)


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)
