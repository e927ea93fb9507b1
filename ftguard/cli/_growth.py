"""`ftguard growth FILE`"""

from __future__ import annotations

import argparse

from ftguard.cli._data_options import add_file, add_output, file_options, number, show
from ftguard.reliability._fit import METHODS, MODELS, rank_models
from ftguard.reliability._readers.failures import KINDS, read_failures
from ftguard.reliability._readers.reading import collected_readings
from ftguard.reports._growth import describe_growth, nothing_fits, print_growth
from ftguard.reports._reliability_plots import plot_growth


def add_arguments(parser: argparse.ArgumentParser) -> None:
    reading = add_file(parser, "failure times, counts or dates")
    reading.add_argument("--kind", type=str.lower, choices=KINDS, help="what the column holds")
    reading.add_argument("--column", help="the name or number of the column to read")
    reading.add_argument("--start", help="the time or date testing began")
    reading.add_argument("--end", type=_time_or_date, help="the time or date observation ended")
    reading.add_argument("--unit", help="the name of the file's unit of time, such as hours")
    reading.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="keep rows like 'Issue Type=Bug,Defect' or 'Resolution!=Duplicate'; may be repeated",
    )
    order = reading.add_mutually_exclusive_group()
    for name, value, meaning in (("day", True, "1 February"), ("month", False, "2 January")):
        order.add_argument(
            f"--{name}-first",
            dest="day_first",
            action="store_const",
            const=value,
            help=f"01/02/2024 is {meaning}",
        )
    parser.add_argument(
        "--model",
        action="append",
        type=str.lower,
        choices=MODELS,
        metavar="MODEL",
        help=f"{', '.join(MODELS)}; may be repeated (all that suit the data)",
    )
    parser.add_argument("--method", type=str.lower, choices=METHODS, default="mle", help="(mle)")
    target = parser.add_argument_group("when to stop testing")
    target.add_argument("--mission", type=number, metavar="TIME", help="show R over this time")
    target.add_argument("--target-reliability", type=number, metavar="R", help="over --mission")
    target.add_argument("--target-mttf", type=number, metavar="TIME", help="in the file's unit")
    target.add_argument("--target-faults", type=number, metavar="N", help="faults left")
    add_output(parser, "growth")


def _time_or_date(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(arguments: argparse.Namespace) -> int:
    asked = {"mttf": arguments.target_mttf, "remaining_faults": arguments.target_faults}
    if arguments.target_reliability is not None:
        if arguments.mission is None:
            raise ValueError("--target-reliability needs --mission, the time that it must last")
        asked |= {"reliability": arguments.target_reliability, "mission": arguments.mission}
    target = {name: value for name, value in asked.items() if value is not None}
    with collected_readings() as readings:
        data = read_failures(
            arguments.file,
            arguments.end,
            kind=arguments.kind,
            column=arguments.column,
            start=arguments.start,
            day_first=arguments.day_first,
            unit=arguments.unit,
            where=arguments.where,
            **file_options(arguments),
        )
    ranking = rank_models(data, arguments.model, arguments.method)
    if not ranking.fits:
        raise ValueError(f"{nothing_fits(data, ranking)}.\n{readings[0]}")
    document = describe_growth(ranking, arguments.confidence, target, arguments.mission)
    show(arguments, document, print_growth, lambda path: plot_growth(ranking, path), readings)
    return 0
