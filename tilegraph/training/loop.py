"""The training loop. It can be stopped at any time, and resumes to exactly the same weights."""

import io
import logging
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tilegraph.engine.progress import Progress, Watcher
from tilegraph.io.storage.paths import write_whole
from tilegraph.training.examples import Patch
from tilegraph.training.model import UNet
from tilegraph.training.optimiser import Muon
from tilegraph.training.targets import loss, targets_of

log = logging.getLogger("tilegraph")
Draw = Callable[[np.random.Generator], Patch]
"""Makes one random patch, whose signal is the network's input. All are squares of one size."""

FORMAT = 1  # of a checkpoint
_BATCH = 8  # patches
_ROUND = 50  # steps between checkpoints
_PATCHES = (
    130  # drawn for a round. Each serves about three times, since drawing is a third of a step
)
_WARM_UP = 40  # steps over which the learning rate rises
_ADAM_SHARE = 0.4  # of the learning rate, for the weights that Muon does not suit


@dataclass(frozen=True)
class Schedule:
    steps: int
    rate: float  # the highest learning rate; it falls in a straight line to nothing
    seed: int = 0

    def rate_at(self, step: int) -> float:
        return self.rate * min((step + 1) / _WARM_UP, 1 - step / self.steps)


@dataclass(frozen=True)
class Checkpoint:
    """Where unfinished training is kept. `key` stands for its data and its settings."""

    path: Path
    key: str

    def save(self, step: int, parts: list) -> None:
        states = [part.state_dict() for part in parts]
        content = io.BytesIO()
        torch.save({"format": FORMAT, "key": self.key, "step": step, "states": states}, content)
        write_whole(self.path, content.getvalue(), durable=True)

    def restore(self, parts: list) -> int:
        """Load the saved state into the network and its optimisers; returns the steps done."""
        if not self.path.exists():
            return 0
        try:
            saved = torch.load(self.path, weights_only=True)
            usable = (saved["format"], saved["key"]) == (FORMAT, self.key)
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError, ValueError):
            usable = False
        if not usable:
            log.warning(
                "%s is damaged, or from other images or options: starting again.", self.path
            )
            return 0
        for part, state in zip(parts, saved["states"], strict=True):
            part.load_state_dict(state)
        log.info("Resuming after step %d.", saved["step"])
        return saved["step"]


def fit(
    network: UNet,
    draw: Draw,
    schedule: Schedule,
    checkpoint: Checkpoint,
    watch: Watcher | None = None,
) -> None:
    """Train the network in place. The caller removes the checkpoint once the result is stored."""
    network.to(memory_format=torch.channels_last).train()
    kernels = [p for p in network.parameters() if p.ndim == 4 and p is not network.head.weight]
    others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
    muon = Muon(kernels)
    adam = torch.optim.Adam(others, betas=(0.9, 0.99), foreach=True)
    resumed = checkpoint.restore([network, muon, adam])
    for first in range(resumed, schedule.steps, _ROUND):
        steps = range(first, min(first + _ROUND, schedule.steps))
        batches = _batches(draw, len(steps), np.random.default_rng([schedule.seed, first]))
        for step, (inputs, targets) in zip(steps, batches, strict=True):
            muon.param_groups[0]["lr"] = schedule.rate_at(step)
            adam.param_groups[0]["lr"] = schedule.rate_at(step) * _ADAM_SHARE
            network.zero_grad()
            loss(network(inputs), targets).backward()
            muon.step()
            adam.step()
            if watch:
                watch(Progress("training", step + 1, schedule.steps, resumed))
        checkpoint.save(steps.stop, [network, muon, adam])
    network.eval()


def _batches(
    draw: Draw, count: int, random: np.random.Generator
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    patches = [draw(random) for _ in range(min(_PATCHES, count * _BATCH))]
    for _ in range(count):
        chosen = random.choice(len(patches), _BATCH, replace=False)
        turned = [_turned(patches[number], random) for number in chosen]
        inputs = torch.from_numpy(np.stack([patch.signal for patch in turned], dtype=np.float32))
        targets = np.stack([targets_of(patch.labels, patch.joined) for patch in turned])
        yield inputs.contiguous(memory_format=torch.channels_last), torch.from_numpy(targets)


def _turned(patch: Patch, random: np.random.Generator) -> Patch:
    """The patch under one of the eight symmetries of a square."""
    turns = int(random.integers(4))
    order = random.choice((1, -1))
    signal = np.rot90(patch.signal, turns, (1, 2))[:, ::order]
    labels = np.rot90(patch.labels, turns)[::order]
    return Patch(signal, np.ascontiguousarray(labels), patch.joined)
