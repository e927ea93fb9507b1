"""Upsets that keep coming at a given rate, during recovery too."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType, FunctionType
from typing import Any

from ftguard._core import options
from ftguard.faults._campaign.model import KINDS, SHARES, Upset
from ftguard.faults._campaign.trials import _BURST_GAP
from ftguard.faults._campaign.upsets import Moment, jump_targets, undo_all
from ftguard.faults._scripted.trace import UpsetTrace, recording
from ftguard.faults._trials.access import Undo
from ftguard.faults._trials.scope import Scope
from ftguard.faults._trials.tracing import NEVER, Tracer


@contextmanager
def random_upsets(
    rate: float,
    *,
    seed: int = 0,
    kinds: str | Iterable[str] = KINDS,
    bits: int = 1,
    burst: int = 1,
    spare: Iterable[Callable[..., object]] = (),
    undo: bool = False,
) -> Iterator[UpsetTrace]:
    """Inject upsets at random lines for the length of a `with` block, during recovery too.

    They hit the functions that the block calls in this thread, guards included. This is the line
    model: it shows how a program copes, and predicts no gain.

    Args:
        rate: The chance that upsets start at each executed line, such as 0.001.
        seed: Decides where they fall.
        kinds: Some of "memory", "processor" and "sequence".
        bits: How many bits each upset flips.
        burst: How many upsets come close together each time.
        spare: Functions and classes that are never hit, such as a simulated plant.
        undo: Put the flipped values back when the block ends.

    Yields:
        The record of the upsets and of the guards' events.
    """
    if isinstance(rate, bool) or not isinstance(rate, int | float) or not 0 < rate < 1:
        raise ValueError(f"rate is upsets a line, between 0 and 1, as in 0.001; got {rate!r}")
    names = [options.one_of("kinds", k, KINDS) for k in ([kinds] if type(kinds) is str else kinds)]
    if not names:
        raise ValueError(f"kinds takes some of {', '.join(KINDS)}")
    bits, burst = options.count("bits", bits), options.count("burst", burst)
    options.flag("undo", undo)
    rng, scope = random.Random(options.count("seed", seed, least=0)), Scope("all")
    for function in _functions_of(spare):
        scope._assign(function.__code__, "apparatus")
    trace, to_come = UpsetTrace(with_data=False), 0
    undos: list[Undo] = []

    def lines_until_next() -> int:
        return min(int(math.log(1 - rng.random()) / math.log1p(-rate)), NEVER)

    def visit(frame: FrameType, step: int) -> int:
        nonlocal to_come
        (kind,) = rng.choices(names, [SHARES[name] for name in names])
        upset = _strike(Moment(tracer, frame, step, undos if undo else []), kind, bits, rng)
        if upset is not None:  # otherwise it has hit a register or an address that is not in use
            trace._note(upset, frame)
        to_come = (to_come or burst) - 1
        return step + (rng.randint(1, _BURST_GAP) if to_come else 1 + lines_until_next())

    tracer = Tracer(scope, visit, lines_until_next())
    try:
        with recording(trace, tracer):
            yield trace
    finally:
        undo_all(undos)


def _strike(moment: Moment, kind: str, bits: int, rng: random.Random) -> Upset | None:
    if kind == "sequence":
        targets = jump_targets(moment.frame)
        rng.shuffle(targets)
        return next(filter(None, map(moment.jump, targets)), None)
    word = rng.randrange(moment.words(kind) or 1)
    return moment.flip_word(kind, word, lambda size: rng.sample(range(size), min(bits, size)))


def _functions_of(spared: Iterable[Any]) -> Iterator[FunctionType]:
    if not isinstance(spared, list | tuple):
        spared = [spared]
    for each in spared:
        members = (
            [getattr(m, "fget", m) for m in vars(each).values()] if isinstance(each, type) else []
        )
        if not isinstance(each, type | FunctionType):
            raise TypeError(f"spare takes functions and classes; got {each!r}")
        yield from (member for member in (each, *members) if isinstance(member, FunctionType))
