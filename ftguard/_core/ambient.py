"""State that belongs to the running thread or task, and that every rollback puts back."""

from __future__ import annotations

from collections.abc import Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

# Where each sequence guard stands. A value is replaced, never changed, so saving it is one read.
positions: ContextVar[Mapping[Any, Any]] = ContextVar(
    "ftguard.positions", default=MappingProxyType({})
)
