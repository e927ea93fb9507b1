"""Spreads batches of trials over workers, and hands them back in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any

from ftguard.errors import FtguardError
from ftguard.faults._campaign.isolation import Host, run_anywhere
from ftguard.faults._campaign.job import CampaignJob

Submit = Callable[[range], Future[list[Any]]]

_TRIES = 3


def in_order(
    submit: Submit, numbers: range, size: int, ahead: int
) -> Generator[tuple[range, list[Any]]]:
    """Only `ahead` batches are out at a time, so memory stays flat."""
    pending: deque[tuple[range, Future[list[Any]]]] = deque()
    try:
        while numbers or pending:
            while numbers and len(pending) < ahead:
                batch, numbers = numbers[:size], numbers[size:]
                pending.append((batch, submit(batch)))
            batch, future = pending[0]
            trials = _result(submit, batch, future)
            pending.popleft()
            yield batch, trials
    finally:
        for _, future in pending:
            future.cancel()


def _result(submit: Submit, batch: range, future: Future[list[Any]]) -> list[Any]:
    """An executor may lose a task with its worker; a batch is the same wherever it runs."""
    for _ in range(_TRIES - 1):
        try:
            return future.result()
        except (FtguardError, BrokenExecutor):
            raise
        except Exception:
            future = submit(batch)
    return future.result()


def on_executor(executor: Executor, job: CampaignJob) -> Submit:
    return lambda numbers: executor.submit(run_anywhere, job, numbers)


@contextmanager
def own_workers(first: Host, count: int) -> Iterator[Submit]:
    """Runs batches on `first` and on further hosts, each with a thread that waits for it."""
    idle: SimpleQueue[Host] = SimpleQueue()

    def run(numbers: range) -> list[Any]:
        host = idle.get()
        try:
            return host.run(numbers)
        finally:
            idle.put(host)

    with ExitStack() as stack:
        hosts = [first, *(stack.enter_context(Host(first.job)) for _ in range(count - 1))]
        threads: Executor = ThreadPoolExecutor(count, thread_name_prefix="ftguard-campaign")
        stack.callback(threads.shutdown, cancel_futures=True)
        for host in hosts:
            stack.callback(host.stop)  # first, or the threads would be waited for
            idle.put(host)
        yield lambda numbers: threads.submit(run, numbers)
