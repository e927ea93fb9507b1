"""Time limits and supervisors under trio and anyio."""

import signal
import time
from functools import partial

import pytest

from ftguard import WatchdogTimeout, n_version, watchdog
from tests.monitors.test_watchdog_async import LONG, SHORT, async_with_block, decorated, forms
from tests.workers.support import PATIENCE, in_thread, start_script

trio = pytest.importorskip("trio")


@pytest.fixture(params=["main", "thread"])
def run(request):
    return trio.run if request.param == "main" else lambda main: in_thread(lambda: trio.run(main))


async def forever():
    await trio.sleep_forever()


@forms
def test_a_waiting_task_times_out_alone(run, form):
    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(form, LONG, partial(trio.sleep, 0.15))
            with pytest.raises(WatchdogTimeout) as caught:
                await form(0.1, forever)
        return caught.value.where

    assert "in forever" in run(main)


@forms
def test_a_task_that_blocks_the_main_thread_is_interrupted(form):
    async def blocks():
        await trio.sleep(0)
        time.sleep(LONG)

    async def main():
        with pytest.raises(WatchdogTimeout):
            await form(SHORT, blocks)
        await trio.sleep(0)

    trio.run(main)


@forms
def test_another_task_that_blocks_is_left_alone(run, form):
    async def waits():
        with pytest.raises(WatchdogTimeout):
            await form(SHORT, forever)

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(waits)
            await trio.sleep(0.001)
            time.sleep(0.08)

    run(main)


@forms
def test_it_nests_with_cancel_scopes_and_nurseries(form):
    async def children():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(forever)
            nursery.start_soon(forever)

    async def main():
        with pytest.raises(trio.TooSlowError), trio.fail_after(SHORT):
            await form(LONG, forever)
        with pytest.raises(WatchdogTimeout), trio.fail_after(LONG):
            await form(SHORT, children)
        with pytest.raises(WatchdogTimeout, match="outer"):
            await async_with_block(SHORT, lambda: form(LONG, forever), name="outer")

    trio.run(main)


@pytest.mark.parametrize("from_thread", [False, True])
def test_a_kick_moves_the_cancellation(from_thread):
    async def main():
        async with watchdog(0.5) as dog:
            await trio.sleep(0.05)
            await trio.to_thread.run_sync(dog.kick) if from_thread else dog.kick()
            await forever()

    with pytest.raises(WatchdogTimeout) as caught:
        trio.run(main)
    assert caught.value.elapsed >= 0.54


def test_a_suspended_generator_does_not_cancel_its_consumer():
    def rows():
        with watchdog(SHORT):
            yield

    async def main():
        generator = rows()
        next(generator)
        await trio.sleep(0.06)
        with pytest.raises(WatchdogTimeout):
            next(generator)

    trio.run(main)


def test_a_watchdog_around_the_whole_loop():
    unwound = []

    async def main():
        try:
            await forever()
        finally:
            unwound.append(True)

    with pytest.raises(WatchdogTimeout), watchdog(0.3):
        trio.run(main)
    assert unwound
    assert trio.run(decorated, LONG, partial(trio.sleep, 0)) is None


def test_an_isolated_call_is_killed_and_large_arguments_arrive():
    async def size(data):
        await trio.sleep(0 if data else LONG)
        return len(data)

    assert trio.run(watchdog(LONG, isolate=True)(size), bytes(5_000_000)) == 5_000_000
    with pytest.raises(WatchdogTimeout):
        trio.run(watchdog(SHORT, isolate=True)(size), b"")


def test_a_vote_cancels_the_versions_that_it_no_longer_needs():
    cancelled = []

    async def quick():
        return 1

    async def stuck():
        try:
            await forever()
        finally:
            cancelled.append(True)

    assert trio.run(n_version([quick, stuck], run="threads", early=True)(quick)) == 1
    assert trio.run(n_version([quick, stuck], run="threads", timeout=0.3)(quick)) == 1
    assert cancelled == [True, True]


@forms
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_anyio_task_groups(form, backend):
    anyio = pytest.importorskip("anyio")

    async def children():
        async with anyio.create_task_group() as group:
            group.start_soon(anyio.sleep_forever)

    async def main():
        with pytest.raises(WatchdogTimeout):
            await form(SHORT, children)
        with pytest.raises(TimeoutError) as caught, anyio.fail_after(SHORT):
            await form(LONG, children)
        assert not isinstance(caught.value, WatchdogTimeout)

    anyio.run(main, backend=backend)


def test_sigterm_unwinds_a_supervisor_and_its_child(tmp_path):
    script = """
        import trio
        from ftguard import supervised

        @supervised()
        async def serve():
            try:
                print("up")
                await trio.sleep_forever()
            finally:
                print("cleaned up")

        trio.run(serve)
    """
    with start_script(tmp_path, script) as service:
        assert service.stdout.readline() == "up\n"
        service.terminate()
        assert service.communicate(timeout=PATIENCE) == ("cleaned up\n", "")
    assert service.returncode == 128 + signal.SIGTERM
