"""One call of `ControlLoop.run`: its schedule, its waits and its restarts.

As in a block, a jump may land on any line. What remains of a cycle is kept in `todo`, and each
loop is a single line that asks the data again, so a function that is cut short is called anew.
"""

# ruff: noqa: E501, E701, E702

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import repeat
from math import inf
from operator import sub
from typing import TYPE_CHECKING, Any

from ftguard._core import clock
from ftguard._core.call import Unguardable, is_unfinished, refuse
from ftguard.control._average import average
from ftguard.control._copies import Copies, read, read_all, triple
from ftguard.control._critical import own
from ftguard.control._execution import ACT, DONE, Execution, MutedExecution
from ftguard.errors import GaveUp, WatchdogTimeout
from ftguard.monitors._watchdog import Dog, watchdog

if TYPE_CHECKING:
    from ftguard.control._block import Block
    from ftguard.control._loop import ControlLoop

_MOST_STUMBLES = 3  # errors from outside the blocks in one cycle, before the loop restarts
_LONGEST_NAP = 0.1  # real seconds, so that `stop` is noticed
_ROUNDING = 1e-9


class Chore:
    """Work between blocks that is safe to repeat."""

    code = ACT
    failure = None

    def __init__(self, work: Callable[[], object]) -> None:
        self.work = work

    def attempt(self) -> None:
        result = self.work()
        self.code = refuse(self.work, result) if is_unfinished(type(result)) else DONE  # type: ignore[func-returns-value, assignment]


class Flight:
    tick: Execution | None = None
    stumbles: tuple[Exception, ...] = ()

    # fmt: off
    def __init__(self, loop: ControlLoop, cycles: Copies) -> None:
        self.loop, self.todo, self.first, self.cycles, self.origin = loop, deque[Execution | Chore](), loop._count._copies, cycles, triple(clock.now())

    def fly(self) -> None:
        with self: self._fly()  # not try and finally, which a jump could take straight to the end

    def __enter__(self) -> None:
        pass

    def _fly(self) -> None:
        while self._is_alone() and not self._is_over(): self._watched()

    def __exit__(self, *exc_info: object) -> None:
        if self.loop._flying.get(None) is self: self.loop._stops.clear(); self.loop._flying.clear()

    def _is_alone(self) -> bool:
        return self.loop._flying.setdefault(None, self) is self or _already_running()

    def _is_over(self) -> bool:
        return not self.todo and (bool(self.loop._stops) or self._ended() >= read(self.cycles, self.loop._reporter))

    def _ended(self) -> int:
        return sub(*read_all([self.loop._count._copies, self.first], repeat(self.loop._reporter)))  # type: ignore[no-any-return]

    def _remaining(self) -> float:
        """Seconds until the next cycle is due. A product, since a running sum would drift."""
        return read(self.origin, self.loop._reporter) + self._ended() * read(self.loop._period._copies, self.loop._reporter) - clock.now()  # type: ignore[no-any-return]
    # fmt: on

    def _watched(self) -> None:
        try:
            with watchdog(self.loop._timeout.get(), name=self.loop._reporter.name) as dog:
                self._cycles(dog)
        except Exception as error:
            self._absorb(error)

    def _cycles(self, dog: Dog) -> None:
        while not self._is_over(): self._turn(dog)  # fmt: skip

    def _turn(self, dog: Dog) -> None:
        dog.kick()
        if not self.todo:
            self._wait()
        else:
            self._work(self.todo)
            self._keep_time()

    def _wait(self) -> None:
        """Begin the cycle if it is due, or else sleep; the clock alone decides, not the path."""
        if self._remaining() > 0:
            self._nap()
        self.todo = self.todo if self.todo or not self._is_due() else self._next_cycle()

    def _is_due(self) -> bool:
        return self._remaining() <= 0 and not self._is_over()

    def _nap(self) -> None:
        # The watchdog is on real time, and is kicked between naps.
        clock.sleep(max(min(self._remaining(), self.loop._timeout.get() / 2, _longest_nap()), 0))

    def _work(self, todo: deque[Execution | Chore]) -> None:
        while todo: todo.popleft() if todo[0].code == DONE else todo[0].attempt()  # fmt: skip

    def _next_cycle(self) -> deque[Execution | Chore]:
        loop, self.tick, self.stumbles = self.loop, Execution(self.loop._tick), ()
        loop._reporter.calls += 1
        read_all(loop._seldom_read, repeat(loop._reporter))
        runs = self._held_runs() if loop.holding else map(Execution, loop._blocks)
        return deque([*map(Chore, loop._before), *runs, *map(Chore, loop._after), self.tick])

    def _held_runs(self) -> list[Execution | Chore]:
        runs: list[Execution | Chore] = []
        for block in self.loop._blocks:
            if block._recent:
                runs += [Chore(partial(_send_average, block)), MutedExecution(block)]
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
            self.origin = triple(read(self.origin, self.loop._reporter) + min(skipped * period, -self._remaining()))  # fmt: skip

    def _absorb(self, error: Exception) -> None:
        """Deal with an error that ended the watched block, or raise it if nothing can be done."""
        loop, head = self.loop, self.todo[0] if self.todo else None
        has_given_up = head is not None and error is head.failure
        if isinstance(error, Unguardable) and (has_given_up or self.stumbles):
            raise error  # a mistake in the program, which no restart would mend
        if has_given_up:
            if not loop.holding or head is self.tick:
                self._restart(error)
            else:  # it is being reinitialised, and has until the end of the hold
                self.todo.popleft()
            return
        if isinstance(error, WatchdogTimeout) and head is None:
            return  # the process was suspended while it was idle, which shows as an overrun
        self.stumbles = (*self.stumbles, error)
        hangs = sum(isinstance(each, WatchdogTimeout) for each in self.stumbles)
        if hangs > 1 or len(self.stumbles) >= _MOST_STUMBLES:
            self._restart(error)
        elif isinstance(head, Execution) and isinstance(error, WatchdogTimeout):
            head.fault = error
        else:
            loop._reporter.emit("retry", attempt=len(self.stumbles), error=error)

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
        chores: list[Callable[[], object]] = []
        if hold is not None:
            loop._held_until = own(now + hold, loop._reporter)
            chores += [partial(_send_average, block) for block in loop._blocks if block._recent]
        for block in loop._blocks:
            if block._latest is not None:
                block._latest.clear()  # a rate is not measured across a restart
        if loop._on_restart is not None:
            chores.append(loop._on_restart)
        self.todo, self.stumbles = deque([*map(Chore, chores), *self._last_step()]), ()

    def _last_step(self) -> list[Execution]:
        """What it takes for a dropped cycle to be counted, once."""
        if self.tick is None or self.tick not in self.todo or self.tick.committed:
            return []
        self.tick = Execution(self.loop._tick)
        return [self.tick]


def _send_average(block: Block) -> Any:
    outputs = []
    for result in block._recent or ():
        with suppress(Exception):  # one that is lost does not matter: the others will do
            outputs.append(read_all(result, repeat(block._reporter)))
    return block._action(*average(outputs)) if outputs else None  # type: ignore[misc]


def _longest_nap() -> float:
    return _LONGEST_NAP if type(clock.clocks[-1]) is clock.Clock else inf


def _already_running() -> bool:
    raise RuntimeError("this loop is running already; call stop() and let that run() return first")
