"""The event loop that runs an async call: asyncio or trio, and so anyio on either.

Guards sleep, wait and start tasks only through `current()`. Neither library is imported here
until the program runs it.
"""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import copy_context
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, TypeVar

from ftguard._core.unguardable import Unguardable

if TYPE_CHECKING:
    from concurrent.futures import Future

_T = TypeVar("_T")


class NeedsTrio(Unguardable):
    """The code under test cannot run on asyncio."""


class Spawned(NamedTuple):
    """A task that runs beside its starter, and is not cancelled with it."""

    cancel: Callable[[], object]
    ended: Future[None]


class EventLoop(Protocol):
    name: ClassVar[str]

    def run(self, work: Awaitable[_T]) -> _T:
        """Run `work` on a new loop of this kind."""

    async def sleep(self, seconds: float) -> None: ...

    async def wait(self, future: Future[Any], timeout: float | None = None) -> bool:
        """Wait for a future of any thread, and say whether it is done. It is never cancelled."""

    async def wait_for_fd(self, seconds: float, fd: int, writing: bool) -> None:
        """Wait at most `seconds` for data to read, or with `writing` also for room to write."""

    def spawn(self, work: Callable[[], Awaitable[object]], name: str) -> Spawned:
        """Start `work` in a copy of the caller's context. It must raise nothing of its own."""

    def cleaning_up(self) -> AbstractContextManager[object]:
        """Lets a cancelled task wait. trio and anyio would cancel each of its waits anew."""


class _Asyncio:
    name: ClassVar[str] = "asyncio"

    def __init__(self) -> None:
        self._tasks: set[object] = set()  # the loop holds them only weakly

    def run(self, work: Awaitable[_T]) -> _T:
        import asyncio

        return asyncio.run(_awaited(work))

    async def sleep(self, seconds: float) -> None:
        import asyncio

        await asyncio.sleep(seconds)

    async def wait(self, future: Future[Any], timeout: float | None = None) -> bool:
        import asyncio

        loop, woken = asyncio.get_running_loop(), asyncio.Event()

        def wake(_: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(woken.set)

        future.add_done_callback(wake)
        timer = None if timeout is None else loop.call_later(timeout, woken.set)
        try:
            await woken.wait()
        finally:
            if timer is not None:
                timer.cancel()
        return future.done()

    async def wait_for_fd(self, seconds: float, fd: int, writing: bool) -> None:
        import asyncio

        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        timer = loop.call_later(seconds, ready.set)
        try:
            loop.add_reader(fd, ready.set)
            if writing:
                loop.add_writer(fd, ready.set)
            await ready.wait()
        finally:
            timer.cancel()
            loop.remove_reader(fd)
            loop.remove_writer(fd)

    def spawn(self, work: Callable[[], Awaitable[object]], name: str) -> Spawned:
        import asyncio
        from concurrent.futures import Future

        async def run() -> None:
            await work()

        ended: Future[None] = Future()
        task = asyncio.get_running_loop().create_task(run(), name=name)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: ended.set_result(None))
        return Spawned(task.cancel, ended)

    def cleaning_up(self) -> AbstractContextManager[object]:
        anyio = sys.modules.get("anyio")
        return nullcontext() if anyio is None else anyio.CancelScope(shield=True)


class _Trio:
    name: ClassVar[str] = "trio"

    def run(self, work: Awaitable[_T]) -> _T:
        import trio

        result: _T = trio.run(_awaited, work)
        return result

    async def sleep(self, seconds: float) -> None:
        import trio

        await trio.sleep(max(0.0, seconds))

    async def wait(self, future: Future[Any], timeout: float | None = None) -> bool:
        import trio

        token, woken = trio.lowlevel.current_trio_token(), trio.Event()

        def wake(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(woken.set)

        future.add_done_callback(wake)
        with nullcontext() if timeout is None else trio.move_on_after(max(0.0, timeout)):
            await woken.wait()
        return future.done()

    async def wait_for_fd(self, seconds: float, fd: int, writing: bool) -> None:
        import trio

        async def either(wait: Callable[[int], Awaitable[None]], scope: Any) -> None:
            await wait(fd)
            scope.cancel()

        with trio.move_on_after(max(0.0, seconds)) as scope:
            if not writing:
                await trio.lowlevel.wait_readable(fd)
                return
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(either, trio.lowlevel.wait_readable, scope)
                    nursery.start_soon(either, trio.lowlevel.wait_writable, scope)
            except BaseExceptionGroup as group:
                raise group.exceptions[0] from None

    def spawn(self, work: Callable[[], Awaitable[object]], name: str) -> Spawned:
        from concurrent.futures import Future

        import trio

        async def run() -> None:
            try:
                with scope:
                    await work()
            finally:
                ended.set_result(None)

        ended: Future[None] = Future()
        scope = trio.CancelScope()
        # A nursery would wait for a task that refuses to stop.
        trio.lowlevel.spawn_system_task(run, name=name, context=copy_context())
        return Spawned(scope.cancel, ended)

    def cleaning_up(self) -> AbstractContextManager[object]:
        import trio

        scope: AbstractContextManager[object] = trio.CancelScope(shield=True)
        return scope


ASYNCIO: EventLoop = _Asyncio()
TRIO: EventLoop = _Trio()
BY_NAME = {loop.name: loop for loop in (ASYNCIO, TRIO)}


def asyncio_task() -> Any:
    """The running asyncio task, or None."""
    asyncio = sys.modules.get("asyncio")
    try:
        loop = asyncio and asyncio._get_running_loop()
        return asyncio.current_task(loop) if asyncio and loop else None
    except AttributeError:  # another thread is still importing it
        return None


def trio_task() -> Any:
    """The running trio task, or None."""
    trio = sys.modules.get("trio")
    try:
        return trio.lowlevel.current_task() if trio else None
    except (AttributeError, RuntimeError):
        return None


def running() -> EventLoop | None:
    """The loop whose task is running in this thread, if any."""
    if asyncio_task() is not None:
        return ASYNCIO
    return None if trio_task() is None else TRIO


def current() -> EventLoop:
    loop = running()
    if loop is None:
        raise Unguardable("a guard on async code needs asyncio or trio to run it")
    return loop


def run_on_asyncio(work: Awaitable[_T]) -> _T:
    """Run the code under test. If it needs trio, that is a refusal, and no failure of the code."""
    try:
        return ASYNCIO.run(work)
    except Exception as error:
        if any(map(_is_trio_missing, (error, error.__cause__))):
            raise NeedsTrio(
                "async code is tested on asyncio, and this needs trio. Give a plain function "
                "that calls trio.run(), or write it with anyio"
            ) from error
        raise


def _is_trio_missing(error: BaseException | None) -> bool:
    if type(error) is not RuntimeError or "trio" not in sys.modules:
        return False
    from traceback import walk_tb

    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    in_trio = bool(modules) and modules[-1].startswith("trio.")
    return in_trio and any(words in str(error) for words in ("bad yield", "async context"))


def raise_into_thread(error: BaseException) -> None:
    """Raise `error` from a signal handler.

    Between two of trio's tasks that would abandon them all. Raised by a callback of trio's own, it
    has them cancelled and unwound first.
    """

    def raise_now() -> None:
        raise error

    if "trio" in sys.modules and trio_task() is None:
        with suppress(AttributeError, RuntimeError):  # trio is not running
            sys.modules["trio"].lowlevel.current_trio_token().run_sync_soon(raise_now)
            return
    raise_now()


def is_cancellation(error: BaseException | None) -> bool:
    for module, name in (("asyncio", "CancelledError"), ("trio", "Cancelled")):
        if isinstance(error, getattr(sys.modules.get(module), name, ())):
            return True
    return False


async def _awaited(work: Awaitable[_T]) -> _T:
    return await work
