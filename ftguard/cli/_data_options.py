"""The options that the calculators' commands share."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from ftguard.reliability._readers.reading import Reading
from ftguard.reports._figures import Document, print_json, print_line


def number(text: str) -> float:
    """A finite number. "5%" is 0.05."""
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        hint = ": use a decimal point, and spaces between numbers" if "," in text else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{hint}")
    return value


def add_file(parser: argparse.ArgumentParser, holds: str) -> argparse._ArgumentGroup:
    parser.add_argument("file", metavar="FILE", help=f"CSV, text or xlsx, with {holds}")
    parser.add_argument("--confidence", type=number, default=0.95, help="of intervals (0.95)")
    group = parser.add_argument_group("reading the file")
    group.add_argument("--sheet", help="the name or number of a workbook's sheet")
    group.add_argument("--encoding", help="such as cp1252; needed only for names in a code page")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    return group


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("sheet", "encoding", "decimal")}


def add_output(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=f"{name}.png",
        metavar="PATH",
        help=f"also draw a png, svg or pdf ({name}.png)",
    )


def show(
    arguments: argparse.Namespace,
    document: Document,
    print_tables: Callable[[Document], None],
    plot: Callable[[str], None],
    readings: Sequence[Reading] = (),
) -> None:
    if arguments.json:
        read = [asdict(each) | {"summary": str(each)} for each in readings]
        print_json(document | ({"read": read} if read else {}))
    else:
        for reading in readings:
            print_line(reading)
        print_tables(document)
    if arguments.plot:
        plot(arguments.plot)
        print_line(f"Plot written to {arguments.plot}", file=sys.stderr)
