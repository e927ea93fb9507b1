"""The demo's figures, after figures 4 to 8 of the paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from _lander.retries import DISTANCES
from ftguard._core.extras import require
from ftguard.faults import KillMap
from ftguard.reliability import NetResult
from ftguard.reports.plots import plot_net


def plot_nets(nets: Mapping[tuple[str, str], NetResult], folder: Path) -> None:
    for (stage, tests), net in nets.items():
        plot_net(net, folder / f"mttf-{stage}-{tests}.png")


def plot_retries(
    kill_map: KillMap,
    points: Sequence[tuple[float, float]],
    left: Mapping[str, Sequence[int]],
    folder: Path,
) -> None:
    page = require("matplotlib.figure", "analysis").Figure(figsize=(12, 4.8), layout="constrained")
    plane, curves = page.subplots(1, 2)
    g1, g2 = kill_map.axes.values()
    scores = [kill_map.scores[row :: len(g2)] for row in range(len(g2))]
    shading = plane.pcolormesh(g1, g2, scores, shading="gouraud", cmap="Blues")
    page.colorbar(shading, label="Share of the mutants killed")
    plane.plot(*zip(*points, strict=True), ".", color="orangered", markersize=3)
    plane.set(title="Where the vote fails (dots), and the kill score", xlabel="g1", ylabel="g2")
    for (name, counts), marker in zip(left.items(), "osv^", strict=True):
        curves.plot(DISTANCES, counts, marker=marker, label=name)
    curves.set(title=f"Of {len(points)} failures, those that survive a retry", xscale="log")
    curves.set(xlabel="Distance moved in (g1, g2)", ylabel="Failures", ylim=(0, None))
    curves.set_xticks(DISTANCES, [f"{each:g}" for each in DISTANCES])
    curves.grid(alpha=0.3)
    curves.legend()
    page.savefig(folder / "retries.png", dpi=130)
