"""`python -m benchmarks [NAME ...]` runs `measure()` of each `bench_NAME.py`."""

from __future__ import annotations

import sys
from importlib import import_module
from pathlib import Path

from ftguard.reports._terminal import print_table


def main(chosen: list[str]) -> int:
    known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    if not set(chosen) <= set(known):
        print(f"usage: python -m benchmarks [{' | '.join(known)}]...", file=sys.stderr)
        return 2
    missed = False
    for name in chosen or known:
        figures = list(import_module(f"benchmarks.bench_{name}").measure())
        rows = [
            (f.name, f.detail, f"{f.ratio:.3g}", f.target, "MISSED" if f.missed else "")
            for f in figures
        ]
        print_table(name, ("figure", "measured", "ratio", "target", ""), rows, left=2)
        missed |= any(figure.missed for figure in figures)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
