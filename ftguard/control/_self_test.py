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
    """Check the processor's arithmetic and branching, and some memory, against known answers.

    Returns:
        True.

    Raises:
        Unreasonable: A check failed. Its `reason` is "arithmetic", "branching" or "memory".
    """
    _reporter.calls += 1
    for check in (_arithmetic, _branching, _memory):
        cause = None
        try:
            if check():
                continue
        except Exception as error:
            cause = error
        reason = check.__name__.lstrip("_")
        _reporter.emit("unreasonable", error=cause, reason=reason)
        raise Unreasonable(
            f"the {reason} check gave a wrong answer. Run it again: if it keeps failing, "
            "the fault is permanent, and the work must move to another computer.",
            guard="self_test",
            reason=reason,
        ) from cause
    return True


self_test._reporter = _reporter  # type: ignore[attr-defined]  # for stats()


def _arithmetic() -> bool:
    # Operands are variables, since the compiler would work out constants ahead of time.
    a, b, x, y = 0x55555555, 0xAAAAAAAA, 1.5, -0.1
    return (
        (a + b, a - b, a * b) == (0xFFFFFFFF, -0x55555555, 0x38E38E38_71C71C72)
        and (b // 1000, b % 1000, a << 1, b >> 31) == (2863311, 530, 0xAAAAAAAA, 1)
        and (a & b, a | b, a ^ b, ~a) == (0, 0xFFFFFFFF, 0xFFFFFFFF, -0x55555556)
        and (x + y, x - y, x * y, x / y) == (1.4, 1.6, -0.15000000000000002, -15.0)
        and (math.sqrt(x * x), int(x / y), float(a)) == (1.5, -15, 1431655765.0)
    )


def _branching() -> bool:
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
    return path == 123


def _memory() -> bool:
    cells = bytearray(_PATTERN)
    written = cells == _PATTERN
    cells[:] = _INVERSE
    return written and cells == _INVERSE
