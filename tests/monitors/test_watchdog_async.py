import asyncio
import contextlib
import functools
import random
import time

import pytest

from ftguard import WatchdogTimeout, watchdog
from ftguard.monitors import _deadline, _task_deadlines
from tests.workers.support import in_thread

SHORT = 0.02
LONG = 600


@pytest.fixture(params=["main", "thread"])
def run(request):
    if request.param == "main":
        return asyncio.run
    return lambda coroutine: in_thread(lambda: asyncio.run(coroutine))


async def forever():
    await asyncio.Event().wait()


async def with_block(limit, work, **options):
    with watchdog(limit, **options):
        return await work()


async def async_with_block(limit, work, **options):
    async with watchdog(limit, **options):
        return await work()


async def decorated(limit, work, **options):
    return await watchdog(limit, **options)(work)()


forms = pytest.mark.parametrize("form", [with_block, async_with_block, decorated])


@forms
def test_a_waiting_task_times_out_and_is_not_left_cancelled(run, form):
    async def stubborn():
        while True:
            with contextlib.suppress(Exception):
                await forever()

    async def main():
        bystander = asyncio.create_task(form(LONG, functools.partial(asyncio.sleep, 0.15, "fine")))
        with pytest.raises(WatchdogTimeout) as caught:
            await form(0.1, stubborn)
        assert "in forever" in caught.value.where
        assert asyncio.current_task().cancelling() == 0
        return await bystander

    assert run(main()) == "fine"


@forms
def test_a_task_that_blocks_the_main_thread_is_interrupted(form):
    async def blocks():
        await asyncio.sleep(0)
        time.sleep(LONG)

    with pytest.raises(WatchdogTimeout):
        asyncio.run(form(SHORT, blocks))


@forms
def test_a_late_result_is_discarded(run, form):
    async def blocks():
        time.sleep(0.03)
        return "late"

    with pytest.raises(WatchdogTimeout):
        run(form(0.01, blocks))


@forms
def test_another_task_that_blocks_is_left_alone(run, form):
    async def main():
        waiting = asyncio.create_task(form(SHORT, forever))
        await asyncio.sleep(0)
        time.sleep(0.08)
        with pytest.raises(WatchdogTimeout):
            await waiting

    run(main())


@forms
def test_a_cancellation_from_outside_stays_one(run, form):
    async def main():
        task = asyncio.create_task(form(LONG, forever))
        await asyncio.sleep(0)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    run(main())


def test_a_cancellation_that_comes_with_the_deadline_wins(run):
    async def cancelled_while_unwinding():
        try:
            await forever()
        finally:
            asyncio.current_task().cancel()
            await asyncio.sleep(0)

    with pytest.raises(asyncio.CancelledError):
        run(decorated(0.1, cancelled_while_unwinding))


def test_a_swallowed_cancellation_comes_again(run, monkeypatch):
    async def greedy():
        with contextlib.suppress(asyncio.CancelledError):
            await forever()
        await forever()

    monkeypatch.setattr(_deadline, "UNWIND_TIME", 0.03)
    with pytest.raises(WatchdogTimeout):
        run(decorated(SHORT, greedy))


@pytest.mark.parametrize("first", ["inner", "outer"])
def test_nested_watchdogs_know_whose_deadline_passed(run, first):
    limits = {"inner": LONG, "outer": LONG, first: SHORT}
    inner = functools.partial(decorated, limits["inner"], forever, name="inner")
    with pytest.raises(WatchdogTimeout, match=first):
        run(async_with_block(limits["outer"], inner, name="outer"))


def test_it_nests_with_asyncios_own_timeout_and_task_groups():
    async def group():
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(forever())
            time.sleep(LONG)

    async def main():
        with pytest.raises(TimeoutError) as caught:
            async with asyncio.timeout(SHORT), watchdog(LONG):
                await forever()
        assert not isinstance(caught.value, WatchdogTimeout)
        with pytest.raises(WatchdogTimeout):
            await decorated(SHORT, group)

    asyncio.run(main())


def test_a_kick_moves_the_cancellation():
    async def main():
        async with watchdog(0.4) as dog:
            await asyncio.sleep(0.05)
            dog.kick()
            await forever()

    with pytest.raises(WatchdogTimeout) as caught:
        asyncio.run(main())
    assert caught.value.elapsed >= 0.4
    assert isinstance(caught.value.__cause__, asyncio.CancelledError)


def test_a_watchdog_around_a_whole_event_loop():
    with pytest.raises(WatchdogTimeout), watchdog(0.2):
        asyncio.run(forever())


def test_an_async_on_expire_is_awaited_or_refused():
    seen = []

    async def note(error):
        await asyncio.sleep(0)
        seen.append(error.limit)

    for form in (async_with_block, decorated):
        with pytest.raises(WatchdogTimeout):
            asyncio.run(form(SHORT, forever, on_expire=note))
    assert seen == [SHORT, SHORT]
    with pytest.raises(TypeError, match="async with"):
        asyncio.run(with_block(SHORT, forever, on_expire=note))
    with pytest.raises(TypeError, match="not async"):
        watchdog(SHORT, on_expire=note)(print)


@forms
def test_a_signal_at_any_step_of_entering_or_leaving_is_safe(form, caplog):
    async def nothing():
        pass

    async def hammer():
        late = 0
        for _ in range(runs):
            try:
                await form(1e-6, nothing)
            except WatchdogTimeout:
                late += 1
        return late

    runs, watch = 500, _deadline.current_watch()
    caplog.set_level("ERROR", "ftguard")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_task_deadlines, "_TICK", 1e-9)
        delays, set_timer = random.Random(1), watch._timer.set
        patch.setattr(watch._timer, "set", lambda when: set_timer(when + delays.uniform(0, 1e-4)))
        assert asyncio.run(hammer()) == runs


def test_another_kind_of_event_loop_is_refused():
    with pytest.raises(TypeError, match="needs asyncio"):
        decorated(SHORT, forever).send(None)


@forms
@pytest.mark.parametrize("runs", [100, pytest.param(1000, marks=pytest.mark.long)])
def test_limits_close_to_the_works_time_leave_no_stray_exception(run, form, runs, caplog):
    draw = random.Random(1)

    async def work():
        await asyncio.sleep(0.001)
        time.sleep(0.0002)

    async def race():
        late = 0
        for _ in range(runs // 4):
            try:
                await form(draw.uniform(0.0005, 0.004), work)
            except WatchdogTimeout:
                late += 1
            await asyncio.sleep(0)
        return late, asyncio.current_task().cancelling()

    async def main():
        return await asyncio.gather(*(race() for _ in range(4)))

    caplog.set_level("ERROR", "ftguard")
    late, cancelling = map(sum, zip(*run(main()), strict=True))
    assert late
    assert not cancelling
