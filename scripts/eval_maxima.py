"""Reconstruction from all wavelet maxima. Usage: eval_maxima.py DATA [EVERY], for CBSD68 in DATA."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from skimage.metrics import peak_signal_noise_ratio

import tilegraph as tg


def measure(file: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        stored = tg.run("maxima", file, f"{folder}/maxima")
        image = tg.run("reconstruct", stored.path, f"{folder}/image.zarr").array().compute()
    return peak_signal_noise_ratio(np.asarray(tg.open(file)), image), stored.summary["share_kept"]


if __name__ == "__main__":
    files = sorted(Path(sys.argv[1], "denoise/CBSD68").iterdir())[:: int((sys.argv[2:] or [1])[0])]
    decibels, shares = np.transpose([measure(file) for file in files])
    print(
        f"{len(files)} images: {decibels.mean():.1f} dB (worst {decibels.min():.1f}), "
        f"{shares.mean():.1%} kept"
    )
