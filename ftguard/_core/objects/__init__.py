"""What objects are made of. Every feature that looks into a value asks `adapter_of(value)`."""

from ftguard._core.objects.adapter import ATOMS, Adapter, Items, Parts
from ftguard._core.objects.basic import Constant, Kept, LeftWhole, Opaque, Untouched
from ftguard._core.objects.lookup import (
    adapter_of,
    adapter_of_type,
    has_state,
    is_numeric,
    is_numeric_array,
    prepare,
    prepare_async,
    stateless,
)
from ftguard._core.objects.resources import Resource

__all__ = [
    "ATOMS",
    "Adapter",
    "Constant",
    "Items",
    "Kept",
    "LeftWhole",
    "Opaque",
    "Parts",
    "Resource",
    "Untouched",
    "adapter_of",
    "adapter_of_type",
    "has_state",
    "is_numeric",
    "is_numeric_array",
    "prepare",
    "prepare_async",
    "stateless",
]
