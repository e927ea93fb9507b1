"""The life of a worker process."""

from __future__ import annotations

import faulthandler
import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from inspect import isawaitable
from typing import Any

from ftguard._core import loops
from ftguard._core.call import Args, Function, Kwargs, is_unfinished, refuse
from ftguard._workers import failures, protocol, relay, shipping
from ftguard._workers.arithmetic import Arithmetic
from ftguard._workers.surroundings import Surroundings


def serve(pipe: int, lifeline: int, last_words: int) -> None:
    """Answer calls until the parent closes the pipe."""
    _die_with_parent(lifeline)
    for fd in (pipe, lifeline, last_words):
        os.set_inheritable(fd, False)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.signal(protocol.DUMP_SIGNAL, signal.SIG_DFL)
    faulthandler.enable(last_words)
    faulthandler.register(protocol.DUMP_SIGNAL, last_words, chain=True)
    os.register_at_fork(after_in_child=partial(_leave_to_worker, [pipe, last_words]))
    with suppress(AttributeError, OSError, ValueError):  # so that a kill loses no printed line
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    sys.modules.setdefault("__mp_main__", sys.modules["__main__"])  # its name under "spawn"
    relay.connect(pipe)
    inbox, server = protocol.Inbox(), _Server()
    with suppress(ConnectionError):
        while data := os.read(pipe, 1 << 16):
            inbox.feed(data)
            while inbox.messages:
                relay.send(*server.answer(inbox.messages.popleft()[2]))


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:  # noqa: SIM105
            stream.flush()
        except (AttributeError, OSError, ValueError, RuntimeError):
            pass


class _Server:
    def __init__(self) -> None:
        self._wanted = Surroundings.capture()
        self._adopted: Surroundings | None = None
        self._by_name: dict[bytes, Function] = {}
        self._pid = os.getpid()
        self._loaded = False

    def answer(self, request: bytes) -> tuple[int, bytes]:
        call, loop, changed, setups, memory = pickle.loads(request)
        self._loaded = False
        shipping.forget_copies()
        try:
            if changed or not (self._adopted and self._adopted.still_hold()):
                self._wanted, self._adopted = changed or self._wanted, None
                self._wanted.adopt()
                self._adopted = Surroundings.capture()
            if setups or memory is not None:
                result = self._run_within(setups, memory, call, loop)
            else:
                result = self._run(self._load_call(call), loop)
            return protocol.RETURNED, _dump_result(result)
        except BaseException as error:
            kind = protocol.RAISED if self._loaded else protocol.UNLOADABLE
            return kind, pickle.dumps(failures.pack(error))
        finally:
            flush_output()
            if os.getpid() != self._pid:  # the function forked, and both sides returned
                os._exit(0)

    def _run_within(
        self, setups: list[bytes], memory: int | None, call: shipping.PackedCall, loop: str | None
    ) -> Any:
        with ExitStack() as stack:
            for channel, setup in enumerate(setups, 1):
                stack.enter_context(self._load(setup)(partial(relay.tell_parent, channel=channel)))
            self._by_name.clear()  # a setup may have patched what a name means
            stack.callback(self._by_name.clear)
            loaded = self._load_call(call)
            if memory is not None:
                stack.enter_context(_memory_cap(memory))
            return self._run(loaded, loop)

    def _load_call(self, call: shipping.PackedCall) -> Any:
        if isinstance(call, bytes):
            return self._load(call)
        name, args, kwargs = call
        if name not in self._by_name:
            self._by_name[name] = self._load(name)
        return self._by_name[name], args, kwargs

    def _load(self, payload: bytes) -> Any:
        modules, listeners = len(sys.modules), relay.listeners()
        loaded = shipping.load_call(payload)
        if len(sys.modules) != modules:
            # The parent made the same imports, so it has the handlers and listeners they added.
            relay.drop_outlets(keep=listeners)
            self._wanted.adopt_logs()
            self._wanted.arithmetic.adopt()
        return loaded

    def _run(self, call: tuple[Function, Args, Kwargs], loop: str | None) -> Any:
        function, args, kwargs = call
        self._loaded, modules = True, len(sys.modules)
        relay.send(protocol.STARTED)
        try:
            result = function(*args, **kwargs)
            if loop is not None and isawaitable(result):
                result = loops.BY_NAME[loop].run(result)
        finally:
            if len(sys.modules) != modules:  # what an import sets, it will not set again
                self._wanted = self._wanted._replace(arithmetic=Arithmetic.capture())
        if is_unfinished(type(result)):
            refuse(function, result)
        return result


def _dump_result(result: object) -> bytes:
    try:
        return shipping.dumps(result, to_parent=True)
    except MemoryError:
        raise
    except Exception as error:
        raise failures.Undeliverable(
            f"the call ran, but its result, a {type(result).__qualname__}, cannot leave the worker "
            f"process ({error}); return data that can be pickled"
        ) from error


@contextmanager
def _memory_cap(allowance: int) -> Iterator[None]:
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    with suppress(OSError), open("/proc/self/statm") as sizes:
        allowance += int(sizes.read().split()[0]) * resource.getpagesize()
    if before[0] != resource.RLIM_INFINITY:
        allowance = min(allowance, before[0])
    resource.setrlimit(resource.RLIMIT_AS, (allowance, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def _die_with_parent(lifeline: int) -> None:
    """Only the parent holds this pipe's other end. When that closes, our process group dies."""
    import fcntl

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    if hasattr(fcntl, "F_SETSIG"):  # the kernel does it, so it needs no GIL
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            watch()  # it may have closed already
    else:
        threading.Thread(target=watch, name="ftguard-lifeline", daemon=True).start()


def _leave_to_worker(fds: list[int]) -> None:
    """In a worker's own forks: writing here would garble its messages, and hide its death."""
    if fds:
        relay.disconnect()
        faulthandler.disable()
        faulthandler.unregister(protocol.DUMP_SIGNAL)
    while fds:
        os.close(fds.pop())
