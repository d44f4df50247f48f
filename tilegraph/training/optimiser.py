"""Muon, after Jordan et al.: momentum, with the update of each convolution made orthogonal.

On this network it reaches a lower loss than Adam in the same number of steps. torch's own version
takes only matrices, and works in a number format that most processors are slow at.
"""

from collections.abc import Iterable

import torch

_MOMENTUM = 0.9
_DECAY = 0.02  # of the weights, for each unit of learning rate
_QUINTIC = 3.4445, -4.775, 2.0315  # the authors' polynomial, which drives singular values to 1
_ITERATIONS = 5


class Muon(torch.optim.Optimizer):
    def __init__(self, kernels: Iterable[torch.nn.Parameter]) -> None:
        super().__init__(kernels, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for kernel in group["params"]:
                momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
                momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
                update = _orthogonal(kernel.grad.lerp(momentum, _MOMENTUM).flatten(1))
                kernel.mul_(1 - group["lr"] * _DECAY)
                kernel.sub_(update.view(kernel.shape), alpha=group["lr"])


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """Nearly the closest matrix with orthonormal rows, by Newton and Schulz's iteration."""
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-9)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
