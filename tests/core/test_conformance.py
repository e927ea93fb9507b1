"""The rules that every guard keeps, run against each of them."""

import asyncio
import copy
import functools
import inspect
import io
import itertools
import logging
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import ftguard
from ftguard._core import loops
from ftguard.testing import capture_events
from tests.core import subjects
from tests.core.subjects import GUARDS, REMOTE, double

EVERY = {**GUARDS, **REMOTE}
ROLLS_BACK = ["recovery_block", "recovery_timeout", "retry_rollback", "redundant", "idempotent"]
COPIES = ["n_version", "n_version_threads"]
REPEATS = [*ROLLS_BACK, *COPIES, "retry"]


def guards(names):
    return pytest.mark.parametrize("guard", [EVERY[name] for name in names], ids=list(names))


def as_async(fn):
    async def awaited(*args, **kwargs):
        await loops.current().sleep(0)
        return fn(*args, **kwargs)

    return awaited


def loop_named(name):
    pytest.importorskip(name)
    return loops.BY_NAME[name]


@pytest.fixture(params=["asyncio", "trio"])
def loop(request):
    return loop_named(request.param)


@pytest.fixture(params=["plain", "asyncio", "trio"])
def run(request):
    """Guards `fn` as it is, or as an `async def`, and calls it."""
    if request.param == "plain":
        return lambda guard, fn, *args, **kwargs: guard(fn)(*args, **kwargs)
    loop = loop_named(request.param)
    return lambda guard, fn, *args, **kwargs: loop.run(guard(as_async(fn))(*args, **kwargs))


def failing_once(fn, message="a fault"):
    turns = itertools.count()

    def flaky(*args, **kwargs):
        is_first = next(turns) == 0
        result = fn(*args, **kwargs)
        if is_first:
            raise ftguard.Unreasonable(message)
        return result

    return flaky


@guards(EVERY)
def test_functions_partials_and_callable_objects(guard):
    class Doubler:
        def __call__(self, x):
            return 2 * x

    for target in (double, functools.partial(double, scale=2), Doubler(), Doubler().__call__):
        guarded = guard(target)
        assert (guarded(21), guarded(x=21), ftguard.stats(guarded).calls) == (42, 42, 2)
    assert guard(abs)(-1) == 1


@guards(EVERY)
def test_async_functions_partials_and_callable_objects(guard, loop):
    name = loop.name

    async def twice(x):
        await sys.modules[name].sleep(0)  # so a worker process must run the same kind of loop
        return 2 * x

    class Doubler:
        async def __call__(self, x):
            return 2 * x

    assert inspect.iscoroutinefunction(guard(twice))
    for target in (twice, functools.partial(twice), Doubler()):
        assert loop.run(guard(target)(21)) == 42


@guards(EVERY)
def test_every_kind_of_method(guard):
    class Base:
        factor = 2

        @guard
        def method(self, x):
            return self.factor * x

        @guard
        @classmethod
        def above_class(cls, x):
            return cls.factor * x

        @classmethod
        @guard
        def below_class(cls, x):
            return cls.factor * x

        @guard
        @staticmethod
        def above_static(x):
            return 3 * x

        @staticmethod
        @guard
        def below_static(x):
            return 3 * x

    class Child(Base):
        factor = 3

    assert Child().method(2) == Child.method(Child(), 2) == 6
    assert list(inspect.signature(Child().method).parameters) == ["x"]
    for name in ("above_class", "below_class", "above_static", "below_static"):
        assert getattr(Child, name)(2) == getattr(Child(), name)(2) == 6
        assert ftguard.stats(getattr(Child, name)).calls == 2


@guards(EVERY)
def test_what_would_run_unguarded_is_refused(guard):
    def generator():
        yield

    async def async_generator():
        yield

    async def work():
        pass

    for target in (generator, async_generator, functools.partial(generator), property(double), 5):
        with pytest.raises(TypeError):
            guard(target)
    with pytest.raises(TypeError, match="returned a coroutine"):
        guard(lambda: work())()
    with pytest.raises(TypeError, match="returned a generator"):
        guard(lambda: generator())()


@guards(EVERY)
def test_it_looks_like_the_function_but_is_not_it(guard):
    guarded = guard(double)
    assert (guarded.__name__, guarded.__doc__) == ("double", "Twice x.")
    assert inspect.signature(guarded) == inspect.signature(double)
    assert guarded.__wrapped__ is double
    assert guarded != double
    assert len({guarded, double, guard(double)}) == 3
    guarded.tag = "mine"
    assert functools.wraps(guarded)(lambda: 0).tag == guarded.tag == "mine"
    assert not hasattr(double, "tag")
    del guarded.tag
    assert not hasattr(guarded, "tag")


@guards(EVERY)
def test_no_keyword_collides(guard):
    names = ["fn", "self", "name", "args", "kwargs", "cls", "call", "guard", "timeout", "key"]
    guarded = guard(lambda **kwargs: sorted(kwargs))
    assert guarded(**dict.fromkeys(names)) == sorted(names)


def test_still_guarded_after_pickle_deepcopy_and_spawn():
    functions = [guard(double) for guard in EVERY.values()]
    functions += [subjects.always_fails, subjects.Service().always_fails]
    for clone in (pickle.loads(pickle.dumps(functions[:-6])), copy.deepcopy(functions[:-6])):
        assert subjects.calls_and_counts(clone) == [(42, 1)] * len(clone)
    assert pickle.loads(pickle.dumps(subjects.always_fails)) is subjects.always_fails
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(subjects.calls_and_counts, functions).result() == [(42, 1)] * len(
            functions
        )


@guards(GUARDS)
@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit, asyncio.CancelledError])
def test_an_interrupt_is_never_masked(guard, stop):
    turns = itertools.count()

    def interrupted_once():
        if next(turns) == 0:
            raise stop
        return 1

    with pytest.raises(stop):
        guard(interrupted_once)()


@guards([*ROLLS_BACK, *COPIES])
def test_an_interrupt_rolls_back(guard):
    def spoil(xs):
        xs.clear()
        raise KeyboardInterrupt

    xs = [1]
    with pytest.raises(KeyboardInterrupt):
        guard(spoil)(xs)
    assert xs == [1]


@guards(GUARDS)
def test_cancellation_goes_through(guard):
    async def main():
        started = asyncio.Event()

        async def forever(xs):
            started.set()
            await asyncio.Event().wait()

        task = asyncio.create_task(guard(forever)([1]))
        await started.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())


@guards(GUARDS)
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_cancel_scope_goes_through(guard, backend):
    anyio = pytest.importorskip("anyio")
    loop_named(backend)

    async def main():
        async def spoil(xs):
            xs.append(2)
            scope.cancel()
            await anyio.sleep_forever()

        with anyio.CancelScope() as scope:
            await guard(spoil)([1])
        return scope.cancelled_caught

    assert anyio.run(main, backend=backend)


@guards(GUARDS)
def test_a_watchdog_gets_through(guard, loop):
    async def forever():
        await loop.wait(Future())

    with pytest.raises(ftguard.WatchdogTimeout, match="outermost"):
        loop.run(ftguard.watchdog(0.03, name="outermost")(guard(forever))())


@guards(REPEATS)
def test_every_attempt_gets_all_of_an_async_iterator(guard, loop):
    async def numbers():
        for number in range(4):
            await loop.sleep(0)
            yield number

    async def collect(items):
        return flaky([item async for item in items])

    flaky = failing_once(list)
    assert loop.run(guard(collect)(numbers())) == [0, 1, 2, 3]


def test_checkpoints_and_journals_are_awaited(loop):
    failures = [OSError()]
    journal = ftguard.Journal("steps", state=[])

    @journal.transaction
    async def note(steps, step):
        steps.append(step)

    @ftguard.retry(on=OSError, wait=0.001)
    @ftguard.checkpointed(key=lambda: "job")
    async def job():
        state = {"total": 0}
        async for step in ftguard.checkpoints(range(4), state, every=1):
            if step == 2 and failures:
                raise failures.pop()
            await note(step)
            state["total"] += step
        return state["total"]

    @ftguard.checkpointed()
    async def by_hand():
        state = {"done": False}
        ftguard.restore_checkpoint(state)
        await ftguard.save_checkpoint(state)

    with journal:
        assert (loop.run(job()), journal.state) == (6, [0, 1, 2, 3])
    loop.run(by_hand())


@guards(GUARDS)
def test_stop_iteration_keeps_its_meaning(guard):
    with pytest.raises((StopIteration, ftguard.RecoveryFailed)) as caught:
        guard(lambda: next(iter(())))()
    assert all(type(e) is StopIteration for e in getattr(caught.value, "failures", [caught.value]))


@guards(GUARDS)
def test_guards_stack_in_any_order(guard, run):
    for inner in GUARDS.values():
        assert run(lambda fn, inner=inner: guard(inner(fn)), double, 21) == 42


@guards(GUARDS)
def test_recursion(guard):
    @guard
    def factorial(n):
        return 1 if n < 2 else n * factorial(n - 1)

    assert factorial(3) == 6


@guards([name for name in GUARDS if name != "n_version_threads"])
def test_no_lock_is_held_around_user_code(guard):
    everyone_inside = threading.Barrier(3, timeout=60)

    @guard
    def meet(x):
        everyone_inside.wait()
        return x

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(meet, range(3))) == [0, 1, 2]


@guards(REPEATS)
def test_every_attempt_gets_all_of_an_iterator(guard, run):
    assert run(guard, failing_once(list), (n for n in range(4))) == [0, 1, 2, 3]
    first_three = failing_once(lambda items: list(itertools.islice(items, 3)))
    assert run(guard, first_three, items=itertools.count()) == [0, 1, 2]


@guards(REPEATS)
def test_every_attempt_gets_all_of_a_file(guard, run, tmp_path):
    (tmp_path / "rows").write_text("header\na\nb\n")
    with open(tmp_path / "rows") as text:
        text.readline()
        assert run(guard, failing_once(list), text) == ["a\n", "b\n"]
    assert run(guard, failing_once(lambda file: file.read()), io.BytesIO(b"ab")) == b"ab"


@pytest.mark.parametrize(
    "name",
    [
        *("recovery_block", "n_version", "retry", "redundant", "reasonable", "watchdog"),
        *("supervised", "checkpointed", "idempotent_section", "CircuitBreaker"),
    ],
)
def test_missing_parentheses_fail_with_the_right_form(name):
    with pytest.raises(TypeError, match=rf"@{name}\("):
        getattr(ftguard, name)(double)


@guards(EVERY)
def test_a_wrong_option_fails_at_decoration(guard):
    for options in ({"name": 5}, {"no_such_option": 1}):
        with pytest.raises(TypeError):
            guard(double, **options)


@guards(REPEATS)
def test_a_masked_fault_is_one_event_without_arguments(guard, caplog):
    guarded = guard(failing_once(len, "s3cret"), name="named")
    with (
        caplog.at_level(logging.INFO, "ftguard"),
        ftguard.subscribe(lambda event: 1 / 0),
        capture_events() as events,
    ):
        assert guarded("s3cret") == 6
    (event,) = events
    assert event.guard == "named"
    assert ftguard.stats(guarded).events == {event.kind: 1}
    assert [r.ftguard_event for r in caplog.records if hasattr(r, "ftguard_event")] == [event]
    assert "s3cret" not in repr(event) + caplog.text


@guards(GUARDS)
def test_a_fault_free_call_reports_nothing(guard, run):
    with capture_events() as events:
        assert run(guard, sorted, [2, 1]) == [1, 2]
    assert events == []


def test_importing_costs_and_changes_nothing():
    script = """
import os, signal, sys, threading
def state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    return handlers, threading.active_count(), sorted(os.listdir("/proc/self/fd"))
before = state()
from ftguard import *
assert state() == before
heavy = {"numpy", "scipy", "dill", "tenacity", "rich", "sqlite3", "pytest"}
heavy |= {"multiprocessing_logging", "psycopg"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    # Without coverage, which would itself load sqlite3.
    env = {name: value for name, value in os.environ.items() if not name.startswith("COVERAGE_")}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
