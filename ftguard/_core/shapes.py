"""The old names of `ftguard._core.objects`, until nothing imports them."""

from __future__ import annotations

from typing import Any

from ftguard._core.objects import ATOMS, Adapter, adapter_of_type, stateless
from ftguard._core.objects.basic import Unreadable

__all__ = ["ATOMS", "Shape", "shape_of", "stateless"]


class Shape:
    def __init__(self, cls: type, opaque: bool = False) -> None:
        self._adapter = Unreadable(cls) if opaque else adapter_of_type(cls)

    @property
    def content(self) -> Adapter:
        return self._adapter

    def __getattr__(self, name: str) -> Any:
        return getattr(self._adapter, name)


def shape_of(cls: type) -> Shape | None:
    return Shape(cls) if adapter_of_type(cls).has_state else None
