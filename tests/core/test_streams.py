import asyncio
import csv
import io
import itertools
import mmap
import os
import sqlite3
from unittest import mock

import pytest

from ftguard import RecoveryFailed, RollbackWarning, n_version, recovery_block, retry
from tests.core.test_conformance import failing_once

again = retry(on=Exception, wait=0)


def test_a_source_that_failed_fails_for_every_attempt():
    def rows():
        yield 1
        raise OSError("disk")

    with pytest.raises(RecoveryFailed) as caught:
        recovery_block([list])(list)(rows())
    assert [str(error) for error in caught.value.failures] == ["disk", "disk"]


def test_a_source_that_was_interrupted_is_not_taken_for_finished():
    def rows():
        yield 1
        while True:
            pass

    with pytest.raises(RecoveryFailed) as caught:
        recovery_block([list], timeout=0.3)(list)(rows())
    assert "its rest is lost" in str(caught.value.failures[1])


def test_items_are_rolled_back_too():
    rows = [{"n": 1}, {"n": 2}]
    bump = failing_once(lambda rows: [row.update(n=row["n"] + 1) for row in rows])
    recovery_block([bump])(bump)(iter(rows))
    assert rows == [{"n": 2}, {"n": 3}]


def test_an_iterator_keeps_its_type_and_attributes_and_old_has_its_items():
    @recovery_block(accept=lambda result, old: result == list(old.reader))
    def read(reader):
        assert isinstance(reader, csv.DictReader)
        assert reader.fieldnames == ["a"]
        return list(reader)

    assert read(csv.DictReader(["a", "1"])) == [{"a": "1"}]


def test_an_iterator_reaches_a_worker_process():
    assert recovery_block([sum], isolate=True)(lambda xs: next(xs) / 0)(iter([1, 2])) == 3


def test_an_async_iterator_is_replayed():
    async def source():
        for n in range(3):
            await asyncio.sleep(0)
            yield n

    async def collect(items):
        return [n async for n in items]

    assert asyncio.run(n_version([collect, collect], run="threads")(collect)(source())) == [0, 1, 2]


def test_an_iterators_own_method_is_rolled_back_not_replayed():
    class Countdown:
        left = 2

        @retry(on=KeyError, rollback=True)
        def __next__(self):
            self.left -= 1
            if self.left < 0:
                raise StopIteration
            return self.left

        def __iter__(self):
            return self

    assert list(Countdown()) == [1, 0]


def test_a_failed_attempt_leaves_nothing_in_an_output_file(tmp_path):
    def too_long(file):
        file.write("a long wrong line")
        raise OSError

    guarded = recovery_block([lambda file: file.write("right")])(too_long)
    with open(tmp_path / "out", "w") as file:
        file.write("kept ")
        guarded(file)
    assert (tmp_path / "out").read_text() == "kept right"


def test_a_file_opened_for_appending_is_never_cut(tmp_path):
    with open(tmp_path / "log", "a") as file:
        again(failing_once(lambda file: file.write("x")))(file)
    assert (tmp_path / "log").read_text() == "xx"


def test_a_stream_that_cannot_be_replayed_is_named_when_it_matters():
    read_end, write_end = os.pipe()
    os.close(write_end)
    connection = sqlite3.connect(":memory:")
    with open(read_end) as pipe:
        for stream in (pipe, connection.execute("select 1")):
            again(lambda source: 1)(stream)
            with pytest.warns(RollbackWarning, match="cannot replay"):
                again(failing_once(list))(stream)
    connection.close()


def test_a_file_that_an_attempt_closed_is_named():
    with pytest.warns(RollbackWarning, match="BytesIO"):
        again(failing_once(lambda file: file.close()))(io.BytesIO())


def test_mocks_and_idle_cursors_are_passed_as_they_are():
    connection = sqlite3.connect(":memory:")
    for resource in (mock.MagicMock(), connection.cursor()):
        assert again(failing_once(id))(resource) == id(resource)
    connection.close()


def test_what_another_handle_wrote_is_not_cut_off(tmp_path):
    def job(file):
        with open(tmp_path / "log", "a") as other:
            other.write("x")

    with open(tmp_path / "log", "w+") as file:
        again(failing_once(job))(file)
    assert (tmp_path / "log").read_text() == "xx"


def test_a_file_in_memory_gets_its_content_back():
    def overwrites(file):
        file.write(b"X" * 9)
        raise OSError

    file = io.BytesIO(b"hello")
    recovery_block([lambda file: file.write(b"ok")])(overwrites)(file)
    assert file.getvalue() == b"okllo"


@pytest.mark.parametrize("run", ["sequential", "threads"])
@pytest.mark.parametrize("mode", ["rb", "r+b"])
def test_a_vote_leaves_the_callers_file_as_it_was(run, mode, tmp_path):
    def use(file):
        rest = file.read()
        if mode == "r+b":
            file.write(b"lost")
        file.seek(0)
        return rest, file.read(2), file.name

    (tmp_path / "data").write_bytes(b"aabb")
    with open(tmp_path / "data", mode) as file:
        file.seek(2)
        assert n_version([use, use], run=run)(use)(file) == (b"bb", b"aa", file.name)
        assert file.read() == b"bb"


def test_anything_that_reads_and_seeks_is_rewound():
    with mmap.mmap(-1, 2) as mapped:
        assert again(failing_once(lambda file: file.read()))(mapped) == b"\0\0"


def test_a_source_that_reuses_one_object_is_replayed_faithfully():
    def buffers():
        buffer = [0]
        for buffer[0] in range(3):
            yield buffer

    firsts = failing_once(lambda items: [item[0] for item in items])
    assert recovery_block([firsts])(firsts)(buffers()) == [0, 1, 2]


def test_a_source_may_go_on_after_an_error():
    def skipping(items):
        with pytest.raises(ValueError):
            next(items)
        return list(items)

    assert again(failing_once(skipping))(map(int, ["x", "2"])) == [2]


@pytest.mark.parametrize(
    ("make", "use"),
    [(lambda: itertools.groupby("aab"), list), (lambda: (n for n in "ab"), lambda g: g.send(None))],
)
def test_what_a_replay_cannot_follow_is_named(make, use):
    with pytest.warns(RollbackWarning, match="cannot replay"):
        again(failing_once(use))(make())


def test_an_acceptance_test_gets_a_fresh_iterator():
    assert recovery_block(accept=lambda r, xs: r == sum(xs))(lambda xs: sum(xs))(iter([1, 2])) == 3


def test_an_async_source_runs_in_the_callers_task():
    async def source():
        yield asyncio.current_task()

    @again
    async def is_own_task(items):
        return await anext(items) is asyncio.current_task()

    assert asyncio.run(is_own_task(source()))
