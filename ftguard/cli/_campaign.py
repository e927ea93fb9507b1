"""`ftguard campaign`."""

from __future__ import annotations

import argparse
import ast
import inspect
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from types import MethodType
from typing import Any

from ftguard._core.guard import guards_of
from ftguard.cli._outputs import check_writable
from ftguard.cli._targets import load_object, load_target
from ftguard.faults._campaign.api import campaign
from ftguard.faults._campaign.files import replace_file
from ftguard.faults._campaign.model import KINDS, LEVELS, percent
from ftguard.faults._campaign.profile import ELSEWHERE
from ftguard.faults._campaign.report import Report
from ftguard.reliability._processor import PRESETS, Processor
from ftguard.reliability._readers.processor import preset, read_processor
from ftguard.reports._campaign import print_campaigns
from ftguard.reports._campaign_html import campaign_html
from ftguard.reports._campaign_json import campaign_document
from ftguard.reports._campaign_tables import Findings
from ftguard.reports._figures import print_line
from ftguard.reports._terminal import progress_bar

_PASSED_ON = (
    *("trials", "seed", "scope", "kinds", "bits", "burst", "word_size", "exhaustive"),
    *("precision", "max_lines", "timeout", "memory", "workers", "level"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Line-level trials really run the call's side effects, with corrupted values."
    # Before Python 3.14, argparse takes -1e-3 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("target", help="module:function, file.py:function, or a saved report, file.json")
    add("args", nargs="*", metavar="ARG", help="its arguments: Python literals, or plain text")
    add("--kwarg", action="append", default=[], metavar="NAME=ARG", help="a keyword argument")
    add("--args-from", metavar="TARGET", help="a tuple of arguments, or a function that gives one")
    add("--check", metavar="TARGET", help="a function that says whether an answer is right")
    baseline = parser.add_mutually_exclusive_group().add_argument
    baseline(
        "--baseline", metavar="TARGET", help="the bare function to compare with, or its report"
    )
    baseline("--bare", action="store_true", help="compare with the function under its guards")
    add("--processor", metavar="NAME", help=f"{', '.join(PRESETS)}, or a TOML file")

    add = parser.add_argument_group("upsets").add_argument
    add(
        "--level",
        choices=LEVELS,
        help="line (the default) shows what to protect; machine flips real bits to measure a gain",
    )
    add("--trials", type=int, metavar="N", help="default 10000")
    add("--seed", type=int, metavar="N", help="default 0")
    add("--scope", choices=("all", "user"), help="are the guards hit too? default all")
    add("--kinds", type=lambda text: text.split(","), help=f"default {','.join(KINDS)}")
    add("--bits", type=int, metavar="N", help="bits flipped in a word; default 1")
    add("--burst", type=int, metavar="N", help="upsets in a trial; default 1")
    add("--word-size", type=int, metavar="BITS", help="default 32")
    add("--exhaustive", action="store_true", help="try every single upset")
    add("--precision", type=float, metavar="SHARE", help="stop at intervals of this half-width")

    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="default: up to one for each core")
    add("--max-lines", type=int, metavar="N", help="a trial that executes more has hung")
    add("--timeout", type=float, metavar="SECONDS", help="so has one that takes longer")
    add("--memory", type=int, metavar="BYTES", help="that a trial may allocate")
    add("--resume", metavar="FILE", help="keep progress here, and go on from it")

    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--html", metavar="FILE", help="write the report as a web page")
    add("--replay", type=int, action="append", default=[], metavar="N", help="tell a trial's story")
    add(
        "--max-silent", type=float, metavar="SHARE", help="exit 1 if more trials end silently wrong"
    )
    add("--min-gain", type=float, metavar="TIMES", help="exit 1 if the gain is smaller")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    processor = _processor(arguments.processor)
    try:
        reports = [measure() for measure in _plan(arguments)]
    except TypeError as error:
        raise ValueError(error) from error
    findings = Findings(reports, processor)
    misses = _misses(findings, arguments)
    if arguments.html:
        replace_file(arguments.html, campaign_html(*reports, processor=processor))
    if arguments.json:
        print(json.dumps(campaign_document(findings), indent=1, allow_nan=False))
        for note in findings.mismatches():
            print_line(f"ftguard: {note}", file=sys.stderr)
    else:
        print_campaigns(*reports, processor=processor)
    for number in arguments.replay:
        print_line(reports[-1].replay(number), file=sys.stderr if arguments.json else sys.stdout)
    for miss in misses:
        print_line(f"ftguard: {miss}", file=sys.stderr)
    return 1 if misses else 0


def _check(arguments: argparse.Namespace) -> None:
    """Find what is wrong before the trials, not after them."""
    if arguments.max_silent is not None and not 0 <= arguments.max_silent <= 1:
        raise ValueError("--max-silent is a share from 0 to 1; for 1%, write 0.01")
    if arguments.min_gain is not None:
        if not 0 < arguments.min_gain < math.inf:
            raise ValueError("--min-gain is a number above zero, such as 100")
        if not (arguments.baseline or arguments.bare):
            raise ValueError("--min-gain needs something to compare with: --baseline or --bare")
    if arguments.html:
        check_writable("--html", arguments.html)


def _plan(arguments: argparse.Namespace) -> list[Callable[[], Report]]:
    """What gives each report, the baseline's first."""
    options = {name: v for name in _PASSED_ON if (v := getattr(arguments, name)) is not None}
    options["args"] = _positional(arguments)
    options["kwargs"] = dict(map(_keyword, arguments.kwarg))
    if arguments.check:
        options["check"] = load_target(arguments.check)

    def source(spec: str, resume: str | None, bare: bool = False) -> Callable[[], Report]:
        if spec.endswith(".json") and not bare:
            saved = Report.load(spec)
            return lambda: saved
        function = _unguarded(spec) if bare else load_target(spec)
        _check_call(spec, function, options["args"], options["kwargs"])
        return lambda: _measure(function, spec.rpartition(":")[2], resume=resume, **options)

    plan = [source(arguments.target, arguments.resume)]
    if arguments.baseline or arguments.bare:
        resume = arguments.resume and f"{arguments.resume}.baseline"
        plan.insert(0, source(arguments.baseline or arguments.target, resume, arguments.bare))
    return plan


def _measure(function: Callable[..., Any], name: str, **options: Any) -> Report:
    with progress_bar(name) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ELSEWHERE[:40])  # it is among the report's notes
        return campaign(function, name=name, progress=progress, **options)


def _unguarded(spec: str) -> Callable[..., Any]:
    function = load_target(spec)
    guards = list(guards_of(function))
    if not guards:
        raise ValueError(f"--bare needs a guarded function, and {spec} has no guard")
    return _bound_like(function, guards[-1].target)


def _bound_like(guarded: Any, bare: Callable[..., Any]) -> Callable[..., Any]:
    """`bare` with what was bound above its guards: a method's `self`, a partial's arguments."""
    if guarded is bare or guarded is None:
        return bare
    if type(guarded) is MethodType:
        return MethodType(_bound_like(guarded.__func__, bare), guarded.__self__)
    if type(guarded) is partial:
        return partial(_bound_like(guarded.func, bare), *guarded.args, **guarded.keywords)
    return _bound_like(getattr(guarded, "__wrapped__", None), bare)


def _positional(arguments: argparse.Namespace) -> tuple[Any, ...]:
    if not arguments.args_from:
        return tuple(map(_value, arguments.args))
    if arguments.args:
        raise ValueError("give the arguments either on the command line or with --args-from")
    found = load_object(arguments.args_from)
    try:
        found = found() if callable(found) else found
    except Exception as error:
        raise ValueError(f"{arguments.args_from} raised {error!r}") from error
    if not isinstance(found, tuple):
        raise ValueError(f"{arguments.args_from} must give a tuple of arguments, such as (xs,)")
    return found


def _keyword(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (equals and name.isidentifier()):
        raise ValueError(f"write --kwarg NAME=ARG, as in --kwarg reverse=True; got {text!r}")
    return name, _value(value)


def _value(text: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, RecursionError):
        if text.lstrip().startswith(tuple("[({'\"")) or re.fullmatch(r"[\w.]+\(.*\)", text):
            raise ValueError(
                f"{text} is not a Python literal. Keep a list in one argument, as in '[3, 1, 2]'; "
                "put text that starts so in quotes of its own; use --args-from for other objects"
            ) from None
        return text


def _check_call(spec: str, function: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise ValueError(f"the arguments do not fit {spec}{signature}: {error}") from None


def _processor(name: str | None) -> Processor | None:
    if name is None:
        return None
    if found := preset(name):
        return found
    if not os.path.exists(name):
        raise ValueError(f"--processor is {', '.join(PRESETS)}, or a TOML file; got {name!r}")
    return read_processor(name)


def _misses(findings: Findings, arguments: argparse.Namespace) -> list[str]:
    misses = []
    share, gain = findings.reports[-1].share("silent"), findings.gains[-1]
    if arguments.max_silent is not None and share > arguments.max_silent:
        counted = "upsets" if findings.level == "machine" else "trials"
        allowed = percent(arguments.max_silent)
        misses.append(f"{percent(share)} of the {counted} ended silently wrong; {allowed} may")
    if gain is not None and gain.gain < (arguments.min_gain or 0):
        advice = "; more trials would raise that bound" if gain.lower_bound and gain.gain else ""
        misses.append(f"the gain is {gain}, and {arguments.min_gain:g} is wanted{advice}")
    return misses
