"""The `ftguard` command. Each subcommand is a module with `add_arguments` and `run`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

import ftguard
from ftguard.cli._streams import lasting_streams
from ftguard.errors import FtguardError
from ftguard.reports._figures import print_line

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
    """Run a command.

    Args:
        argv: The words after `ftguard`; by default, those of this process.

    Returns:
        0 for success, 1 for a failed check, 2 for bad input, 130 after Ctrl-C, and 141 if all
        went well but standard output was closed early. Files are written even then.
    """
    with lasting_streams() as output:
        status = _run(list(sys.argv[1:] if argv is None else argv))
    return status or (141 if output.reader_gone else 0)


def _run(words: list[str]) -> int:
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
    except BrokenPipeError:  # from an output file that is a pipe
        return 141
    except (FtguardError, ValueError, OSError, ImportError) as error:
        print_line(f"ftguard: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
