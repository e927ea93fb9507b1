"""State that belongs to the running thread or task."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

# Where each sequence guard stands, which every rollback puts back. A value is replaced, never
# changed, so saving it is one read.
positions: ContextVar[Mapping[Any, Any]] = ContextVar(
    "ftguard.positions", default=MappingProxyType({})
)

# Each is told of every failure that a guard further in masks. A keyed section must know of a
# timeout even if a retry then went on.
witnesses: ContextVar[tuple[Callable[[Exception], object], ...]] = ContextVar(
    "ftguard.witnesses", default=()
)


def tell_witnesses(failure: Exception) -> None:
    for witness in witnesses.get():
        witness(failure)
