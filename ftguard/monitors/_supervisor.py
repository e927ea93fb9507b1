"""`@supervised`: a function in a child process that is started again when it fails."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from types import GeneratorType
from typing import Any

from ftguard._core import clock, options
from ftguard._core.call import Call, Function, Unguardable
from ftguard._core.guard import Decorator, Guard, decorator
from ftguard._workers import relay
from ftguard._workers.diagnosis import last_place
from ftguard._workers.failures import Undeliverable
from ftguard._workers.waiting import complete
from ftguard._workers.worker import Job, Worker
from ftguard.errors import GaveUp, WatchdogTimeout, WorkerDied
from ftguard.events import EventKind
from ftguard.monitors._hooks import Hook
from ftguard.monitors._systemd import ServiceManager
from ftguard.monitors._termination import run_stoppably, sigterm_exits

_HISTORY = 100  # a service may restart for years
_BEAT = ". If it was not stuck, have it call heartbeat() more often, or raise heartbeat=."


def supervised(
    max_restarts: int = 3,
    within: options.Duration = 60,
    heartbeat: options.Duration | None = None,
    on_give_up: Callable[..., object] | None = None,
    *,
    grace: options.Duration = 10,
    name: str | None = None,
) -> Decorator:
    """Run the function in a child process, and restart it if it raises, dies or falls silent.

    The call returns the function's result. Once the restarts are used up, it raises `GaveUp`.
    Durations are seconds or a `timedelta`.

    Args:
        max_restarts: The most restarts in any window of `within`. The next failure gives up.
        within: The length of that sliding window. Waits before a restart, and the silence before a
            missed heartbeat, do not count towards it.
        heartbeat: The longest time from the function's start, or from one call of `heartbeat()`,
            to the next. A silent child is killed and restarted. With `None`, a hang goes unnoticed.
        on_give_up: Called in the parent instead of raising, with the `GaveUp` error or with no
            arguments. Its result becomes the call's.
        grace: How long a child has to clean up and exit before it is killed, once it is asked to
            stop or its function has ended.
        name: Names the guard in errors and events. By default it is the function's name.

    Returns:
        A decorator.

    Raises:
        TypeError: An option has the wrong type.
        ValueError: A number is out of range.

    Example:
        ```python
        @supervised(max_restarts=3, within=60, heartbeat=10)
        def consume():
            for message in queue():
                handle(message)
                heartbeat()
        ```
    """
    options.needs_parentheses(max_restarts, "@supervised(max_restarts=3, within=60)")
    return decorator(
        _Supervisor,
        max_restarts=options.count("max_restarts", max_restarts, least=0),
        within=options.seconds("within", within),
        silence=options.optional_seconds("heartbeat", heartbeat),
        on_give_up=None if on_give_up is None else Hook("on_give_up", on_give_up),
        grace=options.seconds("grace", grace),
        name=name,
    )


def heartbeat() -> None:
    """Tell the supervisor that work is going on. With no supervisor it does nothing.

    It is cheap enough for an inner loop. Call it where work gets done: a timer thread would go on
    calling it through a hang.
    """
    relay.beat()


class _Supervisor(Guard):
    technique = "supervised"

    def __init__(
        self,
        target: Function,
        *,
        max_restarts: int,
        within: float,
        silence: float | None,
        on_give_up: Hook | None,
        grace: float,
        name: str | None,
    ) -> None:
        super().__init__(target, name=name)
        if on_give_up is not None:
            self.check_companion("on_give_up", on_give_up.function)
        self.max_restarts = max_restarts
        self.within = within
        self.silence = silence
        self.on_give_up = on_give_up
        self.grace = grace

    async def run(self, call: Call) -> Any:
        manager = ServiceManager()
        history: deque[Exception] = deque(maxlen=max(_HISTORY, self.max_restarts + 1))
        restarts: deque[float] = deque()
        attempt = 0
        heard = 0.0  # when the child was started, or last called `heartbeat()`
        idle = 0.0  # time that the window leaves out, or slow failures would never fill it

        def on_beat() -> None:
            nonlocal heard
            heard = clock.now()
            manager.feed()

        job = self._job(call, on_beat)
        with sigterm_exits(manager.stopping, is_async=call.is_async):
            while True:
                attempt, heard = attempt + 1, clock.now()
                try:
                    return await complete(Worker().steps(job), call.is_async)
                except (Unguardable, Undeliverable):
                    raise
                except Exception as error:
                    history.append(call.as_raised(error))  # type: ignore[arg-type]
                fell_silent = isinstance(history[-1], WatchdogTimeout) and not job.answered
                if fell_silent:
                    idle += clock.now() - heard
                advice = _BEAT if fell_silent and job.started else ""
                if advice:
                    history[-1].args = (f"{history[-1]}{advice}",)
                now = clock.now() - idle
                while restarts and now - restarts[0] > self.within:
                    restarts.popleft()
                if len(restarts) >= self.max_restarts:
                    break
                restarts.append(now)
                wait = clock.backoff(
                    len(restarts), cap=min(10.0, self.within / self.max_restarts / 2)
                )
                self._report("restart", attempt, history[-1], wait=round(wait, 6))
                asleep = clock.now()
                await call.sleep(wait)
                idle += clock.now() - asleep
        self._report("gave_up", attempt, history[-1])
        gave_up = GaveUp(
            f"failed with {type(history[-1]).__name__} and has no restart left "
            f"(max_restarts={self.max_restarts} within {self.within:g} s); see .history for the "
            f"failures, and give on_give_up= a function to enter a safe state instead{advice}",
            guard=self.name,
            history=list(history),
        )
        gave_up.__cause__ = history[-1]
        if self.on_give_up is None:
            raise gave_up
        return await self.on_give_up.run(gave_up, call.is_async)

    def _job(self, call: Call, on_beat: Callable[[], None]) -> Job:
        args = tuple(map(_replayable, call.args))
        kwargs = {name: _replayable(value) for name, value in call.kwargs.items()}
        return Job(
            run_stoppably,
            (call.target, args, kwargs, call.is_async),
            timeout=self.silence,
            guard=self.name,
            on_beat=on_beat,
            grace=self.grace,
            plain=not call.is_async,
        )

    def _report(self, kind: EventKind, attempt: int, error: Exception, **detail: Any) -> None:
        if isinstance(error, WorkerDied):
            detail.update(signal=error.signal, exitcode=error.exitcode)
        self.reporter.emit(kind, attempt=attempt, error=error, at=last_place(error), **detail)


def _replayable(value: Any) -> Any:
    """A generator cannot travel, but its items can."""
    return iter(list(value)) if isinstance(value, GeneratorType) else value
