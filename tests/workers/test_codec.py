import io
import math
import pickle
import sys
import tempfile
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftguard._core.codec import Undecodable, Unencodable, decode, encode
from tests.workers import targets
from tests.workers.support import run_script

data = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.integers(), inner),
    max_leaves=6,
)


@given(data)
def test_data_comes_back_through_either_codec(value):
    assert encode(value) == ("pickle", pickle.dumps(value, 5))
    assert decode(*encode(value)) == value
    codec, payload = encode([value, lambda: 1])
    assert (codec, decode(codec, payload)[0]) == ("dill", value)


def test_closures_and_local_classes_come_back():
    factor = 3

    class Local:
        def size(self):
            return math.floor(2.5)

    triple, local = decode(*encode((lambda x: x * factor, Local())))
    assert (triple(2), local.size()) == (6, 2)


def test_payloads_of_the_first_format_still_load():
    body = b"\x80\x05]\x94(K\x01K\x02e."
    assert decode("pickle", body) == [1, 2]
    assert decode("dill", b"\x03\x0b\x00\x00\x00\x00" + body) == [1, 2]


@pytest.mark.parametrize("mode", ["w", "wb", "r+", "a", "r"])
def test_open_files_are_refused_and_left_whole(tmp_path, mode):
    path = tmp_path / "data"
    path.touch()
    with open(path, mode) as handle:
        path.write_text("precious")
        for holder in (handle, {"log": handle}, lambda: handle, handle.close):
            with pytest.raises(Unencodable, match="use its path"):
                encode(holder)
    assert path.read_text() == "precious"


def test_a_temporary_file_is_refused_but_a_buffer_is_not():
    with tempfile.NamedTemporaryFile() as handle, pytest.raises(Unencodable):
        encode(handle)
    assert decode(*encode([io.BytesIO(b"x"), lambda: 1]))[0].read() == b"x"


def test_a_generator_is_refused():
    with pytest.raises(Unencodable, match="generator"):
        encode({"rows": (n for n in range(3))})


def test_another_pythons_bytecode_is_never_loaded():
    _, payload = encode(lambda: 1)
    assert payload[:2] == bytes(sys.version_info[:2])
    with pytest.raises(Undecodable, match=r"Python 3\.9"):
        decode("dill", b"\x03\x09a\r\r\n" + payload[6:])


def test_a_payload_without_bytecode_suits_any_python():
    codec, payload = encode(threading.Lock())
    assert (codec, payload[2:6]) == ("dill", bytes(4))


def test_loading_leaves_a_modules_globals_alone(monkeypatch):
    saved = encode([targets])
    monkeypatch.setattr(targets, "SETTING", "changed since")
    assert decode(*saved) == [targets]
    assert targets.SETTING == "changed since"


@pytest.mark.parametrize(
    ("codec", "payload", "advice"),
    [("zstd", b"", "upgrade"), ("dill", b"\x03", "cut short"), ("pickle", b"cgone\nX\n.", "gone")],
)
def test_what_cannot_be_loaded_says_why(codec, payload, advice):
    with pytest.raises(Undecodable, match=advice):
        decode(codec, payload)


def test_classes_of_main_keep_their_identity(tmp_path):
    script = """
        import dataclasses, enum
        from ftguard._core.codec import decode, encode

        @dataclasses.dataclass
        class Point:
            x: int

        Colour = enum.Enum("Colour", "RED")
        point, colour, _ = decode(*encode([Point(1), Colour.RED, lambda: 1]))
        print(point == Point(1), colour is Colour.RED)
    """
    assert run_script(tmp_path, script) == "True True\n"
