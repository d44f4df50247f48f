"""scikit-image's IHC sample as a small slide, with regions, and cut into four."""

from typing import Any

import numpy as np
from skimage import data

MPP = 0.5  # micrometres to a pixel: our estimate, since the sample has no scale

# Model-drawn: each region's name, class and corners as x, y in pixels.
_REGIONS = (
    ("Large gland", "Epithelium", "272,4 425,4 458,110 455,220 420,292 350,272 305,215 276,150"),
    ("Small gland", "Epithelium", "285,308 350,328 384,385 380,470 345,508 295,485 255,415 254,350"),
    ("Stroma", "Stroma", "120,268 215,278 275,215 305,270 250,310 232,400 255,500 180,500 168,375"),
)  # fmt: skip


def colon() -> np.ndarray:
    """The sample, as (y, x, 3)."""
    return data.immunohistochemistry()


def quarters() -> list[np.ndarray]:
    """Four cases for a batch: the bottom left and right, and then the top right and left."""
    top, bottom = (np.hsplit(half, 2) for half in np.vsplit(colon(), 2))
    return [*bottom, *reversed(top)]


def regions() -> dict[str, Any]:
    """GeoJSON, as QuPath exports annotations."""
    return {"type": "FeatureCollection", "features": [_feature(*region) for region in _REGIONS]}


def _feature(name: str, class_name: str, corners: str) -> dict[str, Any]:
    ring = [[int(value) for value in corner.split(",")] for corner in corners.split()]
    return {
        "type": "Feature",
        "geometry": {"type": "Polygon", "coordinates": [[*ring, ring[0]]]},
        "properties": {
            "objectType": "annotation",
            "name": name,
            "classification": {"name": class_name},
        },
    }
