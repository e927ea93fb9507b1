"""pydantic's core, whose URLs are what models held before pydantic 2.10."""

from __future__ import annotations

from ftguard._core.objects.adapter import Adapter
from ftguard._core.objects.basic import Constant


def adapter_for(cls: type) -> Adapter | None:
    return Constant(cls, str) if hasattr(cls, "unicode_string") else None
