"""The `ftguard` command. Each subcommand is a module with `add_arguments` and `run`."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import ftguard
from ftguard.errors import FtguardError

__all__ = ["main"]

_COMMANDS = {
    "campaign": "bombard a function with upsets and count the outcomes",
    "mutate": "find the bugs that a function's tests or guard would miss",
    "mttc": "mean time to catastrophe on a modelled processor",
    "redundancy": "failure probability of recovery blocks, voting and standby",
    "growth": "fit reliability growth models to a file of failures",
    "store": "inspect and repair a store",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 for a failed check, 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not cost the whole report
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="ftguard", description="Test, measure and repair fault-tolerant code."
    )
    parser.add_argument("--version", action="version", version=f"ftguard {ftguard.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    try:
        for name, summary in _COMMANDS.items():
            subparser = commands.add_parser(name, help=summary, description=summary)
            if words[:1] == [name]:  # only the chosen command pays for its imports
                command = import_module(f"ftguard.cli._{name}")
                command.add_arguments(subparser)
        arguments = parser.parse_args(words)
        return int(command.run(arguments))
    except BrokenPipeError:
        # The reader, such as `head`, has gone; keep the flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (FtguardError, ValueError, OSError, ImportError) as error:
        print(f"ftguard: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
