"""What the tests of web frameworks and ORMs share."""

import contextlib
import inspect

import pytest

from ftguard import n_version, recovery_block, retry


def set_up_django():
    django = pytest.importorskip("django")
    from django.conf import settings

    if not settings.configured:
        settings.configure(
            SECRET_KEY="for tests", ALLOWED_HOSTS=["*"], INSTALLED_APPS=[__package__]
        )
        django.setup()
    return django


def failing_after(read, times=1):
    """Reads, and then fails the first `times` times."""
    failures = [OSError] * times

    def plain(source):
        result = read(source)
        if failures:
            raise failures.pop()
        return result

    async def awaiting(source):
        result = await read(source)
        if failures:
            raise failures.pop()
        return result

    return awaiting if inspect.iscoroutinefunction(read) else plain


def _voted(run):
    return lambda read: n_version([read, read], run=run)(failing_after(read))


# Each takes a function of one argument, and guards it so that it runs again after it has read.
SECOND_READINGS = {
    "recovery_block": lambda read: recovery_block([read])(failing_after(read)),
    "retry": lambda read: retry(on=OSError, wait=0)(failing_after(read, 2)),
    "nested": lambda read: retry(on=OSError, wait=0)(
        failing_after(recovery_block([read])(failing_after(read)))
    ),
    "vote": _voted("sequential"),
    "concurrent vote": _voted("threads"),
}
every_guard = pytest.mark.parametrize("again", SECOND_READINGS.values(), ids=list(SECOND_READINGS))


@contextlib.contextmanager
def failing(block):
    with pytest.raises(ZeroDivisionError), block:
        yield
        raise ZeroDivisionError
