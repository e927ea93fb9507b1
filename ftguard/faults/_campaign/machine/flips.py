"""Chooses bits in a stopped runner, flips them, and says what was hit."""

from __future__ import annotations

import os
import random
from array import array
from collections.abc import Sequence
from typing import NamedTuple

from ftguard.faults._campaign.machine.runner import Runner
from ftguard.faults._campaign.machine.spans import NOTHING, pid_and_address, place
from ftguard.faults._campaign.model import Settings
from ftguard.faults._campaign.strata import ARGUMENTS, CHANGED, GENERAL, UNCHANGED, VECTOR
from ftguard.faults._process import memory, registers
from ftguard.faults._process.memory import Mapping, Transfer

_GENERAL = ["rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "rsp"]
_GENERAL += [f"r{number}" for number in range(8, 16)]
# In an XSAVE area: which parts the processor has, which are in use, and where the halves lie.
_ENABLED, _IN_USE, _LOW_HALVES, _HIGH_HALVES = 464, 512, 160, 576
_SSE, _AVX = 2, 4
_TYPE_CODES = {1: "B", 2: "H", 4: "I", 8: "Q"}
_SMALL_ARGUMENTS = 1 << 16


Flips = dict[int, int]  # a mask for each aligned word, whose key is as `spans.place` gives it


class Hit(NamedTuple):
    """`size` is that of the stratum at this moment: bytes, or running threads."""

    size: float
    what: str
    bits: tuple[int, ...]
    before: int
    after: int
    thread: int
    address: int | None = None
    flips: Flips | None = None
    originals: Sequence[tuple[int, Transfer, bytearray]] = ()

    def undo(self) -> None:
        for pid, transfer, data in self.originals:
            transfer.write(pid, data)


def flip_memory(
    runner: Runner, stratum: str, count: int, settings: Settings, rng: random.Random
) -> Hit | None:
    """`count` words, each drawn uniformly from the stratum. None if there is nothing to hit."""
    _, added, freed = runner.memory_now()
    spans = {ARGUMENTS: runner.arguments, CHANGED: runner.changed, UNCHANGED: runner.unchanged}
    fixed, extra = spans[stratum], added if stratum == CHANGED else NOTHING
    size = fixed.size + extra.size
    if not size:
        return None
    chosen = extra if rng.random() * size < extra.size else fixed
    width = settings.word_size // 8
    words = [where & -width for where in chosen.sample(count, rng)]
    if freed:
        words = [where for where in words if where not in freed]
    flips = dict(zip(words, _masks(len(words), settings, rng), strict=True))
    return apply_flips(runner, flips, width)._replace(size=size) if flips else None


def apply_flips(runner: Runner, flips: Flips, width: int) -> Hit:
    """The hit describes the first of them."""
    where, mask = next(iter(flips.items()))
    pid, address = pid_and_address(where)
    before = int.from_bytes(memory.read(pid, address, width), "little")
    what = _name_of(runner, where) if len(flips) == 1 else "memory that the call does not change"
    originals = []
    for process in runner.family.processes:
        first, end = place(process, 0), place(process + 1, 0)
        words = [each for each in flips if first <= each < end]
        transfer = Transfer.of_words([each - first for each in words], width)
        data = bytearray(width * len(words))
        transfer.read(process, data)
        masks = array(_TYPE_CODES[width], map(flips.__getitem__, words))
        flipped = int.from_bytes(data) ^ int.from_bytes(masks)
        transfer.write(process, bytearray(flipped.to_bytes(len(data))))
        originals.append((process, transfer, data))
    return Hit(0, what, _bits_of(mask), before, before ^ mask, pid, address, flips, originals)


def flip_register(
    runner: Runner, stratum: str, settings: Settings, rng: random.Random
) -> Hit | None:
    """Never in a system call, whose arguments would change after the filter has seen them."""
    stopped = {tid: registers.read(tid) for tid in sorted(runner.family.stopped)}
    running = [tid for tid, each in stopped.items() if not each.in_syscall]
    if not running:
        return None
    tid = rng.choice(running)
    vectors = registers.read_vectors(tid)
    vector_bits = 256 if vectors[_ENABLED] & _AVX else 128
    length = vector_bits if stratum == VECTOR else 64
    mask = _masks(1, settings, rng)[0] << rng.randrange(0, length, settings.word_size)
    share = length / (64 + vector_bits) if stratum in (GENERAL, VECTOR) else 1
    if stratum == VECTOR:
        number = rng.randrange(16)
        what = f"register {'ymm' if vector_bits == 256 else 'xmm'}{number}"
        before = _flip_vector(vectors, number, mask, vector_bits)
        registers.write_vectors(tid, vectors)
    else:
        name = rng.choice(_GENERAL) if stratum == GENERAL else "rip"
        what = f"register {name}" if stratum == GENERAL else "the program counter"
        before = getattr(stopped[tid], name) % 2**64
        setattr(stopped[tid], name, before ^ mask)
        registers.write(tid, stopped[tid])
    return Hit(share * len(running), what, _bits_of(mask), before, before ^ mask, tid)


def _flip_vector(area: bytearray, number: int, mask: int, bits: int) -> int:
    before = 0
    halves = [(_LOW_HALVES, _SSE), (_HIGH_HALVES, _AVX)][: bits // 128]
    for half, (start, part) in enumerate(halves):
        span = slice(start + 16 * number, start + 16 * number + 16)
        value = int.from_bytes(area[span], "little")
        before |= value << 128 * half
        if change := mask >> 128 * half & (1 << 128) - 1:
            area[span] = (value ^ change).to_bytes(16, "little")
            area[_IN_USE] |= part  # or the kernel would take all of that part for zeros
    return before


def _masks(count: int, settings: Settings, rng: random.Random) -> list[int]:
    size = settings.word_size
    if settings.bits == 1:
        return [1 << byte % size for byte in rng.randbytes(count)]
    return [sum(1 << bit for bit in rng.sample(range(size), settings.bits)) for _ in range(count)]


def _bits_of(mask: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1)


def _name_of(runner: Runner, where: int) -> str:
    if where in runner.arguments:
        return "an argument's data"
    pid, address = pid_and_address(where)
    layout = runner.memory_now()[0].layouts.get(pid, [])
    found = (each for each in layout if each.start <= address < each.end)
    mapping = next(found, Mapping(address, address, "", ""))
    if mapping.name == "[stack]":
        return "the stack"
    if mapping.name.startswith("/"):
        return f"static data of {os.path.basename(mapping.name)}"
    start, end = max(address - 7, mapping.start), min(address + 8, mapping.end)
    around = memory.read(pid, start, end - start)
    return "a saved copy" if _is_copy(around, runner.ready.argument_bytes) else "other heap"


def _is_copy(around: bytes, arguments: bytes) -> bool:
    """Do eight telling bytes here occur in the pickled arguments, in either byte order?"""
    windows = [around[start : start + 8] for start in range(len(around) - 7)]
    if len(arguments) > _SMALL_ARGUMENTS:  # each search takes long
        windows = windows[-1:]
    else:
        windows += [window[::-1] for window in windows]
    return any(len(set(window)) > 4 and window in arguments for window in windows)
