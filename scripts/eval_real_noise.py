"""Denoising of real exposures, in dB over the best Gaussian blur, and of video with photon noise.

    python scripts/eval_real_noise.py DATA images [--half report|tune] [--method M ...]
    python scripts/eval_real_noise.py DATA video [--method M ...] [--no-peers]
    python scripts/eval_real_noise.py DATA speed [--method M ...] [--side N]

Each image's blur is chosen with its clean image in hand; tilegraph has no options. Of each set's
sorted names, the first, third and so on were tuned on, and the others are for reporting.

The video is synthetic: foreman, which was tuned on, or akiyo, with photon noise, passed through
H.264. Each peer has the best of several strengths, chosen on the middle of the frames.

`speed` is in CPU time, and gives no options, so it runs under any release of tilegraph.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np
from eval_denoise import as_bytes, ffmpeg, load, opencv_frames, show
from PIL import Image
from scipy import ndimage

import tilegraph as tg

Method = Callable[[np.ndarray], np.ndarray]
SETS = "confocal", "widefield", "cameras"
BLURS = 0.3 * 1.12 ** np.arange(28)  # pixels
PER_PHOTON = 2  # levels of 255, so that mid-grey has a deviation of 16
INNER = np.s_[2:-2]  # OpenCV cannot do the first and last two frames


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((np.float64(result) - clean) ** 2)))


def blurred(width: float, axes: tuple[int, int], noisy: np.ndarray) -> np.ndarray:
    return as_bytes(ndimage.gaussian_filter(np.float32(noisy), width, axes=axes))


def mean_shift(result: np.ndarray, noisy: np.ndarray, clean: np.ndarray) -> float:
    """In percent: the larger change in the mean of the dimmest and of the brightest quarter."""
    brightness = ndimage.gaussian_filter(np.atleast_3d(clean).mean(2), 4)
    low, high = np.quantile(brightness, (0.25, 0.75))
    regions = brightness <= low, brightness >= high
    return max(100 * abs(result[region].mean() / noisy[region].mean() - 1) for region in regions)


def exposures(folder: Path, half: str, methods: list[str]) -> None:
    plain, rows = [], {method: [] for method in methods}
    for file in sorted((folder / "noisy").iterdir())[half == "report" :: 2]:
        noisy = np.array(Image.open(file))
        clean = np.array(Image.open(next(folder.glob(f"clean/{file.stem}.*"))))
        blur = max(psnr(blurred(width, (0, 1), noisy), clean) for width in BLURS)
        plain.append((psnr(noisy, clean), blur))
        for method in methods:
            result = tg.denoise(noisy, channel_axis=-1 if noisy.ndim == 3 else None, method=method)
            rows[method].append((psnr(result, clean) - blur, mean_shift(result, noisy, clean)))
    noisy_db, blur_db = np.mean(plain, 0)
    print(f"{folder.name}, {len(plain)} images: noisy {noisy_db:.2f}, best blur {blur_db:.2f}")
    for method, figures in rows.items():
        gains, shifts = np.transpose(figures)
        print(
            f"  {method}: {gains.mean():+.2f} dB, from {gains.min():+.2f} to {gains.max():+.2f}; "
            f"means move by {shifts.max():.2f}% at most",
            flush=True,
        )


def filmed(clean: np.ndarray, quality: int, path: Path) -> np.ndarray:
    """Write an exposure of the clip as H.264 with this CRF, and return it as decoded."""
    exposed = as_bytes(np.random.default_rng(0).poisson(clean / PER_PHOTON) * PER_PHOTON)
    with av.open(str(path), "w") as output:
        stream = output.add_stream("libx264", 25, {"crf": str(quality), "threads": "1"})
        stream.height, stream.width = clean.shape[1:3]
        for frame in exposed:
            output.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        output.mux(stream.encode())
    with av.open(str(path)) as stored:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in stored.decode(video=0)])


def best(methods: Iterable[Method], noisy: np.ndarray, clean: np.ndarray) -> float:
    middle = np.s_[:7, 80:208, 100:228]
    chosen = max(methods, key=lambda m: psnr(m(noisy[middle].copy())[INNER], clean[middle][INNER]))
    return psnr(chosen(noisy)[INNER], clean[INNER])


def video(clean: np.ndarray, quality: int, methods: list[str], peers: bool) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        noisy = filmed(clean, quality, Path(folder, "noisy.mp4"))
    scores = {"noisy": psnr(noisy[INNER], clean[INNER])}
    for method in methods:
        result = tg.denoise(noisy, channel_axis=-1, method=method)
        scores[method] = psnr(result[INNER], clean[INNER])
    if peers:
        strengths = 2, 3, 4.5, 6, 8, 11, 15
        opencv = (partial(opencv_frames, h, patch) for h in strengths for patch in (5, 7))
        scores["OpenCV multi-frame"] = best(opencv, noisy, clean)
        scores["ffmpeg nlmeans"] = best((partial(ffmpeg, s) for s in strengths), noisy, clean)
        scores["blur"] = best((partial(blurred, w, (1, 2)) for w in BLURS[:20]), noisy, clean)
    return scores


def timed_inputs(data: Path, side: int) -> dict[str, np.ndarray]:
    """As (frame, y, x, channel): mosaics of one image each."""

    def mosaic(pattern: str) -> np.ndarray:
        image = np.atleast_3d(np.array(Image.open(min((data / "denoise").glob(pattern)))))
        grown = [(0, max(side - length, 0)) for length in image.shape[:2]]
        return np.pad(image, [*grown, (0, 0)], "symmetric")[None, :side, :side]

    def with_white(clean: np.ndarray) -> np.ndarray:
        return as_bytes(clean + np.random.default_rng(0).normal(0, 20, clean.shape))

    photograph = mosaic("CBSD68/*")
    return {
        "white noise": with_white(photograph),
        "white noise, video": with_white(photograph[:, : side // 4, : side // 4].repeat(8, 0)),
        "widefield": mosaic("real/widefield/noisy/*"),
        "camera": mosaic("real/cameras/noisy/*"),
    }


def speed(noisy: np.ndarray, method: str) -> float:
    """The better of two runs, since the first may have to compile."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        tg.denoise(noisy, channel_axis=-1, method=method)
        seconds.append(time.process_time() - start)
    return noisy[..., 0].size / 1e6 / min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", choices=["images", "video", "speed"])
    parser.add_argument("--half", choices=["report", "tune"], default="report")
    parser.add_argument("--method", nargs="+", default=["nonlocal", "collaborative"])
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--side", type=int, default=2048, help="of the images that are timed")
    given = parser.parse_args()
    cv2.setNumThreads(1)
    if given.work == "images":
        for name in SETS:
            exposures(given.data / "denoise/real" / name, given.half, given.method)
        return
    if given.work == "speed":
        for name, noisy in timed_inputs(given.data, given.side).items():
            show(f"{name}, Mpx/s", {method: speed(noisy, method) for method in given.method})
        return
    name = "foreman" if given.half == "tune" else "akiyo"
    clean = np.stack(load(given.data / f"video/{name}_cif"))[:12]
    for quality in (18, 23, 28):
        show(f"{name}, CRF {quality}", video(clean, quality, given.method, not given.no_peers))


if __name__ == "__main__":
    main()
