"""The calculators' plots. The suffix of the path picks the format: png, svg or pdf."""

from __future__ import annotations

import itertools
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ftguard._core.extras import require
from ftguard.reliability._failures import FailureCounts, FailureTimes, RemovalHistory
from ftguard.reliability._fit import Fit, Ranking
from ftguard.reliability._net import NetResult
from ftguard.reliability._readers.file import FilePath
from ftguard.reports._figures import as_text

Intervals = Sequence[Sequence[float]]
_DASHES = ("-", "--", "-.", ":")


@contextmanager
def _panels(path: FilePath, count: int = 1, width: float = 0) -> Iterator[Any]:
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"a plot's name ends with .png, .svg or .pdf; got {str(path)!r}")
    # A bare Figure needs no display and leaves pyplot's state alone.
    page = require("matplotlib.figure", "analysis").Figure(
        figsize=(max(2 + 5 * count, width), 5), layout="constrained"
    )
    panels = page.subplots(1, count, squeeze=False)[0]
    yield panels
    entries: dict[str, Any] = {}
    for panel in panels:
        panel.grid(alpha=0.3)
        panel.set_axisbelow(True)
        handles, names = panel.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if len(entries) > 1:  # below the panels, where it can hide no data
        longest = max(len(line) for name in entries for line in name.split("\n"))
        columns = max(1, int(page.get_figwidth() * 12 / (longest + 8)))
        page.set_figheight(4.7 + 0.25 * math.ceil(len(entries) / columns))
        place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        page.legend(list(entries.values()), list(entries), fontsize="small", **place)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name in another script
        page.savefig(path, dpi=130)


def _text(name: str, width: int = 60) -> str:
    """A user's name in short lines, with nothing that matplotlib would take for markup."""
    name = as_text(name if len(name) <= 100 else f"{name[:30]}...{name[-67:]}")
    lines = [""]
    for word in re.findall(r"[^ _/]*[ _/]?", name):
        for piece in textwrap.wrap(word, width, drop_whitespace=False):
            if len((lines[-1] + piece).strip()) > width:
                lines.append("")
            lines[-1] += piece
    text = "\n".join(map(str.strip, lines)).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text  # a legend would leave it out


def _label(panel: Any, title: str, x: str, y: str) -> None:
    for setter, text in ((panel.set_title, title), (panel.set_xlabel, x), (panel.set_ylabel, y)):
        setter(_text(text))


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
    bands: Sequence[Mapping[str, Intervals]] = (),
) -> None:
    """`panels` is {title: {name: values}}, drawn as marked points or as smooth `curves`.

    `bands` has the values' intervals, for each panel.
    """
    with _panels(path, len(panels)) as axes:
        for place, (panel, (title, lines)) in enumerate(zip(axes, panels.items(), strict=True)):
            for (name, ys), dashes in zip(lines.items(), itertools.cycle(_DASHES)):
                marker = None if curves else "o"
                (line,) = panel.plot(xs, _drawable(ys), dashes, marker=marker, ms=4)
                line.set_label(_text(name))
                if bands:
                    low, high = map(_drawable, zip(*bands[place][name], strict=True))
                    panel.fill_between(xs, low, high, color=line.get_color(), alpha=0.2, lw=0)
            if not curves:
                _log_if_wide(panel.set_yscale, _drawable(itertools.chain(*lines.values())))
            closest = min((b - a for a, b in itertools.pairwise(xs)), default=100)
            if all(isinstance(x, int) for x in xs) and max(xs) <= min(100, 20 * closest):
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
    intervals: Mapping[str, Intervals],
) -> None:
    """A group of `bars` for each of `names`. Those that were measured have `intervals`."""
    labels = [_text(name, 14) for name in names]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    with _panels(path, width=1.2 + len(names) * (0.15 + 0.095 * longest)) as (panel,):
        width = 0.8 / len(bars)
        _log_if_wide(panel.set_yscale, filter(None, _drawable(itertools.chain(*bars.values()))))
        for place, (name, heights) in enumerate(bars.items()):
            at = [n + (place + 0.5) * width - 0.4 for n in range(len(names))]
            panel.bar(at, _drawable(heights), width, label=name)
            spans = intervals.get(name) or [(math.nan, math.nan)] * len(at)
            for x, height, (low, high) in zip(at, heights, spans, strict=True):
                _draw_interval(panel, x, height, low, high)
        panel.set_xticks(range(len(names)), labels)
        panel.set_xlim(-0.6, len(names) - 0.4)
        _label(panel, title, x_label, y_label)


def _draw_interval(panel: Any, x: float, height: float, low: float, high: float) -> None:
    """A whisker. It ends in an arrowhead if it has no upper limit."""
    if math.isinf(height):
        place = {"transform": panel.get_xaxis_transform(), "ha": "center", "rotation": 90}
        panel.text(x, 0.02, "never", **place)
    if math.isfinite(low):
        top = high if math.isfinite(high) else 2 * (height if math.isfinite(height) else low)
        panel.plot([x, x], [low, top], "k", marker="_", linewidth=1)
        if math.isinf(high):
            panel.plot([x], [top], "k^")


def plot_net(result: NetResult, path: FilePath) -> None:
    """Draw the MTTF against the deadline for each correlation K, with its interval as a band.

    Args:
        result: What `simulate_net` returned.
        path: The file to write. Its suffix picks the format: png, svg or pdf.

    Raises:
        ValueError: The suffix is another.
    """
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
    """Draw the failures beside each fitted curve, and the MTTF against test time.

    Args:
        fitted: What `fit` or `rank_models` returned. The curves go half as far again as the data.
        path: The file to write. Its suffix picks the format: png, svg or pdf.

    Raises:
        NoEstimate: The ranking has no fit.
        ValueError: The suffix is another.
    """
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
            rejected = each.goodness_of_fit is not None and each.goodness_of_fit < 0.05
            label = each.model + " (does not fit)" * rejected
            left.plot(ts, [each.found_by(t) for t in ts], dashes, label=label)
            right.plot(ts[1:], _drawable(map(each.mttf_at, ts[1:])), dashes)
        right.set_yscale("log")
        bottom, top = right.get_ylim()
        right.set_ylim(bottom, min(top, 1e5 * bottom))  # a curve that runs away would flatten all
        for panel in (left, right):
            panel.axvline(data.end, color="grey", linewidth=0.8, label="end of data")
        _label(left, "Fit", f"Test time ({unit})", found)
        _label(right, "Growth", f"Test time ({unit})", f"MTTF ({run_unit})")
