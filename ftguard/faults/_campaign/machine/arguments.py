"""Where in this process the arguments of a call lie."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from typing import Any

from ftguard.faults._trials import bits, live
from ftguard.faults._trials.access import ELEMENTS, Holder

_WORD = 8


def address_ranges(values: list[Any]) -> list[tuple[int, int]]:
    """It need not be exact: what is left out is hit with the rest of the process's memory."""
    ranges = []
    for address, length in _extents(values):
        end = address + length
        ranges.append((address - address % _WORD, end + -end % _WORD))
    return ranges


def address_of(data: Any) -> int:
    """Of the first byte of a contiguous buffer, read-only or not."""
    view = (ctypes.c_void_p * 12)()  # a Py_buffer, which begins with that address
    ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(data), view, 0)
    address = view[0]
    ctypes.pythonapi.PyBuffer_Release(view)
    return int(address or 0)


def _extents(values: list[Any]) -> Iterator[tuple[int, int]]:
    holders: list[Holder] = []
    for _, _, value in live.places([Holder(values, ELEMENTS, None, None)], holders=holders):
        if not bits.is_buffer(type(value)):
            yield id(value), sys.getsizeof(value)
        elif view := bits.byte_view(value):
            yield address_of(view), len(view)
    for holder in holders[1:]:
        container = holder.obj
        if type(container) is tuple:
            yield id(container), container.__sizeof__()
        elif type(container) is list and container:
            items = ctypes.c_uint64.from_address(id(container) + object.__basicsize__ + _WORD)
            yield items.value, _WORD * len(container)
