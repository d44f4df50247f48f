"""The recipe of the shipped fluorescence weights."""

from functools import partial
from pathlib import Path

import numpy as np
import PIL.Image
import tifffile
import torch

from tilegraph.engine.progress import Watcher
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.fluorescence.brightness import network_input
from tilegraph.training import glowing
from tilegraph.training.examples import Example, Patch, cut_patch
from tilegraph.training.loop import Checkpoint, Schedule, fit
from tilegraph.training.model import UNet, to_onnx

Corpus = dict[str, list[Example]]

WIDTHS = 16, 32, 48
SCHEDULE = Schedule(steps=10_000, rate=0.012, seed=0)
SHARES = {"dsb2018": 0.55, "embryos": 0.33, "tnbc": 0.09, "empty": 0.03}
EMBRYO_ASPECT = 1.75 / 0.8  # micrometres between slices, over those between pixels
_KEPT_BACK_EMBRYOS = "Emb03", "Emb07", "Emb11"
_KEPT_BACK = 5  # one image of dsb2018 in this many is reported on, and never trained on
_SIDE = 80  # pixels of a patch
_ZOOM = 2.0
_STRETCH = 1.6
_CROWDED = 0.3  # the share of patches that get a second patch's nuclei too


def train_shipped(
    data: Path, out: Path, schedule: Schedule = SCHEDULE, watch: Watcher | None = None
) -> None:
    """Train from nothing on `data`, which holds dsb2018, embryos and tnbc, and write the model."""
    corpus = {
        "dsb2018": _examples(images_of(data, "dsb2018", kept_back=False), 1),
        "embryos": _examples(images_of(data, "embryos", kept_back=False), EMBRYO_ASPECT),
        "tnbc": _examples(sorted(data.glob("tnbc/images/*")), 1),
    }
    torch.manual_seed(schedule.seed)
    network = UNet(1, WIDTHS)
    checkpoint = Checkpoint(out.with_name(f".{out.name}.checkpoint"), repr((data, schedule)))
    fit(network, partial(draw, corpus), schedule, checkpoint, watch)
    write_whole(out, to_onnx(network))
    checkpoint.path.unlink()


def images_of(data: Path, kind: str, *, kept_back: bool) -> list[Path]:
    """The files of `dsb2018` or `embryos` that are trained on, or those that are reported on."""
    if kind == "embryos":
        files = sorted(data.glob("embryos/images/*"))
        return [file for file in files if file.name.startswith(_KEPT_BACK_EMBRYOS) == kept_back]
    files = sorted(data.glob("dsb2018/images/dark_*"))
    return [file for n, file in enumerate(files) if (n % _KEPT_BACK == 0) == kept_back]


def read_pair(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """Pixels and labels as (depth, y, x). H&E stands in for tissue, as the density of red light."""
    labels = file.parents[1] / "labels" / file.name
    if file.suffix == ".tif":
        return tifffile.imread(file), tifffile.imread(labels)
    pixels = np.asarray(PIL.Image.open(file))
    if pixels.ndim == 3:
        pixels = np.log(256 / (pixels[..., 0] + 1.0)) ** 1.5
    return pixels[None], np.asarray(PIL.Image.open(labels.with_suffix(".png")))[None]


def draw(corpus: Corpus, random: np.random.Generator) -> Patch:
    """A random patch of a random image, exposed anew, as the network's input."""
    kind = random.choice(list(SHARES), p=list(SHARES.values()))
    if kind == "empty":
        patch = glowing.empty_field(_SIDE, random)
    else:
        patch = _cut(corpus[kind], random)
        if kind == "dsb2018" and random.random() < _CROWDED:
            patch = glowing.crowded(patch, _cut(corpus[kind], random), random)
        if random.random() < (0.4 if kind == "embryos" else 0.75):  # embryos are noisy enough
            patch.signal = glowing.expose(patch, random)
    patch.signal = network_input(patch.signal)
    return patch


def _cut(examples: list[Example], random: np.random.Generator) -> Patch:
    """From the more crowded of two examples, since most are sparse and teach little."""
    pair = [examples[number] for number in random.integers(len(examples), size=2)]
    example = max(pair, key=lambda one: len(one.joined))
    return cut_patch(example, _SIDE, random, _ZOOM, _STRETCH)


def _examples(files: list[Path], aspect: float) -> list[Example]:
    examples = []
    for pixels, labels in map(read_pair, files):
        diameter = glowing.typical_diameter(labels, aspect)
        examples += glowing.examples_of(pixels, labels, diameter, aspect)
    return examples
