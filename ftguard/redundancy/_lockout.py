"""A circuit breaker for each version."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from itertools import count

from ftguard._core import clock, options
from ftguard._core.reporter import Reporter
from ftguard._core.resources import Resource
from ftguard.errors import DetectedError


@dataclass(frozen=True)
class Lockout:
    """Leave a version out `after` so many failures in a row, and try it again after `cooldown`.

    With `lower_quorum`, a vote counts only the versions that are not locked out.
    """

    after: int = 3
    cooldown: options.Duration = 30.0
    _: KW_ONLY
    lower_quorum: bool = False

    def __post_init__(self) -> None:
        options.count("after", self.after)
        options.seconds("cooldown", self.cooldown)
        options.flag("lower_quorum", self.lower_quorum)


def checked_lockout(lockout: Lockout | int | None) -> Lockout | None:
    if lockout is None or isinstance(lockout, Lockout):
        return lockout
    if isinstance(lockout, bool) or not isinstance(lockout, int):
        raise TypeError(
            f"write lockout=3 or lockout=Lockout(after=3, cooldown=30); got {lockout!r}"
        )
    return Lockout(options.count("lockout", lockout))


class Breakers(Resource):
    """Shared by all calls of one guard. Each change is one dict operation, so there is no lock."""

    def __init__(self, lockout: Lockout, versions: Iterable[str], reporter: Reporter) -> None:
        self._after = lockout.after
        self._cooldown = options.seconds("cooldown", lockout.cooldown)
        self._reporter = reporter
        self._failures = {version: count(1) for version in versions}
        # For each version that is out: until when, and the one permit to try it after that.
        self._out: dict[str, tuple[float, list[bool]]] = {}

    def refusal(self, version: str) -> DetectedError | None:
        """Why the version sits this call out, or None if it may run."""
        out = self._out.get(version)
        if out is None:
            return None
        until, permits = out
        if clock.now() >= until:
            try:
                permits.pop()
            except IndexError:
                pass
            else:
                self._lock_out(version)  # other calls stay away while this one tries it
                return None
        return DetectedError(
            f"{version} is locked out after {self._after} failures in a row. "
            f"It is tried again in {max(0.0, until - clock.now()):.3g} s.",
            guard=self._reporter.name,
        )

    def passed(self, version: str) -> None:
        self._failures[version] = count(1)
        if self._out.pop(version, None):
            self._reporter.emit("reinstated", version=version)

    def failed(self, version: str) -> None:
        failures = next(self._failures[version])
        if failures >= self._after:
            self._lock_out(version)
        if failures == self._after:
            self._reporter.emit("locked_out", version=version, cooldown=self._cooldown)

    def _lock_out(self, version: str) -> None:
        self._out[version] = clock.now() + self._cooldown, [True]
