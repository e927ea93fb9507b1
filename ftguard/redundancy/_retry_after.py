"""`retry_after()`: the wait that a server asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC
from itertools import islice
from traceback import walk_tb
from typing import TYPE_CHECKING, Any

from ftguard._core import clock, options
from ftguard.errors import CircuitOpen

if TYPE_CHECKING:
    from tenacity import RetryCallState

_MOST_CAUSES = 100


def retry_after(max: options.Duration = 300) -> Callable[[RetryCallState], float]:
    """A `wait=` for `@retry` that obeys the server's `Retry-After` header.

    The header may hold seconds or a date. It is read from the errors of requests, httpx, aiohttp
    and urllib, also behind your own error or in an exception group, and from a response that
    `accept` rejected. After `CircuitOpen`, the wait is the breaker's. In any other case it is the
    usual back-off.

    Args:
        max: The longest wait, whatever the server asks, in seconds or as a `timedelta`.

    Returns:
        A wait strategy, for `@retry` or `attempts()`.

    Raises:
        TypeError: `max` is not a duration.
        ValueError: `max` is negative or not finite.

    Example:
        ```python
        @retry(on=httpx.HTTPStatusError, wait=retry_after(max=60), attempts=5)
        def fetch(url):
            return httpx.get(url).raise_for_status()
        ```
    """
    return _RetryAfter(options.seconds("max", max, zero=True))


@dataclass(frozen=True)
class _RetryAfter:
    longest: float

    def __call__(self, retry_state: RetryCallState) -> float:
        outcome = retry_state.outcome
        assert outcome is not None
        for source in _sources(outcome.exception() if outcome.failed else outcome.result()):
            if (asked := _asked_by(source)) is not None:
                return min(max(0.0, asked), self.longest)
        return min(clock.backoff(retry_state.attempt_number), self.longest)


def _sources(outcome: object) -> Iterator[object]:
    """What may have headers. Tests are against None, since a failed response can be falsy."""
    found = [outcome]
    for each in islice(found, _MOST_CAUSES):
        yield getattr(each, "response", None)
        yield each
        if isinstance(each, BaseException):
            found += _causes(each)


def _causes(error: BaseException) -> list[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        return list(error.exceptions)
    if error.__cause__ is not None:
        return [error.__cause__]
    handled = error.__context__
    if handled is None or handled.__traceback__ is None:
        return []
    # One that the guard's caller is handling belongs to another request.
    frames = (frame for frame, _ in walk_tb(error.__traceback__))
    return [handled] if handled.__traceback__.tb_frame in frames else []


def _asked_by(source: object) -> float | None:
    if isinstance(source, CircuitOpen):
        return source.retry_after
    text = _header(source, "retry-after")
    if text is None:
        return None
    if text.isascii() and text.removeprefix("-").replace(".", "", 1).isdecimal():
        return float(text)
    until = _timestamp(text)
    if until is None:
        return None
    sent = _timestamp(_header(source, "date") or "")  # the server's clock may differ from ours
    return until - (clock.wall() if sent is None else sent)


def _header(source: object, wanted: str) -> str | None:
    headers: Any = getattr(source, "headers", None)
    for name, value in headers.items() if hasattr(headers, "items") else ():
        if _text(name).lower() == wanted:
            return _text(value).strip()
    return None


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _timestamp(text: str) -> float | None:
    from email.utils import parsedate_to_datetime

    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError, IndexError):
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
