"""A training job that is killed, and ends with the very weights of one that never was.

    python demos/training.py [--epochs N] [--kills N] [--seed N]

It needs PyTorch. One example in the data is NaN, and each step that meets it is undone.
"""

import argparse
import hashlib
import logging
import math
import os
import random
import signal
import sys
import tempfile
from pathlib import Path

from ftguard import checkpointed, checkpoints, heartbeat, recovery_block, supervised

try:
    import torch
except ModuleNotFoundError:
    sys.exit("training: this demo needs PyTorch: pip install torch")

EXAMPLES, BATCH = 256, 32
BATCHES = EXAMPLES // BATCH


def make_data():
    inputs = torch.randn(EXAMPLES, 4)
    targets = inputs[:, :1] * inputs[:, 1:2] + inputs[:, 2:3]
    inputs[7, 0] = math.nan
    return torch.utils.data.TensorDataset(inputs, targets)


def make_model():
    return torch.nn.Sequential(
        torch.nn.Linear(4, 32),
        torch.nn.BatchNorm1d(32),
        torch.nn.ReLU(),
        torch.nn.Dropout(0.1),
        torch.nn.Linear(32, 1),
    )


def skip_batch(model, optimizer, inputs, targets):
    return None


@recovery_block([skip_batch], accept=lambda loss: loss is None or math.isfinite(loss))
def train_step(model, optimizer, inputs, targets):
    optimizer.zero_grad()
    loss = torch.nn.functional.mse_loss(model(inputs), targets)
    loss.backward()
    optimizer.step()
    return loss.item()


def die_if_planned(folder, step):
    """Each file in the folder is one kill, which happens once."""
    plan = Path(folder, f"kill-{step}")
    if plan.exists():
        plan.unlink()
        print(f"  killed at step {step}", flush=True)
        os.kill(os.getpid(), signal.SIGKILL)


def train(epochs, seed, folder):
    logging.getLogger("ftguard").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    data, model = make_data(), make_model()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, step_size=2, gamma=0.7)
    losses = []
    # Dropout draws from the default generator, so that is part of the state.
    state = model, optimizer, schedule, torch.default_generator, losses
    for epoch in checkpoints(range(epochs), state, every=1):
        # The order depends on the epoch alone, so a resumed run meets the same batches.
        order = torch.Generator().manual_seed(seed + epoch)
        loader = torch.utils.data.DataLoader(data, BATCH, shuffle=True, generator=order)
        for number, (inputs, targets) in checkpoints(enumerate(loader), state, every=3):
            losses.append(train_step(model, optimizer, inputs, targets))
            die_if_planned(folder, epoch * BATCHES + number)
            heartbeat()
        schedule.step()
    return {name: each.flatten().tolist() for name, each in model.state_dict().items()}, losses


def run(epochs, seed, kills):
    with tempfile.TemporaryDirectory() as folder:
        for step in kills:
            Path(folder, f"kill-{step}").touch()
        job = checkpointed(store=Path(folder, "training.db"))(train)
        weights, losses = supervised(max_restarts=len(kills), heartbeat=120)(job)(
            epochs, seed, folder
        )
    taken = [loss for loss in losses if loss is not None]
    digest = hashlib.sha256(repr(weights).encode()).hexdigest()
    print(f"  {len(taken)} steps taken, {len(losses) - len(taken)} undone for NaN")
    print(f"  loss from {taken[0]:.3f} to {taken[-1]:.3f}; weights {digest[:16]}")
    return digest


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--kills", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    steps = range(options.epochs * BATCHES)
    if not steps or not 0 <= options.kills <= len(steps):
        parser.error(f"give at least one epoch, and from 0 to {BATCHES} kills for each")
    logging.getLogger("ftguard").setLevel(logging.ERROR)
    print("An unbroken run:", flush=True)
    unbroken = run(options.epochs, options.seed, [])
    print("A run that is killed:", flush=True)
    kills = random.Random(options.seed).sample(steps, options.kills)
    if run(options.epochs, options.seed, kills) != unbroken:
        print("The weights DIFFER.")
        return 1
    print("The weights are the same, bit for bit.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
