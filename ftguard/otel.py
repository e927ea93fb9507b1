"""Sends the guards' events to OpenTelemetry: `ftguard.subscribe(ftguard.otel.listener())`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from ftguard._core.extras import require
from ftguard.events import Event

if TYPE_CHECKING:
    from opentelemetry.metrics import MeterProvider

__all__ = ["listener"]


def listener(*, meter_provider: MeterProvider | None = None) -> Callable[[Event], None]:
    """A listener that passes the guards' events on to OpenTelemetry.

    Each event is added to the current span as `ftguard.<kind>`, and counted as `ftguard.events`.

    Args:
        meter_provider: Provides the counter. By default it is the global provider.

    Returns:
        A function for `subscribe()`.

    Raises:
        ImportError: The `otel` extra is not installed.

    Example:
        ```python
        ftguard.subscribe(ftguard.otel.listener())
        ```
    """
    trace, metrics = (require(f"opentelemetry.{part}", "otel") for part in ("trace", "metrics"))
    counter = metrics.get_meter("ftguard", meter_provider=meter_provider).create_counter(
        "ftguard.events", unit="{event}", description="What guards masked, repaired or gave up on"
    )

    def record(event: Event) -> None:
        # Only facts with few distinct values label the counter.
        labels = _present(
            {
                "ftguard.guard": event.guard,
                "ftguard.technique": event.technique,
                "ftguard.kind": event.kind,
                "ftguard.version": event.version,
                "error.type": event._error_type or event.error,
            }
        )
        facts = {"attempt": event.attempt, **event.detail}
        details = _present({f"ftguard.{name}": value for name, value in facts.items()})
        counter.add(1, labels)
        trace.get_current_span().add_event(f"ftguard.{event.kind}", details | labels)

    return record


def _present(facts: dict[str, str | float | None]) -> dict[str, str | float]:
    return {name: value for name, value in facts.items() if value is not None}
