"""Notices a version in a worker process that works in place, and so in vain."""

from __future__ import annotations

import pickle
from contextlib import suppress
from typing import Any

from ftguard._core.agreement import Agreement
from ftguard._core.call import Args, Call, Function, Kwargs
from ftguard._core.guard import is_async
from ftguard._core.lost import warn
from ftguard._core.objects import ATOMS
from ftguard._workers.echo import Echo, echoed, echoed_async, echoed_coroutine


class LostChanges:
    """Warns once for its guard."""

    def __init__(self, guard: str) -> None:
        self._guard = guard
        self._told = False

    async def run(
        self, run: Function, call: Call, fn: Function, args: Args, kwargs: Kwargs, **more: Any
    ) -> Any:
        watched = self.watch(fn, args, kwargs, echoed_async if call.is_async else echoed)
        return self.result(await run(call, *watched, **more), args, kwargs)

    def watch(
        self, fn: Function, args: Args, kwargs: Kwargs, echo: Function = echoed
    ) -> tuple[Function, Args, Kwargs]:
        """The call to send in place of this one."""
        if self._told or ATOMS.issuperset(map(type, (*args, *kwargs.values()))):
            return fn, args, kwargs
        return echoed_coroutine if is_async(fn) else echo, (fn, args, kwargs), {}

    def result(self, answer: Any, args: Args, kwargs: Kwargs) -> Any:
        """The version's own result, from the answer to a watched call."""
        if type(answer) is not Echo:
            return answer
        if not self._told and _differs(answer, (args, kwargs)):
            warn(
                f"{self._guard}: a version returned None and changed its own copy of the "
                "arguments, in a worker process, which the caller never sees. "
                "Return the result instead."
            )
            self._told = True
        return None


def _differs(echo: Echo, sent: tuple[Args, Kwargs]) -> bool:
    agree = Agreement()
    with suppress(Exception):
        # What pickling itself changes, as `__getstate__` may, is not the version's doing.
        return not agree(echo.arguments(), sent) and agree(pickle.loads(pickle.dumps(sent)), sent)
    return False
