"""The errors for a missed deadline and a dead worker, with where the code was."""

from __future__ import annotations

import os
import re
import signal
import traceback
from collections.abc import Iterable

from ftguard.errors import WatchdogTimeout, WorkerDied

Place = tuple[str, int, str]  # a file, a line and a function

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
STDLIB = os.path.dirname(traceback.__file__) + os.sep

_RAN_ON = (
    ". The code could not be stopped at the deadline, and ran on. With isolate=True "
    '(in a vote, run="processes") it would run in a process that is killed in time.'
)


def timed_out(
    guard: str | None,
    limit: float,
    elapsed: float,
    stack: Iterable[Place],
    what: str = "result",
    *,
    ran_on: bool = False,
) -> WatchdogTimeout:
    where, last = _described(stack)
    return WatchdogTimeout(
        f"no {what} within the limit of {limit:g} s (ended after {elapsed:.3f} s{last}); "
        f"see .where for the stack, and raise the limit if the work needs longer{_RAN_ON * ran_on}",
        guard=guard,
        limit=limit,
        elapsed=elapsed,
        where=where,
    )


def died(guard: str | None, returncode: int | None, stack: Iterable[Place]) -> WorkerDied:
    where, last = _described(stack)
    number: int | None = None
    advice = "look for os._exit() or a C library that calls exit(), and read its stderr"
    if returncode is None:
        how = "ended"
    elif returncode >= 0:
        how = f"exited with code {returncode}"
    else:
        number = next((known for known in signal.Signals if known == -returncode), -returncode)
        how, returncode = f"was killed by {getattr(number, 'name', f'signal {number}')}", None
        advice = "see .where for the stack" if where else "find out who sent it"
        if number == signal.SIGKILL:
            advice = "the kernel does this when memory runs out, so check its log"
    return WorkerDied(
        f"the worker process {how}{last}; {advice}",
        guard=guard,
        signal=number,
        exitcode=returncode,
        where=where,
    )


def parse_dump(text: str) -> list[Place]:
    """The main thread's stack, outermost first, from faulthandler's dump of all threads."""
    python_part = text.partition("Current thread's C stack trace")[0]  # which 3.14 adds
    main_thread = python_part.rpartition("(most recent call first):")[2]
    found = re.findall(r'^  File "(.*)", line (\d+) in (.*)$', main_thread, re.MULTILINE)
    return [(file, int(line), name) for file, line, name in reversed(found)][1:]  # [0] boots it


def last_place(error: BaseException) -> str | None:
    """The file and line at which a worker raised, died or hung."""
    text = "".join(getattr(error, "__notes__", ())) or str(getattr(error, "where", ""))
    found = re.findall(r'File "(.*)", line (\d+)', text)
    return ":".join(found[-1]) if found else None


def is_users(file: str) -> bool:
    """Is it neither ftguard's nor the standard library's?"""
    in_stdlib = file.startswith((STDLIB, "<frozen ")) and "site-packages" not in file
    return not in_stdlib and not file.startswith(PACKAGE)


def _described(stack: Iterable[Place]) -> tuple[str, str]:
    places = [(*place, None) for place in stack if not place[0].startswith(PACKAGE)]
    if not places:
        return "", ""
    own = [place for place in places if is_users(place[0])]
    file, line, function, _ = (own or places)[-1]
    return "".join(traceback.format_list(places)), f", in {function} at {file}:{line}"
