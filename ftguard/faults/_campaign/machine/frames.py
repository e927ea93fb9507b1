"""Finds the Python line that a stopped process is running, by reading its memory.

The interpreter's structures change with each version, so their offsets are found by looking at a
frame that we know. If that fails, trials name no function.
"""

from __future__ import annotations

import ctypes
import os
import sys
from types import CodeType, FrameType
from typing import NamedTuple

from ftguard.faults._campaign.profile import Span, span_of
from ftguard.faults._process import memory
from ftguard.faults._trials.scope import role_of_module

_WORD = 8
_WORDS_TO_SEARCH = 24
_Words = ctypes.c_uint64 * _WORDS_TO_SEARCH


class Layout(NamedTuple):
    """Each offset in `path` leads to a pointer, from the thread's state to its running frame."""

    thread_state: int
    path: tuple[int, ...]
    code: int
    instruction: int


class Function(NamedTuple):
    span: Span
    lines: list[tuple[int, int, int | None]]  # as co_lines gives them

    @classmethod
    def of(cls, frame: FrameType) -> Function:
        role = role_of_module(frame.f_globals.get("__name__"))
        return cls(span_of(frame, role), list(frame.f_code.co_lines()))


def find_layout() -> Layout | None:
    """No Python function may be called between the reads, or this frame would not be on top."""
    stack = next(each for each in memory.mappings(os.getpid()) if each.name == "[stack]")
    get_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_Get", ctypes.pythonapi))
    state, frame_object = get_state(), sys._getframe()
    code = frame_object.f_code
    frame = ctypes.c_uint64.from_address(id(frame_object) + object.__basicsize__ + _WORD).value
    paths: list[tuple[int, ...]] = []
    for index, word in enumerate(_Words.from_address(state)):
        if word == frame:
            paths.insert(0, (_WORD * index,))
        elif stack.start <= word < stack.end - ctypes.sizeof(_Words):
            inner = _Words.from_address(word)[:2]
            if frame in inner:
                paths.append((_WORD * index, _WORD * inner.index(frame)))
    if not paths:
        return None
    words = list(_Words.from_address(frame))[:10]
    first = id(code) + CodeType.__basicsize__
    codes = [i for i, word in enumerate(words) if word & ~3 == id(code)]
    instructions = [i for i, word in enumerate(words) if 0 <= word - first < len(code.co_code)]
    if not (codes and instructions):
        return None
    return Layout(state, paths[0], _WORD * codes[0], _WORD * instructions[0])


def running_line(
    pid: int, layout: Layout | None, functions: dict[int, Function]
) -> tuple[Span, int] | None:
    """Of the process's first thread. `functions` go by the address of their code."""

    def pointer(address: int) -> int:
        return int.from_bytes(memory.read(pid, address, _WORD), "little")

    if layout is None:
        return None
    try:
        frame = layout.thread_state
        for offset in layout.path:
            frame = pointer(frame + offset)
        code = pointer(frame + layout.code) & ~3  # Python 3.14 keeps a tag in the low bits
        offset = pointer(frame + layout.instruction) - code - CodeType.__basicsize__
    except OSError:
        return None
    if (function := functions.get(code)) is None:
        return None
    # An instruction without a line, such as the jump at a loop's end, goes with the one before it.
    lines = [line for start, _, line in function.lines if start <= offset and line]
    return function.span, lines[-1] if lines else function.span.first
