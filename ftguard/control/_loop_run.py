"""One call of `ControlLoop.run`: its schedule, its waits and its restarts.

As in a block, a jump may land on any line. What remains of a cycle is kept in `todo`, and whatever
changes it asks the data again, so a function that is cut short is simply called anew.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

from ftguard._core import clock
from ftguard._core.call import Unguardable, is_unfinished, refuse
from ftguard._core.reporter import Reporter
from ftguard.control._average import average
from ftguard.control._copies import Copies, read, read_all, repair, triple
from ftguard.control._critical import Critical, own
from ftguard.control._execution import ACT, DONE, BlockParts, Execution, MutedExecution
from ftguard.errors import GaveUp, WatchdogTimeout
from ftguard.monitors._watchdog import Dog, watchdog

_MOST_ERRORS = 3  # from outside the blocks in one cycle, before the loop restarts
_LONGEST_SLEEP = 0.1  # real seconds, so that `stop` is noticed
_ROUNDING = 1e-9

Policy = tuple[float | None, int, float]  # hold, max_restarts and within


class LoopParts:
    """What a run uses of its `ControlLoop`."""

    _blocks: list[BlockParts]
    _tick: BlockParts  # counts the cycles
    _seldom_read: list[Copies]
    _before: list[Callable[[], object]]  # work that comes before the blocks in each cycle
    _after: list[Callable[[], object]]
    _on_restart: Callable[[], object] | None

    def __init__(self, name: str, period: float, timeout: float, policy: Policy) -> None:
        self._reporter = Reporter(name, "control_loop")
        self._count = own(0, self._reporter)
        self._period = own(period, self._reporter)
        self._timeout = own(timeout, self._reporter)
        self._policy = own(policy, self._reporter)
        self._restarts: list[tuple[float, Exception]] = []
        self._held_until: Critical[float] | None = None
        self._stops: list[None] = []  # a list, since a flipped flag would stop the loop
        self._running: dict[None, LoopRun] = {}  # claimed in one step, with setdefault

    def _is_holding(self) -> bool:
        return self._held_until is not None and clock.now() < self._held_until.get()


class PlainTask:
    """Work between blocks that is safe to repeat."""

    code = ACT
    failure = None

    def __init__(self, work: Callable[[], object]) -> None:
        self.work = work

    def attempt(self) -> None:
        result = self.work()
        if is_unfinished(type(result)):
            refuse(self.work, result)
        self.code = DONE


Task = Execution | PlainTask


class LoopRun:
    errors: tuple[Exception, ...] = ()  # in this cycle, from outside the blocks

    def __init__(self, loop: LoopParts, cycles: Copies) -> None:
        self.loop = loop
        self.cycles = cycles
        self.todo: list[Task] = []
        self.first = loop._count._copies
        self.origin = triple(clock.now())

    def run(self) -> None:
        loop = self.loop
        try:
            if loop._running.setdefault(None, self) is not self:
                raise RuntimeError(
                    "this loop is running already; call stop() and let that run() return first"
                )
            while not self._is_over():
                self._watched()
        finally:
            if loop._running.get(None) is self:
                loop._stops.clear()
                loop._running.clear()

    @property
    def tick(self) -> Execution | None:
        """The task that counts this cycle, while that is still to do."""
        last = self.todo[-1] if self.todo else None
        return last if isinstance(last, Execution) and last.block is self.loop._tick else None

    def _read(self, copies: Copies) -> float:
        return read(copies, self.loop._reporter)  # type: ignore[no-any-return]

    def _is_over(self) -> bool:
        return not self.todo and (bool(self.loop._stops) or self._has_run_all())

    def _has_run_all(self) -> bool:
        return self._ended() >= self._read(self.cycles)

    def _ended(self) -> float:
        return self._read(self.loop._count._copies) - self._read(self.first)

    def _due(self) -> float:
        """When the next cycle is due. A product, since a running sum would drift."""
        return self._read(self.origin) + self._ended() * self._read(self.loop._period._copies)

    def _remaining(self) -> float:
        return self._due() - clock.now()

    def _watched(self) -> None:
        try:
            with watchdog(self.loop._timeout.get(), name=self.loop._reporter.name) as dog:
                self._cycles(dog)
        except Exception as error:
            self._absorb(error)

    def _cycles(self, dog: Dog) -> None:
        while not self._is_over():
            self._turn(dog)

    def _turn(self, dog: Dog) -> None:
        dog.kick()
        if not self.todo:
            self._wait()
        else:
            self._work()
            self._keep_time()

    def _wait(self) -> None:
        """Begin the cycle if it is due, or else sleep; the clock alone decides, not the path."""
        if self._remaining() > 0:
            self._sleep()
        self.todo = self.todo if self.todo or not self._is_due() else self._next_cycle()

    def _is_due(self) -> bool:
        return self._remaining() <= 0 and not self._is_over()

    def _sleep(self) -> None:
        # The watchdog is on real time, and is kicked between sleeps.
        longest = min(self.loop._timeout.get() / 2, _longest_sleep())
        clock.sleep(max(min(self._remaining(), longest), 0))

    def _work(self) -> None:
        while self.todo:
            if self.todo[0].code != DONE:
                self.todo[0].attempt()
            self.todo = self.todo[1:] if self.todo[0].code == DONE else self.todo

    def _next_cycle(self) -> list[Task]:
        loop = self.loop
        self.errors = ()
        loop._reporter.calls += 1
        for copies in loop._seldom_read:
            repair(copies, loop._reporter)
        runs = self._held_runs() if loop._is_holding() else map(Execution, loop._blocks)
        before, after = map(PlainTask, loop._before), map(PlainTask, loop._after)
        return [*before, *runs, *after, Execution(loop._tick)]

    def _held_runs(self) -> list[Task]:
        runs: list[Task] = []
        for block in self.loop._blocks:
            if block._recent:
                runs += [PlainTask(partial(_send_average, block)), MutedExecution(block)]
            else:
                runs.append(Execution(block))
        return runs

    def _keep_time(self) -> None:
        if not self.todo and self._remaining() < -_ROUNDING:
            self._overrun()

    def _overrun(self) -> None:
        """Start late, but drop the cycles that were missed altogether: no rush to catch up."""
        late, period = -self._remaining(), self.loop._period.get()
        if late > _ROUNDING:
            skipped = int(late / period + _ROUNDING)
            self.loop._reporter.emit("overrun", late=round(late, 6), skipped=skipped)
            # Asked again, so that no upset in the numbers above can put the next cycle off.
            shift = min(skipped * period, -self._remaining())
            self.origin = triple(self._read(self.origin) + shift)

    def _absorb(self, error: Exception) -> None:
        """Deal with an error that ended the watched block, or raise it if nothing can be done."""
        loop = self.loop
        head = self.todo[0] if self.todo else None
        has_given_up = head is not None and error is head.failure
        if isinstance(error, Unguardable) and (has_given_up or self.errors):
            raise error  # a mistake in the program, which no restart would mend
        if has_given_up:
            if not loop._is_holding() or head is self.tick:
                self._restart(error)
            else:  # it is being reinitialised, and has until the end of the hold
                self.todo = self.todo[1:]
            return
        if isinstance(error, WatchdogTimeout) and head is None:
            return  # the process was suspended while it was idle, which shows as an overrun
        self.errors = (*self.errors, error)
        hangs = sum(isinstance(each, WatchdogTimeout) for each in self.errors)
        if hangs > 1 or len(self.errors) >= _MOST_ERRORS:
            self._restart(error)
        elif isinstance(head, Execution) and isinstance(error, WatchdogTimeout):
            head.fault = error
        else:
            loop._reporter.emit("retry", attempt=len(self.errors), error=error)

    def _restart(self, error: Exception) -> None:
        loop, now = self.loop, clock.now()
        hold, max_restarts, within = loop._policy.get()
        loop._restarts = [
            *(each for each in loop._restarts if now - each[0] < within),
            (now, error),
        ]
        history = [cause for _, cause in loop._restarts]
        if len(history) > max_restarts:
            loop._reporter.emit("gave_up", attempt=len(history), error=error)
            raise GaveUp(
                f"it needed more than {max_restarts} restarts in {within:g} s. See .history for "
                "each cause; on_restart= can set the variables afresh.",
                guard=loop._reporter.name,
                history=history,
            ) from error
        loop._reporter.emit("restart", attempt=len(history), error=error)
        tasks: list[Callable[[], object]] = []
        if hold is not None:
            loop._held_until = own(now + hold, loop._reporter)
            tasks += [partial(_send_average, block) for block in loop._blocks if block._recent]
        for block in loop._blocks:
            if block._latest is not None:
                block._latest.clear()  # a rate is not measured across a restart
        if loop._on_restart is not None:
            tasks.append(loop._on_restart)
        self.todo = [*map(PlainTask, tasks), *self._last_step()]
        self.errors = ()

    def _last_step(self) -> list[Execution]:
        """What it takes for a dropped cycle to be counted, once."""
        tick = self.tick
        return [] if tick is None or tick.committed else [Execution(self.loop._tick)]


def _send_average(block: BlockParts) -> Any:
    outputs = []
    for result in block._recent or ():
        with suppress(Exception):  # one that is lost does not matter: the others will do
            outputs.append(read_all(result, block._reporter))
    return block._action(*average(outputs)) if outputs else None  # type: ignore[misc]


def _longest_sleep() -> float:
    return _LONGEST_SLEEP if type(clock.clocks[-1]) is clock.Clock else inf
