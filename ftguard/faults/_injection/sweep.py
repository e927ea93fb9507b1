"""`sweep`: fail the 1st, 2nd, 3rd... call of a dependency, until no call is left."""

from __future__ import annotations

import inspect
import itertools
import linecache
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

from ftguard._core import options
from ftguard._core.call import Call, Function, Unguardable, drive
from ftguard.faults._injection import hooks
from ftguard.faults._injection.aim import Aim
from ftguard.faults._injection.api import Fault, Target, check_fit
from ftguard.faults._injection.armed import Hit
from ftguard.faults._injection.plan import UNSET, Effect, Schedule, checked_effect, checked_seed
from ftguard.faults._injection.tally import ITEMS
from ftguard.faults._injection.targets import aim_at
from ftguard.faults._invariants import (
    Broken,
    InvariantReport,
    Progress,
    Step,
    Violation,
    broken_without_fault,
    concluded,
    described,
    finished,
    fresh_folder,
    judged,
    optional_step,
    refuse_running_loop,
    require_holds,
)
from ftguard.monitors._time_limit import TimeLimit

_MODES = {"once": ("once",), "from_then_on": ("from_then_on",), "both": ("once", "from_then_on")}
_MOST_FIRINGS = 10_000


class _Endless(BaseException):
    """Gets out of a loop that retries without end."""


def sweep(
    scenario: Function,
    target: Target | Sequence[Target],
    *,
    check: Function,
    setup: Function | None = None,
    raises: type[BaseException] | BaseException | None = None,
    returns: Any = UNSET,
    corrupt: Literal["bitflip", "nan"] | Callable[[Any], Any] | None = None,
    argument: str | int | None = None,
    kill: bool = False,
    after: bool = False,
    mode: Literal["both", "once", "from_then_on"] = "both",
    allow: type[BaseException] | tuple[type[BaseException], ...] = Exception,
    max_calls: int = 1000,
    timeout: options.Duration | None = 60,
    seed: int = 0,
    progress: Progress | None = None,
    raise_on_failure: bool = True,
    when: Callable[..., object] | None = None,
) -> InvariantReport:
    """Run `scenario` once for each call that it makes of `target`, failing that call.

    If a call gives a generator, the sweep also breaks that stream at each of its items. Every run
    has an empty folder and a new default store, and the fault is in force only in the scenario.

    Args:
        scenario: The code under test, plain or async. It may take what `setup` returns, or the
            folder if that is None.
        target: The dependency to fail, as for `inject`, or a list of them to sweep in turn.
        check: The invariant, which may take what `scenario` takes. If it has a parameter named
            `error`, that gets the scenario's exception or None. It fails by raising or by
            returning something false. None passes, unless the run with no fault gave a value.
        setup: Builds fresh state for each run. It may take the folder, a `Path`.
        raises: As for `inject`. With no effect given, the calls raise `OSError`.
        returns: As for `inject`.
        corrupt: As for `inject`.
        argument: As for `inject`.
        kill: Kill the worker process that makes the call.
        after: As for `inject`.
        mode: `"once"` fails one call in each run, and `"from_then_on"` all later calls too.
        allow: The exceptions that may leave the scenario. `()` demands that every fault is masked.
        max_calls: More calls than this are an error, since each takes a run. Streams with more
            items than this are broken only at items 1, 2, 4, 8 and so on.
        timeout: The limit on each run, or None. A run also fails if it is still trying after
            10,000 failed calls.
        seed: Decides the random choices of `corrupt`.
        progress: Called after each run with the runs made and the runs expected.
        raise_on_failure: If False, a broken invariant is only reported.
        when: As for `inject`: sweep only the calls that pass this test.

    Returns:
        The report of the runs.

    Raises:
        InvariantBroken: A fault broke the invariant. The message names the calls and their lines.
        ValueError: The scenario fails with no fault, or never calls the target.
    """
    __tracebackhide__ = True
    if raises is None and returns is UNSET and corrupt is None and kill is False:
        raises = OSError
    allowed = allow if isinstance(allow, tuple) else (allow,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in allowed):
        raise TypeError(f"allow takes exception classes, as in allow=OSError; got {allow!r}")
    plan = _Sweep(
        Step("scenario", scenario),
        Step("check", check, "error"),
        optional_step("setup", setup),
        checked_effect(
            raises, returns, None, False, corrupt, argument, None, kill, after, None, when
        ),
        _MODES[options.one_of("mode", mode, _MODES)],
        allowed,
        options.count("max_calls", max_calls),
        options.optional_seconds("timeout", timeout),
        checked_seed(seed),
    )
    options.optional_function("progress", progress)
    options.flag("raise_on_failure", raise_on_failure)
    refuse_running_loop("sweep", plan.scenario, plan.check, plan.setup)
    aims = list(map(aim_at, target if isinstance(target, list | tuple) else [target]))
    if not aims:
        raise ValueError('sweep needs a target to fail, such as "os.replace"')
    for aim in aims:
        check_fit(aim, plan.effect)
    return concluded(plan.run(aims, progress), raise_on_failure)


@dataclass
class _Run:
    fault: Fault
    number: int  # of the first call to fail
    item: int | None
    caller: tuple[str, int, str] | None = None  # of the first call that failed
    broken: Broken | None = None


@dataclass
class _Sweep:
    scenario: Step
    check: Step
    setup: Step | None
    effect: Effect
    modes: tuple[str, ...]
    allowed: tuple[type[BaseException], ...]
    max_calls: int
    timeout: float | None
    seed: int
    check_gives_value: bool = False

    def run(self, aims: list[Aim], progress: Progress | None) -> InvariantReport:
        counts = [self._count(aim) for aim in aims]
        points = sum(calls + items for calls, items in counts)
        runs, violations = 0, []
        for aim, (_, items) in zip(aims, counts, strict=True):
            with hooks.hooked(aim):  # once, since hooking a built-in takes a search
                for mode in self.modes:
                    before = runs
                    for run in self._runs(aim, mode, items):
                        runs += 1
                        if run.broken is not None:
                            violations.append(self._violation(aim, mode, run))
                        if progress is not None:
                            progress(runs, max(runs, points * len(self.modes)))
                    if runs == before:
                        raise self._never_fired(aim)
        note = ""
        if any(items > self.max_calls for _, items in counts):
            note = (
                f"The streams have more than max_calls={self.max_calls} items, so they were "
                "broken only at items 1, 2, 4, 8 and so on."
            )
        return InvariantReport(self.scenario.name, points, runs, violations, note)

    def _runs(self, aim: Aim, mode: str, items: int) -> Iterator[_Run]:
        for number in itertools.count(1):
            run = self._try(aim, mode, number, None)
            if run.fault.fired:
                yield run
            elif run.fault.calls < number:
                return
            self._check_bound(aim, number)
            # A fault on the call itself has come before the first item, or after the last.
            item = 1 if self.effect.follows_the_call else 2
            while items and (run := self._try(aim, mode, number, item)).fault.fired:
                yield run
                item = 2 * item if items > self.max_calls else item + 1

    def _count(self, aim: Aim) -> tuple[int, int]:
        """The calls of a run with no fault, and the places between the items that they give."""
        has_items = self.effect.returns is UNSET and self.effect.argument is None
        if has_items and not aim.is_constructor:
            run = self._play(aim, self._at_item(sys.maxsize), Schedule(None, 1, None, self.seed))
        else:
            run = self._play(aim, self.effect, Schedule((), 1, None, self.seed))
        if run.broken is not None:
            raise broken_without_fault(self.scenario.name, run.broken) from run.broken.__cause__
        calls = run.fault.calls
        if not calls:
            which = "" if self.effect.when is None else " in a way that passes when="
            raise ValueError(
                f"{self.scenario.name} never calls {aim.name}{which}, so there is nothing to sweep"
            )
        self._check_bound(aim, calls)
        return calls, run.fault._count(ITEMS)

    def _at_item(self, item: int) -> Effect:
        return replace(self.effect, at_item=item, passes_other_results=True)

    def _check_bound(self, aim: Aim, calls: int) -> None:
        if calls > self.max_calls:
            raise ValueError(
                f"{self.scenario.name} calls {aim.name} at least {calls} times, and each takes a "
                f"run; make the scenario smaller, or raise max_calls={self.max_calls}"
            )

    def _not_repeatable(self, broken: Broken) -> ValueError:
        return ValueError(
            f"{self.scenario.name} passed at first, but now fails with no fault: {broken}. "
            "State is left over from earlier runs; make it afresh in setup=."
        )

    def _never_fired(self, aim: Aim) -> ValueError:
        return ValueError(
            f"the fault did not fire in any call of {aim.name}. Either only the first run makes "
            "those calls (clear caches in setup=), or they raise by themselves."
        )

    def _try(self, aim: Aim, mode: str, number: int, item: int | None) -> _Run:
        effect = self.effect if item is None else self._at_item(item)
        on_call = (number,) if mode == "once" else None
        run = self._play(aim, effect, Schedule(on_call, number, None, self.seed))
        if run.broken is not None and not run.fault.fired:
            raise self._not_repeatable(run.broken) from run.broken.__cause__
        return run

    def _play(self, aim: Aim, effect: Effect, schedule: Schedule) -> _Run:
        run = _Run(Fault(aim, effect, schedule), schedule.from_call, effect.at_item)
        run.fault._keep_alive_this_process("it would kill the sweep itself; use crash_test")

        def on_fire(hit: Hit) -> None:
            run.caller = run.caller or hit.caller
            if hit.number > schedule.from_call + _MOST_FIRINGS:
                raise _Endless

        run.fault._on_fire.append(on_fire)
        is_async = any(step and step.is_async for step in (self.setup, self.scenario, self.check))
        with fresh_folder() as folder:
            steps = self._steps(run.fault, folder, is_async)
            try:
                finished(steps) if is_async else drive(steps)
            except Broken as broken:
                run.broken = broken
        return run

    async def _steps(self, fault: Fault, folder: object, is_async: bool) -> None:
        async def take(step: Step, state: object, extra: object = None) -> Any:
            result = step(state, extra)
            if inspect.isawaitable(result):
                return await result if is_async else finished(result)
            return result

        state = None if self.setup is None else await take(self.setup, folder)
        state = folder if state is None else state
        call, error = Call(self.scenario.function, (), {}, is_async), None
        limit = None if self.timeout is None else TimeLimit(call, self.timeout, self.scenario.name)
        with fault:
            try:
                with limit or nullcontext():
                    await take(self.scenario, state)
            except _Endless:
                problem = f"the scenario was still trying after {_MOST_FIRINGS} failed calls"
                raise Broken(problem) from None
            except BaseException as raised:
                if not isinstance(raised, Exception) and not self._is_injected(raised):
                    raise
                error = call.as_raised(raised)
        if limit is not None and limit.breach is not None:
            raise Broken(f"the scenario did not end within {self.timeout:g} s") from error
        if isinstance(error, Unguardable):
            raise error
        if error is not None and not (fault.fired and self._is_allowed(error)):
            raise Broken(f"the scenario raised {described(error)}") from error
        with judged("check"):
            answer = await take(self.check, state, error)
            require_holds("check", answer)
        if not fault.fired:
            self.check_gives_value = answer is not None
        elif answer is None and self.check_gives_value:
            raise Broken("check returned None, though it gave a value with no fault")

    def _is_injected(self, error: BaseException) -> bool:
        return error is self.effect.raises or type(error) is self.effect.raises

    def _is_allowed(self, error: BaseException) -> bool:
        return isinstance(error, self.allowed) or not isinstance(error, Exception)

    def _violation(self, aim: Aim, mode: str, run: _Run) -> Violation:
        assert run.broken is not None
        file, line, function = run.caller or ("<another process or task>", 0, aim.name)
        number = run.number
        which = f"call {number}" if mode == "once" else f"calls from {number} on"
        fault = f"{which} of {aim.name} failed" + (f" at item {run.item}" if run.item else "")
        source = linecache.getline(file, line).strip()
        problem, cause = str(run.broken), run.broken.__cause__
        return Violation(number, fault, problem, file, line, function, source, cause)
