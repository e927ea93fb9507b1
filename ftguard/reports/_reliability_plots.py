"""The calculators' plots. The suffix of the path picks the format: png, svg or pdf."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ftguard._core.extras import require
from ftguard.reliability._failures import FailureCounts, FailureTimes, RemovalHistory
from ftguard.reliability._files.source import FilePath
from ftguard.reliability._fit import Fit, Ranking
from ftguard.reliability._net import NetResult

_DASHES = ("-", "--", "-.", ":")


@contextmanager
def _panels(path: FilePath, count: int = 1) -> Iterator[Any]:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"a plot's name ends with .png, .svg or .pdf; got {str(path)!r}")
    # A bare Figure needs no display and leaves pyplot's state alone.
    page = require("matplotlib.figure", "analysis").Figure(
        figsize=(2 + 5 * count, 4.5), layout="constrained"
    )
    panels = page.subplots(1, count, squeeze=False)[0]
    yield panels
    for panel in panels:
        panel.grid(alpha=0.3)
        if len(panel.get_legend_handles_labels()[0]) > 1:
            panel.legend(fontsize="small")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name in another script
        page.savefig(path, dpi=130)


def _label(panel: Any, title: str, x: str, y: str) -> None:
    for setter, text in ((panel.set_title, title), (panel.set_xlabel, x), (panel.set_ylabel, y)):
        setter(text, parse_math=False)


def _drawable(values: Iterable[float | None]) -> list[float]:
    return [math.nan if value is None or math.isinf(value) else value for value in values]


def _log_if_wide(set_scale: Any, values: Iterable[float]) -> None:
    drawn = [value for value in values if not math.isnan(value)]
    if drawn and 0 < 30 * min(drawn) < max(drawn):
        set_scale("log")


def plot_lines(
    path: FilePath,
    x_label: str,
    y_label: str,
    xs: Sequence[float],
    panels: Mapping[str, Mapping[str, Sequence[float]]],
    *,
    curves: bool = False,
) -> None:
    """`panels` is {title: {name: values}}, drawn as marked points or as smooth `curves`."""
    with _panels(path, len(panels)) as axes:
        for panel, (title, lines) in zip(axes, panels.items(), strict=True):
            for (name, ys), dashes in zip(lines.items(), itertools.cycle(_DASHES)):
                marker = None if curves else "o"
                panel.plot(xs, _drawable(ys), dashes, marker=marker, ms=4, label=name)
            if not curves:
                _log_if_wide(panel.set_yscale, _drawable(itertools.chain(*lines.values())))
            if all(isinstance(x, int) for x in xs) and len(xs) <= 25 and max(xs) <= 100:
                panel.set_xticks(xs)
            else:
                _log_if_wide(panel.set_xscale, xs)
            _label(panel, title, x_label, y_label)


def plot_bars(
    path: FilePath,
    title: str,
    x_label: str,
    y_label: str,
    names: Sequence[str],
    bars: Mapping[str, Sequence[float]],
) -> None:
    """A group of `bars` for each of `names`."""
    with _panels(path) as (panel,):
        width = 0.8 / len(bars)
        for place, (name, heights) in enumerate(bars.items()):
            at = [n + (place + 0.5) * width - 0.4 for n in range(len(names))]
            panel.bar(at, _drawable(heights), width, label=name)
        panel.set_xticks(
            range(len(names)), [name.replace(" ", "\n") for name in names], parse_math=False
        )
        _log_if_wide(panel.set_yscale, filter(None, _drawable(itertools.chain(*bars.values()))))
        _label(panel, title, x_label, y_label)


def plot_net(result: NetResult, path: FilePath) -> None:
    """MTTF against deadline for each correlation K, with its interval as a band."""
    order = sorted(range(len(result.deadlines)), key=result.deadlines.__getitem__)
    units = (("seconds", 1.0), ("milliseconds", 1e-3), ("microseconds", 1e-6))
    unit, size = next((u for u in units if max(result.deadlines) >= u[1]), units[-1])
    xs = [result.deadlines[i] / size for i in order]
    with _panels(path) as (panel,):
        unseen: list[tuple[float, float]] = []
        for factor, dashes in zip(result.correlations, itertools.cycle(_DASHES)):
            mttf, low, high = (
                _drawable(each[factor][i] for i in order)
                for each in (result.mttf, result.low, result.high)
            )
            (line,) = panel.plot(xs, mttf, dashes, marker=".", label=f"K = {factor:g}")
            panel.fill_between(xs, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
            unseen += [(x, y) for x, y, top in zip(xs, low, high, strict=True) if math.isnan(top)]
        if unseen:
            panel.plot(*zip(*unseen, strict=True), "k^", ms=4, label="no failure seen: lower limit")
        panel.set_yscale("log")
        _log_if_wide(panel.set_xscale, xs)
        title = f"{result.quorum} of {len(result.versions)} versions"
        title += f", with {100 * result.confidence:g}% intervals"
        _label(panel, title, f"Deadline ({unit})", "MTTF (seconds)")


def plot_growth(fitted: Fit | Ranking, path: FilePath) -> None:
    """The failures beside each fitted curve, and MTTF against test time, out to half again."""
    data = (fitted if isinstance(fitted, Fit) else fitted.best).data
    fits = [fitted] if isinstance(fitted, Fit) else fitted.fits
    unit = run_unit = data.unit or "time units"
    found = "Failures so far (count)"
    ts = [1.5 * data.end * step / 240 for step in range(241)]
    with _panels(path, 2) as (left, right):
        if isinstance(data, FailureTimes):
            xs, ys = [0, *data.times, data.end], [*range(data.total + 1), data.total]
            left.step(xs, ys, "k", where="post", linewidth=1, label="observed")
        else:
            counts = data.counts if isinstance(data, FailureCounts) else data.removed
            left.plot(data.ends, list(itertools.accumulate(counts)), "k.", label="observed")
        if isinstance(data, RemovalHistory):
            found, run_unit = "Errors removed so far (count)", data.run_unit or "running time units"
            builds = zip(data.run_times, data.failures, strict=True)
            seen = [run / failures if failures else math.nan for run, failures in builds]
            right.plot(data.ends, seen, "k.", label="observed")
        for each, dashes in zip(fits, itertools.cycle(_DASHES)):
            left.plot(ts, [each.found_by(t) for t in ts], dashes, label=each.model)
            right.plot(ts[1:], _drawable(map(each.mttf_at, ts[1:])), dashes, label=each.model)
        right.set_yscale("log")
        for panel in (left, right):
            panel.axvline(data.end, color="grey", linewidth=0.8, label="end of data")
        _label(left, "Fit", f"Test time ({unit})", found)
        _label(right, "Growth", f"Test time ({unit})", f"MTTF ({run_unit})")
