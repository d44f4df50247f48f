"""The pictures of docs/guides/maxima.md and regions.md, from scikit-image's samples.

python -m scripts.edge_pictures      # from the top of a clone
"""

import tempfile

import numpy as np
from PIL import Image
from skimage import color, data
from skimage.segmentation import find_boundaries

import tilegraph as tg
from scripts.tutorial_pictures import save


def maxima(folder: str) -> None:
    face = data.astronaut()[20:276, 100:356]
    edges = tg.run("maxima", face, f"{folder}/edges", workers=1).path
    heights = np.asarray(tg.open(edges / "edges.ome.zarr"))[[0, 2]]
    drawn = [255 * np.clip(1 - 3 * (height / height.max()), 0, 1) for height in heights]
    back = tg.run("reconstruct", edges, f"{folder}/back.png", workers=1).path
    save("maxima", face, *map(color.gray2rgb, drawn), np.array(Image.open(back)), height=240)


def regions(folder: str) -> None:
    cup = data.coffee()[:, 100:500]
    panels = [cup]
    for count in (None, 12):
        result = tg.run("regions", cup, f"{folder}/{count}.zarr", count=count, workers=1)
        borders = find_boundaries(result.array().compute())
        panels.append(np.where(borders[..., None], 0.3 * cup + 0.7 * 255, cup))
    save("regions", *panels, height=300)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        maxima(scratch)
        regions(scratch)
