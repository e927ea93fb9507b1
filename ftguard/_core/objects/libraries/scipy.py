"""scipy: sparse arrays and matrices."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy

from ftguard._core.objects.adapter import Adapter, Parts
from ftguard._core.objects.containers import Dict


def adapter_for(cls: type) -> Adapter | None:
    sparse = sys.modules.get("scipy.sparse")
    if sparse is None or not issubclass(cls, (sparse.sparray, sparse.spmatrix)):
        return None
    return SparseDict(cls) if issubclass(cls, dict) else Sparse(cls)


def _aligned(matrices: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The places at which any of the matrices has an entry, and each one's values there."""
    shape = matrices[0].shape
    entries = [matrix.tocoo() for matrix in matrices]
    places = [
        numpy.ravel_multi_index(getattr(each, "coords", None) or (each.row, each.col), shape)
        for each in entries
    ]
    union = numpy.unique(numpy.concatenate(places))
    vectors = [numpy.zeros(len(union), each.dtype) for each in entries]
    for vector, own, each in zip(vectors, places, entries, strict=True):
        numpy.add.at(vector, numpy.searchsorted(union, own), each.data)
    return union, vectors


class Sparse(Adapter):
    """Its state is the arrays in its attributes. They tell its format, and not its value."""

    keyable = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = Sparse

    def parts(self, obj: Any) -> Parts | None:
        return {"data": _aligned([obj])[1][0]}

    def labels(self, obj: Any) -> Any:
        return obj.shape

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return self.construct([obj], parts)

    def side_by_side(self, objs: Sequence[Any]) -> dict[Any, Sequence[Any]] | None:
        if len({obj.shape for obj in objs}) > 1:
            return None
        return {"data": _aligned(objs)[1]}

    def construct(self, objs: Sequence[Any], parts: Parts) -> Any:
        first = objs[0]
        coordinates = numpy.unravel_index(_aligned(objs)[0], first.shape)
        built = type(first.tocoo())((parts["data"], coordinates), shape=first.shape)
        built.eliminate_zeros()
        return built.asformat(first.format)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def key(self, obj: Any) -> Any:
        places, (values,) = _aligned([obj])
        return obj.shape, places[values != 0].astype("i8"), values[values != 0]

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        _, (values,) = _aligned([obj])
        has_gaps = len(values) < numpy.prod(obj.shape, dtype=float)
        return [values, 0] if has_gaps else [values]

    def rows(self, obj: Any) -> Sequence[Any] | None:
        rows = obj.tocsr()
        return [rows[[place]] for place in range(obj.shape[0])]


class SparseDict(Sparse):
    """The "dictionary of keys" format, which derives from dict."""

    base = dict
    read = Dict.read
    write = Dict.write
    allocate = Dict.allocate
