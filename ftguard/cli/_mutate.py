"""`ftguard mutate`."""

from __future__ import annotations

import argparse
import ast
import json
import sys
from typing import Any

from ftguard._core.guard import guards_of
from ftguard.cli._outputs import check_writable
from ftguard.cli._targets import load_object, load_target
from ftguard.faults._campaign.files import replace_file
from ftguard.faults._mutation import storage
from ftguard.faults._mutation.api import Mutants, mutants
from ftguard.faults._mutation.export import check_replaceable
from ftguard.faults._mutation.grading import decode_grade
from ftguard.faults._mutation.model import OPERATORS
from ftguard.faults._mutation.report import FORMAT, MutationReport, decode_report
from ftguard.faults._mutation.versions import decode_versions
from ftguard.reports._figures import print_line
from ftguard.reports._mutation import Grade, print_mutation
from ftguard.reports._mutation_html import mutation_html
from ftguard.reports._terminal import progress_bar

_PASSED_ON = ("operators", "equivalent", "tolerance", "relative", "timeout", "seed", "workers")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def listed(text: str) -> list[str]:
        return text.split(",")

    parser.epilog = "Mutants really run the function's side effects, as broken code."
    add = parser.add_argument
    add("target", help="module:function, file.py:function, or a saved report, file.json")
    add("--list", action="store_true", help="list the mutants, and run nothing")
    add("--operators", type=listed, metavar="NAMES", help=f"default {','.join(OPERATORS)}")
    add("--equivalent", type=listed, action="extend", metavar="IDS", help="mutants to excuse")
    add("--tolerance", type=float, metavar="X", help="numbers this close are the same")
    add("--relative", type=float, metavar="X", help="so are numbers this close in proportion")

    add = parser.add_argument_group("inputs").add_argument
    add("--input", action="append", default=[], metavar="ARGS", help="literals, as in '[3, 1], 2'")
    add("--inputs-from", metavar="TARGET", help="a list of inputs, or a function that gives one")
    add("--strategies", metavar="TARGET", help="a dict of a type or a strategy for each parameter")
    add("--where", metavar="TARGET", help="a function that says whether an input is valid")
    add("--no-generate", action="store_true", help="use only the given inputs")
    add("--examples", type=int, default=300, metavar="N", help="random inputs; default 300")
    add("--solver", type=float, default=2.0, metavar="SECONDS", help="for a survivor; default 2")
    add("--seed", type=int, metavar="N", help="default 0")

    add = parser.add_argument_group("running").add_argument
    add("--timeout", type=float, metavar="SECONDS", help="of CPU time for a call; default 1")
    add("--workers", type=int, metavar="N", help="default 1")

    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--html", metavar="FILE", help="write the report as a web page")
    add("--export", metavar="FILE", help="write the tests as a pytest file")
    add("--min-score", type=float, metavar="SHARE", help="exit 1 if the score is lower")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    grade: Grade = None
    if arguments.target.lower().endswith(".json"):
        report, grade = storage.read(arguments.target, FORMAT, _saved)
    else:
        try:
            function = load_target(arguments.target)
            found = _mutants(function, arguments)
            if arguments.list:
                print_line("\n".join(map(str, found)))
                return 0
            report, grade = _analyse(function, found, arguments)
        except TypeError as error:
            raise ValueError(error) from error
    if arguments.json:
        graded = grade and grade.to_dict()
        print(json.dumps({**report.to_dict(), "grade": graded}, indent=1, allow_nan=False))
    else:
        print_mutation(report, grade)
    if arguments.html:
        replace_file(arguments.html, mutation_html(report, grade))
    if arguments.export:
        report.export_pytest(arguments.export)
    if report.score < (arguments.min_score or 0):
        wanted = f"{arguments.min_score:.1%} is wanted"
        print(f"ftguard: the score is {report.score:.1%}, and {wanted}", file=sys.stderr)
        return 1
    return 0


def _check(arguments: argparse.Namespace) -> None:
    """Find what is wrong before the mutants run, not after."""
    if arguments.min_score is not None and not 0 <= arguments.min_score <= 1:
        raise ValueError("--min-score is a share from 0 to 1; for 95%, write 0.95")
    if arguments.no_generate and not (arguments.input or arguments.inputs_from):
        raise ValueError("--no-generate needs inputs: give --input or --inputs-from")
    for option, name in (("--html", arguments.html), ("--export", arguments.export)):
        if name:
            check_writable(option, name)
    if arguments.export:
        if arguments.target.lower().endswith(".json"):
            raise ValueError(
                "a saved report has its tests as text only; --export needs the function"
            )
        check_replaceable(arguments.export)


def _saved(document: dict[str, Any]) -> tuple[MutationReport, Grade]:
    report = decode_report(document)
    if not (grade := document.get("grade")):
        return report, None
    return report, decode_grade(grade) if "t1" in grade else decode_versions(grade)


def _mutants(function: Any, arguments: argparse.Namespace) -> Mutants:
    options = {name: v for name in _PASSED_ON if (v := getattr(arguments, name)) is not None}
    strategies = arguments.strategies and load_object(arguments.strategies)
    where = arguments.where and load_target(arguments.where)
    return mutants(function, strategies=strategies, where=where, **options)


def _analyse(
    function: Any, found: Mutants, arguments: argparse.Namespace
) -> tuple[MutationReport, Grade]:
    given = _inputs(arguments)
    with progress_bar("killing mutants") as progress:
        if arguments.no_generate:
            report = found.run(given, progress=progress)
        else:
            limits = {"examples": arguments.examples, "solver": arguments.solver}
            report = found.generate(given, progress=progress, **limits)
    techniques = {guard.technique for guard in guards_of(function)}
    with progress_bar("grading the guard") as progress:
        if "recovery_block" in techniques:
            return report, found.grade(given or 100, progress=progress)
        if "n_version" in techniques and report.tests:
            tests, random = report.tests, given or 100
            return report, found.grade_versions(tests=tests, random=random, progress=progress)
    return report, None


def _inputs(arguments: argparse.Namespace) -> list[Any]:
    given = []
    for text in arguments.input:
        try:
            given.append(ast.literal_eval(f"({text},)") if text.strip() else ())
        except (SyntaxError, ValueError, TypeError):
            raise ValueError(
                f"--input takes a call's arguments as Python literals, as in --input \"[3, 1], "
                f"'abc'\"; got {text}. Use --inputs-from for other objects"
            ) from None
    if arguments.inputs_from:
        more = load_object(arguments.inputs_from)
        try:
            given += more() if callable(more) else more
        except Exception as error:
            raise ValueError(f"{arguments.inputs_from} gives no inputs: {error!r}") from error
    return given
