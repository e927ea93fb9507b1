"""What workers import by name. It stays clear of pytest, which is slow to import."""

import ctypes
import functools
import os
import resource
import signal
import subprocess
import sys
import threading

from ftguard._workers.relay import tell_parent

SETTING = "as imported"


def setting():
    return SETTING


def hang():
    threading.Event().wait()


def say_then_hang():
    tell_parent(os.getpid())
    hang()


def hog():
    return sum(range(10**12))


def segfault():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def kill_self():
    os.kill(os.getpid(), signal.SIGKILL)


def start_stubborn_child():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the child inherits this
    return subprocess.Popen(["sleep", "1000"])


def throw(error):
    raise error


def doubled(function):
    @functools.wraps(function)
    def wrapper(*args):
        return 2 * function(*args)

    return wrapper


@doubled
@doubled
def one():
    return 1


class TwoPart(Exception):
    def __init__(self, left, right):
        super().__init__(f"{left} and {right}")
        self.left = left


class Loads:
    """Unpickling it calls a function."""

    def __init__(self, function, *args):
        self.recipe = function, args

    def __reduce__(self):
        return self.recipe


def has_flag(name):
    return getattr(sys, name, None)
