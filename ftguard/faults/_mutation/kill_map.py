"""The mutation kill score over a lattice of inputs, and its gradient."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import Any

from ftguard.faults._mutation import storage
from ftguard.faults._mutation.storage import PathLike

_FORMAT = "ftguard-kill-map"


@dataclass(frozen=True)
class KillMap:
    """The share of a function's mutants that die at each point of a grid of inputs.

    Args:
        axes: The values of each parameter that varies, in rising order.
        scores: A share from 0 to 1 for each point. The last axis changes fastest.
    """

    axes: Mapping[str, Sequence[float]]
    scores: Sequence[float] = field(repr=False)

    def __post_init__(self) -> None:
        axes = {name: tuple(map(float, values)) for name, values in self.axes.items()}
        scores = tuple(map(float, self.scores))
        for name, values in axes.items():
            if len(values) < 2 or not all(
                -math.inf < a < b < math.inf for a, b in pairwise(values)
            ):
                raise ValueError(
                    f"the axis {name} needs two or more finite values, in rising order"
                )
        if not axes or len(scores) != math.prod(map(len, axes.values())):
            raise ValueError("a kill map needs at least one axis, and a score for each point")
        if not all(0 <= score <= 1 for score in scores):
            raise ValueError("a kill score is a share from 0 to 1")
        vars(self).update(axes=axes, scores=scores)

    def gradient(self, point: Mapping[str, float]) -> dict[str, float]:
        """The slope of the score, interpolated between the points. Off the map, that at its edge.

        Args:
            point: A value for each axis.

        Returns:
            The slope along each axis.
        """
        cells = []
        for name, values in self.axes.items():
            cell = min(max(bisect_right(values, point[name]) - 1, 0), len(values) - 2)
            width = values[cell + 1] - values[cell]
            cells.append((cell, min(max((point[name] - values[cell]) / width, 0.0), 1.0), width))
        slopes, first = [0.0] * len(cells), None
        for corner in product((0, 1), repeat=len(cells)):
            place, weights = 0, []
            for values, (cell, along, _), far in zip(
                self.axes.values(), cells, corner, strict=True
            ):
                place = place * len(values) + cell + far
                weights.append(along if far else 1 - along)
            first = self.scores[place] if first is None else first
            rise = self.scores[place] - first  # so that a flat cell has a slope of exactly zero
            for axis, far in enumerate(corner):
                weight = math.prod(weights[:axis]) * math.prod(weights[axis + 1 :])
                slopes[axis] += (rise if far else -rise) * weight / cells[axis][2]
        return dict(zip(self.axes, slopes, strict=True))

    def save(self, path: PathLike) -> None:
        """Write the map as JSON.

        Args:
            path: The file to write.
        """
        storage.write(path, storage.stamped(_FORMAT, axes=self.axes, scores=self.scores))

    @staticmethod
    def load(path: PathLike) -> KillMap:
        """Read a map that `save` wrote.

        Args:
            path: The file to read.

        Returns:
            The map.

        Raises:
            ValueError: The file is of another kind, is damaged, or has a newer format.
        """

        def decode(data: dict[str, Any]) -> KillMap:
            return KillMap(data["axes"], data["scores"])

        return storage.read(path, _FORMAT, decode)
