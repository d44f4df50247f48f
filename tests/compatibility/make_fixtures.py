"""Record a release: small outputs from synthetic inputs, and its public interface.

Run it once for each release, with that release installed. It writes the folder of that version
beside itself, and nothing in that folder is ever edited.

    python tests/compatibility/make_fixtures.py
"""

import csv
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import surface
from PIL import Image
from scipy import ndimage

import tilegraph

RECIPE = """version = 1
description = "Smooth, then split in three"

[smooth]
use = "denoise"
method = "local"
sigma = 12
iterations = 10

[kmeans]
classes = 3
"""
PROFILE = """version = 1
scheduler = "slurm"
walltime = "01:00:00"
cores = 2
memory = "4GB"
max_jobs = 3
queue = "normal"
account = "lab"
directives = ["--qos=short"]
setup = ["module load python"]
python = "python3"
interface = "ib0"
host = "login1"
folder = "/shared/jobs"
wait = "02:00:00"
tls = true
"""
# Each output, and the command that makes it.
COMMANDS = {
    "segmented": "segment inputs/ihc.png segmented --mpp 0.5 --outlines",
    "denoised.zarr": "denoise inputs/noisy.png denoised.zarr",
    "converted.zarr": "convert inputs/noisy.png converted.zarr --ngff 0.4",
    "denoised.tif": "denoise inputs/noisy.png denoised.tif --method collaborative",
    "larger.png": "upscale inputs/noisy.png larger.png",
    "maxima": "maxima inputs/noisy.png maxima",
    "classes.zarr": "run recipe.toml inputs/noisy.png classes.zarr",
    "batch": "batch slide inputs/slides batch --mpp 0.5",
}


def slide(other_stain, side=160):
    """A disc of tissue on glass, with round nuclei; the second stain marks every other one."""
    y, x = np.indices((side, side))
    tissue = np.hypot(y - side / 2, x - side / 2) < 0.33 * side
    nuclei = tissue & (np.hypot(y % 24 - 12, x % 24 - 12) < 7)
    marked = nuclei & (x // 24 % 2 == 0)
    amounts = np.stack([0.1 * tissue + 0.5 * nuclei, 0.1 * tissue + 0.6 * marked], -1)
    density = ndimage.gaussian_filter(amounts, (1, 1, 0)) @ [(0.65, 0.70, 0.29), other_stain]
    return np.uint8(240 * 10**-density)


def write_inputs(folder):
    (folder / "inputs/slides").mkdir(parents=True)
    y, x = np.indices((48, 64))
    shapes = 60 + 70 * (x > 30) + 60 * (np.hypot(y - 24, x - 30) < 14)
    noisy = shapes + np.random.default_rng(0).normal(0, 12, shapes.shape)
    Image.fromarray(np.uint8(noisy.clip(0, 255))).save(folder / "inputs/noisy.png")
    Image.fromarray(slide((0.27, 0.57, 0.78))).save(folder / "inputs/ihc.png")
    Image.fromarray(slide((0.07, 0.99, 0.11))).save(folder / "inputs/slides/he.png")
    (folder / "recipe.toml").write_text(RECIPE)
    (folder / "profile.toml").write_text(PROFILE)


def header(table):
    with table.open(encoding="utf-8-sig") as file:
        return next(csv.reader(file))


def pixel_sums(folder):
    images = [*folder.glob("*.zarr"), *folder.glob("*.tif"), *folder.glob("*.png")]
    images += [*folder.glob("*/*.ome.zarr"), *folder.glob("batch/*/*.ome.zarr")]
    pixels = {path.relative_to(folder).as_posix(): tilegraph.open(path)[...] for path in images}
    return {name: [p.shape, float(p.sum(dtype=float))] for name, p in sorted(pixels.items())}


def main():
    # A batch records its inputs' paths, so it runs where they say nothing of this checkout.
    folder = Path(tempfile.gettempdir(), "tilegraph-fixtures")
    write_inputs(folder)
    for line in COMMANDS.values():
        subprocess.run([sys.executable, "-m", "tilegraph", *line.split()], cwd=folder, check=True)
    tables = ("segmented/nuclei.csv", "batch/*/nuclei.csv", "batch/results.csv")
    interface = {
        "commands": surface.commands(),
        "recipe_keys": surface.recipe_keys(),
        "signatures": surface.signatures(),
        "columns": {table: header(next(folder.glob(table))) for table in tables},
        "summary_keys": list(json.loads((folder / "segmented/summary.json").read_text())),
    }
    outputs = {"commands": COMMANDS, "images": pixel_sums(folder)}
    for name, sections in (("interface", interface), ("outputs", outputs)):
        (folder / f"{name}.json").write_text(one_entry_to_a_line(sections))
    shutil.move(folder, Path(__file__).with_name(tilegraph.__version__))


def one_entry_to_a_line(sections):
    def lines(section):
        if not isinstance(section, dict):
            return json.dumps(section)
        entries = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        return "{\n" + ",\n".join(entries) + "\n}"

    return "{" + ",\n".join(f'"{name}": {lines(s)}' for name, s in sections.items()) + "}\n"


if __name__ == "__main__":
    main()
