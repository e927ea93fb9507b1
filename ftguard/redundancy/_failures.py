"""The `on=` option: which exceptions are failures that a guard may mask."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ftguard._core.call import Unguardable
from ftguard._core.guard import is_async
from ftguard.redundancy._tenacity import exception_test

On = type[BaseException] | Sequence[type[BaseException]] | Callable[[Any], object]


def failure_test(on: On) -> Callable[[BaseException], bool]:
    on = exception_test(on) or on
    kinds = tuple(on) if isinstance(on, (tuple, list)) else (on,)
    is_predicate = callable(on) and not isinstance(on, type) and not is_async(on)
    if not is_predicate and not all(
        isinstance(kind, type) and issubclass(kind, BaseException) for kind in kinds
    ):
        raise TypeError(
            "on takes exception classes or a function of the exception, as in "
            f"on=(OSError, ValueError); got {on!r}"
        )

    def is_failure(error: BaseException) -> bool:
        if not is_maskable(error):
            return False
        return bool(on(error)) if is_predicate else isinstance(error, kinds)  # type: ignore[operator]

    return is_failure


def is_maskable(error: BaseException) -> bool:
    return isinstance(error, Exception) and not isinstance(error, Unguardable)
