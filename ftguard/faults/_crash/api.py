"""`crash_test`: stop a job at each point, run it again, and check what it leaves."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Literal

from ftguard._core import options
from ftguard.faults._crash.places import Scope
from ftguard.faults._crash.plans import Choice
from ftguard.faults._crash.processes import Processes
from ftguard.faults._crash.trials import CrashTest
from ftguard.faults._injection.plan import checked_seed
from ftguard.faults._invariants import (
    InvariantReport,
    Step,
    concluded,
    optional_step,
    refuse_running_loop,
)


def crash_test(
    job: Callable[..., object],
    *,
    after_kill: Callable[..., object] | None = None,
    after_rerun: Callable[..., object] | None = None,
    setup: Callable[..., object] | None = None,
    recover: Callable[..., object] | None = None,
    fault: Literal["kill", "power", "disk-full"] = "kill",
    modules: Collection[str] | None = None,
    sample: int | None = 1000,
    only: int | Collection[int] | None = None,
    kills: int = 1,
    timeout: options.Duration | None = 60,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    raise_on_failure: bool = True,
) -> InvariantReport:
    """Kill a job, cut its power or fill its disk at each point, and check what it leaves.

    Each trial has an empty folder and a new default store. `setup` fills the folder, `job` runs
    until the fault, `after_kill` checks what is left, `job` (or `recover`) runs again in a new
    process, and `after_rerun` checks once more. Each of them may take the folder, a `Path`, as its
    argument, and may be `async def`.

    A check fails by raising, by returning something false other than `None`, or by returning
    `None` when it gave a value in the run with no fault. If it has a parameter named `returned`,
    that says whether the job had returned; one named `error` gets what the job raised on a full
    disk, or `None`.

    Args:
        job: The work to test. It runs in another process, so it must be picklable; lambdas and
            closures are.
        after_kill: Checks what the fault left, whichever fault it was. Like `setup` and
            `after_rerun`, it runs in the calling process.
        after_rerun: Checks what there is after the second run. A parameter named `result` gets
            what that run returned. Give this, `after_kill` or both.
        setup: Prepares the folder. It must also reset any state that lies elsewhere, such as a
            server's.
        recover: What runs after the fault, in place of `job`.
        fault: `"kill"` sends SIGKILL. `"power"` also loses or damages what was not yet synced.
            `"disk-full"` cuts short or fails a call that needs space, and fails the later ones.
        modules: The modules or packages whose lines, and the file calls that they lead to, are
            points. By default, the job's package and all code that is neither installed nor in the
            standard library.
        sample: The most trials to run, or `None` for every point. A sample takes the first time
            that each line is reached, then the last, then others at random.
        only: The number of a point, or several, to repeat a failure.
        kills: How many faults each trial has. Those after the first hit the recovery, at random.
        timeout: The limit on each run, in seconds or as a `timedelta`, or `None`.
        seed: Decides all that is chosen at random.
        progress: Called with the number of trials done and their total.
        raise_on_failure: If false, the report is returned whatever it says.

    Returns:
        The report. Its `note` says what the test did not cover.

    Raises:
        InvariantBroken: A trial broke the invariant. The message names the lines.
        ValueError: The test could prove nothing: the job fails with no fault, has no place for
            one, or depends on state from earlier runs; or a name in `modules` is no module.
        TypeError: There is no check, or the job cannot be sent to another process.
        FtguardError: `fault` is `"power"` or `"disk-full"`, and system calls cannot be watched
            here. That takes Linux on x86-64, with ptrace allowed.

    Example:
        ```python
        def is_old_or_new(folder, returned):
            return load(folder) in ([NEW] if returned else [OLD, NEW])

        crash_test(save_new, setup=save_old, after_kill=is_old_or_new, fault="power")
        ```
    """
    __tracebackhide__ = True
    if after_kill is None and after_rerun is None:
        raise TypeError(
            "crash_test needs an invariant: after_kill= checks what a kill leaves behind, and "
            "after_rerun= what there is once the job has run again"
        )
    options.one_of("fault", fault, ("kill", "power", "disk-full"))
    sample = None if sample is None else options.count("sample", sample)
    first = Step("job", job)
    test = CrashTest(
        first,
        optional_step("recover", recover) or first,
        optional_step("setup", setup),
        optional_step("after_kill", after_kill, "returned", "error"),
        optional_step("after_rerun", after_rerun, "returned", "error", "result"),
        fault,
        Scope(_checked_modules(modules), _package_of(job)),
        options.count("kills", kills),
        Choice(sample, _checked_points(only), checked_seed(seed)),
        Processes(options.optional_seconds("timeout", timeout)),
    )
    options.optional_function("progress", progress)
    options.flag("raise_on_failure", raise_on_failure)
    refuse_running_loop("crash_test", test.setup, test.after_kill, test.after_rerun)
    with test.processes:
        report = test.run(progress)
    return concluded(report, raise_on_failure)


def _checked_points(only: object) -> list[int] | None:
    if only is None:
        return None
    numbers = only if isinstance(only, Collection) and len(only) else [only]
    return sorted({options.count("only", number) for number in numbers})


def _checked_modules(modules: Any) -> tuple[str, ...] | None:
    if modules is None:
        return None
    names = [modules] if isinstance(modules, str) else modules
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'modules takes names, as in modules=["myapp.storage"]; got {modules!r}')
    return tuple(names)


def _package_of(job: Any) -> str:
    while isinstance(job, partial):
        job = job.func
    return str(getattr(job, "__module__", None)).partition(".")[0]
