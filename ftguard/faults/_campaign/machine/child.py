"""What runs in a host's children: the template, the runners and the referee.

They have no descriptors. Each speaks to the host through a system call that the host intercepts.
"""

from __future__ import annotations

import ctypes
import gc
import json
import os
import pickle
import signal
import struct
import sys
import time
from contextlib import suppress
from types import FrameType
from typing import Any, NamedTuple, NoReturn

from ftguard import events, testing
from ftguard._workers import shipping
from ftguard.faults._campaign import outcomes
from ftguard.faults._campaign.caveats import tolerance_caveats
from ftguard.faults._campaign.machine import confinement, frames, pages
from ftguard.faults._campaign.machine.arguments import address_ranges
from ftguard.faults._campaign.machine.children import PASSWORD, TIMER_SIGNAL
from ftguard.faults._campaign.model import Action, CampaignError, Trial
from ftguard.faults._campaign.subject import Arguments, Subject
from ftguard.faults._process import seccomp
from ftguard.faults._process.syscalls import NUMBERS
from ftguard.faults._process.system import CannotTrace, syscall
from ftguard.faults._trials.text import shown
from ftguard.faults._trials.workers import keep_stores_in, renew_store

RUNNER, REFEREE = 1, 2  # the host's replies to the template
NEVER = 1 << 55  # its reply to a runner is the timer's delay, in nanoseconds
HEAD_START = 30_000  # nanoseconds by which the timer leads the call; more than its jitter
NO_SECCOMP = 97  # the template's exit code, since it then has no way to speak
REQUEST = "request"  # the file in the referee's folder

_SHORT_CALL = 300_000  # nanoseconds; cold caches would stretch such a call, so it is rehearsed
_WARM_UP_SECONDS, _MOST_WARM_UPS = 0.01, 30
_TIME_TO_ARM = 10_000
_MOST_EVENTS = 100
_MOST_COPIED = 1 << 24
_SCRUB_FREED_MEMORY = -6  # glibc's M_PERTURB
_ABSOLUTE, _TO_THREAD = 1, 4

_libc = ctypes.PyDLL(None)  # keeps the GIL, so no other thread runs between arming and the call
_libc.syscall.restype = ctypes.c_long
_libc.syscall.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 5]


class Loaded(NamedTuple):
    """The template's first message."""

    identity: str
    notes: list[str]
    frames: frames.Layout | None
    has_classify: bool


class Ready(NamedTuple):
    """A runner's first message."""

    in_call: int  # the address of a word that is 1 during the call
    arguments: list[tuple[int, int]]
    argument_bytes: bytes
    functions: dict[int, frames.Function]


class Request(NamedTuple):
    """For the referee. Without a trial it judges `ending`; with one it classifies that trial."""

    ending: bytes | None
    trial: Trial | None = None
    is_fault_free: bool = False


def tell_host(data: bytes, nanoseconds: int = 0, queued: int = 0) -> int:
    number = NUMBERS[confinement.CALL_TO_HOST]
    return int(_libc.syscall(number, PASSWORD, data, len(data), nanoseconds, queued))


def serve_as_template(payload: bytes, gate: int, folder: str) -> NoReturn:
    """Load the call, then fork whenever the host asks. It never makes the call itself."""
    try:
        os.read(gate, 1)  # until we are traced
        os.closerange(3, os.sysconf("SC_OPEN_MAX"))
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        seccomp.install({confinement.CALL_TO_HOST: seccomp.TRACE}, otherwise=seccomp.ALLOW)
        _serve(payload, folder)
    except CannotTrace:
        os._exit(NO_SECCOMP)
    finally:
        os._exit(1)


def scratch_of(folder: str, pid: int) -> str:
    return os.path.join(folder, str(pid))


def _serve(payload: bytes, folder: str) -> None:
    try:
        sys.path[:] = map(os.path.abspath, sys.path)
        subject = _load(payload)
        notes = tolerance_caveats(subject)
        loaded = Loaded(subject.digest(), notes, frames.find_layout(), bool(subject.classify))
        gc.collect()
        gc.freeze()  # or each collection would write to every page
        role = tell_host(pickle.dumps(loaded))
        while os.fork():
            role = tell_host(b"")
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
        scratch = scratch_of(folder, os.getpid())
        os.mkdir(scratch)
        keep_stores_in(scratch)
        confinement.confine(scratch)
        if role == RUNNER:
            _Runner(subject).serve()
        else:
            _Referee(subject).serve()
    except CampaignError as error:
        tell_host(pickle.dumps(error))
    except BaseException as error:
        problem = f"a trial's process cannot be set up ({outcomes.describe(error)})"
        tell_host(pickle.dumps(CampaignError(problem)))


def _load(payload: bytes) -> Subject:
    try:
        return Subject.unpacked(payload)
    except (ImportError, AttributeError) as error:
        raise outcomes.cannot_load(error) from error


class _Runner:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._events: list[Action] = []
        self._words = (ctypes.c_int64 * 2)()
        self._state = memoryview(self._words).cast("B").cast("q")
        self._delay = NEVER
        self._ended = 0
        self._setting = (ctypes.c_int64 * 4)()
        self._timer = _create_timer()
        self._functions: dict[int, frames.Function] = {}

    def serve(self) -> None:
        with testing.skip_waits(), testing.seeded(0), events.subscribe(self._hear):
            copy_arguments = self._subject.copier()
            is_short = self._warm_up(copy_arguments) < _SHORT_CALL
            rehearsal = copy_arguments() if is_short else None
            idle = Subject(lambda: True, (), {})
            arguments = copy_arguments()
            ready = self._ready(arguments)
            renew_store()
            gc.collect()
            # The host rewinds us to the return from this call, once for each run.
            delay = tell_host(ready)
            before = _times_so_far() if delay == NEVER else None
            if rehearsal is not None:
                self._run(rehearsal, NEVER)
                renew_store()
            else:  # our own steps on either side of the call count as part of it: make them quick
                self._delay = NEVER
                idle.answer((), {}, self._start, self._stop)
            ending = self._run(arguments, delay)
            took = self._ended - self._state[1]
            queued = 0 if before is None else _queued_since(before, took)
            tell_host(_packed(*ending), took, queued)

    def _warm_up(self, copy_arguments: Any) -> int:
        """Finish lazy imports, start workers, let the interpreter specialize; returns the time."""
        arguments = copy_arguments()
        renew_store()
        sys.setprofile(self._notice_function)
        try:
            ending = self._run(arguments, NEVER)
        finally:
            sys.setprofile(None)
        _insist_on_answer(*ending)
        del ending, arguments
        # Old buffers must not hold what the next run will write there, or it would seem unchanged.
        scrub = getattr(_libc, "mallopt", lambda *_: None)
        end, times = time.monotonic() + _WARM_UP_SECONDS, list[int]()
        scrub(_SCRUB_FREED_MEMORY, 0x5A)
        while len(times) < _MOST_WARM_UPS and not (times and time.monotonic() > end):
            renew_store()
            _insist_on_answer(*self._run(copy_arguments(), NEVER))
            times.append(self._ended - self._state[1])
        scrub(_SCRUB_FREED_MEMORY, 0)
        return min(times)

    def _ready(self, arguments: Arguments) -> bytes:
        values = [*arguments[0], *arguments[1].values()]
        try:
            as_bytes = pickle.dumps(values, 5)[:_MOST_COPIED]
        except Exception:
            as_bytes = b""
        words = ctypes.addressof(self._words)
        ready = Ready(words, address_ranges(values), as_bytes, self._functions)
        return pickle.dumps(ready)

    def _run(self, arguments: Arguments, delay: int) -> tuple[Any, BaseException | None, Any]:
        self._events, self._delay = [], delay
        try:
            return self._subject.answer(*arguments, self._start, self._stop), None, self._events
        except BaseException as error:
            self._stop()
            return None, error, self._events

    def _start(self) -> None:
        clock, state = time.monotonic_ns, self._state
        origin = clock() + _TIME_TO_ARM
        self._set_timer(origin + self._delay)
        while (now := clock()) < origin + HEAD_START:
            pass
        state[1] = now
        state[0] = 1

    def _stop(self) -> None:
        self._state[0] = 0
        self._ended = time.monotonic_ns()
        self._set_timer(0)

    def _set_timer(self, nanoseconds: int) -> None:
        self._setting[2], self._setting[3] = divmod(nanoseconds, 10**9)
        _libc.syscall(NUMBERS["timer_settime"], self._timer, _ABSOLUTE, self._setting, None, None)

    def _hear(self, event: events.Event) -> None:
        if len(self._events) < _MOST_EVENTS and (action := outcomes.action_of(event)):
            self._events.append(action)

    def _notice_function(self, frame: FrameType, event: str, arg: object) -> None:
        if event == "call" and self._state[0] and id(frame.f_code) not in self._functions:
            self._functions[id(frame.f_code)] = frames.Function.of(frame)


class _Referee:
    """Judges in a process of its own, where no flip can reach the right answer or `check`."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._expected: list[Any] = []
        self._usual_events: list[Action] = []

    def serve(self) -> None:
        tell_host(pickle.dumps(None))
        while True:
            with open(REQUEST, "rb") as file:
                request = pickle.load(file)
            try:
                reply = self._answer(request)
            except CampaignError as error:
                reply = {"error": str(error)}
            except Exception as error:
                reply = {"unreadable": outcomes.describe(error)}
            tell_host(json.dumps(reply).encode())

    def _answer(self, request: Request) -> dict[str, Any]:
        answer, failure, actions = _unpacked(request.ending) if request.ending else (None, None, [])
        if request.trial is not None:
            return {"label": outcomes.labelled(self._subject, request.trial, answer).label}
        actions = [Action(*map(str, action)) for action in actions]
        if request.is_fault_free and failure is None:
            if not self._expected:
                self._expected, self._usual_events = [answer], actions.copy()
            outcomes.insist_on(self._subject, answer, self._expected[0])
        unusual = outcomes.unusual(actions, self._usual_events)
        verdict = failure or outcomes.of_answer(self._subject, answer, self._expected[0], unusual)
        return {"verdict": verdict, "events": unusual, "shown": shown(answer)}


def _times_so_far() -> tuple[int, int]:
    return pages.queue_time(os.getpid()), time.thread_time_ns()


def _queued_since(before: tuple[int, int], took: int) -> int:
    """A wait may have come just outside the call, but the time that it ran was no wait."""
    queued, ran = (now - then for now, then in zip(_times_so_far(), before, strict=True))
    return max(min(queued, took - ran), 0)


def _create_timer() -> int:
    target = struct.pack("qiii44x", 0, TIMER_SIGNAL, _TO_THREAD, os.getpid())
    timer = (ctypes.c_int * 1)()
    syscall(NUMBERS["timer_create"], time.CLOCK_MONOTONIC, target, timer)
    return int(timer[0])


def _insist_on_answer(answer: Any, error: BaseException | None, actions: list[Action]) -> None:
    if error is not None:
        confined = (
            ". A machine-level trial has no network and no inherited files, starts in a scratch "
            "folder, and can write only there"
        )
        raise CampaignError(outcomes.fails_anyway(error) + confined * isinstance(error, OSError))
    try:
        _dumps((answer, None, []))
    except Exception as failure:
        raise CampaignError(
            f"the answer is judged in another process, and cannot be sent there ({failure}); "
            "return data that can be pickled"
        ) from failure


def _packed(answer: Any, error: BaseException | None, actions: list[Action]) -> bytes:
    plain = [tuple(action) for action in actions]
    failure = None if error is None else outcomes.of_error(error)
    try:
        return _dumps((answer if error is None else error, failure, plain))
    except Exception as problem:
        unusable = "crash", f"gave a value that raises when used ({outcomes.describe(problem)})"
        return _dumps((None, failure or unusable, plain))


def _dumps(ending: tuple[Any, Any, Any]) -> bytes:
    try:
        return pickle.dumps((ending,), 5)
    except (pickle.PicklingError, AttributeError):  # such as an instance of a local class
        return shipping.dumps(ending)


def _unpacked(data: bytes) -> Any:
    message = pickle.loads(data)
    if isinstance(message, CampaignError):  # a flip broke the code that reports how the run ended
        return None, ("crash", "left the interpreter unable to go on"), []
    return message[0]
