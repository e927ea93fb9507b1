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
from ftguard._core.parameters import parameters_of
from ftguard._core.resources import Resource
from ftguard.faults._injection import hooks, travel  # noqa: F401  (travel joins the workers)
from ftguard.faults._injection.aim import Aim, aim_at
from ftguard.faults._injection.firing import Charge, Shot, in_force, spared
from ftguard.faults._injection.plan import UNSET, Effect, Schedule, checked_effect, checked_schedule
from ftguard.faults._injection.stand_in import Everywhere
from ftguard.faults._injection.tally import CALLS, FIRED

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
) -> Fault:
    """Make `target` fail inside `with inject(...) as fault:`, whoever holds or calls it.

    It raises, returns a value, is delayed, hangs, has its result (or an `argument`) corrupted, or
    kills its process; with `after=True`, once the real call has been made. That happens on every
    call, on the calls that `on_call` numbers from 1, from `from_call` on, or at a seeded `rate`.
    Aimed at a guarded function, it hits the primary, inside the guard.
    """

    def build() -> Fault:
        schedule = checked_schedule(on_call, from_call, rate, seed)
        effect = checked_effect(raises, returns, delay, hang, corrupt, argument, bit, kill, after)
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
        self._on_fire: list[Callable[[Shot], object]] = []
        self._lent = False  # the fixture has entered it, and a `with` may end it sooner
        self._undo: ExitStack | None = None
        self._charge: Charge | None = None

    @property
    def calls(self) -> int:
        """How often the target was called, in all threads and processes."""
        return spared(self._charge.tally.add, CALLS, 0) if self._charge else 0

    @property
    def fired(self) -> int:
        """How many of those calls the fault hit."""
        return spared(self._charge.tally.add, FIRED, 0) if self._charge else 0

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
        twins = sum(charge.name == self._name for charge in in_force())
        stream = f"{self._name}:{twins}"
        self._charge = charge = Charge(
            hooks.new_id(), self._name, stream, self._schedule, self._effect, self._aim
        )
        charge.on_fire = self._on_fire
        with ExitStack() as stack:
            stack.callback(charge.tally.close)
            stack.enter_context(hooks.armed(stack.enter_context(hooks.hooked(self._aim)), charge))
            self._undo = stack.pop_all()

    def _disarm(self, went_well: bool) -> None:
        assert self._undo is not None and self._charge is not None
        undo, self._undo = self._undo, None
        bypass = went_well and not self.calls and _local_holder(self._aim)
        undo.close()
        if went_well and self._charge.misfire is not None:
            raise self._charge.misfire  # which the code under test has swallowed
        if bypass:
            message = (
                f"the fault in {self._name} saw no call. It has no Python code, so a call through "
                f"{bypass} goes past the fault; call it through its module"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def _keep_alive_this_process(self, reason: str) -> None:
        """Make it a mistake, and no kill, if `kill=` fires here."""
        runner = os.getpid()

        def refuse(shot: Shot) -> None:
            if shot.effect.kill is not None and os.getpid() == runner:
                raise shot.misfire(reason)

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
    if effect.after and aim.kind.endswith("generator"):
        raise TypeError(f"{aim.name} is a generator function, so after=True has no clear moment")
    parameters = parameters_of(aim.signed) if aim.signed else None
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
    frame: FrameType | None = sys._getframe() if aim.hook is Everywhere else None
    while frame is not None:
        if not str(frame.f_globals.get("__name__")).startswith("ftguard.faults"):
            for name, value in list(frame.f_locals.items()):
                if value is aim.subject:
                    return f"the local variable `{name}` of {frame.f_code.co_qualname}"
        frame = frame.f_back
    return None
