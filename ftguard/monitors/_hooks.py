"""Users' callbacks, such as `on_expire`, which may take the error or nothing."""

from __future__ import annotations

import inspect
from typing import Any

from ftguard._core import options
from ftguard._core.call import Call, Function, drive
from ftguard._core.guard import is_async
from ftguard._core.shield import shielded


class Hook:
    def __init__(self, option: str, function: Function) -> None:
        options.optional_function(option, function)
        self.option = option
        self.function = function
        self._takes_error = _accepts(function, None)
        if not self._takes_error and not _accepts(function):
            raise TypeError(f"{option} takes a function of the error, or of no arguments")

    def __call__(self, error: Exception) -> Any:
        return drive(self.run(error, False))

    async def run(self, error: Exception, in_async: bool) -> Any:
        args = (error,) if self._takes_error else ()
        with shielded():  # it makes things safe, so an outer watchdog must let it finish
            result = self.function(*args)
        return await Call(lambda: result, (), {}, in_async).invoke()

    def needs_plain(self, advice: str) -> None:
        if is_async(self.function):
            raise TypeError(f"{self.option} is async, and nothing here can await it; {advice}")


def _accepts(function: Function, *args: object) -> bool:
    try:
        inspect.signature(function).bind(*args)
    except ValueError:  # built in, with no signature
        return True
    except TypeError:
        return False
    return True
