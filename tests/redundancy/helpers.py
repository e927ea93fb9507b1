"""Versions for tests. Worker processes import this, so it stays light."""

import ctypes
import os
import signal
import threading


def gives(value):
    return lambda *args, **kwargs: value


def raises(error):
    def failing(*args, **kwargs):
        raise error

    return failing


def in_turn(*outcomes):
    """A function that returns, or raises, each outcome in turn; `left` has the unused ones."""
    left = list(outcomes)

    def scripted(*args, **kwargs):
        outcome = left.pop(0)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    scripted.left = left
    return scripted


def kinds(events):
    return [event.kind for event in events]


def square(x):
    return x * x


def spins(x):
    while True:
        pass


def blocks(x):
    threading.Event().wait()


def spins_in_c(x):
    return sum(range(10**12))


def segfaults(x):
    ctypes.string_at(0)


def is_killed(x):
    os.kill(os.getpid(), signal.SIGKILL)
