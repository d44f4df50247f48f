"""Quality and speed of collaborative denoising beside the bm3d package, on CBSD68 and on video.

    python scripts/eval_collaborative.py DATA [--images N] [--sigma S] [--no-peer] [--video]

Noise is Gaussian, rounded and clipped to 8 bits, and the methods are told its deviation. The
process is held to one core and timed by CPU time. bm3d takes about half a minute an image.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from natsort import natsorted
from PIL import Image

import tilegraph as tg

Method = Callable[[np.ndarray, float], np.ndarray]  # on (frame, y, x, channel)


def ours(noisy: np.ndarray, sigma: float | None, **options: int) -> np.ndarray:
    return tg.denoise(np.uint8(noisy), sigma, channel_axis=-1, method="collaborative", **options)


def peer(noisy: np.ndarray, sigma: float) -> np.ndarray:
    import bm3d

    return 255 * bm3d.bm3d_rgb(noisy[0] / 255, sigma / 255)[None]


def measure(method: Method, files: list[Path], sigma: float) -> tuple[float, float]:
    """PSNR in dB and megapixels a second, on the frames in `files`."""
    clean = np.stack([np.asarray(Image.open(file).convert("RGB")) for file in files])
    noise = np.random.default_rng(list(files[0].name.encode())).normal(0, sigma, clean.shape)
    noisy = np.rint(clean + noise).clip(0, 255)
    start = time.process_time()
    result = method(noisy, sigma)
    seconds = time.process_time() - start
    error = np.mean((np.rint(result).clip(0, 255) - clean) ** 2)
    return 10 * np.log10(255**2 / error), clean[..., 0].size / 1e6 / seconds


def compare(methods: dict[str, Method], cases: dict[str, list[Path]], sigma: float) -> None:
    def show(name: str, figures: np.ndarray) -> None:
        cells = (f"{psnr:6.2f} dB {speed:7.4f} Mpx/s" for psnr, speed in figures)
        print(f"{name:12}", *cells, sep="   ", flush=True)

    print(f"sigma {sigma:<6g}", *(f"{name:>23}" for name in methods), sep="   ")
    rows = []
    for name, files in cases.items():
        rows.append(np.array([measure(method, files, sigma) for method in methods.values()]))
        show(name, rows[-1])
    show("mean", np.mean(rows, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--images", type=int, default=9, help="how many, evenly spread")
    parser.add_argument("--sigma", type=float, default=25)
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--video", action="store_true", help="foreman and akiyo instead")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    ours(np.zeros((1, 16, 16, 3)), 1)  # compile

    methods: dict[str, Method] = {
        "collaborative": ours,
        "sigma estimated": lambda x, _: ours(x, None),
    }
    if arguments.video:
        methods["frame by frame"] = partial(ours, frames=1)
        folders = sorted((arguments.data / "video").glob("*_cif"))
        cases = {folder.name: natsorted(folder.glob("*.png")) for folder in folders}
    else:
        if not arguments.no_peer:
            methods["bm3d"] = peer
        files = sorted((arguments.data / "denoise/CBSD68").glob("*.png"))
        count = min(arguments.images, len(files))
        cases = {f.stem: [f] for f in (files[i * len(files) // count] for i in range(count))}
    compare(methods, cases, arguments.sigma)


if __name__ == "__main__":
    main()
