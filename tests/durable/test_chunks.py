"""Values that are kept in chunks."""

import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftguard import InProgress, Journal, StoreError, idempotent_section
from ftguard.durable import SQLiteStore, _admin, _inspection
from ftguard.durable.stores import _base, _chunks
from ftguard.durable.stores._owners import Claim
from ftguard.durable.stores._rows import Damaged, Entry, Record
from tests.durable.support import Boom, addresses, raised, sql

ENTRY = Entry.new("checkpoint", "job", "")


@pytest.fixture(autouse=True, scope="module")
def small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_chunks, "CHUNK_BYTES", 100)
        patch.setattr(_base, "LARGEST_ROW", 1000)
        yield


def claimed(store):
    claim = Claim(store, ENTRY, "job")
    assert claim.take(store._entry(ENTRY.id))
    return claim


def big(seq, *buffers):
    return Record.of(ENTRY.id, "part", seq, seq)._replace(buffers=buffers)


def buffers(store, seq):
    record = store._record(ENTRY.id, "part", seq)
    return [b"".join(store._chunks(record, n)) for n in range(len(record.buffer_sizes))]


def side_files(store):
    return list(Path(store._location).parent.glob("*-data-*")) if "_path" in vars(store) else []


def stored_values(store):
    count = len(store._query("SELECT DISTINCT id FROM ftguard_chunks"))
    assert len(side_files(store)) == (count if isinstance(store, SQLiteStore) else 0)
    return count


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.binary(max_size=260), max_size=4), max_size=3))
def test_any_pieces_become_even_chunks(pieces):
    manifest = _chunks.Manifest(False)
    whole = b"".join(manifest.cut(pieces))
    assert _chunks.Manifest.parse(str(manifest)) == manifest
    for chunks, given_pieces in zip(manifest.buffers, pieces, strict=True):
        assert b"".join(whole[c.offset :][: c.size] for c in chunks) == b"".join(given_pieces)
        assert all(chunk.size == 100 for chunk in chunks[:-1])


def test_buffers_come_back_and_go_with_their_record(any_store):
    claim, data = claimed(any_store), os.urandom(350)
    claim.write([big(1, iter([data[:7], data[7:]]), [], [memoryview(data[:8]).cast("d")])])
    assert buffers(any_store, 1) == [data, b"", data[:8]]
    assert _inspection.sizes(any_store, [ENTRY])[ENTRY.id][1] > 358
    claim.write([big(2, [data])])
    assert stored_values(any_store) == 2 and not list(_inspection.problems(any_store))
    claim.write([big(2, [b"again"])], [("part", 1, 1)])
    assert (stored_values(any_store), buffers(any_store, 2)) == (1, [b"again"])
    claim.leave()
    _admin.purge(any_store, ENTRY.id, force=False)
    assert stored_values(any_store) == 0


@pytest.mark.parametrize("error", [Boom, KeyboardInterrupt])
def test_a_write_that_stops_halfway_changes_nothing(error, any_store):
    def failing():
        yield bytes(250)
        raise error

    claim = claimed(any_store)
    claim.write([big(1, [b"first"])])
    raised(error, claim.write, [big(2, failing())], [("part", 1, 1)])
    assert (addresses(any_store), buffers(any_store, 1)) == ([("part", 1)], [b"first"])
    claim.let_go()
    claim = claimed(any_store)
    claim.write([big(2, [b"second"])])
    assert stored_values(any_store) == 2
    claim.leave()


def test_a_displaced_owner_neither_commits_nor_sweeps_the_new_owners_chunks(any_store):
    first = claimed(any_store)
    second = claimed(any_store)

    def overtaken():
        yield bytes(250)
        raised(InProgress, first.write, [big(7, [b"late"])])
        yield b"end"

    second.write([big(1, overtaken())])
    assert (addresses(any_store), buffers(any_store, 1)) == ([("part", 1)], [bytes(250) + b"end"])
    first.let_go()
    second.leave()


def test_chunks_that_are_lost_before_the_commit_fail_the_write(any_store):
    def losing():
        yield bytes(250)
        sql(any_store, "DELETE FROM ftguard_chunks")

    claim = claimed(any_store)
    with pytest.raises(StoreError, match="lost part"):
        claim.write([big(1, losing())])
    assert addresses(any_store) == []
    claim.leave()


@pytest.mark.parametrize("harm", ["changed", "deleted", "manifest"])
def test_damage_is_noticed(harm, any_store):
    claim = claimed(any_store)
    claim.write([big(1, [bytes(250)])])
    claim.leave()
    if harm == "manifest":
        sql(any_store, "UPDATE ftguard_records SET manifest = ''")
    elif files := side_files(any_store):
        files[0].write_bytes(bytes(249) + b"x") if harm == "changed" else files[0].unlink()
    elif harm == "changed":
        sql(any_store, "UPDATE ftguard_chunks SET data = ? WHERE number = 1", b"x" * 100)
    else:
        sql(any_store, "DELETE FROM ftguard_chunks WHERE number = 2")
    raised(Damaged, buffers, any_store, 1)
    assert len(list(_inspection.problems(any_store))) == 1


def test_results_and_transactions_of_any_size(any_store, monkeypatch):
    monkeypatch.setenv("FTGUARD_SECRET", "secret")
    noise = idempotent_section(key="size", store=any_store, name="noise")(
        lambda size: os.urandom(size)
    )
    data = noise(2000)
    assert noise(2000) == data
    with Journal("big", [data], any_store) as journal:
        journal.transaction(list.append)(data)
    with Journal("big", [], any_store) as journal:
        journal.transaction(list.append)
        assert journal.state == [data, data]
    assert stored_values(any_store) == 3 and not list(_inspection.problems(any_store))
