"""`Lockout`: a circuit breaker for each version of a recovery block or a vote."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Self

from ftguard._core import options
from ftguard._core.call import Call
from ftguard._core.callbacks import KeyOption, check_key
from ftguard._core.guard import Guard
from ftguard._core.objects import Resource
from ftguard.errors import DetectedError
from ftguard.redundancy._circuit import Circuit, Policy, Ticket
from ftguard.redundancy._keyed_circuits import KeyedCircuits, circuit_key


@dataclass(frozen=True)
class Lockout:
    """Leaves out a version that keeps failing; for `lockout=` of a recovery block or a vote.

    After the cool-down, one call at a time tries the version again, and a success reinstates it.

    Args:
        after: How many failures in a row lock a version out.
        cooldown: How long it then stays out, in seconds or as a `timedelta`.
        lower_quorum: In a vote, count the quorum over the versions that are not locked out.
        key: A parameter's name, or a function of the arguments that it names. Failures are then
            counted for each key apart, such as each host or, with `"self"`, each instance.

    Raises:
        TypeError: An option has the wrong type.
        ValueError: A number is out of range.

    Example:
        ```python
        @recovery_block([from_cache], lockout=Lockout(after=3, cooldown=30, key="host"))
        def fetch(host, path): ...
        ```
    """

    after: int = 3
    cooldown: options.Duration = 30.0
    _: KW_ONLY
    lower_quorum: bool = False
    key: KeyOption = None

    def __post_init__(self) -> None:
        options.count("after", self.after)
        options.seconds("cooldown", self.cooldown)
        options.flag("lower_quorum", self.lower_quorum)
        check_key(self.key, "host")


def checked_lockout(lockout: Lockout | int | None) -> Lockout | None:
    if lockout is None or isinstance(lockout, Lockout):
        return lockout
    if isinstance(lockout, bool) or not isinstance(lockout, int):
        raise TypeError(
            f"write lockout=3 or lockout=Lockout(after=3, cooldown=30); got {lockout!r}"
        )
    return Lockout(options.count("lockout", lockout))


class Lockouts(Resource):
    """The circuits of one guard's versions, which all its calls share."""

    def __init__(self, lockout: Lockout, versions: Iterable[str], guard: Guard) -> None:
        self.policy = Policy(lockout.after, options.seconds("cooldown", lockout.cooldown))
        self.reporter = guard.reporter
        self.circuits = {version: KeyedCircuits(self.policy) for version in versions}
        self._key_of = None if lockout.key is None else circuit_key(lockout.key, guard)

    def for_call(self, call: Call) -> Admissions:
        return Admissions(self, None if self._key_of is None else self._key_of(call))


class Admissions(Resource):
    """The versions that one call may run. Leaving its block frees any trial without a verdict."""

    def __init__(self, lockouts: Lockouts, key: Hashable) -> None:
        self._lockouts = lockouts
        self._key = key
        self._admitted: dict[str, tuple[Circuit, Ticket]] = {}
        self.refused: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        while self._admitted:
            _, (circuit, ticket) = self._admitted.popitem()
            circuit.release(ticket)

    def refusal(self, version: str) -> DetectedError | None:
        """Why the version sits this call out, or None if it may run."""
        circuit = self._lockouts.circuits[version][self._key]
        ticket = circuit.admit()
        if ticket is not None:
            self._admitted[version] = circuit, ticket
            return None
        self.refused.add(version)
        return DetectedError(
            f"{version} is locked out after {circuit.policy.after} failures in a row. "
            f"It is tried again in {circuit.retry_after:.3g} s.",
            guard=self._lockouts.reporter.name,
        )

    def passed(self, version: str) -> None:
        if version in self._admitted:
            circuit, ticket = self._admitted.pop(version)
            if circuit.passed(ticket):
                self._lockouts.reporter.emit("reinstated", version=version)

    def failed(self, version: str) -> None:
        if version in self._admitted:
            circuit, ticket = self._admitted.pop(version)
            if circuit.failed(ticket):
                cooldown = circuit.policy.cooldown
                self._lockouts.reporter.emit("locked_out", version=version, cooldown=cooldown)
