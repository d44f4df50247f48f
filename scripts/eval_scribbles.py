"""Segmentation from scribbles, as mean IoU of the object, and its speed on one core, beside peers.

Usage: eval_scribbles.py DATA [--pixel-graphs], where DATA holds the folder `seeded`.
"""

import sys
import time
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from PIL import Image as Picture
from skimage import segmentation
from timing import best_seconds

from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.solvers.regions.superpixels import superpixels
from tilegraph.workflow.in_memory import solve_whole


def ours(rgb: np.ndarray, seeds: np.ndarray, **params: str) -> np.ndarray:
    raster = ArrayRaster(np.ascontiguousarray(rgb.transpose(2, 0, 1)[:, None]))
    image = Image(Meta(*seeds.shape, rgb.dtype, 3, rgb=True), (raster,))
    return solve_whole("propagate", image, seeds=seeds, **params)[0].levels[0].read_all()[0, 0] == 1


def random_walker(rgb: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    return segmentation.random_walker(rgb, seeds, beta=1000, mode="bf", channel_axis=-1) == 1


def grabcut(rgb: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    mask = np.uint8([cv2.GC_PR_BGD, cv2.GC_FGD, cv2.GC_BGD])[seeds]
    return cv2.grabCut(rgb, mask, None, None, None, 5, cv2.GC_INIT_WITH_MASK)[0] % 2 == 1


def main(folder: Path, pixel_graphs: bool) -> None:
    cv2.setNumThreads(1)
    methods = {
        "tilegraph": ours,
        "scikit-image random walker": random_walker,
        "OpenCV GrabCut": grabcut,
    }
    if pixel_graphs:
        methods = {graph: partial(ours, graph=graph) for graph in ("local", "edges")}
    cases = []
    for file in sorted((folder / "images").iterdir()):
        truth = np.asarray(Picture.open(folder / "gt" / f"{file.stem}.png").convert("L"))
        seeds = [
            np.array(Picture.open(folder / f"scribbles{n}" / f"{file.stem}.png")) for n in (1, 2)
        ]
        cases.append((np.array(Picture.open(file)), truth, seeds))
    rgb = cases[0][0]
    ours(rgb, cases[0][2][0])  # compiles
    print("| Method | Sparse | Dense | Seconds an image |\n|---|---|---|---|")
    for name, method in methods.items():
        started, scores = time.process_time(), []
        for image, truth, both in cases:
            masks = [method(image, seeds) for seeds in both]
            scores.append(
                [
                    (m & (truth == 255)).sum() / ((m & (truth == 0)) | (truth == 255)).sum()
                    for m in masks
                ]
            )
        seconds = (time.process_time() - started) / len(cases) / 2
        print(
            "| {} | {:.3f} | {:.3f} | {:.2f} |".format(name, *np.mean(scores, 0), seconds),
            flush=True,
        )
    mine = best_seconds(
        lambda: superpixels(
            np.float32(rgb.transpose(2, 0, 1)[:, None]) / 100, (1, 16, 16), (0, 0, 0), 0.5
        )
    )
    peer = best_seconds(lambda: segmentation.slic(rgb, rgb[..., 0].size // 256))
    print(f"superpixels: {peer / mine:.1f} times the speed of SLIC")


if __name__ == "__main__":
    main(Path(sys.argv[1]) / "seeded", "--pixel-graphs" in sys.argv)
