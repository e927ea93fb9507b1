"""`inject`: one fault in one function, for the length of a `with` block."""

from __future__ import annotations

import inspect
import os
import signal
import sys
import warnings
from collections.abc import Callable, Collection
from contextlib import ExitStack
from types import FrameType
from typing import Any, Literal, Self

from ftguard._core import options
from ftguard._core.objects import Resource
from ftguard._core.parameters import parameters_of
from ftguard.faults._injection import hooks, travel  # noqa: F401  (travel joins the workers)
from ftguard.faults._injection.aim import Aim, Way
from ftguard.faults._injection.armed import ArmedFault, Hit, in_force
from ftguard.faults._injection.plan import UNSET, Effect, Schedule, checked_effect, checked_schedule
from ftguard.faults._injection.selection import Selection
from ftguard.faults._injection.spared import spared
from ftguard.faults._injection.tally import CALLS, FIRED
from ftguard.faults._injection.targets import aim_at

Target = str | Callable[..., Any] | property


def inject(
    target: Target,
    raises: type[BaseException] | BaseException | None = None,
    returns: Any = UNSET,
    delay: options.Duration | None = None,
    corrupt: Literal["bitflip", "nan"] | Callable[[Any], Any] | None = None,
    on_call: int | Collection[int] | None = None,
    rate: float | None = None,
    *,
    hang: bool = False,
    kill: bool | signal.Signals = False,
    argument: str | int | None = None,
    bit: int | None = None,
    after: bool = False,
    from_call: int | None = None,
    seed: int = 0,
    when: Callable[..., object] | None = None,
    at_item: int | None = None,
) -> Fault:
    """Make `target` fail inside `with inject(...) as fault:`, whoever holds or calls it.

    A fault has one effect: `raises`, `returns`, `corrupt`, `hang` or `kill`. A `delay` can be the
    only effect, or come before any of those but `hang`.

    Args:
        target: A function, or its dotted name, such as `"os.replace"`, `"app.Client.send"` or
            `"open"`. For a guarded function the fault hits the primary, inside the guard.
        raises: An exception, or its class.
        returns: The value to give in place of the call. For a generator, the items.
        delay: Seconds or a `timedelta` of real time. An async target awaits them.
        corrupt: `"bitflip"`, `"nan"`, or a function from the right value to the wrong one.
        on_call: The number of the call to hit, from 1, or a collection of numbers. By default
            every call is hit.
        rate: The chance, from 0 to 1, that each call is hit.
        hang: Wait until something interrupts the call. If the fault ends first, the call goes on.
        kill: True sends SIGKILL to the process that makes the call. It also takes a signal.
        argument: What `corrupt` hits in place of the result: a parameter's name, or a position
            from 0, where `self` counts.
        bit: The bit that `"bitflip"` flips, from 0; a float's sign is 63. By default a seeded
            choice.
        after: Let the real work finish first, and then apply the fault, as when a reply is lost.
        from_call: The number of the first call to hit.
        seed: Decides the random choices of `rate` and `corrupt`.
        when: A test of the call, such as `lambda key: key == "a"`. Its parameters are filled by
            name from the target's. Calls that fail the test are neither hit nor counted.
        at_item: For a target that gives a generator or another iterator: let the earlier items
            through, and apply the fault when the item of this number, from 1, is asked for.

    Returns:
        The fault. It is in force inside its `with` block.

    Raises:
        TypeError: The options do not go together, or the target cannot be reached.
        ValueError: The dotted name leads nowhere, or a number is out of range.

    Example:
        ```python
        with inject("os.replace", raises=OSError, on_call=2) as fault:
            save_all()
        assert fault.fired == 1
        ```
    """

    def build() -> Fault:
        schedule = checked_schedule(on_call, from_call, rate, seed)
        effect = checked_effect(
            raises, returns, delay, hang, corrupt, argument, bit, kill, after, at_item, when
        )
        fault = Fault(aim_at(target), effect, schedule)
        fault._is_forgotten = True
        return fault

    return spared(build)


class Fault(Resource):
    """What `inject` returns. It is in force inside its `with` block, and keeps its counts after."""

    _is_forgotten = False  # handed to a user, who has yet to enter it

    def __init__(self, aim: Aim, effect: Effect, schedule: Schedule) -> None:
        check_fit(aim, effect)
        self._aim, self._effect, self._schedule = aim, effect, schedule
        self._name = aim.name
        self._on_fire: list[Callable[[Hit], object]] = []
        self._lent = False  # the fixture has entered it, and a `with` may end it sooner
        self._undo: ExitStack | None = None
        self._armed: ArmedFault | None = None

    @property
    def calls(self) -> int:
        """How often the target was called, in all threads and processes."""
        return self._count(CALLS)

    @property
    def fired(self) -> int:
        """How many of those calls the fault hit."""
        return self._count(FIRED)

    def _count(self, which: int) -> int:
        return spared(self._armed.tally.add, which, 0) if self._armed else 0

    def __enter__(self) -> Self:
        if self._lent and self._undo is not None:
            self._lent = False
            return self
        if self._undo is not None:
            raise RuntimeError(f"{self!r} is already in force; call inject() again for a second")
        self._lent = self._is_forgotten = False
        spared(self._arm)
        return self

    def __exit__(self, kind: type[BaseException] | None, *exc_info: object) -> None:
        if self._undo is not None:
            spared(self._disarm, kind is None)

    def _arm(self) -> None:
        twins = sum(armed.name == self._name for armed in in_force())
        stream = f"{self._name}:{twins}"
        self._armed = armed = ArmedFault(
            hooks.new_id(), self._name, stream, self._schedule, self._effect, self._aim
        )
        armed.on_fire = self._on_fire
        with ExitStack() as stack:
            stack.callback(armed.tally.close)
            stack.enter_context(hooks.arming(stack.enter_context(hooks.hooked(self._aim)), armed))
            self._undo = stack.pop_all()

    def _disarm(self, went_well: bool) -> None:
        assert self._undo is not None and self._armed is not None
        undo, self._undo = self._undo, None
        bypass = went_well and not self.calls and _local_holder(self._aim)
        undo.close()
        if went_well and self._armed.misfire is not None:
            raise self._armed.misfire  # which the code under test has swallowed
        if bypass:
            message = (
                f"the fault in {self._name} saw no call. It has no Python code, so a call through "
                f"{bypass} goes past the fault; call it through its module"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def _keep_alive_this_process(self, reason: str) -> None:
        """Make it a mistake, and no kill, if `kill=` fires here."""
        runner = os.getpid()

        def refuse(hit: Hit) -> None:
            if hit.effect.kill is not None and os.getpid() == runner:
                raise hit.misfire(reason)

        self._on_fire.append(refuse)

    def __del__(self) -> None:
        if self._is_forgotten and not sys.is_finalizing():
            message = f"{self!r} was never in force: write `with inject(...):`"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def __str__(self) -> str:
        return f"{self._name}: {self._effect} {self._schedule}"

    def __repr__(self) -> str:
        return f"<Fault in {self}; fired {self.fired} of {self.calls} calls>"


def check_fit(aim: Aim, effect: Effect) -> None:
    if aim.is_constructor and effect.sets_result:
        raise TypeError(
            f"{aim.name} is a constructor, whose result cannot be replaced. "
            "Aim at one of its methods, or at the function that creates the object."
        )
    if aim.is_constructor and effect.at_item is not None:
        raise TypeError(f"{aim.name} is a constructor; for at_item=, aim at its __iter__ method")
    if effect.when is not None:
        Selection(effect.when, aim.signed, aim.name)
    parameters = parameters_of(aim.signed) if aim.way is Way.CODE else None
    if isinstance(effect.argument, str) and parameters is not None:
        names = [parameter.name for parameter in parameters]
        takes_any = any(each.kind is inspect.Parameter.VAR_KEYWORD for each in parameters)
        if effect.argument not in names and not takes_any:
            raise TypeError(
                f"{aim.name} has no parameter {effect.argument!r}; "
                f"it has {', '.join(names) or 'none'}"
            )


def _local_holder(aim: Aim) -> str | None:
    """A local variable is the one reference that a stand-in cannot take over."""
    frame: FrameType | None = sys._getframe() if aim.way is Way.REFERENCES else None
    while frame is not None:
        if not str(frame.f_globals.get("__name__")).startswith("ftguard.faults"):
            for name, value in list(frame.f_locals.items()):
                if value is aim.subject:
                    return f"the local variable `{name}` of {frame.f_code.co_qualname}"
        frame = frame.f_back
    return None
