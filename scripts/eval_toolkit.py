"""Inpainting, colouring, upscaling and semi-supervised learning, beside peers.

Usage: eval_toolkit.py DATA, a folder with denoise/CBSD68 and video/foreman_cif.
"""

import sys
import tempfile
from pathlib import Path

import cv2
import graphlearning
import numpy as np
from eval_denoise import load, show
from PIL import Image as Picture
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr
from sklearn.datasets import load_digits

import tilegraph as tg
from tilegraph.engine.ingest import read_into_memory
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image
from tilegraph.workflow.in_memory import solve_whole


def ours(step: str, pixels: np.ndarray, **params: object) -> np.ndarray:
    source = open_source(pixels, axes={2: "yx", 3: "yxc", 4: "tyxc"}[pixels.ndim])
    image, _ = solve_whole(step, Image(source.meta, (read_into_memory(source),)), **params)
    return np.moveaxis(image.levels[0].read_all(), 0, -1).squeeze()


def holes(shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape[:2], bool)
    for (y, x), side in zip(
        [(50, 50), (50, 150), (150, 60), (150, 150)], (10, 16, 22, 30), strict=True
    ):
        mask[y : y + side, x : x + side] = True
    return mask


def inpainting(image: np.ndarray) -> list[float]:
    mask = holes(image.shape)
    damaged = (image.T * ~mask.T).T.copy()
    results = [ours("inpaint", damaged, mask=mask, fill=fill) for fill in ("contours", "scales")]
    results += [ours("inpaint", damaged, mask=mask, graph="local", fill="scales")]
    results += [
        cv2.inpaint(damaged, np.uint8(mask), radius, cv2.INPAINT_TELEA) for radius in (3, 7, 15)
    ]
    return [psnr(image[mask], result[mask]) for result in results]


def colouring(image: np.ndarray) -> list[float]:
    grey, strokes = (
        np.array(Picture.fromarray(image).convert("L")),
        np.zeros(image.shape[:2], np.uint8),
    )
    strokes[15::30, np.arange(image.shape[1]) % 60 < 30] = 255
    with tempfile.TemporaryDirectory() as folder:
        Picture.fromarray(np.dstack([image, strokes])).save(seeds := Path(folder, "strokes.png"))
        return [
            psnr(image, ours("colorize", grey, seeds=seeds)),
            psnr(image, np.dstack([grey] * 3)),
        ]


def upscaling(image: np.ndarray) -> list[float]:
    small = Picture.fromarray(image).reduce(2)
    bicubic = np.array(small.resize(image.shape[1::-1], Picture.Resampling.BICUBIC))
    return [psnr(image, ours("upscale", np.array(small))), psnr(image, bicubic)]


def digits(seed: int) -> list[float]:
    points, truth = load_digits(return_X_y=True)
    graph, seeds = tg.graphs.knn(points), np.zeros_like(truth)
    known = graphlearning.trainsets.generate(truth, rate=5, seed=seed)
    seeds[known] = truth[known] + 1
    peer = graphlearning.ssl.laplace(graph.to_scipy().astype(float)).fit_predict(
        known, truth[known]
    )
    return [
        100 * np.mean(labels == truth) for labels in (tg.solvers.propagate(seeds, graph) - 1, peer)
    ]


def main(folder: Path) -> None:
    photos = [image[40:280, 40:280].copy() for image in load(folder / "denoise/CBSD68")[::6]]
    textures = [image[:240, :240] for image in (data.brick(), data.grass(), data.gravel())]
    for title, images in (("textures", textures), ("photographs", photos)):
        *mine, a, b, c = np.mean([inpainting(image) for image in images], 0)
        show(
            f"inpaint, {title}",
            dict(zip(("contours", "scales", "local", "Telea"), [*mine, max(a, b, c)], strict=True)),
        )
    video = np.stack(load(folder / "video/foreman_cif"))[:7, 30:270, 60:300]
    masks = np.stack([np.roll(holes(video.shape[1:]), 9 * t, 1) for t in range(len(video))])
    filled = {
        f"{n} frames": ours("inpaint", video * ~masks[..., None], mask=masks, frames=n)
        for n in (5, 1)
    }
    show(
        "inpaint, foreman",
        {name: psnr(video[masks], result[masks]) for name, result in filled.items()},
    )
    for title, peer, scores in (
        ("colorize", "grey", map(colouring, photos)),
        ("upscale", "bicubic", map(upscaling, photos)),
        ("digits, % right", "GraphLearning", map(digits, range(10))),
    ):
        show(title, dict(zip(("tilegraph", peer), np.mean(list(scores), 0), strict=True)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
