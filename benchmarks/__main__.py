"""`python -m benchmarks [NAME ...]` runs `measure()` of each `bench_NAME.py`."""

from __future__ import annotations

import subprocess
import sys
from importlib import import_module
from pathlib import Path

from ftguard.reports._terminal import print_table


def main(chosen: list[str]) -> int:
    known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    if not set(chosen) <= set(known):
        print(f"usage: python -m benchmarks [{' | '.join(known)}]...", file=sys.stderr)
        return 2
    if len(chosen) != 1:  # a process for each, so that one's imports do not slow the next
        command = [sys.executable, "-m", "benchmarks"]
        return max(abs(subprocess.call([*command, name])) for name in chosen or known)
    figures = list(import_module(f"benchmarks.bench_{chosen[0]}").measure())
    rows = [(f.name, f.detail, f"{f.ratio:.3g}", f.target, "MISSED" * f.missed) for f in figures]
    print_table(chosen[0], ("figure", "measured", "ratio", "target", ""), rows, left=2)
    return int(any(figure.missed for figure in figures))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
