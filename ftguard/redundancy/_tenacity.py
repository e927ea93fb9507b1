"""Strategies and conditions that were written for tenacity, which is imported only for them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ftguard._core.call import Call
from ftguard._core.parameters import parameters_of
from ftguard.errors import Rejected

if TYPE_CHECKING:
    from tenacity import RetryCallState

# tenacity's base classes, and the option that takes each.
_OPTIONS = {"retry.retry_base": "on", "stop.stop_base": "stop", "wait.wait_base": "wait"}


def new_state(call: Call | None = None) -> RetryCallState:
    from tenacity import RetryCallState, Retrying

    if call is None:
        return RetryCallState(Retrying(), None, (), {})
    return RetryCallState(Retrying(), call.target, call.args, call.kwargs)


def set_outcome(state: RetryCallState, failure: BaseException) -> None:
    if isinstance(failure, Rejected):
        state.set_result(failure.result)
    else:
        state.set_exception((type(failure), failure, failure.__traceback__))


def check_placed(option: str, value: object) -> None:
    """Refuse one of tenacity's objects where it would be called and silently mean another thing."""
    proper = _option_for(value)
    if proper not in (None, option) and (option, proper) != ("stop", "on"):
        advice = f"give it as {proper}="
        if proper == "on":
            advice = "give a condition on exceptions as on=, and write accept=is_good for results"
        raise TypeError(f"{option} cannot take tenacity's {type(value).__name__}; {advice}")


def exception_test(on: Any) -> Callable[[BaseException], bool] | None:
    """`on` as a function of the exception, if it is a retry condition of tenacity's."""
    check_placed("on", on)
    if _option_for(on) is None:
        if callable(on) and [each.name for each in parameters_of(on) or ()] == ["retry_state"]:
            raise TypeError("a function for on= gets the exception, not tenacity's retry_state")
        return None
    if not _needs_only_the_exception(on):
        raise TypeError(
            f"on cannot take tenacity's {type(on).__name__}, which is async or may test results. "
            "Give on= a plain function of the exception, and write accept=is_good for results."
        )

    def test(error: BaseException) -> bool:
        state = new_state()
        state.set_exception((type(error), error, error.__traceback__))
        return bool(on(state))

    return test


def _needs_only_the_exception(condition: object) -> bool:
    import tenacity

    if isinstance(condition, tenacity.retry_any | tenacity.retry_all):
        return all(map(_needs_only_the_exception, condition.retries))
    on_exceptions = tenacity.retry_if_exception, tenacity.retry_if_exception_cause_type
    is_constant = condition is tenacity.retry_always or condition is tenacity.retry_never
    return is_constant or isinstance(condition, on_exceptions)


def _option_for(value: object) -> str | None:
    for path, option in _OPTIONS.items():
        module, name = path.split(".")
        if isinstance(value, getattr(sys.modules.get(f"tenacity.{module}"), name, ())):
            return option
    return None
