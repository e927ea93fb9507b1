"""`sweep`: fail the 1st, 2nd, 3rd... call of a dependency, until no call is left."""

from __future__ import annotations

import inspect
import linecache
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal

from ftguard._core import options
from ftguard._core.call import Call, Function, Unguardable, drive
from ftguard.faults._inject import Fault, Target, check_fit
from ftguard.faults._injection import hooks
from ftguard.faults._injection.aim import Aim, aim_at
from ftguard.faults._injection.firing import Shot
from ftguard.faults._injection.plan import UNSET, Effect, Schedule, checked_effect, checked_seed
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
from ftguard.monitors._limit import Limit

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
) -> InvariantReport:
    """Run `scenario` once for each call that it makes of `target`, failing that call.

    Each run starts from what `setup` returns, or else from an empty folder, and ends with `check`,
    which breaks the invariant by raising or returning False. The fault is as in `inject`, and
    `OSError` by default. Raises `InvariantBroken`, which names the calls at which it broke.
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
        checked_effect(raises, returns, None, False, corrupt, argument, None, kill, after),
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

    def run(self, aims: list[Aim], progress: Progress | None) -> InvariantReport:
        points = sum(map(self._count_calls, aims))
        runs, violations = 0, []
        for aim in aims:
            with hooks.hooked(aim):  # once, since hooking a built-in takes a search
                for mode in self.modes:
                    number = 1
                    while (run := self._try(aim, mode, number)).fault.fired:
                        runs += 1
                        if run.broken is not None:
                            violations.append(self._violation(aim, mode, number, run))
                        if progress is not None:
                            progress(runs, max(runs, points * len(self.modes)))
                        self._check_bound(aim, number)
                        number += 1
                    if run.broken is not None:
                        raise self._not_repeatable(run.broken) from run.broken.__cause__
                    if number == 1:
                        raise self._never_fired(aim)
        return InvariantReport(self.scenario.name, points, runs, violations)

    def _count_calls(self, aim: Aim) -> int:
        run = self._play(aim, Schedule((), 1, None, self.seed))
        if run.broken is not None:
            raise broken_without_fault(self.scenario.name, run.broken) from run.broken.__cause__
        if not run.fault.calls:
            raise ValueError(
                f"{self.scenario.name} never calls {aim.name}, so there is nothing to sweep"
            )
        self._check_bound(aim, run.fault.calls)
        return run.fault.calls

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
            f"the fault did not fire in the first call of {aim.name}. Either only the first run "
            "makes that call (clear caches in setup=), or the call raises by itself."
        )

    def _try(self, aim: Aim, mode: str, number: int) -> _Run:
        on_call = (number,) if mode == "once" else None
        return self._play(aim, Schedule(on_call, number, None, self.seed))

    def _play(self, aim: Aim, schedule: Schedule) -> _Run:
        run = _Run(Fault(aim, self.effect, schedule))
        run.fault._keep_alive_this_process("it would kill the sweep itself; use crash_test")

        def on_fire(shot: Shot) -> None:
            run.caller = run.caller or shot.caller
            if shot.number > schedule.from_call + _MOST_FIRINGS:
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
        limit = None if self.timeout is None else Limit(call, self.timeout, self.scenario.name)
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
            require_holds("check", await take(self.check, state, error))

    def _is_injected(self, error: BaseException) -> bool:
        return error is self.effect.raises or type(error) is self.effect.raises

    def _is_allowed(self, error: BaseException) -> bool:
        return isinstance(error, self.allowed) or not isinstance(error, Exception)

    def _violation(self, aim: Aim, mode: str, number: int, run: _Run) -> Violation:
        assert run.broken is not None
        file, line, function = run.caller or ("<another process or task>", 0, aim.name)
        which = f"call {number}" if mode == "once" else f"calls from {number} on"
        fault, source = f"{which} of {aim.name} failed", linecache.getline(file, line).strip()
        problem, cause = str(run.broken), run.broken.__cause__
        return Violation(number, fault, problem, file, line, function, source, cause)
