"""The state machine of `CircuitBreaker` and `Lockout`.

A call is admitted with a ticket, and its outcome counts only for the phase that admitted it. So a
slow call from before the circuit opened can neither close it nor lengthen its cool-down.
"""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from typing import Literal, NamedTuple

from ftguard._core import clock
from ftguard._core.shield import shielded

State = Literal["closed", "open", "half-open"]

_TRIAL_TIME = 60.0  # or the cool-down, if longer: a trial that hangs must not block all others
_BUCKETS = 50

# One for all circuits, so that a fork can replace it. No user's code runs under it.
_lock = threading.RLock()


class Policy(NamedTuple):
    after: int
    cooldown: float
    rate: float | None = None
    within: float = 60.0
    successes: int = 1


class _Window:
    """The calls and failures of the last `within` seconds, in a fixed number of buckets."""

    def __init__(self, within: float) -> None:
        self._width = within / _BUCKETS
        self._buckets: deque[list[int]] = deque()  # its number, its calls, its failures
        self.calls = 0
        self.failures = 0

    def add(self, now: float, failed: bool) -> None:
        number, buckets = math.floor(now / self._width), self._buckets
        if not buckets or buckets[-1][0] < number:
            buckets.append([number, 0, 0])
        while buckets[0][0] <= number - _BUCKETS:
            _, calls, failures = buckets.popleft()
            self.calls -= calls
            self.failures -= failures
        buckets[-1][1] += 1
        buckets[-1][2] += failed
        self.calls += 1
        self.failures += failed


class Closed:
    """The phase in which calls pass. It is also the ticket of each."""

    __slots__ = ("in_a_row", "window")

    def __init__(self, policy: Policy) -> None:
        self.in_a_row = 0
        self.window = None if policy.rate is None else _Window(policy.within)


class Trial:
    """The ticket of the one call that is let through after the cool-down."""

    __slots__ = ("lapses",)

    def __init__(self, lapses: float) -> None:
        self.lapses = lapses


class _Open:
    __slots__ = ("successes", "trial", "until")

    def __init__(self, until: float) -> None:
        self.until = until
        self.trial: Trial | None = None
        self.successes = 0


Ticket = Closed | Trial


class Circuit:
    __slots__ = ("last_used", "phase", "policy")

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.phase: Closed | _Open = Closed(policy)
        self.last_used = 0

    @property
    def state(self) -> State:
        phase = self.phase
        if isinstance(phase, Closed):
            return "closed"
        return "open" if clock.now() < phase.until else "half-open"

    @property
    def retry_after(self) -> float:
        """Seconds until a call may be admitted. During a trial, that is a guess."""
        phase = self.phase
        if isinstance(phase, Closed):
            return 0.0
        if phase.trial is not None:
            return min(1.0, self.policy.cooldown)
        return max(0.0, phase.until - clock.now())

    def admit(self) -> Ticket | None:
        """None if the call must stay away."""
        if isinstance(phase := self.phase, Closed):
            return phase
        now = clock.now()
        with shielded(), _lock:
            if isinstance(phase := self.phase, Closed):
                return phase
            if now < phase.until or (phase.trial is not None and now < phase.trial.lapses):
                return None
            phase.trial = Trial(now + max(_TRIAL_TIME, self.policy.cooldown))
            return phase.trial

    def is_trying(self, ticket: Ticket) -> bool:
        phase = self.phase
        return isinstance(phase, _Open) and phase.trial is ticket

    def passed(self, ticket: Ticket) -> bool:
        """Count a success, and say whether it closed the circuit."""
        if isinstance(ticket, Closed):
            ticket.in_a_row = 0
            if ticket.window is not None:
                now = clock.now()
                with shielded(), _lock:
                    ticket.window.add(now, failed=False)
            return False
        with shielded(), _lock:
            phase = self.phase
            if not isinstance(phase, _Open) or phase.trial is not ticket:
                return False
            phase.trial = None
            phase.successes += 1
            return phase.successes >= self.policy.successes and self.reset()

    def failed(self, ticket: Ticket) -> bool:
        """Count a failure, and say whether it opened a closed circuit."""
        now = clock.now()
        with shielded(), _lock:
            if isinstance(ticket, Closed):
                must_open = ticket is self.phase and self._is_too_many(ticket, now)
            else:
                must_open = self.is_trying(ticket)
            return must_open and self.open(now + self.policy.cooldown)

    def release(self, ticket: Ticket) -> None:
        """The call's end says nothing about the service, so another call may try."""
        with shielded(), _lock:
            if isinstance(phase := self.phase, _Open) and phase.trial is ticket:
                phase.trial = None

    def open(self, until: float) -> bool:
        """Open it, and say whether it was closed."""
        with shielded(), _lock:
            before, self.phase = self.phase, _Open(until)
        return isinstance(before, Closed)

    def reset(self) -> bool:
        """Close it, and say whether it was open."""
        with shielded(), _lock:
            before, self.phase = self.phase, Closed(self.policy)
        return isinstance(before, _Open)

    def _is_too_many(self, phase: Closed, now: float) -> bool:
        policy, window = self.policy, phase.window
        phase.in_a_row += 1
        if window is None or policy.rate is None:
            return phase.in_a_row >= policy.after
        window.add(now, failed=True)
        if window.calls < policy.after:
            return False
        return phase.in_a_row >= policy.after or window.failures / window.calls >= policy.rate


def _replace_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_lock)
