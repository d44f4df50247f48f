"""F1 at an IoU of 0.5 for fluorescent nuclei, beside a watershed that is told their diameter.

    python scripts/eval_fluorescence.py DATA [--tuning] [--model FILE.onnx]

The images and embryos that the shipped weights never saw are scored, image by image, and averaged.
`--tuning` scores some of those that they were trained on instead. `segment` is told nothing but the
embryos' voxel size.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import feature, filters, segmentation

from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.training.glowing import typical_diameter
from tilegraph.training.scores import f1_score
from tilegraph.training.segmenting import numbered
from tilegraph.training.shipped_fluorescence import EMBRYO_ASPECT, images_of, read_pair
from tilegraph.workflow.in_memory import solve_whole


def segment(pixels, model):
    depth, height, width = pixels.shape
    voxels = {"slices": depth, "mpp": (0.8, 0.8), "slice_um": 1.75} if depth > 1 else {}
    image = Image(Meta(height, width, pixels.dtype, **voxels), (ArrayRaster(pixels[None]),))
    _, findings = solve_whole("slide", image, until="nuclei", **({"model": model} if model else {}))
    return numbered(findings.products[Nuclei]), findings.summary.get("diameter")


def watershed(pixels, diameter, aspect):
    """Otsu's threshold on the blurred image, split at the peaks of its distance map."""
    spacing = np.array([aspect, 1, 1])
    smooth = ndimage.gaussian_filter(pixels.astype(float), diameter / 12 / spacing)
    mask = smooth > filters.threshold_otsu(smooth.ravel())
    distance = ndimage.distance_transform_edt(mask, spacing)
    distance = ndimage.gaussian_filter(distance, diameter / 12 / spacing)
    footprint = np.ones(np.maximum(0.7 * diameter / spacing, 1).astype(int) | 1)
    peaks = feature.peak_local_max(distance, footprint=footprint, exclude_border=False)
    seeds = np.zeros(mask.shape, bool)
    seeds[*peaks.T] = True
    return segmentation.watershed(-distance, ndimage.label(seeds, np.ones((3, 3, 3)))[0], mask=mask)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--model", type=Path)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for kind, aspect in (("dsb2018", 1), ("embryos", EMBRYO_ASPECT)):
        files = images_of(options.data / "nuclei/train", kind, kept_back=not options.tuning)
        if options.tuning:
            files = files[:: 7 if kind == "dsb2018" else 3]
        scores = []
        for file in files:
            pixels, truth = read_pair(file)
            diameter = typical_diameter(truth, aspect)
            found, estimate = segment(pixels, options.model)
            peer = watershed(pixels, diameter, aspect)
            scores.append((f1_score(truth, found), f1_score(truth, peer)))
            if options.tuning:
                print(
                    f"{file.name[:16]}: {scores[-1][0]:.2f}; diameter {estimate} of {diameter:.1f}"
                )
        ours, theirs = np.mean(scores, 0)
        print(
            f"{kind}, {len(files)} images: segment {ours:.3f}, watershed {theirs:.3f}", flush=True
        )


if __name__ == "__main__":
    main()
