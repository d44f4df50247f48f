"""Nucleus segmentation against public labels, beside a scikit-image baseline.

Usage: eval_nuclei.py DATA, a folder with nuclei/monuseg, nuclei/nuinsseg and tissue/ki67.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import color, feature, filters, morphology, restoration, segmentation

import tilegraph as tg

MPP = 0.25


def baseline(rgb: np.ndarray, mpp: float = MPP) -> np.ndarray:
    """TV denoising, haematoxylin, Otsu within tissue, opening, filling, and a distance watershed."""
    smooth = restoration.denoise_tv_chambolle(rgb, 0.15, max_num_iter=30, channel_axis=-1)
    haematoxylin, tissue = color.rgb2hed(smooth)[..., 0], color.rgb2gray(smooth) < 0.85
    if not tissue.any():
        return np.zeros(tissue.shape, int)
    mask = tissue & (haematoxylin > filters.threshold_otsu(haematoxylin[tissue]))
    mask = ndimage.binary_fill_holes(
        ndimage.binary_opening(mask, morphology.disk(round(0.5 / mpp)))
    )
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 0.5 / mpp)
    peaks = feature.peak_local_max(distance, round(2 / mpp), exclude_border=False)
    markers = np.zeros(mask.shape, int)
    markers[*peaks.T] = np.arange(1, len(peaks) + 1)
    return segmentation.watershed(-distance, markers, mask=mask)


def dice(truth: np.ndarray, found: np.ndarray) -> float:
    return 2 * ((truth > 0) & (found > 0)).sum() / ((truth > 0).sum() + (found > 0).sum())


def aji(truth: np.ndarray, found: np.ndarray) -> float:
    """The aggregated Jaccard index of Kumar et al.: objects that match nothing count against it."""
    overlap = np.zeros((int(truth.max()) + 1, int(found.max()) + 2), int)
    np.add.at(overlap, (truth, found), 1)
    true_area, found_area, overlap = overlap.sum(1)[1:], overlap.sum(0)[1:], overlap[1:, 1:]
    union = true_area[:, None] + found_area - overlap
    best = (overlap / np.maximum(union, 1)).argmax(1)
    rows = np.flatnonzero(overlap.any(1))
    missed = true_area.sum() - true_area[rows].sum() + np.delete(found_area, best[rows]).sum()
    return overlap[rows, best[rows]].sum() / (union[rows, best[rows]].sum() + missed)


def segment(file: Path) -> tuple[np.ndarray, dict]:
    with tempfile.TemporaryDirectory() as out:
        result = tg.run("slide", file, out, mpp=MPP)
        return result.array("nuclei").compute(), result.summary


def main(data: Path) -> None:
    print("| Data | Measure | tilegraph | scikit-image |\n|---|---|---|---|")
    for name, labels, measures in (
        ("monuseg", "instances", (dice, aji)),
        ("nuinsseg", "masks", (dice,)),
    ):
        scores = []
        for file in sorted((data / "nuclei" / name / "images").glob("*.png")):
            truth = np.asarray(Image.open(file.parents[1] / labels / file.name))
            both = segment(file)[0], baseline(np.asarray(Image.open(file).convert("RGB")))
            scores.append([[measure(truth, found) for found in both] for measure in measures])
        for measure, (ours, peer) in zip(measures, np.mean(scores, 0), strict=True):
            print(f"| {name} | {measure.__name__} | {ours:.3f} | {peer:.3f} |")
    for file in sorted((data / "tissue/ki67/images").glob("*.png")):
        mask = np.asarray(Image.open(file.parents[1] / "masks" / file.name).convert("RGB")) > 127
        positive, negative = (ndimage.label(mask[..., channel])[1] for channel in (0, 2))
        ours, truth = segment(file)[1]["positive_fraction"], positive / (positive + negative)
        print(f"| ki67 {file.stem} | positive fraction (mask: {truth:.3f}) | {ours:.3f} | |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
