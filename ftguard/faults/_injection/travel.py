"""Takes the faults in force along into ftguard's worker processes.

A worker gets a target in one of two ways. It imports its own, which we find there by name and
hook; or it is sent a copy, which is hooked already and reports under the parent's token.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from ftguard._core.guard import guards_of
from ftguard._workers import failures, shipping, worker
from ftguard.faults._injection import hooks
from ftguard.faults._injection.aim import Aim, Way, own_code
from ftguard.faults._injection.armed import ArmedFault, by_token, in_force
from ftguard.faults._injection.plan import Effect, Schedule
from ftguard.faults._injection.spared import spared
from ftguard.faults._injection.stand_in import StandIn
from ftguard.faults._injection.tally import Tally
from ftguard.faults._injection.targets import aim_at


class _Parcel(NamedTuple):
    """Each part is pickled alone, so that one which cannot travel stops no other."""

    id: str
    name: str
    stream: str
    schedule: Schedule
    tally: str
    tokens: list[str]
    address: bytes | None
    of_class: bytes | None
    instance: bytes | None
    is_selective: bool
    effect: bytes | str


_addresses: WeakKeyDictionary[ArmedFault, bytes | None] = WeakKeyDictionary()


def _ask() -> worker.Rider | None:
    parcels = spared(_parcels) if by_token else []
    # The counts come back through the tally's file.
    return worker.Rider(partial(_setup, parcels), bool) if parcels else None


def _parcels() -> list[_Parcel]:
    return [_pack(armed, path) for armed in in_force() if (path := armed.tally.share())]


def _pack(armed: ArmedFault, tally: str) -> _Parcel:
    aim = armed.aim
    if armed not in _addresses:
        _addresses[armed] = _dumped(_address(aim))
    return _Parcel(
        *(armed.id, armed.name, armed.stream, armed.schedule, tally),
        tokens=[token for token, each in list(by_token.items()) if armed in each],
        address=_addresses[armed],
        of_class=_dumped(aim.of_class),
        instance=_dumped(aim.instances[:1] or None),
        is_selective=bool(aim.instances) or aim.of_class is not None,
        effect=_dumped_effect(armed.effect),
    )


def _dumped(part: object) -> bytes | None:
    with suppress(Exception):
        return None if part is None else shipping.dumps(part)
    return None


def _loaded(payload: bytes | None) -> Any:
    """What a worker cannot load, no call in it can be using."""
    with suppress(Exception):
        return payload and shipping.load_call(payload)
    return None


def _dumped_effect(effect: Effect | str) -> bytes | str:
    if isinstance(effect, str):
        return effect
    if isinstance(effect.raises, BaseException):
        effect = replace(effect, raises=failures._WithoutInit(effect.raises))  # type: ignore[arg-type]
    try:
        return shipping.dumps(effect)
    except Exception as error:
        return _stuck(error)


def _loaded_effect(payload: bytes | str) -> Effect | str:
    try:
        return payload if isinstance(payload, str) else shipping.load_call(payload)
    except Exception as error:
        return _stuck(error)


def _stuck(error: Exception) -> str:
    return (
        f"it cannot be sent to a worker process ({error}); "
        "what raises=, returns=, corrupt= or when= has must be picklable"
    )


def _address(aim: Aim) -> Any:
    """A name, or a function that pickles by name, which leads to a worker's own target."""
    if aim.dotted and shipping._importable(aim.dotted.replace(":", ".").partition(".")[0]):
        return aim.dotted
    if aim.instances and (owner := _global_name(aim.instances[0])):
        method = aim.subject.__name__
        return f"{owner}.{method}" if hasattr(aim.instances[0], method) else aim.subject
    if aim.way is Way.CODE and shipping._by_name(aim.subject):
        return aim.subject
    if (name := _global_name(aim.subject)) or aim.way is not Way.CODE:
        return name
    code, module = own_code(aim.subject), aim.subject.__globals__.get("__name__")
    is_made_on_import = "<locals>" not in code.co_qualname and shipping._importable(module)
    return _ByCode(module, code) if is_made_on_import else None


class _ByCode:
    """Pickles a function that its module makes but does not name, such as a lambda in a table."""

    def __init__(self, module: str, code: CodeType) -> None:
        self._place = module, code

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_code, self._place


def _with_code(module: str, code: CodeType) -> FunctionType:
    (found,) = (
        function
        for function in gc.get_referrers(vars(import_module(module)))
        if type(function) is FunctionType and own_code(function) == code
    )
    return found


def _global_name(wanted: object) -> str | None:
    def is_wanted(value: Any) -> bool:
        if type(value) is StandIn:
            return value.__wrapped__ is wanted
        if type(value).__name__ == "Guarded":
            return any(is_wanted(guard.target) for guard in guards_of(value))
        return value is wanted

    for module_name, module in list(sys.modules.items()):
        if type(module) is ModuleType:
            for name, value in list(vars(module).items()):
                if is_wanted(value) and shipping._importable(module_name):
                    return f"{module_name}:{name}"
    return None


@contextmanager
def _setup(parcels: list[_Parcel], tell: object) -> Iterator[None]:
    stack = ExitStack()
    try:
        for parcel in parcels:
            spared(_unpack, parcel, stack)
        yield
    finally:
        spared(stack.close)


def _unpack(parcel: _Parcel, stack: ExitStack) -> None:
    if any(armed.id == parcel.id for armed in in_force()):
        return  # this worker is a fork, and was born with it
    aim, tokens = Aim(), set(parcel.tokens)
    if (address := _loaded(parcel.address)) is not None:
        with suppress(ValueError):  # the parent made that name up after importing the module
            aim = aim_at(address)
            tokens.add(stack.enter_context(hooks.hooked(aim)))
    aim.of_class = _loaded(parcel.of_class) or aim.of_class
    if (copies := _loaded(parcel.instance)) is not None:
        aim.instances[:0], aim.hits_copies = copies, True
    if parcel.is_selective and not aim.instances and aim.of_class is None:
        return
    effect, tally = _loaded_effect(parcel.effect), Tally(parcel.tally)
    armed = ArmedFault(parcel.id, parcel.name, parcel.stream, parcel.schedule, effect, aim, tally)
    _addresses[armed] = parcel.address
    for token in tokens:
        stack.enter_context(hooks.arming(token, armed))


worker.riders.append(_ask)
