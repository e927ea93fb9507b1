"""Contents of numpy and pandas objects. Neither is imported until such an object is met."""

from __future__ import annotations

import copy
import io
import pickle
import sys
import warnings
from typing import Any

from ftguard._core.contents import Content, Items


def _read_array(obj: Any) -> tuple[Any, ...]:
    numpy = sys.modules["numpy"]
    plain = numpy.ndarray.view(obj, numpy.ndarray)
    header = (plain.dtype, plain.shape, obj.flags.writeable)
    if plain.dtype.hasobject:
        return (*header, *plain.ravel().tolist())
    if not plain.nbytes:
        return header
    # A buffer goes into the snapshot without one more copy in between.
    return (*header, pickle.PickleBuffer(plain.ravel().view("u1")))


def _write_array(obj: Any, items: Items) -> None:
    numpy = sys.modules["numpy"]
    dtype, shape, writeable, *data = items
    if not writeable and not obj.flags.writeable:
        return
    obj.flags.writeable = True
    if obj.dtype != dtype:
        with warnings.catch_warnings(action="ignore"):  # deprecated, but it was changed that way
            numpy.ndarray.dtype.__set__(obj, dtype)
    if obj.shape != shape:
        if obj.flags.c_contiguous or obj.size != numpy.prod(shape):
            numpy.ndarray.resize(obj, shape, refcheck=False)
        else:
            with warnings.catch_warnings(action="ignore"):
                numpy.ndarray.shape.__set__(obj, shape)
    if dtype.hasobject:
        saved = numpy.empty(len(data), dtype)
        for index, item in enumerate(data):
            saved[index] = item
    else:
        saved = numpy.frombuffer(data[0], dtype) if data else numpy.empty(shape, dtype)
    numpy.ndarray.view(obj, numpy.ndarray)[...] = saved.reshape(shape)
    obj.flags.writeable = writeable


def _blank_array(cls: Any, obj: Any) -> Any:
    order = "F" if obj.flags.fnc else "C"
    return sys.modules["numpy"].ndarray.__new__(cls, obj.shape, obj.dtype, order=order)


class _FramePickler(pickle.Pickler):
    """Leaves a frame's Python objects out, so that they keep their identity and need no pickle."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, 5)
        self.left_out: list[Any] = []

    def persistent_id(self, obj: Any) -> Any:
        start = len(self.left_out)
        if type(obj) is sys.modules["numpy"].ndarray and obj.dtype == object:
            self.left_out += obj.ravel().tolist()
            return start, len(self.left_out), obj.shape
        if isinstance(obj, type) and "<locals>" in obj.__qualname__:
            self.left_out.append(obj)
            return start
        return None


class _FrameUnpickler(pickle.Unpickler):
    left_out: Items

    def persistent_load(self, place: Any) -> Any:
        if isinstance(place, int):
            return self.left_out[place]
        start, end, shape = place
        cells = sys.modules["numpy"].fromiter(self.left_out[start:end], object, end - start)
        return cells.reshape(shape)


def _own_attributes(frame: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(frame).items() if not name.startswith("_")}


def _read_frame(frame: Any) -> tuple[Any, ...]:
    bare = frame.copy(deep=False)
    bare.attrs = {}
    pickler = _FramePickler(file := io.BytesIO())
    pickler.dump(bare)
    return (file.getvalue(), dict(frame.attrs), _own_attributes(frame), *pickler.left_out)


def _write_frame(frame: Any, items: Items) -> None:
    unpickler = _FrameUnpickler(io.BytesIO(items[0]))
    unpickler.left_out = items[3:]
    saved = unpickler.load().copy(deep=True)
    pandas = sys.modules["pandas"]
    base = pandas.DataFrame if isinstance(frame, pandas.DataFrame) else pandas.Series
    base.__init__(frame, saved, copy=False)
    frame.attrs = items[1]
    frame.flags.allows_duplicate_labels = saved.flags.allows_duplicate_labels
    for name in frame._metadata:
        object.__setattr__(frame, name, getattr(saved, name, None))
    for name in _own_attributes(frame).keys() - items[2].keys():
        del vars(frame)[name]
    vars(frame).update(items[2])


def _by_state(read: Any, write: Any) -> Content:
    return Content(
        lambda obj: (pickle.dumps(read(obj)),),
        lambda obj, items: write(obj, pickle.loads(items[0])),
        lambda cls, obj: copy.deepcopy(obj),
        whole=True,
    )


ARRAY = Content(_read_array, _write_array, _blank_array)
_FRAME = Content(_read_frame, _write_frame, lambda cls, obj: obj.copy(deep=False), whole=True)

# By (package, class name).
FOREIGN: dict[tuple[str, str], Content] = {
    ("numpy", "ndarray"): ARRAY,
    ("numpy", "Generator"): _by_state(
        lambda rng: rng.bit_generator.state,
        lambda rng, state: setattr(rng.bit_generator, "state", state),
    ),
    ("numpy", "BitGenerator"): _by_state(
        lambda rng: rng.state, lambda rng, state: setattr(rng, "state", state)
    ),
    ("numpy", "RandomState"): _by_state(
        lambda rng: rng.get_state(legacy=False), lambda rng, state: rng.set_state(state)
    ),
    ("pandas", "DataFrame"): _FRAME,
    ("pandas", "Series"): _FRAME,
}
