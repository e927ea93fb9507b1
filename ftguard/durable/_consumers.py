"""What may not draw on a checkpointed loop, because the loop would then resume wrongly."""

from __future__ import annotations

import dis
import gc
from inspect import CO_GENERATOR
from itertools import chain, filterfalse, repeat, starmap, takewhile, zip_longest
from types import FrameType, GeneratorType
from typing import Any

from ftguard._core.call import Unguardable

_POOLS = ("concurrent.futures.", "multiprocessing.", "joblib.")
_HARMS = dict.fromkeys(
    ("enumerate", "zip", "islice", "accumulate", "pairwise", "compress", "dropwhile", "cycle"),
    "would start afresh while the loop resumes",
) | dict.fromkeys(
    ("batched", "groupby", "tee"), "would mark items finished before their work is done"
)
_IN_STEP = (map, zip, zip_longest, filter, filterfalse, starmap, chain, takewhile)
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


def passing_generators(consumer: FrameType | None) -> list[FrameType]:
    """The frames of the generators that hand on each item, from `consumer` outward."""
    frames = []
    while consumer and consumer.f_code.co_flags & CO_GENERATOR and _yields_in_loop(consumer):
        frames.append(consumer)
        consumer = consumer.f_back
    return frames


def _yields_in_loop(frame: FrameType) -> bool:
    """A generator that finishes the loop before it yields, once an epoch say, hands nothing on."""
    instructions = list(dis.get_instructions(frame.f_code))
    now = [each for each in instructions if each.offset <= frame.f_lasti][-1]
    if now.opname != "FOR_ITER":
        return now.opname == "SEND"  # `yield from`
    body = (each for each in instructions if now.offset < each.offset < now.argval)
    return any(each.opname == "YIELD_VALUE" for each in body)


def refuse_wrappers(iterator: Any, frames: list[FrameType]) -> None:
    """Refuse the built-in iterators that count or read ahead, however far out they are.

    They run no Python code and tell nothing to what they wrap, so only the collector knows of
    them. A plain `for` statement never comes here.
    """
    sources = [iterator]
    if frames:
        holders = gc.get_referrers(*frames)
        sources += [h for h in holders if type(h) is GeneratorType and h.gi_frame in frames]
    while sources:
        sources = _wrappers_of(sources)


def _wrappers_of(sources: list[Any]) -> list[Any]:
    """The harmless iterators that draw on these."""
    holders = gc.get_referrers(*sources)
    ours = set(map(id, sources))
    groups = [holder for holder in holders if type(holder) is tuple]  # of a `zip` or a `map`
    for holder in gc.get_referrers(*groups) if groups else ():
        if type(holder) in (zip, zip_longest, map):
            inputs = [
                e
                for group in gc.get_referents(holder)
                if any(group is g for g in groups)
                for e in group
            ]
            # Another checkpointed loop skips too, and a generator may draw on the restored state.
            if not all(id(e) in ours or isinstance(e, GeneratorType | repeat) for e in inputs):
                _refuse(type(holder).__name__, _HARMS["zip"])
            holders.append(holder)
    for kind in map(type, holders):
        name = kind.__name__.replace("_tee_dataobject", "tee")
        if kind.__module__ in ("builtins", "itertools") and name in _HARMS and kind is not zip:
            _refuse(name, _HARMS[name])
    return [holder for holder in holders if type(holder) in _IN_STEP]


def _refuse(name: str, harm: str) -> None:
    raise Unguardable(
        f"{name}() around checkpoints() {harm}. "
        f"Put it inside, as in checkpoints({name}(...), state)"
    )
