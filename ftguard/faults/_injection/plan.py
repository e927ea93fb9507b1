"""What a fault does, and on which calls."""

from __future__ import annotations

import os
import random
import signal
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from numbers import Real
from typing import Any

from ftguard._core import options
from ftguard._core.call import Unguardable
from ftguard._core.guard import is_async

CORRUPTIONS = ("bitflip", "nan")
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


class Misfire(Unguardable):
    """The fault cannot be applied to this call. No guard takes that for the fault itself."""


class Unset(Enum):
    UNSET = "unset"

    def __repr__(self) -> str:
        return "..."


UNSET = Unset.UNSET


@dataclass(frozen=True)
class Schedule:
    on_call: Collection[int] | None
    from_call: int
    rate: float | None
    seed: int

    def dice(self, stream: str, number: int, purpose: str) -> random.Random:
        """The same for a call of this number, whichever thread or process makes it."""
        return random.Random(f"{self.seed}:{stream}:{number}:{purpose}")

    def is_due(self, stream: str, number: int) -> bool:
        if self.on_call is not None:
            return number in self.on_call
        return number >= self.from_call and (
            self.rate is None or self.dice(stream, number, "rate").random() < self.rate
        )

    def __str__(self) -> str:
        if isinstance(self.on_call, range):
            return f"on the calls in {self.on_call}"
        if self.on_call is not None:
            return f"on call {', '.join(map(str, sorted(self.on_call)))}"
        often = "on every call" if self.rate is None else f"at rate {self.rate:g}, seed {self.seed}"
        return often if self.from_call == 1 else f"{often}, from call {self.from_call}"


@dataclass(frozen=True)
class Effect:
    raises: type[BaseException] | BaseException | None = None
    returns: Any = UNSET
    delay: float | None = None  # infinite for a hang
    corrupt: str | Callable[[Any], Any] | None = None
    argument: str | int | None = None
    bit: int | None = None
    kill: int | None = None
    after: bool = False
    at_item: int | None = None
    passes_other_results: bool = False  # with `at_item`: a result that is no stream is no mistake
    when: Callable[..., object] | None = None  # here, since it too may fail to reach a worker

    @property
    def corrupts_result(self) -> bool:
        return self.corrupt is not None and self.argument is None

    @property
    def sets_result(self) -> bool:
        return self.returns is not UNSET or self.corrupts_result

    @property
    def follows_the_call(self) -> bool:
        """Whether nothing happens until the real call has been made."""
        only_corrupts = self.corrupts_result and self.delay is None
        return self.after or self.at_item is not None or only_corrupts

    def __str__(self) -> str:
        parts = []
        if self.delay is not None:
            parts.append("hang" if self.delay == float("inf") else f"delay {self.delay:g} s")
        if self.raises is not None:
            kind = self.raises if isinstance(self.raises, type) else type(self.raises)
            parts.append(f"raise {kind.__qualname__}")
        if self.returns is not UNSET:
            parts.append("return a value")
        if self.corrupt is not None:
            what = "the result" if self.argument is None else f"argument {self.argument!r}"
            parts.append(f"corrupt {what}")
        if self.kill is not None:
            parts.append("kill the process")
        return " and ".join(parts) + ("" if self.at_item is None else f" at item {self.at_item}")


def exception_for(raises: type[BaseException] | BaseException, name: str) -> BaseException:
    if isinstance(raises, BaseException):
        raises.__context__ = None
        return raises.with_traceback(None)
    with suppress(TypeError):
        return raises(f"injected into {name}")
    try:
        return raises()
    except TypeError as error:
        raise TypeError(
            f"{raises.__qualname__} needs arguments, so pass an instance: "
            f"raises={raises.__name__}(...)"
        ) from error


def kill_this_process(number: int) -> None:
    os.kill(os.getpid(), number)


def checked_effect(
    raises: Any,
    returns: Any,
    delay: Any,
    hang: Any,
    corrupt: Any,
    argument: Any,
    bit: Any,
    kill: Any,
    after: Any,
    at_item: Any,
    when: Any,
) -> Effect:
    outcomes = {
        "raises": raises is not None,
        "returns": returns is not UNSET,
        "corrupt": corrupt is not None,
        "hang": options.flag("hang", hang),
        "kill": kill is not False,
    }
    given = [f"{name}=" for name, is_given in outcomes.items() if is_given]
    if not given and delay is None:
        raise TypeError(
            "say what the fault does: raises=OSError, returns=None, delay=0.5, hang=True, "
            'corrupt="bitflip" or kill=True'
        )
    if len(given) > 1 or (hang and delay is not None):
        both = " and ".join(given if len(given) > 1 else ("hang=", "delay="))
        raise TypeError(f"a fault does one thing, but this has {both}; inject one fault for each")
    if isinstance(raises, type) and issubclass(raises, BaseException):
        exception_for(raises, "")
    elif raises is not None and not isinstance(raises, BaseException):
        raise TypeError(f"raises takes an exception or its class, such as OSError; got {raises!r}")
    _check_corruption(corrupt, argument, bit)
    if options.flag("after", after) and argument is not None:
        raise TypeError("an argument is corrupted before the call, so leave out after=True")
    if delay is not None:
        delay = options.seconds("delay", delay, zero=True)
    delay = float("inf") if hang else delay
    if at_item is not None:
        at_item = options.count("at_item", at_item)
        if argument is not None:
            raise TypeError("an argument is corrupted before the call, so leave out at_item=")
    if when is not None and (not callable(when) or is_async(when)):
        raise TypeError(
            f'when takes a plain function, as in when=lambda key: key == "a"; got {when!r}'
        )
    return Effect(
        raises, returns, delay, corrupt, argument, bit, _signal(kill), after, at_item, when=when
    )


def _check_corruption(corrupt: Any, argument: Any, bit: Any) -> None:
    if corrupt is not None and not callable(corrupt) and corrupt not in CORRUPTIONS:
        raise ValueError(f'corrupt is "bitflip", "nan" or a function of the value; got {corrupt!r}')
    if argument is not None:
        if corrupt is None:
            raise TypeError('argument= says what corrupt= hits; add corrupt="bitflip" or the like')
        if not isinstance(argument, str):
            options.count("argument", argument, least=0)
    if bit is not None:
        if corrupt != "bitflip":
            raise TypeError('bit= goes with corrupt="bitflip"')
        options.count("bit", bit, least=0)


def _signal(kill: Any) -> int | None:
    if isinstance(kill, bool):
        return KILL if kill else None
    if not isinstance(kill, signal.Signals):
        raise TypeError(f"kill takes True or a signal, as in kill=signal.SIGTERM; got {kill!r}")
    return kill


def checked_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int):
        raise TypeError(f"seed takes a whole number, as in seed=7; got {seed!r}")
    return seed


def checked_schedule(on_call: Any, from_call: Any, rate: Any, seed: Any) -> Schedule:
    if on_call is not None and (from_call is not None or rate is not None):
        raise TypeError("on_call= names the calls exactly, so leave out from_call= and rate=")
    if rate is not None:
        if isinstance(rate, bool) or not isinstance(rate, Real):
            raise TypeError(f"rate takes a share of the calls, as in rate=0.1; got {rate!r}")
        if not 0 <= float(rate) <= 1:
            raise ValueError(f"rate must be between 0 and 1, as in rate=0.1; got {rate!r}")
        rate = float(rate)
    first = 1 if from_call is None else options.count("from_call", from_call)
    return Schedule(None if on_call is None else _calls(on_call), first, rate, checked_seed(seed))


def _calls(on_call: Any) -> Collection[int]:
    if isinstance(on_call, range) and on_call:  # which may be too long to list
        options.count("on_call", min(on_call[0], on_call[-1]))
        return on_call
    if isinstance(on_call, str) or not isinstance(on_call, Collection) or not len(on_call):
        on_call = [on_call]
    return frozenset(options.count("on_call", number) for number in on_call)
