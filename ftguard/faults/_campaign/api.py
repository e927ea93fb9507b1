"""`campaign`: checks the options, profiles the call, and collects its trials."""

from __future__ import annotations

import dataclasses
import linecache
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, Literal

from ftguard._core import options
from ftguard._core.guard import name_of
from ftguard._core.options import Duration
from ftguard._workers.arithmetic import Arithmetic
from ftguard.faults._campaign import scheduling
from ftguard.faults._campaign.isolation import Host, run_anywhere
from ftguard.faults._campaign.job import CampaignJob
from ftguard.faults._campaign.ledger import Ledger, LineLedger, MachineLedger
from ftguard.faults._campaign.machine.plan import MachineProfile
from ftguard.faults._campaign.model import KINDS, LEVELS, CampaignError, Settings, Trial
from ftguard.faults._campaign.profile import ELSEWHERE, Profile, Span
from ftguard.faults._campaign.record import Source
from ftguard.faults._campaign.report import Report
from ftguard.faults._campaign.strata import UNCHANGED, Stratum
from ftguard.faults._campaign.subject import Check, Classify, Subject
from ftguard.faults._process.system import CannotTrace, require_platform

_MOST_EXHAUSTIVE = 20_000_000
_BATCH_TIME = 0.1
_FOREIGN_BATCH_TIME = 2.0  # each starts a process of its own
_FOREIGN_WORKERS = 16
_WORTH_A_WORKER = {"line": 0.4, "machine": 2.0}  # seconds of trials

Path = str | os.PathLike[str] | None


def campaign(
    fn: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    trials: int = 10_000,
    seed: int = 0,
    scope: Literal["all", "user"] = "all",
    executor: Executor | None = None,
    *,
    check: Check | None = None,
    kinds: str | Iterable[str] = KINDS,
    bits: int = 1,
    burst: int = 1,
    word_size: int = 32,
    exhaustive: bool = False,
    precision: float | None = None,
    resume: str | os.PathLike[str] | None = None,
    classify: Classify | None = None,
    keep: int | None = 200,
    max_lines: int | None = None,
    timeout: Duration | None = None,
    memory: int = 256 * 2**20,
    workers: int | None = None,
    progress: Callable[[int, int], object] | None = None,
    name: str | None = None,
    level: Literal["line", "machine"] = "line",
) -> Report:
    """Run `fn(*args, **kwargs)` many times, each time with an upset, and count how the runs end.

    The trials run in worker processes. At the line level their side effects are real, and use
    corrupted values. At the machine level they have no network, and start in a scratch folder.

    Args:
        fn: The function, guarded or not. It may be `async`, a generator, a method or a partial.
        args: Its positional arguments. Each trial gets a fresh copy.
        kwargs: Its keyword arguments.
        trials: How many runs get an upset.
        seed: Decides the upsets. At the line level, one seed always gives the same report.
        scope: "all" exposes the guards' own code and saved state; "user" (line level) only yours.
        executor: Runs the batches of trials, such as a Dask client's `get_executor()`.
        check: `check(answer)` says whether an answer is right; one that raises has said no.
            Without it, an answer must equal that of a fault-free run.
        kinds: Any of "memory", "processor" (a register) and "sequence" (the program counter).
        bits: How many bits a flip changes, all in one word.
        burst: Line level: the upsets in a trial, each within ten executed lines of the last.
        word_size: The bits in a word: 8, 16, 32 or 64.
        exhaustive: Line level: try every bit and every jump at every line, and ignore `trials`.
        precision: Stop once the share of trials with each outcome is known to within this much
            either side, at 95% confidence. `trials` is then the most.
        resume: A file that keeps the progress; the same call goes on from it.
        classify: `classify(trial, answer)` names a failed trial's class. `answer` may be the
            exception, or None.
        keep: How many trials of each failing outcome the report keeps; None for all.
        max_lines: Line level: the executed lines after which a trial has hung. The default is
            20 runs' worth, plus 10,000.
        timeout: The time after which a trial has hung. The default is 40 runs' worth, plus
            0.25 s at the line level; at the machine level plus 0.04 s, or 2 s if the call keeps
            threads or workers.
        memory: The bytes that a trial may allocate before it gets `MemoryError`.
        workers: How many trials run at once; by default up to one for each core. With an
            executor, about how many workers it has (16).
        progress: Called with `(done, total)`.
        name: Shown in reports, in place of the function's.
        level: "line" changes a Python value just before a random line; it shows which lines and
            variables to protect, with exact replay. "machine" flips a real bit at a random moment
            of a call that runs at full speed; it measures what a guard gains. It needs Linux on
            x86-64.

    Returns:
        The report. Set two side by side with `compare`.

    Raises:
        CampaignError: The call fails without any upset, its fault-free runs disagree, or this
            system cannot run the machine level.
        TypeError: The call cannot be pickled, or an option has the wrong type.
        ValueError: An option is out of range, or belongs to the other level.

    Example:
        >>> report = campaign(sorted, args=([3.5, 1.5, 2.5] * 100,), trials=200, level="machine")
        >>> report.trials
        200
    """
    subject = _subject(fn, args, kwargs, check, classify)
    settings = _settings(seed, scope, kinds, word_size, bits, burst, exhaustive, max_lines)
    settings = _at_level(settings, options.one_of("level", level, LEVELS))
    trials = options.count("trials", trials)
    keep = None if keep is None else options.count("keep", keep, least=0)
    workers = None if workers is None else options.count("workers", workers)
    options.optional_function("progress", progress)
    _check_running(executor, precision, resume, exhaustive)
    limits = options.count("memory", memory), options.optional_seconds("timeout", timeout)

    with ExitStack() as stack:
        job = CampaignJob(subject.packed(), settings, *limits, arithmetic=Arithmetic.capture())
        host = stack.enter_context(Host(job))
        profile = host.profile()
        if ELSEWHERE in profile.notes:
            warnings.warn(ELSEWHERE, RuntimeWarning, stacklevel=2)
        total = _all_sites(profile) if exhaustive else trials
        report = _empty_report(name or name_of(fn), settings, profile, keep)
        begin = _begin_by_line if level == "line" else _begin_by_machine
        job, ledger = begin(job, profile, report, precision, resume)
        host.job = job
        if ledger.done > total:
            raise CampaignError(f"{resume} already holds {ledger.done} trials; ask for as many")
        stack.callback(ledger.save)

        numbers = range(total if ledger.precise else ledger.done, total)
        if executor is None:
            worth = _WORTH_A_WORKER[level]
            workers = workers or min(_cores(), int(len(numbers) * profile.seconds / worth) + 1)
            submit = stack.enter_context(scheduling.own_workers(host, workers))
        else:
            workers = workers or _FOREIGN_WORKERS
            submit = scheduling.on_executor(executor, job)
        seconds = _BATCH_TIME if executor is None else _FOREIGN_BATCH_TIME
        size = max(1, min(int(seconds / profile.seconds), len(numbers) // min(4 * workers, 8)))
        batches = scheduling.in_order(submit, numbers, size, ahead=4 * workers)
        for batch, results in stack.enter_context(closing(batches)):
            ledger.record(batch, results)
            if progress is not None:
                progress(ledger.done, total)
            if ledger.precise:
                break
    report = ledger.finish()
    if level == "line":
        report._rerun = partial(_rerun, job, ledger.done)
    return report


def _begin_by_line(
    job: CampaignJob, profile: Profile, report: Report, precision: float | None, resume: Path
) -> tuple[CampaignJob, Ledger]:
    if job.settings.max_lines is not None and job.settings.max_lines <= profile.lines:
        raise ValueError(f"max_lines must be above the {profile.lines} lines of a fault-free run")
    if job.timeout is not None and job.timeout < profile.cpu_seconds:
        raise ValueError(f"timeout must be above the {profile.cpu_seconds:.2g} s of a traced run")
    report.lines, report.exposure = profile.lines, dict(profile.sites.exposure)
    report._set_time(profile.durations)
    ledger = LineLedger(report, profile.sites, profile.identity)
    ledger.open(precision, resume)
    timeout = job.timeout or 0.25 + 40 * profile.seconds
    return job._replace(timeout=timeout, sites=profile.sites, lines=profile.lines), ledger


def _begin_by_machine(
    job: CampaignJob, profile: MachineProfile, report: Report, precision: float | None, resume: Path
) -> tuple[CampaignJob, Ledger]:
    plan = profile.plan
    report._strata = {
        name: Stratum(plan.flips_in(name), profile.sizes[name]) for name in plan.shares
    }
    report._set_time(profile.durations)
    ledger = MachineLedger(report, profile.durations, profile.identity)
    ledger.open(precision, resume)
    if unchanged := ledger.report._strata.get(UNCHANGED):  # a resumed one goes on as it began
        plan = plan._replace(flips=unchanged.flips)
    return job._replace(plan=plan), ledger


def _at_level(settings: Settings, level: str) -> Settings:
    if level == "machine":
        for option in ("scope", "burst", "exhaustive", "max_lines"):
            if (value := getattr(settings, option)) != getattr(Settings(), option):
                raise ValueError(f'{option}={value!r} is for level="line" only; leave it out')
        try:
            require_platform('level="machine"')
        except CannotTrace as error:
            raise CampaignError(str(error)) from None
    return dataclasses.replace(settings, level=level)


def _rerun(job: CampaignJob, total: int, number: int) -> Trial:
    if number >= total:
        raise ValueError(f"there is no trial {number}; they are numbered from 0 to {total - 1}")
    trials: list[Trial] = run_anywhere(job, range(number, number + 1))
    if trials:
        return trials[0]
    raise ValueError(f"there is no trial {number}: its upset could not be applied")


def _subject(fn: Any, args: Any, kwargs: Any, check: Any, classify: Any) -> Subject:
    if not callable(fn):
        raise TypeError(f"campaign takes a function, as in campaign(sort, args=(xs,)); got {fn!r}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args takes a tuple of arguments, as in args=({args!r:.60},)")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs takes a dict of keyword arguments; got {kwargs!r}")
    options.optional_function("check", check)
    options.optional_function("classify", classify)
    return Subject(fn, tuple(args), dict(kwargs or {}), check, classify)


def _settings(
    seed: int,
    scope: str,
    kinds: str | Iterable[str],
    word_size: int,
    bits: int,
    burst: int,
    exhaustive: bool,
    max_lines: int | None,
) -> Settings:
    if isinstance(seed, bool) or not isinstance(seed, int):
        raise TypeError(f"seed takes a whole number, as in seed=7; got {seed!r}")
    named = list(kinds) if isinstance(kinds, Iterable) and not isinstance(kinds, str) else [kinds]
    for kind in named or [""]:
        options.one_of("each of kinds", kind, KINDS)
    if options.count("word_size", word_size) not in (8, 16, 32, 64):
        raise ValueError(f"word_size is 8, 16, 32 or 64 bits; got {word_size}")
    if options.count("bits", bits) > word_size:
        raise ValueError(f"bits={bits} do not fit in one word of word_size={word_size}")
    if options.flag("exhaustive", exhaustive) and (bits, burst) != (1, 1):
        raise ValueError("an exhaustive campaign tries single flips; leave out bits= and burst=")
    return Settings(
        seed=seed,
        scope=options.one_of("scope", scope, ("all", "user")),
        kinds=tuple(kind for kind in KINDS if kind in named),
        word_size=int(word_size),
        bits=int(bits),
        burst=options.count("burst", burst),
        exhaustive=exhaustive,
        max_lines=None if max_lines is None else options.count("max_lines", max_lines),
    )


def _check_running(executor: object, precision: object, resume: object, exhaustive: bool) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor takes a concurrent.futures.Executor, such as a Dask client's "
            f"get_executor(); got {executor!r}"
        )
    if precision is not None and not (isinstance(precision, float) and 0 < precision < 0.5):
        raise ValueError(
            f"precision is half an interval's width, as in precision=0.01; got {precision!r}"
        )
    if precision is not None and exhaustive:
        raise ValueError("an exhaustive campaign has no sampling error; leave out precision=")
    if not isinstance(resume, str | os.PathLike | None):
        raise TypeError(f'resume takes a path, as in resume="sort.json"; got {resume!r}')


def _all_sites(profile: Profile) -> int:
    if not profile.sites.complete or len(profile.sites) > _MOST_EXHAUSTIVE:
        raise CampaignError(
            f"an exhaustive campaign would take about {len(profile.sites):,} trials; "
            "use a smaller input or word_size=, fewer kinds=, or sample with trials="
        )
    return len(profile.sites)


def _empty_report(
    name: str, settings: Settings, profile: Profile | MachineProfile, keep: int | None
) -> Report:
    return Report(
        name=str(name),
        settings=settings,
        lines=0,
        exposure={},
        answer=profile.answer,
        keep=keep,
        sources=[_source(span) for span in profile.spans],
        notes=profile.notes,
    )


def _source(span: Span) -> Source:
    linecache.checkcache(span.path)
    text = linecache.getlines(span.path)[span.first - 1 : span.last]
    lines = tuple(line.rstrip() for line in text)
    return Source(span.function, span.file, span.first, lines, span.role)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
