"""Bit flips in scalars, which give a new value, and in buffers, which change in place."""

from __future__ import annotations

import struct
import sys
from array import array
from collections.abc import Iterable
from io import BytesIO
from typing import Any

from ftguard._core.objects.basic import view_at


def is_scalar(cls: type) -> bool:
    numpy = sys.modules.get("numpy")
    return issubclass(cls, int | float | complex | str | bytes) or (
        numpy is not None and issubclass(cls, numpy.number | numpy.bool_)
    )


def is_buffer(cls: type) -> bool:
    numpy = sys.modules.get("numpy")
    return issubclass(cls, bytearray | array | memoryview | BytesIO) or (
        numpy is not None and issubclass(cls, numpy.ndarray)
    )


def width(value: Any, word_size: int = 32) -> int:
    """How many bits of a scalar or a buffer can be flipped. An int fills whole words."""
    if isinstance(value, bool):
        return 1
    if isinstance(value, int):
        needed = (~value).bit_length() + 1 if value < 0 else value.bit_length()
        return (-(-needed // word_size) or 1) * word_size
    if isinstance(value, float):
        return 64
    if isinstance(value, str):
        return len(value) * _character_width(value)
    if isinstance(value, bytes):
        return 8 * len(value)
    if isinstance(value, complex):
        return 128
    if is_buffer(type(value)):
        view = byte_view(value)
        return 0 if view is None else 8 * len(view)
    return 1 if value.dtype.kind == "b" else 8 * int(value.nbytes)


def flip(value: Any, bits: Iterable[int], word_size: int = 32) -> Any:
    """A scalar of the same type with these bits flipped; bit 0 is the lowest of the first byte.

    Raises ValueError if it has no such bit, or if what comes out is no character.
    """
    size = width(value, word_size)
    mask = _mask(bits, size)
    if isinstance(value, bool):
        return value ^ bool(mask)
    if isinstance(value, int):
        flipped = int.__xor__(value, mask)
        # The top bit is the sign, unless the value shows that its word is unsigned.
        if mask >> (size - 1) and value < 1 << (size - 1):
            flipped += 1 << size if value < 0 else -(1 << size)
        return _like(value, int, flipped)
    if isinstance(value, float):
        return _like(value, float, *struct.unpack("<d", _xor(struct.pack("<d", value), mask)))
    if isinstance(value, complex):
        parts = struct.unpack("<2d", _xor(struct.pack("<2d", value.real, value.imag), mask))
        return _like(value, complex, complex(*parts))
    if isinstance(value, bytes):
        return _like(value, bytes, _xor(value, mask))
    if isinstance(value, str):
        return _like(value, str, _flip_characters(value, mask))
    return sys.modules["numpy"].frombuffer(_xor(value.tobytes(), mask), value.dtype)[0]


def flip_buffer(buffer: Any, bits: Iterable[int]) -> None:
    """Flip bits of a bytearray, an array or a numpy array. Doing it again undoes it."""
    view = byte_view(buffer)
    positions = set(bits)
    if view is None or not all(0 <= bit < 8 * len(view) for bit in positions):
        raise ValueError(f"this {type(buffer).__name__} has no writable bits {sorted(positions)}")
    with view:
        for bit in positions:
            view[bit // 8] ^= 1 << bit % 8


def byte_view(buffer: Any) -> memoryview | None:
    """The buffer's memory as writable bytes, if it is plain data in one piece."""
    try:
        if hasattr(buffer, "dtype"):
            if buffer.dtype.hasobject or not buffer.flags.forc:
                return None
            plain = sys.modules["numpy"].asarray(buffer)
            buffer = plain.reshape(-1, order="A").view("u1")
            if not buffer.flags.writeable and _is_on_the_heap(buffer):  # no flag stops an upset
                buffer = view_at(buffer.ctypes.data, buffer.nbytes, buffer)
        elif isinstance(buffer, BytesIO):
            buffer = buffer.getbuffer()
        view = memoryview(buffer).cast("B")
    except (TypeError, ValueError):
        return None
    return None if view.readonly else view


def _is_on_the_heap(array: Any) -> bool:
    """Whether its memory is numpy's own or that of a `bytes`, and not a mapped file's."""
    while hasattr(array, "base") or isinstance(array, memoryview):
        array = array.obj if isinstance(array, memoryview) else array.base
    return (
        array is None or isinstance(array, bytearray) or (type(array) is bytes and len(array) > 1)
    )


def _mask(bits: Iterable[int], size: int) -> int:
    mask = 0
    for bit in bits:
        if not 0 <= bit < size:
            raise ValueError(f"a value of {size} bits has no bit {bit}")
        mask |= 1 << bit
    return mask


def _xor(data: bytes, mask: int) -> bytes:
    return (int.from_bytes(data, "little") ^ mask).to_bytes(len(data), "little")


def _character_width(text: str) -> int:
    widest = 0 if text.isascii() else ord(max(text))
    return 8 if widest < 0x100 else 16 if widest < 0x10000 else 32


def _flip_characters(text: str, mask: int) -> str:
    size = _character_width(text)
    while mask:
        at = (mask.bit_length() - 1) // size
        code = ord(text[at]) ^ mask >> at * size
        if code > sys.maxunicode:
            raise ValueError(f"{code:#x} is not a character")
        text = text[:at] + chr(code) + text[at + 1 :]
        mask &= (1 << at * size) - 1
    return text


def _like(original: Any, base: Any, value: Any) -> Any:
    cls = type(original)
    if cls is base:
        return value
    if cls.__module__ == "numpy":
        return cls(value)
    try:
        twin = base.__new__(cls, value)
    except TypeError as error:
        raise ValueError(f"a {cls.__name__} cannot be rebuilt") from error
    if hasattr(original, "__dict__"):
        vars(twin).update(vars(original))
    return twin
