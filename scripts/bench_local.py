"""Local p = 1 regularisation of RGB on one core, beside scikit-image's TV denoising."""

import numpy as np
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from timing import best_seconds

from tilegraph.solvers.smoothing.local_tv import local_tv

ITERATIONS = 30


def measure() -> dict[str, float]:
    """Millions of pixel-iterations a second. Both get float32 planes, and cannot stop early."""
    image = np.tile(data.immunohistochemistry(), (2, 2, 1)).transpose(2, 0, 1) / np.float32(255)
    planes = np.ascontiguousarray(image)
    work = planes[0].size * ITERATIONS / 1e6
    ours = best_seconds(lambda: local_tv(planes, 10, ITERATIONS, 0.002))
    peer = best_seconds(
        lambda: denoise_tv_chambolle(planes, 0.1, eps=0, max_num_iter=ITERATIONS, channel_axis=0)
    )
    return {"tilegraph": work / ours, "scikit-image": work / peer}


if __name__ == "__main__":
    rates = measure()
    for name, rate in rates.items():
        print(f"{name}: {rate:.1f} million pixel-iterations/s")
    print(f"ratio: {rates['tilegraph'] / rates['scikit-image']:.1f}")
