"""`campaign`: checks the options, profiles the call, and collects its trials."""

from __future__ import annotations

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
from ftguard.faults._campaign.hosted import Job
from ftguard.faults._campaign.isolation import Host, run_anywhere
from ftguard.faults._campaign.ledger import Ledger
from ftguard.faults._campaign.model import KINDS, CampaignError, Settings, Trial
from ftguard.faults._campaign.profile import ELSEWHERE, Profile, Span
from ftguard.faults._campaign.report import Report, Source
from ftguard.faults._campaign.subject import Check, Classify, Subject

_MOST_EXHAUSTIVE = 20_000_000
_BATCH_TIME = 0.1
_FOREIGN_BATCH_TIME = 2.0  # each starts a process of its own
_FOREIGN_WORKERS = 16
_WORTH_A_WORKER = 0.4  # seconds of trials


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
) -> Report:
    """Run `fn(*args, **kwargs)` many times, each with an upset at a random executed line.

    The trials run in worker processes, but their side effects are real, and use corrupted values.
    """
    subject = _subject(fn, args, kwargs, check, classify)
    settings = _settings(seed, scope, kinds, word_size, bits, burst, exhaustive, max_lines)
    trials = options.count("trials", trials)
    keep = None if keep is None else options.count("keep", keep, least=0)
    workers = None if workers is None else options.count("workers", workers)
    options.optional_function("progress", progress)
    _check_running(executor, precision, resume, exhaustive)
    limits = options.count("memory", memory), options.optional_seconds("timeout", timeout)

    with ExitStack() as stack:
        job = Job(subject.packed(), settings, *limits, arithmetic=Arithmetic.capture())
        host = stack.enter_context(Host(job))
        profile = host.profile()
        job = host.job = _with_profile(host.job, profile)
        if ELSEWHERE in profile.notes:
            warnings.warn(ELSEWHERE, RuntimeWarning, stacklevel=2)
        total = _all_sites(profile) if exhaustive else trials
        report = _empty_report(name or name_of(fn), settings, profile, keep)
        ledger = Ledger(report, profile.sites, profile.identity, precision, resume)
        if ledger.done > total:
            raise CampaignError(f"{resume} already holds {ledger.done} trials; ask for as many")
        stack.callback(ledger.save)

        numbers = range(total if ledger.precise else ledger.done, total)
        if executor is None:
            useful = int(len(numbers) * profile.seconds / _WORTH_A_WORKER) + 1
            workers = workers or min(_cores(), useful)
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
    report._rerun = partial(_rerun, job, ledger.done)
    return report


def _rerun(job: Job, total: int, number: int) -> Trial:
    if number >= total:
        raise ValueError(f"there is no trial {number}; they are numbered from 0 to {total - 1}")
    for trial in run_anywhere(job, range(number, number + 1)):
        return trial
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


def _with_profile(job: Job, profile: Profile) -> Job:
    if job.settings.max_lines is not None and job.settings.max_lines <= profile.lines:
        raise ValueError(f"max_lines must be above the {profile.lines} lines of a fault-free run")
    if job.timeout is not None and job.timeout < profile.cpu_seconds:
        raise ValueError(f"timeout must be above the {profile.cpu_seconds:.2g} s of a traced run")
    timeout = job.timeout or 0.25 + 40 * profile.seconds
    return job._replace(timeout=timeout, sites=profile.sites, lines=profile.lines)


def _all_sites(profile: Profile) -> int:
    if not profile.sites.complete or len(profile.sites) > _MOST_EXHAUSTIVE:
        raise CampaignError(
            f"an exhaustive campaign would take about {len(profile.sites):,} trials; "
            "use a smaller input or word_size=, fewer kinds=, or sample with trials="
        )
    return len(profile.sites)


def _empty_report(name: str, settings: Settings, profile: Profile, keep: int | None) -> Report:
    return Report(
        name=str(name),
        settings=settings,
        lines=profile.lines,
        exposure=profile.sites.exposure,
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
