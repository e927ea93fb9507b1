"""Every decorator, and guarded functions that another process can import."""

import uuid

import ftguard


def fresh_key(*args, **kwargs):
    return uuid.uuid4().hex


def anything(result):
    return True


def section(fn):
    return ftguard.SequenceGuard({"only": ["only"]}).section("only")(fn)


# Each takes the function twice, as primary and as its own alternate.
GUARDS = {
    "recovery_block": lambda fn, **o: ftguard.recovery_block([fn], accept=anything, **o)(fn),
    "recovery_timeout": lambda fn, **o: ftguard.recovery_block([fn], timeout=60, **o)(fn),
    "n_version": lambda fn, **o: ftguard.n_version([fn, fn], **o)(fn),
    "n_version_threads": lambda fn, **o: ftguard.n_version([fn, fn], run="threads", **o)(fn),
    "retry": lambda fn, **o: ftguard.retry(on=BaseException, wait=0, **o)(fn),
    "retry_rollback": lambda fn, **o: ftguard.retry(on=Exception, wait=0, rollback=True, **o)(fn),
    "breaker": lambda fn, **o: ftguard.CircuitBreaker(on=BaseException, **o)(fn),
    "breaker_keyed": lambda fn, **o: ftguard.CircuitBreaker(rate=0.5, key=fresh_key, **o)(fn),
    "redundant": lambda fn, **o: ftguard.redundant(**o)(fn),
    "reasonable": lambda fn, **o: ftguard.reasonable(check=anything, **o)(fn),
    "watchdog": lambda fn, **o: ftguard.watchdog(60, **o)(fn),
    "checkpointed": lambda fn, **o: ftguard.checkpointed(key=fresh_key, **o)(fn),
    "idempotent": lambda fn, **o: ftguard.idempotent_section(**o)(fn),
    "idempotent_keyed": lambda fn, **o: ftguard.idempotent_section(
        key=fresh_key, **{"name": "keyed", **o}
    )(fn),
}
# These run the function in another process, so they cannot share a test's own lists.
REMOTE = {
    "watchdog_isolated": lambda fn, **o: ftguard.watchdog(60, isolate=True, **o)(fn),
    "supervised": lambda fn, **o: ftguard.supervised(max_restarts=0, **o)(fn),
    "recovery_isolated": lambda fn, **o: ftguard.recovery_block([fn], isolate=True, **o)(fn),
    "n_version_processes": lambda fn, **o: ftguard.n_version([fn], run="processes", **o)(fn),
}


def double(x: int, scale: int = 2) -> int:
    """Twice x."""
    return x * scale


@ftguard.recovery_block([double])
@ftguard.retry(on=KeyError)
def always_fails(x):
    raise ValueError


class Service:
    @ftguard.recovery_block([lambda self, x: double(x)])
    def always_fails(self, x):
        raise ValueError


def calls_and_counts(functions):
    return [(fn(21), ftguard.stats(fn).calls) for fn in functions]
