import asyncio
import gc
import inspect
import itertools
import signal
import threading
import time
import types
import weakref
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import ftguard
from ftguard.faults import inject
from tests.faults.inject_targets import Picky, double


def outcomes(function, calls):
    """Which of so many calls raise OSError."""
    failed = []
    for number in range(1, calls + 1):
        try:
            function(number)
        except OSError:
            failed.append(number)
    return failed


def test_raises_and_is_undone_even_by_an_exception():
    code = double.__code__
    with pytest.raises(OSError, match=r"injected into .*double"), inject(double, OSError) as fault:
        double(1)
    assert (double(1), fault.calls, fault.fired) == (2, 1, 1)
    assert double.__code__ is code
    assert repr(fault).endswith("double: raise OSError on every call; fired 1 of 1 calls>")


def test_raises_the_very_instance_with_a_fresh_traceback():
    error, depths = Picky(1, "here"), []
    with inject(double, raises=error):
        for _ in range(2):
            with pytest.raises(Picky) as caught:
                double(1)
            assert caught.value is error
            depths.append(len(caught.traceback))
    assert depths[0] == depths[1]


@pytest.mark.parametrize("kind", [StopIteration, KeyboardInterrupt])
def test_raises_special_exceptions_as_they_are(kind):
    with inject(double, raises=kind), pytest.raises(kind):
        double(1)


@pytest.mark.parametrize("value", [None, False, 0, ValueError, print])
def test_returns_any_value_without_making_the_call(value):
    made = []

    def target():
        made.append(1)

    with inject(target, returns=value):
        assert target() is value
    assert not made


def test_after_makes_the_real_call_first():
    made = []

    def target(fail=False):
        if fail:
            raise KeyError
        made.append(1)

    with inject(target, raises=OSError, after=True) as fault:
        with pytest.raises(OSError):
            target()
        with pytest.raises(KeyError):
            target(fail=True)
    assert (made, fault.calls, fault.fired) == ([1], 2, 1)


def test_a_result_that_is_lost_is_let_go():
    results = weakref.WeakSet()

    def target():
        results.add(result := threading.Event())
        return result

    with inject(target, raises=OSError, after=True), pytest.raises(OSError) as caught:
        target()
    assert caught.value.__traceback__ and not results


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ({}, [1, 2, 3, 4, 5]),
        ({"on_call": 2}, [2]),
        ({"on_call": [1, 4]}, [1, 4]),
        ({"on_call": range(2, 10**18, 2)}, [2, 4]),
        ({"on_call": 9}, []),
        ({"from_call": 4}, [4, 5]),
        ({"rate": 0}, []),
        ({"rate": 1, "from_call": 5}, [5]),
    ],
)
def test_schedules(when, expected):
    with inject(double, raises=OSError, **when) as fault:
        assert outcomes(double, 5) == expected
    assert (fault.calls, fault.fired) == (5, len(expected))
    assert "raise OSError" in str(fault)


def test_a_rate_is_seeded():
    def failures(seed):
        with inject(double, raises=OSError, rate=0.25, seed=seed):
            return outcomes(double, 1000)

    assert failures(1) == failures(1) != failures(2)
    assert 200 < len(failures(1)) < 300


def test_faults_with_one_seed_are_independent():
    first, second = (lambda x: x for _ in range(2))
    with inject(first, raises=OSError, rate=0.5), inject(second, raises=OSError, rate=0.5):
        assert outcomes(first, 64) != outcomes(second, 64)


def test_counts_are_exact_under_threads():
    with inject(double, raises=OSError, on_call=range(1, 2001, 10)) as fault:
        with ThreadPoolExecutor(4) as pool:
            failed = sum(map(len, pool.map(outcomes, [double] * 4, [500] * 4)))
        assert (failed, fault.fired, fault.calls) == (200, 200, 2000)


def test_nested_faults_each_count_every_call_and_end_in_any_order():
    code = double.__code__
    outer = inject(double, returns="outer", on_call=[1, 3, 4]).__enter__()
    with inject(double, returns="inner", on_call=[1, 2]) as inner:
        assert [double(1), double(1), double(1)] == ["inner", "inner", "outer"]
        outer.__exit__(None, None, None)
        assert double(1) == 2
    assert (outer.calls, outer.fired, inner.calls, inner.fired) == (3, 1, 4, 2)
    assert double.__code__ is code


def test_a_fault_can_be_used_again_but_not_twice_at_once():
    fault = inject(double, raises=OSError, on_call=1)
    assert (double(1), fault.calls) == (2, 0)
    for _ in range(2):
        with fault:
            assert outcomes(double, 2) == [1]
            with pytest.raises(RuntimeError, match="already in force"), fault:
                pass


def test_a_forgotten_with_warns():
    with pytest.warns(RuntimeWarning, match="never in force"):
        inject(double, raises=OSError)
        gc.collect()


def test_delay_is_real_time_and_can_precede_another_effect():
    began = time.monotonic()
    with ftguard.testing.skip_waits(), inject(double, delay=timedelta(seconds=0.03)):
        assert double(1) == 2
    with inject(double, delay=0.02, returns=0) as fault:
        assert double(1) == 0
    assert time.monotonic() - began >= 0.05
    assert "delay 0.02 s and return a value" in str(fault)


def test_a_watchdog_ends_a_hang():
    with inject(double, hang=True) as fault, pytest.raises(ftguard.WatchdogTimeout):
        ftguard.watchdog(0.2)(double)(1)
    assert "hang" in str(fault)
    with inject(double, returns=0):
        assert double(1) == 0  # the interrupt has not left this thread spared


def test_a_hung_thread_goes_on_when_the_fault_ends():
    results = []
    thread = threading.Thread(target=lambda: results.append(double(1)))
    with inject(double, hang=True) as fault:
        thread.start()
        while not fault.fired:
            thread.join(0.001)
        assert not results
    thread.join()
    assert results == [2]


def test_every_shape_of_signature_is_kept():
    def target(a, b=2, /, c=3, *rest, d, globals=5, **more):
        """Its doc."""
        return a, b, c, rest, d, globals, more

    before = inspect.signature(target)
    with inject(target, raises=OSError, on_call=99):
        assert inspect.signature(target) == before
        assert (target.__name__, target.__doc__) == ("target", "Its doc.")
        assert target(1, d=4, a=0) == (1, 2, 3, (), 4, 5, {"a": 0})
        assert target(1, 2, 3, 4, d=5, globals=6) == (1, 2, 3, (4,), 5, 6, {})
        with pytest.raises(TypeError, match=r"target\(\) missing 1 required keyword-only"):
            target(1)


def test_closures_keep_their_variables_and_their_siblings_are_spared():
    def counter():
        zulu, alpha = 0, 1

        def step(*, by=1):
            nonlocal zulu
            zulu += alpha * by
            return (lambda: zulu + by - by)()

        return step

    first, second = counter(), counter()
    with inject(first, returns=-1, on_call=2):
        assert [first(), first(), first(), second(), second()] == [1, -1, 2, 1, 2]
    assert first() == 3


def test_recursive_calls_count():
    def factorial(n):
        return n * factorial(n - 1) if n else 1

    with inject(factorial, returns=0, on_call=3) as fault:
        assert factorial(5) == 0
    assert fault.calls == 3


def test_async_functions():
    async def fetch(x):
        await asyncio.sleep(0)
        return x

    async def main():
        with inject(fetch, raises=OSError, on_call=1), inject(fetch, corrupt=str, from_call=3):
            assert inspect.iscoroutinefunction(fetch)
            results = await asyncio.gather(*map(fetch, range(3)), return_exceptions=True)
        assert (type(results[0]), *results[1:]) == (OSError, 1, "2")
        with inject(fetch, hang=True), pytest.raises(TimeoutError):
            await asyncio.wait_for(fetch(1), 0.02)  # so the loop was free to run
        with inject("asyncio.sleep", delay=0.02) as fault:
            assert await fetch(1) == 1
        assert fault.calls == 1

    asyncio.run(main())


def test_generators():
    def echo():
        try:
            yield (yield 1)
        except KeyError:
            yield "caught"
        return "end"

    with inject(echo, raises=OSError, on_call=2):
        assert inspect.isgeneratorfunction(echo)
        run = echo()
        assert [next(run), run.send(5), run.throw(KeyError())] == [1, 5, "caught"]
        with pytest.raises(StopIteration, match="end"):
            next(run)
        with pytest.raises(OSError):
            next(echo())
    with inject(echo, returns=[7]):
        assert list(echo()) == [7]
    with inject(echo, corrupt=str) as fault:
        assert list(echo()) == ["1", "None"]
    assert fault.fired == 1


def test_async_generators_and_generator_coroutines():
    closed = []

    async def ticks():
        try:
            for number in itertools.count():
                if (yield number):
                    return
        finally:
            closed.append(True)

    @types.coroutine
    def pause():
        yield

    async def main():
        with inject(ticks, returns=[7], on_call=2), inject(ticks, corrupt=str, on_call=3):
            run = ticks()
            assert [await anext(run), await anext(run)] == [0, 1]
            await run.aclose()
            assert closed
            assert [item async for item in ticks()] == [7]
            run = ticks()
            assert await anext(run) == "0"
            await run.aclose()
        with inject(pause, delay=0) as fault:
            await pause()
        assert fault.fired == 1

    asyncio.run(main())


def rows():
    yield 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "say what the fault does"),
        ({"raises": "boom"}, TypeError, "raises takes an exception"),
        ({"raises": Picky}, TypeError, r"pass an instance: raises=Picky\(...\)"),
        ({"raises": OSError, "returns": 1}, TypeError, "raises= and returns="),
        ({"hang": True, "delay": 1}, TypeError, "hang= and delay="),
        ({"delay": -1}, ValueError, "delay must be"),
        ({"corrupt": "flip"}, ValueError, '"bitflip", "nan"'),
        ({"corrupt": "nan", "bit": 1}, TypeError, "bit= goes with"),
        ({"corrupt": "nan", "argument": "y"}, TypeError, "no parameter 'y'; it has x"),
        ({"corrupt": "nan", "argument": -1}, ValueError, "argument must be"),
        ({"corrupt": "nan", "argument": 0, "after": True}, TypeError, "leave out after"),
        ({"returns": 1, "argument": "x"}, TypeError, "add corrupt="),
        ({"kill": 9}, TypeError, "kill takes True or a signal"),
        ({"kill": signal.SIGTERM, "on_call": 0}, ValueError, "at least 1"),
        ({"returns": 1, "on_call": range(3)}, ValueError, "at least 1"),
        ({"returns": 1, "on_call": []}, TypeError, "whole number"),
        ({"returns": 1, "on_call": 1, "rate": 0.5}, TypeError, "leave out"),
        ({"returns": 1, "rate": 10}, ValueError, "between 0 and 1"),
        ({"returns": 1, "rate": "10%"}, TypeError, "rate takes"),
        ({"returns": 1, "seed": None}, TypeError, "seed takes"),
    ],
)
def test_wrong_options_fail_at_once(options, error, message):
    with pytest.raises(error, match=message):
        inject(**{"target": double, **options})
