"""What may not draw on a checkpointed loop, because the loop would then resume wrongly."""

from __future__ import annotations

import dis
import gc
from itertools import repeat
from types import FrameType, GeneratorType
from typing import Any

from ftguard._core.call import Unguardable

_POOLS = ("concurrent.futures.", "multiprocessing.", "joblib.")
_HARMS = dict.fromkeys(
    ("enumerate", "zip", "islice", "accumulate", "pairwise", "compress", "dropwhile"),
    "would start afresh while the loop resumes",
) | dict.fromkeys(
    ("batched", "groupby", "tee"), "would mark items finished before their work is done"
)
_GET_ITER = dis.opmap["GET_ITER"]


def is_for_statement(frame: FrameType) -> bool:
    """Whether `frame` is starting a `for` loop, and not handing its iterable to a function."""
    return frame.f_code.co_code[frame.f_lasti] == _GET_ITER


def refuse_pool(consumer: FrameType) -> None:
    if str(consumer.f_globals.get("__name__")).startswith(_POOLS):
        raise Unguardable(
            "a pool reads ahead, which would mark items finished before their work is done. Loop "
            "over checkpoints(batches, state), and call pool.map(f, batch) in the loop's body"
        )


def refuse_wrappers(iterator: Any) -> None:
    """Refuse the built-in iterators that count or read ahead. This searches the heap."""
    holders = gc.get_referrers(iterator)
    kinds = [type(holder) for holder in holders]
    if _is_zipped(holders):  # zip holds it through a tuple
        kinds.append(zip)
    for kind in kinds:
        name = kind.__name__.replace("_tee_dataobject", "tee")
        if kind.__module__ in ("builtins", "itertools") and name in _HARMS:
            raise Unguardable(
                f"{name}() around checkpoints() {_HARMS[name]}. "
                f"Put it inside, as in checkpoints({name}(...), state)"
            )


def _is_zipped(holders: list[Any]) -> bool:
    groups = [
        group
        for group in holders
        if type(group) is tuple
        # Another checkpointed loop skips too, and a generator may draw on the restored state.
        and not all(isinstance(each, GeneratorType | repeat) for each in group)
    ]
    return bool(groups) and any(type(holder) is zip for holder in gc.get_referrers(*groups))
