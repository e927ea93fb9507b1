"""What is particular to PyTorch: memory that is shared, autograd, and whole training runs."""

import math
import random

import pytest

from ftguard import (
    NoConsensus,
    checkpointed,
    checkpoints,
    majority,
    median,
    n_version,
    recovery_block,
    transaction,
    unanimous,
)
from ftguard._core import keys
from ftguard.faults._injection.corruption import corrupted

torch = pytest.importorskip("torch")


class Outage(Exception):
    pass


def undone(obj, change):
    with pytest.raises(Outage), transaction(obj):
        change()
        raise Outage


class Trainer:
    def __init__(self):
        torch.manual_seed(0)
        layers = torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), torch.nn.Dropout(0.3)
        self.model = torch.nn.Sequential(*layers)
        self.optimizer = torch.optim.Adam(self.model.parameters(), lr=0.1)
        self.schedule = torch.optim.lr_scheduler.StepLR(self.optimizer, 2)
        self.dice = torch.default_generator

    def step(self, scale=1.0):
        self.optimizer.zero_grad()
        loss = self.model(torch.randn(5, 3) * scale).pow(3).mean()
        loss.backward()
        self.optimizer.step()
        self.schedule.step()
        return loss.item()

    def weights(self):
        return {name: each.tolist() for name, each in self.model.state_dict().items()}


def trained(steps):
    trainer = Trainer()
    for _ in range(steps):
        trainer.step()
    return trainer


@pytest.mark.parametrize("bad_step", [0, 2])
def test_training_goes_on_after_a_rejected_step_as_if_it_had_never_been(bad_step):
    expected = trained(5).weights()
    trainer = trained(bad_step)
    guarded = recovery_block([lambda trainer, scale: 0.0], accept=math.isfinite)(Trainer.step)
    assert guarded(trainer, math.nan) == 0
    for _ in range(5 - bad_step):
        trainer.step()
    assert trainer.weights() == expected


def test_training_resumes_bit_for_bit(tmp_path):
    outages = [Outage()]

    @checkpointed(store=tmp_path / "store.db")
    def train():
        trainer = Trainer()
        for step in checkpoints(range(5), trainer, every=1):
            if step == 3 and outages:
                raise outages.pop()
            trainer.step()
        return trainer.weights()

    with pytest.raises(Outage):
        train()
    assert train() == trained(5).weights()


@pytest.mark.parametrize("size", [3, 20_000])
def test_a_gradient_that_is_being_accumulated_survives_a_checkpoint(size, tmp_path):
    outages = [Outage()]

    @checkpointed(store=tmp_path / "store.db")
    def accumulate():
        weight = torch.nn.Parameter(torch.ones(size))
        bare = torch.ones(size, requires_grad=True)
        for step in checkpoints(range(4), [weight, bare], every=1):
            if step == 2 and outages:
                raise outages.pop()
            (weight + bare).sum().backward()
        return weight.grad[-1].item(), bare.grad[-1].item()

    with pytest.raises(Outage):
        accumulate()
    assert accumulate() == (4, 4)


class Counting(torch.optim.SGD):
    steps = 0

    def step(self):
        self.steps += 1


def test_an_optimizers_own_attributes_survive_a_checkpoint(tmp_path):
    outages = [Outage()]

    @checkpointed(store=tmp_path / "store.db")
    def count():
        optimizer = Counting([torch.nn.Parameter(torch.ones(1))])
        for step in checkpoints(range(4), optimizer, every=1):
            if step == 2 and outages:
                raise outages.pop()
            optimizer.step()
        return optimizer.steps

    with pytest.raises(Outage):
        count()
    assert count() == 4


@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")
def test_each_version_trains_its_own_copy():
    def version(trainer):
        torch.manual_seed(1)
        trainer.step()
        return trainer.model, trainer.optimizer

    trainer = trained(1)
    before = trainer.weights()
    model, _ = n_version([version, version], voter=unanimous())(version)(trainer)
    assert trainer.weights() == before
    assert model[0].weight.tolist() != before["0.weight"]


def test_a_tensor_that_was_pointed_at_another_is_not_written_through():
    weight, best = torch.nn.Parameter(torch.zeros(3)), torch.ones(3)
    view = weight.data[1:]
    undone(weight, lambda: setattr(weight, "data", best))
    assert (weight.tolist(), best.tolist()) == ([0, 0, 0], [1, 1, 1])
    view += 5
    assert weight.tolist() == [0, 5, 5]


def test_a_change_of_type_is_undone_with_the_gradients():
    model = trained(1).model
    weight, gradient = model[0].weight.clone(), model[0].weight.grad.clone()
    undone(model, model.double)
    assert model[0].weight.dtype == model[0].weight.grad.dtype == torch.float32
    assert torch.equal(model[0].weight, weight)
    assert torch.equal(model[0].weight.grad, gradient)


def test_a_guard_leaves_a_tensor_resizable_and_its_graph_whole():
    leaf, buffer = torch.ones(2, requires_grad=True), torch.zeros(2)
    square = leaf * leaf
    undone([leaf, square, buffer], lambda: buffer.resize_(1000).fill_(1))
    assert buffer.tolist() == [0, 0]
    buffer.resize_(100_000)
    square.sum().backward()
    assert leaf.grad.tolist() == [2, 2]


def test_a_total_leaves_the_graph_that_a_failed_attempt_joined_it_to():
    total = torch.zeros(1)
    undone(total, lambda: total.add_(torch.ones(1, requires_grad=True)))
    assert (total.item(), total.requires_grad) == (0, False)


def inference_tensor():
    with torch.inference_mode():
        return torch.arange(4.0)


LAYOUTS = {
    "transposed": lambda: torch.arange(6.0).reshape(2, 3).T,
    "strided": lambda: torch.arange(9.0)[1::2],
    "scalar": lambda: torch.tensor(3.0, dtype=torch.float64),
    "integer": lambda: torch.arange(4),
    "conjugate": lambda: torch.tensor([1 + 2j]).conj(),
    "half": lambda: torch.arange(4.0).half(),
    "sparse": lambda: torch.eye(3).to_sparse(),
    "inference": inference_tensor,
}


@pytest.mark.parametrize("make", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_is_restored_compared_and_keyed(make):
    tensor, doubled = make(), make() * 2

    def double():
        with torch.inference_mode(tensor.is_inference()):
            tensor.mul_(2)

    undone(tensor, double)
    assert majority()([doubled, tensor, make()]) is tensor
    assert keys.digest(tensor) == keys.digest(make()) != keys.digest(doubled)
    assert unanimous()([median()([doubled, tensor, make()]), tensor]).dtype == tensor.dtype


def test_an_expanded_tensor_and_an_empty_one_are_restored():
    base, empty = torch.ones(1), torch.empty(0, 3)
    undone([base.expand(4), empty], lambda: base.add_(1))
    assert (base.item(), empty.shape) == (1, (0, 3))


def test_tensors_of_other_shapes_do_not_agree_though_they_broadcast():
    with pytest.raises(NoConsensus):
        majority()([[torch.ones(1)], [torch.ones(1, 1)]])


def test_a_tensor_agrees_with_the_array_of_another_version():
    numpy = pytest.importorskip("numpy")
    unanimous(tolerance=1e-6)([torch.tensor([0.1, 0.2]), numpy.array([0.1, 0.2])])


def test_recurrent_layers_agree_by_their_weights_and_settings():
    def layer(seed, **settings):
        torch.manual_seed(seed)
        return torch.nn.LSTM(2, 2, **settings)

    unanimous()([layer(0), layer(0)])
    with pytest.raises(NoConsensus):
        majority()([layer(0), layer(1), layer(0, batch_first=True)])


def test_modules_with_a_parametrization_agree():
    def layer():
        torch.manual_seed(0)
        return torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(2, 2))

    unanimous()([layer(), layer()])


def test_the_median_of_what_max_returns():
    assert median()([torch.tensor([x]).max(0) for x in (9.0, 1.0, 2.0)]).values == 2


def test_a_flip_that_a_bfloat16_cannot_hold_is_an_error():
    with pytest.raises(ValueError, match="changes nothing"):
        corrupted(torch.ones(1).bfloat16(), "bitflip", 0, random.Random(0))


def test_a_lazy_module_is_lazy_again_after_a_rollback():
    model = torch.nn.Sequential(torch.nn.LazyLinear(2), torch.nn.LazyBatchNorm1d())
    undone(model, lambda: model(torch.ones(4, 3)))
    assert model(torch.ones(4, 5)).shape == (4, 2)


def test_a_module_with_a_parametrization_resumes(tmp_path):
    outages = [Outage]

    @checkpointed(tmp_path / "store.db")
    def train():
        torch.manual_seed(0)
        model = torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(2, 2))
        optimizer = torch.optim.Adam(model.parameters())
        for step in checkpoints(range(4), (model, optimizer), every=1):
            if step == 2 and outages:
                raise outages.pop()
            model(torch.ones(2)).sum().backward()
            optimizer.step()
        return model.weight.tolist()

    with pytest.raises(Outage):
        train()
    assert train() == train()
