"""A circuit for each key, with a bound on how many are kept."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Hashable
from itertools import count

from ftguard._core import clock
from ftguard._core.call import Call, Function, Unguardable
from ftguard._core.callbacks import key_reader
from ftguard._core.guard import Guard
from ftguard.redundancy._circuit import Circuit, Closed, Policy

MOST_KEYS = 4096


class KeyedCircuits:
    """Each change is one dict operation, so there is no lock."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._circuits: dict[Hashable, Circuit] = {}
        self._uses = count()
        self.open_until = -math.inf  # for keys not seen yet

    def __getitem__(self, key: Hashable) -> Circuit:
        circuit = self._circuits.get(key)
        if circuit is None:
            if len(self._circuits) >= MOST_KEYS:
                self._forget_some()
            circuit = Circuit(self._policy)
            if clock.now() < self.open_until:
                circuit.open(self.open_until)
            circuit = self._circuits.setdefault(key, circuit)
        circuit.last_used = next(self._uses)
        return circuit

    def all(self) -> list[Circuit]:
        return list(self._circuits.copy().values())

    def _forget_some(self) -> None:
        """Healthy keys go first, so that a flood of them cannot close an open circuit."""

        def worth(item: tuple[Hashable, Circuit]) -> tuple[bool, bool, bool, int]:
            key, circuit = item
            phase = circuit.phase
            return (
                not isinstance(key, _Instance) or key.get() is not None,
                circuit.state == "open",
                not isinstance(phase, Closed) or phase.in_a_row > 0,
                circuit.last_used,
            )

        for key, _ in sorted(self._circuits.copy().items(), key=worth)[: MOST_KEYS // 4]:
            self._circuits.pop(key, None)


class _Instance:
    """An object as a key by its identity, without keeping it alive where Python allows."""

    __slots__ = ("_id", "get")

    def __init__(self, instance: object) -> None:
        self._id = id(instance)
        self.get: Callable[[], object]
        try:
            self.get = weakref.ref(instance)
        except TypeError:
            self.get = lambda: instance

    def __hash__(self) -> int:
        return self._id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Instance) and self.get() is other.get() is not None


def as_key(value: object) -> Hashable:
    """Values that are equal share a circuit. Any other object has its own."""
    if value is None:
        return None
    if type(value).__hash__ is object.__hash__ or not _is_hashable(value):
        return _Instance(value)
    return value


def circuit_key(key: str | Function, guard: Guard) -> Callable[[Call], Hashable]:
    """A function that gives the key of a call's circuit."""
    read, is_method, name = key_reader(key, guard), guard.parameters.is_method, guard.name

    def of_call(call: Call) -> Hashable:
        value = read(call)
        # Any other might be built anew for each call, and its circuit would never open.
        if not _is_hashable(value) and not (is_method and call.args and value is call.args[0]):
            raise Unguardable(
                f"{name}: the key is a {type(value).__name__}, which cannot be hashed. "
                "Use a string, a number or a tuple, as in key=lambda request: request.host."
            )
        return as_key(value)

    return of_call


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
