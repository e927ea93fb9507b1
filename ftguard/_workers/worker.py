"""One reusable, killable process that runs calls."""

from __future__ import annotations

import math
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from ftguard import events
from ftguard._core import loops
from ftguard._core.call import Unguardable
from ftguard._core.shield import shielded
from ftguard._workers import child, diagnosis, failures, protocol, relay, shipping
from ftguard._workers.process import Process
from ftguard._workers.surroundings import Surroundings
from ftguard._workers.waiting import Steps, block_on

TRANSFER_TIME = 60.0  # for a worker to start and import, or to hand over a result
_STALL_TIME = 1.0  # past the deadline, a result may go on arriving only with shorter gaps
_DUMP_TIME = 0.5
_EXIT_TIME = 1.0
_LOOK_EVERY = 0.5  # a fork made in C can hold the pipe open after the worker's death


class Rider(NamedTuple):
    """Goes along with a call. The worker runs it in `with setup(tell):`, entered before the
    function is loaded; each `tell(data)` there becomes `receive(data)` in the parent."""

    setup: Callable[[Callable[[Any], None]], AbstractContextManager[Any]]
    receive: Callable[[Any], object]


# Each is asked before every call of every worker.
riders: list[Callable[[], Rider | None]] = []


@dataclass(slots=True)
class Job:
    function: Callable[..., Any]
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] | None = None
    timeout: float | None = None
    guard: str | None = None
    on_message: Callable[[Any], object] | None = None
    on_beat: Callable[[], object] | None = None  # if set, each heartbeat also moves the deadline
    # If set, the process ends with this call.
    # It has so long to clean up and exit, once the call is over or its caller is interrupted.
    grace: float = 0.0
    plain: bool = False  # refuse a coroutine, instead of running it
    payload: shipping.PackedCall | None = None  # the call as first sent, for sending it again
    started: bool = False
    answered: bool = False  # so any exception is the function's own


class Worker:
    """The process starts at the first call, and again after a kill, a timeout or a crash.

    It is a fresh interpreter; with `fork=True` it is a fork, if this process has only one thread.
    `memory` is how many bytes of address space a call may add before it gets MemoryError.
    `env` is laid over this process's environment, from the interpreter's start.
    """

    def __init__(
        self, *, memory: int | None = None, fork: bool = False, env: Mapping[str, str] | None = None
    ) -> None:
        self._memory = memory
        self._fork = fork and not env
        self._env = {os.fsencode(name): os.fsencode(value) for name, value in (env or {}).items()}
        self._process: Process | None = None
        self._busy = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __del__(self) -> None:
        if getattr(self, "_process", None) is not None and not sys.is_finalizing():
            self._discard()

    @property
    def pid(self) -> int | None:
        process = self._process
        return None if process is None or process.doomed else process.pid

    @property
    def reusable(self) -> bool:
        """Has it a process that is neither killed nor in the middle of a call?"""
        process = self._process
        return process is not None and not process.doomed and not process.owes_answer

    def memory_growth(self) -> int:
        """Bytes of resident memory gained since the lowest that this has seen."""
        return 0 if self._process is None else self._process.memory_growth()

    def start(self) -> Process:
        """Start the process now, without waiting for it to be ready."""
        with shielded():
            if self._process is not None and (not self.reusable or self._process.ended()):
                self._discard()
            if self._process is None:
                self._process = Process(self._fork, self._env)
            return self._process

    def call(
        self,
        fn: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        *,
        guard: str | None = None,
        on_message: Callable[[Any], object] | None = None,
    ) -> Any:
        """The result of `fn`, or its exception, WatchdogTimeout or WorkerDied."""
        return block_on(self.steps(Job(fn, args, kwargs, timeout, guard, on_message)))

    def kill(self) -> None:
        """Kill the process group, from any thread. A call in flight raises WorkerDied."""
        if (process := self._process) is not None:
            process.kill()

    def hang_up(self) -> None:
        """Let an idle process begin to exit, so that several can do so at once."""
        if self._process is not None and not self._busy.locked():
            self._process.hang_up()

    def close(self) -> None:
        """End the process; an idle one gets a moment to exit by itself."""
        with shielded():
            if not self._busy.acquire(blocking=False):
                return self.kill()  # the caller clears up
            try:
                if self._process is not None and not self._process.owes_answer:
                    self._process.hang_up()
                    self._process.join(_EXIT_TIME)
            finally:
                self._discard()
                self._busy.release()

    def steps(self, job: Job, on_killable: Callable[[], None] | None = None) -> Steps[Any]:
        aboard = [rider for ask in tuple(riders) if (rider := ask())] if riders else []
        setups = [shipping.dumps(rider.setup) for rider in aboard] if aboard else []
        call = job.payload = job.payload or _dump_call(job)
        job.started = job.answered = False
        child.flush_output()
        if self._busy.locked():
            raise RuntimeError("a Worker runs one call at a time; give each thread its own")
        ending = None
        with self._busy:
            try:
                process = self._process
                if process is None or not self.reusable or process.ended():
                    process = self.start()
                if on_killable is not None:
                    on_killable()
                process.owes_answer, changed = True, None
                if process.surroundings is None or not process.surroundings.still_hold():
                    here = process.surroundings = Surroundings.capture()
                    changed = here._replace(environment=here.environment | self._env)
                loop = None if job.plain else (loops.running() or loops.ASYNCIO).name
                request = pickle.dumps((call, loop, changed, setups, self._memory))
                ending = yield from _Exchange(process, job, aboard).run(request)
                process.owes_answer = False
            finally:
                if ending is None or job.grace:
                    self._discard()
        job.answered = True
        return _outcome(ending, job)

    def _discard(self) -> None:
        with shielded():
            process, self._process = self._process, None
            if process is not None:
                try:
                    process.kill()
                    process.join()
                finally:
                    process.release()


class _Exchange:
    """The parent's side of one call."""

    def __init__(self, process: Process, job: Job, aboard: list[Rider]) -> None:
        self._process = process
        self._job = job
        self._aboard = aboard
        self._began = time.monotonic()
        self._deadline = self._began + max(TRANSFER_TIME, job.timeout or 0)
        self._gone = False

    def run(self, request: bytes) -> Steps[protocol.Message]:
        process, job, ending = self._process, self._job, None
        try:
            ending = yield from self._listen(protocol.frame(protocol.CALL, request))
            if ending is not None and job.grace:
                yield from self._see_off(time.monotonic() + job.grace)
        except GeneratorExit:
            raise
        except BaseException as error:
            if job.grace and ending is None:
                ctrl_c = job.started and isinstance(error, KeyboardInterrupt)
                yield from self._stop(signal.SIGINT if ctrl_c else signal.SIGTERM, job.grace)
                yield from self._see_off(self._deadline)
            self._finish()
            raise
        if ending is not None:
            return ending
        elapsed, late = time.monotonic() - self._began, not self._gone
        if late:
            yield from self._stop(protocol.DUMP_SIGNAL, _DUMP_TIME, group=False)
        else:
            process.join(_DUMP_TIME)  # its pipe closes a moment before its exit code is there
        self._finish()
        stack = diagnosis.parse_dump(process.last_words())
        if not late:
            raise diagnosis.died(job.guard, process.returncode, stack)
        if not job.started or job.timeout is None:
            limit = max(TRANSFER_TIME, job.timeout or 0)
            raise diagnosis.timed_out(job.guard, limit, elapsed, stack, "word from the worker")
        what = "heartbeat" if job.on_beat else "result"
        raise diagnosis.timed_out(job.guard, job.timeout, elapsed, stack, what)

    def _listen(self, request: bytes = b"") -> Steps[protocol.Message | None]:
        """Until the call ends; or None, once the worker is gone or the deadline has passed.

        Without a request it only waits: nothing that the worker says moves the deadline.
        """
        process, messages = self._process, self._process.inbox.messages
        sent = process.write(request) if request else 0
        heard_at = time.monotonic()
        left = self._deadline - heard_at
        while True:
            yield left if left < _LOOK_EVERY else _LOOK_EVERY, process.fd, sent < len(request)
            now = time.monotonic()
            came = process.read()
            if came is False and process.ended():
                came = process.read() or None
            while messages:
                kind, sent_at, _ = message = messages.popleft()
                late = sent_at > self._deadline  # so a busy parent makes no worker late
                if kind in protocol.ENDINGS:
                    return None if late else message
                if kind == protocol.STARTED and request:
                    self._job.started, self._began = True, sent_at
                    self._deadline = sent_at + (self._job.timeout or math.inf)
                else:
                    self._handle(message, bool(request) and not late)
                if late:
                    return None
            if came is None:
                self._gone = True
                return None
            if sent < len(request):
                sent += process.write(memoryview(request)[sent:])
            left = self._deadline - now
            if came:
                heard_at = time.monotonic()
            elif left < 0:
                handing_over = request and process.inbox.arriving() in protocol.ENDINGS
                left = min(left + TRANSFER_TIME, heard_at + _STALL_TIME - now)
                if not handing_over or left < 0:
                    return None

    def _handle(self, message: protocol.Message, in_time: bool = False) -> None:
        (kind, sent_at, payload), job = message, self._job
        if kind == protocol.BEAT:
            relay.beat()  # progress here is progress of whoever waits for it
            if job.on_beat is not None and in_time:
                self._deadline = sent_at + protocol.BEAT_GAP + (job.timeout or math.inf)
                job.on_beat()
        elif kind == protocol.LOG:
            relay.handle_record(payload)
        elif kind == protocol.EVENT:
            events._notify(shipping.loads(payload))
        elif kind == protocol.DATA:
            channel, data = shipping.loads(payload)
            receivers = [job.on_message, *(rider.receive for rider in self._aboard)]
            if channel < len(receivers) and (receive := receivers[channel]):
                receive(data)

    def _stop(self, number: int, seconds: float, *, group: bool = True) -> Steps[None]:
        self._process.signal(number, group=group)
        self._process.signal(signal.SIGCONT, group=group)
        self._deadline = time.monotonic() + seconds
        yield from self._listen()

    def _see_off(self, deadline: float) -> Steps[None]:
        """Let the process run its exit handlers, and pass on what they log."""
        self._process.hang_up()
        self._deadline = deadline
        yield from self._listen()

    def _finish(self) -> None:
        """Kill the worker, then pass on all that it had said."""
        process = self._process
        with shielded():
            process.kill()
            process.join()
            while process.read():
                pass
        while process.inbox.messages:
            self._handle(process.inbox.messages.popleft())


def _dump_call(job: Job) -> shipping.PackedCall:
    call = job.function, tuple(job.args), dict(job.kwargs or {})
    try:
        return shipping.dump_call(*call)
    except MemoryError:
        raise
    except Exception as error:
        raise Unguardable(
            f"{job.guard or 'the call'} cannot be sent to a worker process "
            f"({error}{shipping.blame(call)}). Its arguments must be picklable, and so must the "
            "variables that a lambda, a closure or a function of __main__ uses; create locks, "
            "files and connections inside the function"
        ) from error


def _outcome(ending: protocol.Message, job: Job) -> Any:
    kind, _, payload = ending
    if kind == protocol.RETURNED:
        try:
            return shipping.loads(payload)
        except Exception as error:
            raise failures.Undeliverable(
                f"{job.guard or 'the call'} ran in a worker process, but its result cannot be "
                f"unpickled here ({type(error).__name__}: {error}); return plainer data"
            ) from error
    failure = failures.unpack(pickle.loads(payload), job.guard)
    if kind == protocol.UNLOADABLE:
        raise failures.Undeliverable(
            f"{job.guard or 'the call'} cannot be loaded in a worker process "
            f"({type(failure).__name__}: {failure}); a fresh interpreter must be able to import "
            "its modules and unpickle its arguments"
        ) from failure
    raise failure
