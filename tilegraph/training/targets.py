"""What the network is taught to give for a label image, and how far it is from that."""

import numpy as np
import torch
from torch.nn import functional

from tilegraph.jit import kernel

_CORE = 0.5  # within this share of a nucleus's radius, its flow fades to nothing
_FLOW_WEIGHT = 2.0  # of the flows' squared error, against the two losses of the foreground
_FEW = 100  # pixels; a batch with fewer in its nuclei counts for less


def targets_of(labels: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """float32 (4, y, x): the foreground, the flow down and right, and where that flow is known.

    `joined` says for each label whether it may hold several nuclei, whose centres are unknown.
    """
    targets = np.zeros((4, *labels.shape), np.float32)
    targets[0] = labels > 0
    _flows(labels, len(joined), targets[1:3])
    targets[3] = targets[0] * ~joined[labels]
    return targets


def loss(predicted: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Cross-entropy and Dice on the foreground, and the squared error of the flows within it."""
    logit = predicted[:, 0]
    inside = targets[:, 0]
    known = targets[:, 3:]
    entropy = functional.binary_cross_entropy_with_logits(logit, inside)
    chance = logit.sigmoid()
    dice = (2 * (chance * inside).sum() + 1) / (chance.sum() + inside.sum() + 1)
    errors = (predicted[:, 1:] - targets[:, 1:3]).square() * known
    return entropy + (1 - dice) + _FLOW_WEIGHT * errors.sum() / (known.sum() + _FEW)


@kernel
def _flows(labels: np.ndarray, count: int, out: np.ndarray) -> None:
    """Point each pixel at its object's centre, as if the object were squeezed into a circle."""
    sums = np.zeros((count, 6))
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if labels[y, x]:
                for column, term in enumerate((1, y, x, y * y, x * x, y * x)):
                    sums[labels[y, x], column] += term
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if not labels[y, x]:
                continue
            area, sum_y, sum_x, sum_yy, sum_xx, sum_yx = sums[labels[y, x]]
            centre_y = sum_y / area
            centre_x = sum_x / area
            yy = sum_yy / area - centre_y**2 + 1 / 12
            xx = sum_xx / area - centre_x**2 + 1 / 12
            yx = sum_yx / area - centre_y * centre_x
            # The inverse square root of the covariance, in closed form. A radius is 2 deviations.
            root = np.sqrt(yy * xx - yx * yx)
            divisor = 2 * root * np.sqrt(yy + xx + 2 * root)
            down = ((xx + root) * (centre_y - y) - yx * (centre_x - x)) / divisor
            right = ((yy + root) * (centre_x - x) - yx * (centre_y - y)) / divisor
            length = max(np.sqrt(down * down + right * right), _CORE)
            out[0, y, x] = down / length
            out[1, y, x] = right / length
