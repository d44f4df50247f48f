"""Follow the tutorials, print their answers, and make their pictures in docs/images.

python -m scripts.tutorial_pictures [PAGE ...]      # from the top of a clone; needs torch
"""

import contextlib
import csv
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageDraw
from skimage import color
from skimage.segmentation import find_boundaries

import tilegraph as tg
from scripts.tutorials import follow, run_command, steps_of

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
GRADES = [(0, 70, 255), (255, 240, 0), (255, 140, 0), (230, 0, 0)]
YELLOW, WHITE = (255, 230, 0), (255, 255, 255)


def save(name: str, *panels: np.ndarray, height: int) -> None:
    strip = []
    for panel in panels:
        picture = Image.fromarray(np.uint8(panel))
        size = (picture.width * height // picture.height, height)
        strip += [picture.resize(size, Image.Resampling.LANCZOS), np.full((height, 6, 3), 255)]
    Image.fromarray(np.uint8(np.hstack(strip[:-1]))).save(FOLDER / f"{name}.jpg", quality=78)


def rows_of(path: Path | str) -> list[dict[str, str]]:
    with open(path, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def nuclei_of(output: Path | str) -> np.ndarray:
    return np.asarray(tg.open(f"{output}/nuclei.ome.zarr"))


def painted(image: np.ndarray, labels: np.ndarray, colours: list) -> np.ndarray:
    """`colours` has one for each id, from 1."""
    return np.where(labels[..., None] > 0, np.array([WHITE, *colours])[labels], image)


def outlined(image: np.ndarray, labels: np.ndarray, colours: list) -> np.ndarray:
    """Twice as large, so that the lines are thin."""
    image, labels = (array.repeat(2, 0).repeat(2, 1) for array in (image, labels))
    return painted(image, labels * find_boundaries(labels, mode="inner"), colours)


def graded(image: np.ndarray, output: Path | str) -> np.ndarray:
    colours = [GRADES[int(row["grade"])] for row in rows_of(f"{output}/nuclei.csv")]
    return 0.3 * image + 0.7 * painted(image, nuclei_of(output), colours)


def glowing(counts: np.ndarray, brightest: float) -> np.ndarray:
    return 255 * np.clip((counts - 110.0) / (brightest - 110), 0, 1)  # the camera's offset is 100


def score_a_slide() -> None:
    image = tifffile.imread("colon.tif")
    drawn = Image.fromarray(image)
    for feature in json.loads(Path("regions.geojson").read_text())["features"]:
        corners = [tuple(corner) for corner in feature["geometry"]["coordinates"][0]]
        ImageDraw.Draw(drawn).line(corners, (0, 0, 0), 3)
    save("tutorial-score", np.array(drawn), graded(np.array(drawn), "scored"), height=400)


def fluorescence_stack() -> None:
    def composite(path: str) -> np.ndarray:
        dapi, gfp = glowing(np.asarray(tg.open(path))[:, 7], 380)
        return np.dstack([0.2 * dapi, 0.8 * gfp, dapi])

    rows = rows_of("cells/nuclei.csv")
    colours = [YELLOW if float(r["mean_GFP"]) > float(r["ring_mean_GFP"]) else WHITE for r in rows]
    clean = composite("clean.ome.tif")
    found = outlined(clean, nuclei_of("cells")[7], colours)
    save("tutorial-stack", composite("stack.ome.tif"), clean, found, height=320)


def your_own_function() -> None:
    image = tifffile.imread("mosaic.tif")[::4, ::4]
    patches = np.asarray(tg.open("patches.zarr"))[::4, ::4]
    tinted = 255 * color.label2rgb(patches, image, alpha=0.55, bg_color=None)
    save("tutorial-function", image, tinted, height=300)

    rings = color.gray2rgb(glowing(tifffile.imread("lamin/new.tif"), 650))
    found = [nuclei_of(output) for output in ("before", "after")]
    outlines = [outlined(0.7 * rings, ids, [YELLOW] * ids.max()) for ids in found]
    save("tutorial-training", rings, *outlines, height=300)


def nightly_batch() -> None:
    rows = [row for row in rows_of("results/results.csv") if row["status"] == "ok"]
    slides = [graded(tifffile.imread(r["input"]), Path("results", r["output"])) for r in rows]
    save("tutorial-batch", *slides, height=300)


PICTURES = {
    "score-a-slide": score_a_slide,
    "fluorescence-stack": fluorescence_stack,
    "your-own-function": your_own_function,
    "nightly-batch": nightly_batch,
}


def main(pages: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_command("tilegraph demo --samples .")
        for page in pages:
            for step in steps_of(page):
                if step.text.startswith("sbatch"):
                    break
                if step.kind != "text" and not step.text.startswith("tilegraph view"):
                    print(f"$ {step.text.splitlines()[0]}\n{follow(step)}", flush=True)
            PICTURES[page]()


if __name__ == "__main__":
    main(sys.argv[1:] or list(PICTURES))
