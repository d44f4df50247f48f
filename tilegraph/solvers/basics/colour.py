"""Colour as brightness and its differences."""

import numpy as np

from tilegraph.jit import kernel

OPPONENT = np.array([(1, 1, 1), (1, 0, -1), (1, -2, 1)]) / np.sqrt([[3], [2], [6]])
"""Orthonormal, so it keeps white noise white."""
_RUN = 2048  # pixels that stay in the cache while the matrix passes over them


def mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """`matrix` times each pixel's channels, summed in a fixed order, as BLAS would not."""
    source = np.ascontiguousarray(planes, np.float32).reshape(len(planes), -1)
    out = np.empty((len(matrix), source.shape[1]), np.float32)
    _mix(np.ascontiguousarray(matrix, np.float32), source, out)
    return out.reshape(len(matrix), *planes.shape[1:])


@kernel
def _mix(matrix: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, out.shape[1], _RUN):
        for row in range(len(matrix)):
            total = out[row, start : start + _RUN]
            total[:] = 0
            for column in range(len(planes)):
                weight, values = matrix[row, column], planes[column, start:]
                for i in range(total.size if weight else 0):
                    total[i] += weight * values[i]
