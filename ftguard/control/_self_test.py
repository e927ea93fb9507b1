"""`self_test`: does this processor still get known answers right?"""

from __future__ import annotations

import math
from typing import Literal

from ftguard._core.reporter import Reporter
from ftguard.errors import Unreasonable

_reporter = Reporter("self_test", "self_test")
# Every byte value, so that each bit holds both 0 and 1, and neighbouring addresses differ.
_PATTERN = bytes(range(256)) * 4
_INVERSE = _PATTERN[::-1]


def self_test() -> Literal[True]:
    """Check arithmetic, branching and memory. Raises `Unreasonable`, whose `reason` says which."""
    _reporter.calls += 1
    for reason, check, known in _CHECKS:
        cause = None
        try:
            answer = check()
        except Exception as error:
            answer, cause = None, error
        if answer != known:
            _reporter.emit("unreasonable", error=cause, reason=reason)
            raise Unreasonable(
                f"the {reason} check gave a wrong answer. Run it again: if it keeps failing, "
                "the fault is permanent, and the work must move to another computer.",
                guard="self_test",
                value=answer,
                reason=reason,
            ) from cause
    return True


self_test._reporter = _reporter  # type: ignore[attr-defined]  # for stats()


def _arithmetic() -> object:
    # Operands are variables, since the compiler would work out constants ahead of time.
    a, b, x, y = 0x55555555, 0xAAAAAAAA, 1.5, -0.1
    return (
        (a + b, a - b, a * b, divmod(b, 1000), a & b, a | b, a ^ b, ~a, a << 1, b >> 31),
        (x + y, x - y, x * y, x / y, math.sqrt(x * x), int(x / y), float(a)),
    )


def _branching() -> object:
    """A digit for each way that the three comparisons, and the loop around them, can go."""
    path, number = 0, -1
    while number < 2:
        if number < 0:
            path = 10 * path + 1
        elif number == 0:
            path = 10 * path + 2
        elif number > 0:
            path = 10 * path + 3
        number += 1
    return path


def _memory() -> object:
    cells = bytearray(_PATTERN)
    written = cells == _PATTERN
    cells[:] = _INVERSE
    return written, cells == _INVERSE


_ONES = 0xFFFFFFFF
_INTEGERS = (_ONES, -0x55555555, 0x38E38E38_71C71C72, (2863311, 530), 0, _ONES, _ONES)
_SHIFTS = (-0x55555556, 0xAAAAAAAA, 1)
_FLOATS = (1.4, 1.6, -0.15000000000000002, -15.0, 1.5, -15, 1431655765.0)
_CHECKS = (
    ("arithmetic", _arithmetic, ((*_INTEGERS, *_SHIFTS), _FLOATS)),
    ("branching", _branching, 123),
    ("memory", _memory, (True, True)),
)
