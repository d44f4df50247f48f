"""Colour as brightness and its differences."""

import numpy as np

OPPONENT = np.array([(1, 1, 1), (1, 0, -1), (1, -2, 1)]) / np.sqrt([[3], [2], [6]])
"""Orthonormal, so it keeps white noise white."""


def mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """`matrix` times each pixel's channels, summed in a fixed order, as BLAS would not."""
    out = np.zeros((len(matrix), *planes.shape[1:]), np.float32)
    for total, row in zip(out, matrix.astype(np.float32), strict=True):
        for weight, plane in zip(row, planes, strict=True):
            if weight:
                total += weight * plane
    return out
