"""Denoising quality and speed on one core, beside peers that get the best of several parameters.

Usage: eval_denoise.py DATA images|video|wavelet|clean|speed [--every N] [--sigma S ...]
Noise is Gaussian, rounded and clipped to 8 bits. tilegraph runs with its defaults, sigma estimated.
"""

import argparse
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np
from PIL import Image
from skimage import restoration
from skimage.metrics import peak_signal_noise_ratio
from timing import best_seconds

import tilegraph as tg

Method = Callable[[np.ndarray], np.ndarray]
ours = partial(tg.denoise, channel_axis=-1)


def load(folder: Path) -> list[np.ndarray]:
    return [np.array(Image.open(file).convert("RGB")) for file in sorted(folder.iterdir())]


def as_bytes(values: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def score(
    method: Method, clean: list[np.ndarray], sigma: float, part: slice = slice(None)
) -> float:
    rng = np.random.default_rng(0)
    results = (
        as_bytes(method(as_bytes(image + rng.normal(0, sigma, image.shape)))) for image in clean
    )
    return np.mean(
        [peak_signal_noise_ratio(a[part], b[part]) for a, b in zip(clean, results, strict=True)]
    )


def best(
    methods: Iterable[Method], clean: list[np.ndarray], sigma: float, part: slice = slice(None)
) -> float:
    """The score of the method that does best on the middle of the inputs."""
    middles = [image[..., 100:220, 100:220, :].copy() for image in clean[:: 1 + len(clean) // 8]]
    return score(max(methods, key=lambda m: score(m, middles, sigma, part)), clean, sigma, part)


def images(clean: list[np.ndarray], sigma: float) -> dict[str, float]:
    strengths = (0.4, 0.5, 0.6, 0.8, 1.0)
    opencv = (
        partial(
            cv2.fastNlMeansDenoising, h=h * sigma, templateWindowSize=patch, searchWindowSize=11
        )
        for h, patch in itertools.product(strengths, (3, 5))
    )
    means = partial(
        restoration.denoise_nl_means,
        patch_distance=5,
        sigma=sigma,
        channel_axis=-1,
        preserve_range=True,
    )
    scikit = (
        partial(means, patch_size=patch, h=h * sigma)
        for h, patch in itertools.product(strengths, (3, 5))
    )
    return {
        "nonlocal": score(ours, clean, sigma),
        "local": score(partial(ours, method="local"), clean, sigma),
        "OpenCV": best(opencv, clean, sigma),
        "scikit-image": best(scikit, clean, sigma),
    }


def unchanged(clean: list[np.ndarray]) -> dict[str, float]:
    """How near images without added noise come back to themselves."""
    errors = [np.mean((np.float64(ours(image)) - image) ** 2) for image in clean]
    ratios = 10 * np.log10(255**2 / np.maximum(errors, 1e-9))
    return dict(
        zip(("worst", "lower quartile", "median"), np.quantile(ratios, (0, 0.25, 0.5)), strict=True)
    )


def wavelet(clean: list[np.ndarray], sigma: float) -> dict[str, float]:
    def peer(name: str, mixed: bool, image: np.ndarray) -> np.ndarray:
        return 255 * restoration.denoise_wavelet(
            image / 255, sigma / 255, name, convert2ycbcr=mixed, channel_axis=-1
        )

    rules = ("persistent", "lloyd-max", "split-merge", "fuzzy", "palette")
    scores = {
        rule: score(partial(ours, method="wavelet", select=rule), clean, sigma) for rule in rules
    }
    peers = (
        partial(peer, *choice)
        for choice in itertools.product(("db1", "db2", "sym4"), (True, False))
    )
    return scores | {"scikit-image": best(peers, clean, sigma)}


def ffmpeg(strength: float, clip: np.ndarray) -> np.ndarray:
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=clip.shape[2], height=clip.shape[1], format="rgb24", time_base=1
    )
    graph.link_nodes(
        source,
        graph.add("format", "gbrp"),
        graph.add("nlmeans", f"s={strength}:p=5:r=11"),
        graph.add("buffersink"),
    ).configure()
    frames = []
    for frame in clip:
        graph.push(av.VideoFrame.from_ndarray(frame, "rgb24"))
        frames.append(graph.pull().to_ndarray(format="rgb24"))
    return np.stack(frames)


def opencv_frames(strength: float, patch: int, clip: np.ndarray) -> np.ndarray:
    out = clip.copy()
    for t in range(2, len(clip) - 2):
        out[t] = cv2.fastNlMeansDenoisingMulti(list(clip), t, 5, None, strength, patch, 7)
    return out


def video(clip: np.ndarray, sigma: float) -> dict[str, float]:
    inner = slice(2, -2)  # OpenCV cannot do the first and last two frames
    choices = itertools.product((0.6, 0.75, 0.9), (5, 7))
    return {
        "nonlocal": score(ours, [clip], sigma, inner),
        "frame by frame": score(partial(ours, frames=1), [clip], sigma, inner),
        "OpenCV multi-frame": best(
            (partial(opencv_frames, h * sigma, p) for h, p in choices), [clip], sigma, inner
        ),
        "ffmpeg nlmeans": best(
            (partial(ffmpeg, min(s * sigma, 30)) for s in (0.4, 0.55, 0.7)), [clip], sigma, inner
        ),
    }


def speed(image: np.ndarray) -> dict[str, float]:
    """Megapixels a second, for patch 5 and window 11. Both are told the strength."""
    big = np.ascontiguousarray(np.tile(image, (3, 3, 1))[:960, :960])
    calls = {
        "nonlocal": lambda: ours(big, sigma=20, patch=5, window=11),
        "OpenCV": lambda: cv2.fastNlMeansDenoising(big, None, 20, 5, 11),
    }
    return {name: 960**2 / 1e6 / best_seconds(call) for name, call in calls.items()}


def show(title: str, figures: dict[str, float]) -> None:
    print(
        f"{title}: " + ", ".join(f"{name} {value:.2f}" for name, value in figures.items()),
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", choices=["images", "video", "wavelet", "clean", "speed"])
    parser.add_argument("--every", type=int, default=1, help="take every Nth image")
    parser.add_argument("--sigma", type=float, nargs="+", default=[15, 25, 50])
    given = parser.parse_args()
    cv2.setNumThreads(1)
    clean = load(given.data / "denoise/CBSD68")[:: given.every]
    if given.work == "speed":
        return show("Mpx/s", speed(clean[0]))
    if given.work == "clean":
        return show(f"{len(clean)} clean images, dB", unchanged(clean))
    for sigma in given.sigma:
        if given.work == "video":
            for name in ("foreman", "akiyo"):
                show(
                    f"{name}, sigma {sigma:g}",
                    video(np.stack(load(given.data / f"video/{name}_cif")), sigma),
                )
        else:
            work = images if given.work == "images" else wavelet
            show(f"{len(clean)} images, sigma {sigma:g}", work(clean, sigma))


if __name__ == "__main__":
    main()
