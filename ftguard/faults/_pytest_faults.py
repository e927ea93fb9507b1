"""The part of the pytest plugin that loads only once a test uses one of its fixtures."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

import pytest

from ftguard.faults._injection.api import Fault, Target, inject


class Faults:
    """The `faults` fixture. `seed` is the test's seed, for campaigns and the like."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._stack = ExitStack()
        self._required: list[Fault] = []

    def inject(self, target: Target, *args: Any, required: bool = True, **options: Any) -> Fault:
        """As `ftguard.faults.inject`, from now until the test ends.

        The test fails if the fault never fires, unless `required` is False.
        """
        __tracebackhide__ = True
        fault = inject(target, *args, **{"seed": self.seed, **options})
        fault._keep_alive_this_process(
            "it would kill pytest itself. Run the code in a worker (isolate=True or @supervised), "
            "or use crash_test"
        )
        self._stack.enter_context(fault)
        fault._lent = True
        if required:
            self._required.append(fault)
        return fault

    def undo(self) -> None:
        """End all faults now."""
        __tracebackhide__ = True
        self._stack.close()

    def _abandon(self, error: BaseException | None = None) -> None:
        """End all faults of a test that has failed or is skipped, with no verdict on them."""
        self._required.clear()
        self._stack.__exit__(type(error or Exception()), error, None)

    def _settle(self) -> None:
        __tracebackhide__ = True
        required, self._required = self._required, []
        self.undo()
        if idle := [fault for fault in required if not fault.fired]:
            rows = [f"  {fault} (the target was called {_times(fault.calls)})" for fault in idle]
            advice = "Check the target and the call's number, or pass required=False."
            pytest.fail("\n".join(["a fault never fired:", *rows, advice]), pytrace=False)


def _times(number: int) -> str:
    return "once" if number == 1 else f"{number} times"


FAULTS = pytest.StashKey[Faults]()
SEED = pytest.StashKey[int]()


# Innermost, so that the faults are gone before pytest or any plugin does more.
@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    __tracebackhide__ = True
    try:
        yield
    except BaseException as error:
        if FAULTS in item.stash:
            item.stash[FAULTS]._abandon(error)
        raise
    if FAULTS in item.stash:
        item.stash[FAULTS]._settle()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, Any]:
    report = yield
    if not report.passed and FAULTS in item.stash:  # such as a skip in a fixture, or in unittest
        item.stash[FAULTS]._abandon()
    if report.failed and SEED in item.stash:
        section = "ftguard seed", f"repeat this run with --ftguard-seed={item.stash[SEED]}"
        if hasattr(report.longrepr, "addsection"):  # which shows even with --show-capture=no
            report.longrepr.addsection(*section)  # type: ignore[union-attr]
        else:
            report.sections.append(section)
    return report
