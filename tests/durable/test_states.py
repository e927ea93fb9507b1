"""States that are large, that no longer fit their checkpoint, or that shuffle their input."""

import asyncio
import random
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from ftguard import (
    KeyConflict,
    RollbackWarning,
    StoreError,
    checkpointed,
    checkpoints,
    restore_checkpoint,
    save_checkpoint,
)
from ftguard.durable import SQLiteStore, _saved_state
from tests.durable.support import Boom, kinds, raised

COUNT = 20_000


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(_saved_state, "LARGE", 0)
    monkeypatch.setattr(_saved_state, "_WORTH_FREEING", 1000)


def resumed_and_unbroken(store, body, stops=(2,)):
    """`body(stop)` calls `stop(n)` as it goes, which raises once for each of `stops`."""
    left = list(stops)

    def stop(place):
        if place in left:
            left.remove(place)
            raise Boom

    job = checkpointed(store, name="job")(lambda: body(stop))
    for _ in stops:
        raised(Boom, job)
    return job(), job()


def arrays(stop):
    kept, shared = np.zeros(COUNT), np.arange(COUNT)
    columns, strided = np.zeros((200, 100), order="F"), np.zeros(2 * COUNT)[::2]
    model = SimpleNamespace(kept=kept, new=np.zeros(COUNT), step=lambda: 1)
    state = {"model": model, "best": shared, "more": [columns, strided], "blob": bytes(10**5)}
    for n in checkpoints(iter(range(5)), state, every=1):
        stop(n)
        kept += model.step()
        columns[n] += n
        strided[n] += n
        model.new = model.new + n
        state["best"], state["blob"] = kept.copy(), state["blob"] + b"x"
    assert (shared == np.arange(COUNT)).all()
    found = kept, columns, strided, model.new, state["best"]
    return [each.tolist() for each in found], state["blob"]


def tensors(stop):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    model = torch.nn.Linear(128, 128)
    optimizer = torch.optim.Adam(model.parameters())
    half = torch.zeros(COUNT, dtype=torch.bfloat16)
    for n in checkpoints(range(5), (model, optimizer, half), every=1):
        stop(n)
        model(torch.ones(128)).pow(2).sum().backward()  # the gradients add up
        optimizer.step()
        half += 1
    return model.weight.tolist(), half.tolist()


def frames(stop):
    pandas = pytest.importorskip("pandas")
    source = pandas.DataFrame({"x": np.zeros(COUNT), "name": "a"})
    frame = source[["x", "name"]].copy(deep=int(pandas.__version__[0]) < 3)
    for n in checkpoints(range(5), {"frame": frame}, every=1):
        stop(n)
        frame.loc[n, "x"] += n
    return frame.to_dict("list"), source.x.sum()


@pytest.mark.parametrize("body", [arrays, tensors, frames])
def test_a_large_state_resumes(any_store, all_is_large, body):
    resumed, unbroken = resumed_and_unbroken(any_store, body, stops=(2, 4))
    assert resumed == unbroken


@pytest.mark.parametrize(
    "make", [lambda size: np.ones(size, "u1"), bytes], ids=["in place", "replaced"]
)
def test_a_large_state_is_not_copied(tmp_path, make):
    size = 64 * 2**20

    def body(stop):
        state = {"data": make(size)}
        for n in checkpoints(range(2), state, every=1):
            stop(n)
        return len(state["data"])

    with SQLiteStore(tmp_path / "store.db") as store:
        job = checkpointed(store, key=lambda: 1)(body)
        tracemalloc.start()
        try:
            with pytest.raises(ZeroDivisionError):
                job(lambda n: 1 / (1 - n))
            tracemalloc.clear_traces()
            assert job(lambda n: 1 / n) == size
            assert tracemalloc.get_traced_memory()[1] < 1.5 * size
        finally:
            tracemalloc.stop()


def test_a_damaged_chunk_never_reaches_the_state(all_is_large, tmp_path, events):
    weights = np.zeros(COUNT)

    @checkpointed(tmp_path / "store.db")
    def job():
        for n in checkpoints(range(4), weights, every=1):
            if n == 2:
                raise Boom
            weights[:] += 1

    def damage(path):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)

    raised(Boom, job)
    for path in tmp_path.glob("store.db-data*"):
        damage(path)
    weights[:] = 7
    raised(StoreError, job)
    assert (set(weights), kinds(events)) == ({7}, ["damaged"] * 2)


def test_an_async_job_saves_the_state_as_it_was(store, all_is_large):
    stops = [Boom()]

    @checkpointed(store)
    async def job():
        weights = np.zeros(COUNT)
        for n in checkpoints(range(4), weights, every=1):
            weights += 1
            if n == 3 and stops:
                raise stops.pop()
        return set(weights)

    raised(Boom, asyncio.run, job())
    assert asyncio.run(job()) == {4}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"w": np.zeros(3)}, r"state['w'] was float64[2] when it was saved, and is float64[3]"),
        ({"w": np.zeros(2, "f4")}, "is float32[2]"),
        ({"w": np.zeros(2), "count": 0}, "had no count"),
    ],
)
@pytest.mark.parametrize("manual", [False, True])
def test_a_checkpoint_of_another_layout_is_refused(store, second, message, manual):
    @checkpointed(store, key=lambda: 1)
    def job(state):
        if manual:
            restore_checkpoint(state)
            save_checkpoint(state)
        else:
            for _ in checkpoints("a", state):
                state["w"] = state["w"] + 1
        raise Boom

    raised(Boom, job, {"w": np.zeros(2)})
    for _ in range(2):
        assert message in str(raised(KeyConflict, job, second))
    raised(Boom, job, {"w": np.zeros(2)})


def test_a_model_with_a_layer_less_is_refused(store):
    torch = pytest.importorskip("torch")

    @checkpointed(store, key=lambda: 1)
    def job(layers):
        model = torch.nn.Sequential(*(torch.nn.Linear(2, 2) for _ in layers))
        for _ in checkpoints("a", model):
            pass
        raise Boom

    raised(Boom, job, [1, 2])
    assert "also had 1" in str(raised(KeyConflict, job, [1]))


def test_a_state_may_grow_and_may_outlive_the_call(store):
    state = {"rows": np.zeros(0)}

    def body(stop):
        for n in checkpoints(range(5), state, every=2):
            state["rows"] = np.append(state["rows"], n)
            if n == 2:
                state["best"] = n
            stop(n)
        return state["rows"].tolist()

    assert resumed_and_unbroken(store, body)[0] == [0, 1, 2, 3, 4]


class Loader:
    def __init__(self, draw, make):
        self.draw, self.make = draw, make

    def __iter__(self):
        yield from map(self.make, sorted(range(8), key=lambda _: self.draw()))
        self.draw()  # as PyTorch's sampler does


@pytest.mark.parametrize("make_generator", [random.Random, np.random.default_rng])
def test_a_loader_that_shuffles_with_the_states_generator_resumes(store, make_generator):
    def body(stop):
        generator, seen = make_generator(1), []
        for epoch in checkpoints(range(3), (generator, seen), every=2):
            for item in checkpoints(Loader(generator.random, int), (generator, seen), every=1):
                stop((epoch, len(seen) % 8))
                seen.append((item, generator.random()))
        return seen

    resumed, unbroken = resumed_and_unbroken(store, body, [(0, 3), (1, 5), (2, 1)])
    assert resumed == unbroken


@pytest.mark.parametrize(
    "make",
    [
        lambda n: np.full(3 * 10**6, n, float),
        lambda n: [[[n] * 100] * 100] * 100,
        lambda n: {"text": str(n) * 10**6},
        lambda n: {f"{n} {place}": 0 for place in range(1000)},
        lambda n: pytest.importorskip("torch").full((100, 100), n),
    ],
)
def test_a_reshuffled_input_of_large_items_is_noticed(store, make):
    @checkpointed(store, key=lambda: 1)
    def job(order):
        for _ in checkpoints(map(make, order), None):
            pass
        raise Boom

    raised(Boom, job, [1, 2])
    raised(KeyConflict, job, [2, 1])
    raised(Boom, job, [1, 2])


def test_items_that_cannot_be_seen_are_mentioned_once(store):
    @checkpointed(store)
    def job():
        for _ in checkpoints([iter("a"), iter("b")], None):
            pass

    with pytest.warns(RollbackWarning, match="register_type") as caught:
        job(), job()
    assert len(caught) == 1
