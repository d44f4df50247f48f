"""The recipe of the shipped weights: which public images, in what shares, and for how long."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import PIL.Image
import torch
from scipy import ndimage
from skimage.segmentation import relabel_sequential

from tilegraph.engine.progress import Watcher
from tilegraph.errors import InputError
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.histology.network import NETWORK_MPP
from tilegraph.training import staining, synthetic
from tilegraph.training.examples import Example, Patch, brightfield_example, cut_patch, split_mask
from tilegraph.training.loop import Checkpoint, Schedule, fit
from tilegraph.training.model import UNet, to_onnx

log = logging.getLogger("tilegraph")
Corpus = dict[str, list[Example]]

WIDTHS = 16, 32, 64
SCHEDULE = Schedule(steps=42_000, rate=0.012, seed=0)
SHARES = {"tnbc": 0.32, "nuinsseg": 0.36, "dsb2018": 0.03, "crowds": 0.21, "mimics": 0.08}
_CROWDS = 400
_MIMICS = 180
# Both sets have pixels of about 0.25 um. Their nuclei are large, so they are shown smaller.
_TNBC_MPP = 0.19
_NUINSSEG_MPP = 0.167
_DSB_AREA = 77  # pixels of the network; images of unknown scale are sized to this median nucleus
_SIDE = 96  # pixels of a patch
_ZOOM = 1.8
_STRETCH = 2.5
_IHC = 0.27  # the share of patches that are restained as IHC
_IHC_LARGER = 1.7  # at most; IHC is mostly done on tumours, and their nuclei are large
_BUSY = 0.1  # a patch of NuInsSeg with a smaller share of nuclei is drawn again, once


def train_shipped(
    data: Path, out: Path, schedule: Schedule = SCHEDULE, watch: Watcher | None = None
) -> None:
    """Train from nothing on `data`, which holds tnbc, nuinsseg and dsb2018, and write the model."""
    log.info("Reading the images, and making synthetic ones.")
    corpus = read_corpus(data)
    corpus |= synthesise(corpus, np.random.default_rng(schedule.seed))
    torch.manual_seed(schedule.seed)
    network = UNet(3, WIDTHS, deep=2, head=1)
    checkpoint = Checkpoint(out.with_name(f".{out.name}.checkpoint"), repr((data, schedule)))
    fit(network, partial(draw, corpus), schedule, checkpoint, watch)
    write_whole(out, to_onnx(network))
    checkpoint.path.unlink()


def read_corpus(data: Path) -> Corpus:
    return {
        "tnbc": [_instances(file, _TNBC_MPP) for file in _images(data / "tnbc")],
        "nuinsseg": [_masked(file) for file in _images(data / "nuinsseg")],
        "dsb2018": [_instances(file) for file in _images(data / "dsb2018", "colour_*")],
    }


def synthesise(corpus: Corpus, random: np.random.Generator) -> Corpus:
    weight = len(corpus["nuinsseg"]) // len(corpus["tnbc"]) + 1  # so both are drawn about as often
    sources = weight * corpus["tnbc"] + corpus["nuinsseg"]
    return {
        "crowds": [synthetic.crowd(sources, random) for _ in range(_CROWDS)],
        "mimics": [synthetic.mimics(sources, random) for _ in range(_MIMICS)],
    }


def draw(corpus: Corpus, random: np.random.Generator) -> Patch:
    """A random patch of a random image, restained, as the network's input."""
    kind = random.choice(list(SHARES), p=list(SHARES.values()))
    ihc = kind != "mimics" and random.random() < _IHC  # mimics are told by their eosin
    for _ in range(2 if kind == "nuinsseg" else 1):
        example = corpus[kind][random.integers(len(corpus[kind]))]
        if ihc:
            example = replace(example, zoom=example.zoom / random.uniform(1, _IHC_LARGER))
        patch = cut_patch(example, _SIDE, random, _ZOOM, _STRETCH)
        if np.mean(patch.labels > 0) > _BUSY:
            break
    patch.signal = np.log1p(staining.restain(patch, random, ihc=ihc))
    return patch


def _images(folder: Path, pattern: str = "*") -> list[Path]:
    files = sorted((folder / "images").glob(pattern))
    if not files:
        raise InputError(f"{folder / 'images'}: holds no images named {pattern}")
    return files


def _read(file: Path) -> tuple[np.ndarray, np.ndarray]:
    rgb = np.moveaxis(np.asarray(PIL.Image.open(file).convert("RGB")), -1, 0)
    return rgb, np.asarray(PIL.Image.open(file.parents[1] / "labels" / f"{file.stem}.png"))


def _instances(file: Path, mpp: float | None = None) -> Example:
    rgb, labels = _read(file)
    labels = relabel_sequential(labels.astype(np.int32))[0]
    areas = np.bincount(labels.ravel())
    mpp = mpp or NETWORK_MPP * np.sqrt(_DSB_AREA / np.median(areas[1:]))
    return brightfield_example(rgb, labels, np.zeros(len(areas), bool), mpp)


def _masked(file: Path) -> Example:
    """NuInsSeg's masks are binary, and take in the drawn outline, so they lose a pixel all round."""
    rgb, mask = _read(file)
    labels, joined = split_mask(mask > 0)
    labels *= ndimage.binary_erosion(mask, border_value=1)
    return brightfield_example(rgb, labels, joined, _NUINSSEG_MPP)
