"""Ways of writing a checkpointed loop that would resume wrongly, and that can be seen for sure."""

from __future__ import annotations

import dis
import gc
from functools import lru_cache
from itertools import repeat
from types import CodeType, FrameType, GeneratorType
from typing import Any

from ftguard._core.call import Unguardable

_POOLS = ("concurrent.futures.", "multiprocessing.", "joblib.")


def refuse_pool(consumer: FrameType) -> None:
    if str(consumer.f_globals.get("__name__")).startswith(_POOLS):
        raise Unguardable(
            "a pool reads ahead, which would mark items finished before their work is done. Loop "
            "over checkpoints(batches, state), and call pool.map(f, batch) in the loop's body"
        )


def refuse_misalignment(iterator: Any) -> None:
    """Whatever counts beside a loop that skips items falls behind. This searches the heap."""
    holders = gc.get_referrers(iterator)
    groups = [
        group
        for group in holders
        if type(group) is tuple
        # Another checkpointed loop skips too, and a generator may draw on the restored state.
        and not all(isinstance(each, GeneratorType | repeat) for each in group)
    ]
    zipped = bool(groups) and any(type(holder) is zip for holder in gc.get_referrers(*groups))
    if zipped or any(type(holder) is enumerate for holder in holders):
        outer, inside = ("zip", "a, b") if zipped else ("enumerate", "rows")
        raise Unguardable(
            f"{outer}() around checkpoints() would start again from its first item while the loop "
            f"resumes. Write checkpoints({outer}({inside}), state, check_input=False), which goes "
            "on from the same checkpoint"
        )


class StateVariable:
    """The variable that `for ... in checkpoints(items, variable)` read its state from."""

    def __init__(self, frame: FrameType, state: object) -> None:
        names = _assigned_later(frame.f_code, frame.f_lasti) if state is not None else ()
        self._names = [name for name in names if frame.f_locals.get(name) is state]
        self._frame = frame if self._names else None
        self._state = state

    def check(self) -> None:
        for name in self._names:
            if self._frame and self._frame.f_locals.get(name, self._state) is not self._state:
                raise Unguardable(
                    f"`{name} = ...` in the loop made a new object, but checkpoints() saves the "
                    f"one that it was given. Change that in place, as in {name}.update(...) or "
                    f"{name}[:] = ..."
                )


@lru_cache(maxsize=256)
def _assigned_later(code: CodeType, offset: int) -> tuple[str, ...]:
    """The variables that the call at `offset` reads and later code sets, if it heads a `for`."""
    instructions = list(dis.get_instructions(code))
    before = [each for each in instructions if each.offset <= offset]
    after = instructions[len(before) :]
    span = _span(before[-1])
    if not span or not after or after[0].opname not in ("GET_ITER", "GET_AITER"):
        return ()
    read: set[str] = set()
    for each in before:
        if (inner := _span(each)) and span[0] <= inner[0] and inner[1] <= span[1]:
            read |= _variables(each, "LOAD")
    return tuple(read & set[str]().union(*(_variables(each, "STORE") for each in after)))


def _span(instruction: dis.Instruction) -> Any:
    line, end_line, column, end_column = instruction.positions or (None,) * 4
    return None if column is None else ((line, column), (end_line, end_column))


def _variables(instruction: dis.Instruction, verb: str) -> set[str]:
    if f"{verb}_FAST" not in instruction.opname and instruction.opname != f"{verb}_DEREF":
        return set()
    names = instruction.argval  # Python 3.13 fuses two of these into one
    return set(names) if isinstance(names, tuple) else {names}
