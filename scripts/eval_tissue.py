"""How much of a mark counts as tissue, and how much tissue is lost to the search for marks.

    python scripts/eval_tissue.py DATA [--report] [--pictures FOLDER]

Real marks are those of `tissue/marks`. Synthetic ones are the left stroke of its red pen, with its
streaks and uneven thickness, given another colour and laid over another slide. The slide of
`--report` was not used to set any threshold for pens.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image as Picture

import tilegraph as tg
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.workflow.in_memory import solve_whole

MARKS_MPP = 25
PENS = {
    "red": (215, 25, 50),
    "blue": (25, 60, 175),
    "navy": (35, 40, 95),
    "green": (20, 130, 85),
    "violet": (105, 35, 165),
    "orange": (240, 125, 20),
    "black": (30, 28, 30),
}


def tissue_of(rgb, mpp):
    raster = ArrayRaster(np.ascontiguousarray(rgb.transpose(2, 0, 1)[:, None]))
    meta = Meta(*rgb.shape[:2], rgb.dtype, 3, rgb=True, mpp=(mpp, mpp))
    _, findings = solve_whole("tissue", Image(meta, (raster,)))
    return findings.products[Tissue].mask_at(0).read_all()[0, 0] > 0


def read(path):
    return np.moveaxis(tg.open(path)[...], 0, -1)


def stroke(data, mpp, shape):
    """The real stroke's thickness, 0 to about 1, laid across an image at this pixel size."""
    on_glass = read(data / "tissue/marks/images/red_pen.jpg")[200:560, 60:135, 1]
    thickness = np.log10(243 / np.maximum(on_glass, 4)).clip(0, None).astype(np.float32)
    scale = MARKS_MPP / mpp
    size = round(thickness.shape[1] * scale), round(thickness.shape[0] * scale)
    band = np.asarray(Picture.fromarray(thickness).resize(size, Picture.Resampling.BICUBIC)).T
    band = np.pad(band, [(0, 0), (0, shape[1])], "symmetric")[:, : shape[1]]
    laid = np.zeros(shape)
    laid[shape[0] // 3 :][: len(band)] = band
    return laid.clip(0, None)


def show(name, rgb, mask, mark, pictures, lost=""):
    print(f"{name}: {mask[mark].mean():.1%} of the mark is tissue{lost}", flush=True)
    if pictures:
        shown = np.where(mask[..., None], rgb, rgb * (0.6, 1, 0.6))
        Picture.fromarray(np.uint8(shown)).save(pictures / f"{name}.png")


def synthetic(name, rgb, mpp, data, pictures):
    thickness = stroke(data, mpp, rgb.shape[:2])
    clean = tissue_of(rgb, mpp)
    away = clean & (thickness.max(1, keepdims=True) == 0)  # above and below the stroke
    for pen, colour in PENS.items():
        marked = np.uint8(rgb * (np.array(colour) / 243) ** thickness[..., None])
        mask = tissue_of(marked, mpp)
        lost = f"; {1 - mask[away].mean():.1%} of the tissue away from it is lost"
        show(f"{name}, {pen}", marked, mask, thickness > 0.3, pictures, lost)


def tuning_slides(data):
    """Parts with no mark of their own, and their pixel sizes."""
    purple = read(data / "tissue/marks/images/coverslip_he.jpg")[:, 200:]
    pink = read(data / "tissue/marks/images/red_pen.jpg")[180:640, 160:740]
    pink = np.pad(pink, [(0, 0), (0, 250), (0, 0)], constant_values=242)
    pale = np.moveaxis(tg.open(data / "slides/1065626.svs").array(1).compute(), 0, -1)
    return {
        "purple, with no glass under the stroke": (purple, MARKS_MPP),
        "pink": (pink, MARKS_MPP),
        "lymph nodes": (read(data / "slides/dicom_camelyon_jpeg")[:, :580], MARKS_MPP),
        "pale IHC": (np.asarray(Picture.fromarray(pale).reduce(4)), 8),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--report", action="store_true")
    parser.add_argument("--pictures", type=Path)
    options = parser.parse_args()
    data, marks = options.data, options.data / "tissue/marks"
    if options.report:
        slides = {"overview": (read(data / "tissue/overview_with_marks.jpg")[400:1500], 15.5)}
    else:
        for file in sorted(marks.glob("images/*")):
            rgb, mark = read(file), tg.open(marks / f"labels/{file.stem}.png")[...] > 0
            show(file.stem, rgb, tissue_of(rgb, MARKS_MPP), mark, options.pictures)
        slides = tuning_slides(data)
    for name, (rgb, mpp) in slides.items():
        synthetic(name, rgb, mpp, data, options.pictures)


if __name__ == "__main__":
    main()
