"""A small pyramidal slide for the demo, made from real tissue that scikit-image ships."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

from tilegraph.io.storage.paths import replacing

ABOUT = (
    "The demo slide is synthetic: mirrored copies of one real image, laid on made-up glass. The "
    "image is scikit-image's immunohistochemistry sample (colon, FHL2 in DAB with haematoxylin), "
    "from the Center for Microscopy and Molecular Imaging. Its pixel size is our estimate."
)
_MPP = 0.5
_SHAPE = (2048, 3072)
_GLASS = (243, 243, 241)
_PIECES = ((900, 900, 620), (1350, 2200, 430), (430, 2350, 190))  # y, x and radius in pixels


def write_demo_slide(path: Path) -> None:
    """A tiled JPEG pyramid, as a scanner would write it."""
    slide = _lay_out()
    with replacing(path) as draft, tifffile.TiffWriter(draft) as tiff:
        for factor in (1, 4, 16):
            height, width = (n // factor for n in _SHAPE)
            level = slide.reshape(height, factor, width, factor, 3).mean((1, 3), np.float32)
            tiff.write(
                np.rint(level).astype(np.uint8),
                tile=(256, 256),
                compression="jpeg",
                compressionargs={"level": 90},
                subfiletype=int(factor > 1),
                resolution=(1e4 / _MPP / factor,) * 2,
                resolutionunit="centimeter",
                description=ABOUT,
                metadata=None,
            )


def _lay_out() -> np.ndarray:
    sample = data.immunohistochemistry()
    margins = [(0, n - have) for n, have in zip(_SHAPE, sample.shape, strict=False)]
    tissue = np.pad(sample, [*margins, (0, 0)], mode="symmetric")
    ys, xs = (axis.astype(np.float32) for axis in np.ogrid[: _SHAPE[0], : _SHAPE[1]])
    inside = np.zeros(_SHAPE, bool)
    for number, (y, x, radius) in enumerate(_PIECES):
        angle = np.arctan2(ys - y, xs - x)
        rim = radius * (1 + 0.15 * np.sin(2 * angle + number) + 0.07 * np.sin(5 * angle - number))
        inside |= np.hypot(ys - y, xs - x) < rim
    cover = ndimage.uniform_filter(inside.astype(np.float32), 5)[..., None]
    return np.rint(cover * tissue + (1 - cover) * np.array(_GLASS, np.float32)).astype(np.uint8)
