"""The picture docs/images/objects.jpg: the recipe `objects` on scikit-image's coins."""

import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import color, data, morphology

import tilegraph as tg

if __name__ == "__main__":
    even = morphology.white_tophat(data.coins(), morphology.footprint_rectangle((75, 75)))
    noisy = np.uint8((even + np.random.default_rng(0).normal(20, 20, even.shape)).clip(0, 255))
    with tempfile.TemporaryDirectory() as out:
        labels = tg.run("objects", noisy, out).array("labels").compute()
        table = np.genfromtxt(f"{out}/objects.csv", delimiter=",", names=True)
    means = np.append(0, table["mean_0"])[labels]
    panels = color.gray2rgb(noisy), color.label2rgb(labels) * 255, color.gray2rgb(means)
    strip = np.hstack([np.pad(p, [(0, 0), (0, 8), (0, 0)], constant_values=255) for p in panels])
    picture = Image.fromarray(np.uint8(strip[:, :-8]))
    picture.thumbnail((924, 240), Image.Resampling.LANCZOS)
    picture.save(Path(__file__).parents[1] / "docs/images/objects.jpg", quality=82)
