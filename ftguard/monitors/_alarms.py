"""What wakes a watchdog: a kernel timer for the main thread, a monitor thread for the rest."""

from __future__ import annotations

import ctypes
import math
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], None]

_REPEAT_NS = 20_000_000  # a signal that comes just before a blocking call would go unnoticed
_LINGER = 0.2  # seconds that the monitor thread outlives the last deadline, at least
_SIGEV_THREAD_ID = 4
_TIMER_ABSTIME = 1
_FAR_OFF = 2.0**31 - 1


def claim_signal(handler: Handler) -> int | None:
    """Install `handler` on a signal that nobody uses, which leaves SIGALRM to the program."""
    if hasattr(signal, "SIGRTMAX"):
        choices = list(range(signal.SIGRTMAX - 2, signal.SIGRTMIN, -1))
    else:
        choices = [getattr(signal, name) for name in ("SIGURG", "SIGUSR2") if hasattr(signal, name)]
    for number in choices:
        if signal.getsignal(number) in (signal.SIG_DFL, handler):
            try:
                signal.signal(number, handler)
            except (OSError, ValueError):  # only the main interpreter's main thread may
                return None
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])
            return number
    return None


class _SigEvent(ctypes.Structure):
    _fields_ = (
        ("value", ctypes.c_void_p),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("thread", ctypes.c_int),
        ("padding", ctypes.c_char * 64),
    )


class KernelTimer:
    """A POSIX timer of our own. Needing no GIL, it can stop a runaway regular expression."""

    def __init__(self, settime: Any, timer: ctypes.c_void_p) -> None:
        self._settime = settime
        self._timer = ctypes.c_void_p.from_param(timer.value)
        self._setting = (ctypes.c_long * 4)(0, _REPEAT_NS)  # the interval, then the first expiry
        self._setting_for = math.inf
        # Converted once, since that costs ctypes as much as the call.
        self._on = ctypes.byref(self._setting)
        self._off = ctypes.byref((ctypes.c_long * 4)())

    @classmethod
    def create(cls, number: int) -> KernelTimer | None:
        """One that sends this signal to this thread, if the system has such timers."""
        event = _SigEvent(None, number, _SIGEV_THREAD_ID, threading.get_native_id())
        timer = ctypes.c_void_p()
        for name in (None, "librt.so.1") if sys.platform == "linux" else ():
            with suppress(OSError, AttributeError):
                libc = ctypes.PyDLL(name)
                if not libc.timer_create(
                    time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)
                ):
                    return cls(libc.timer_settime, timer)
        return None

    def set(self, when: float) -> None:
        if when >= _FAR_OFF:
            return self.stop()
        if when != self._setting_for:
            self._setting[2], self._setting[3] = divmod(int(when * 1e9) + 1000, 1_000_000_000)
            self._setting_for = when
        self._settime(self._timer, _TIMER_ABSTIME, self._on, None)

    def stop(self) -> None:
        self._settime(self._timer, _TIMER_ABSTIME, self._off, None)


class Monitor:
    """A thread that lives while there are deadlines. `patrol` says when to call it again."""

    def __init__(self, patrol: Callable[[], float | None]) -> None:
        self._patrol = patrol
        self._wake_at = math.inf
        self._running = False
        self._poked = threading.Event()
        self._lock = threading.Lock()

    def wake_by(self, when: float) -> None:
        if when < self._wake_at:
            with self._lock:
                self._poked.set()
                if not self._running:
                    threading.Thread(target=self._run, name="ftguard-watchdog", daemon=True).start()
                    self._running = True

    def _run(self) -> None:
        was_idle = False
        while True:
            self._wake_at = math.inf  # so a deadline that this patrol misses pokes us
            self._poked.clear()
            when = self._patrol()
            if when is None and was_idle:
                with self._lock:
                    if not self._poked.is_set():
                        self._running = False
                        return
            was_idle = when is None
            now = time.monotonic()
            self._wake_at = min(math.inf if when is None else when, now + _LINGER)
            self._poked.wait(self._wake_at - now)
