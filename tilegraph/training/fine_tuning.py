"""Fine-tune the shipped network on a lab's own labels, and score it on images that were kept back."""

import hashlib
import json
import logging
import tempfile
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph._version import __version__
from tilegraph.engine.progress import Watcher
from tilegraph.errors import InputError
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.fluorescence.brightness import network_input
from tilegraph.solvers.fluorescence.finder import shipped_network as fluorescence_network
from tilegraph.solvers.histology.network import shipped_network
from tilegraph.solvers.networks import Network
from tilegraph.training import glowing, staining
from tilegraph.training.examples import Example, Patch, brightfield_example, cut_patch
from tilegraph.training.labelled import Labelled, Stated, read_labelled
from tilegraph.training.loop import Checkpoint, Schedule, fit
from tilegraph.training.model import from_onnx, to_onnx
from tilegraph.training.scores import mean_scores, score
from tilegraph.training.segmenting import segment

log = logging.getLogger("tilegraph")
_RECORD = "tilegraph_training"  # the key, in a model's metadata, of what it was made from
_RATE = 0.004  # under half that of the shipped weights, so that they are adjusted and not replaced
_KEPT_BACK = 5  # one image in this many is scored, and not trained on
_SIDE = 96  # pixels of a patch
_GAIN = 2  # fluorescence is made up to this much brighter or dimmer
# The most that nuclei grow or shrink, and lengthen. Ten images of tissue need more variety.
_BRIGHTFIELD = 1.5, 1.8
_FLUORESCENCE = 1.25, 1.25
_BOLDER = 0.5  # added to the logit: a network taught on few images doubts the nuclei of others


def fine_tune(
    images: Path,
    labels: Path,
    out: Path,
    *,
    steps: int,
    mpp: float | None = None,
    slice_um: float | None = None,
    nuclear_channel: str | None = None,
    overwrite: bool = False,
    watch: Watcher | None = None,
) -> dict[str, Any]:
    """Write a model for `segment --model`. Returns its record, with the scores before and after.

    `mpp` and `slice_um` are the images' pixel size and slice spacing in micrometres. Interrupted
    training resumes, and a model that is already there from the same data and steps is left as it is.
    """
    areas = read_labelled(images, labels, Stated(mpp, slice_um, nuclear_channel))
    taught, kept_back = _split(areas, labels)
    key = _fingerprint(areas, steps)
    if out.exists():
        earlier = _record_of(out)
        if not overwrite and earlier["key"] == key:
            log.info("%s is already trained on these images.", out)
            return earlier
        if not overwrite:
            raise InputError(
                f"{out}: was trained on other images or for other steps; "
                "give another name, or --overwrite"
            )
    shipped = fluorescence_network() if areas[0].fluorescence else shipped_network()
    unfinished = out.with_name(f".{out.name}.tilegraph-checkpoint")
    checkpoint = Checkpoint(unfinished, key + shipped.digest)
    _check_writable(out)

    log.info(
        "Training on %d images, and keeping back %s.",
        len(_names(taught)),
        ", ".join(_names(kept_back)),
    )
    before = _scores(kept_back, shipped.content)
    log.info("Before training, their AJI is %.3f.", before["aji"])
    network = from_onnx(shipped.content)
    examples = [example for area in taught for example in _examples(area)]
    fit(network, partial(_draw, examples), Schedule(steps, _RATE), checkpoint, watch)
    if not areas[0].fluorescence:
        network.raise_logit(_BOLDER)
    record: dict[str, Any] = {
        "key": key,
        "tilegraph": __version__,
        "started_from": shipped.digest[:32],
        "steps": steps,
        "trained_on": _names(taught),
        "kept_back": _names(kept_back),
        "before": before,
        "after": _scores(kept_back, to_onnx(network)),
    }
    write_whole(out, to_onnx(network, {_RECORD: json.dumps(record)}), durable=True)
    checkpoint.path.unlink(missing_ok=True)
    if record["after"]["aji"] < before["aji"]:
        log.warning("On the images kept back, the shipped network does better than this one.")
    return record


def _names(areas: list[Labelled]) -> list[str]:
    return sorted({area.name for area in areas})


def _split(areas: list[Labelled], folder: Path) -> tuple[list[Labelled], list[Labelled]]:
    """Those to train on, and those to score: whole images that hold nuclei, spread over the names."""
    names = _names([area for area in areas if area.labels.any()])
    if len(names) < 2:
        raise InputError(
            f"{folder}: needs nuclei in two images or more, one to train on and one to score; "
            f"there are nuclei in {len(names)}"
        )
    scored = names[min(_KEPT_BACK // 2, len(names) - 1) :: _KEPT_BACK]
    return [a for a in areas if a.name not in scored], [a for a in areas if a.name in scored]


def _fingerprint(areas: list[Labelled], steps: int) -> str:
    digest = hashlib.sha256(str(steps).encode())
    for area in areas:
        digest.update(repr((area.name, area.mpp, area.slice_um, area.labels.shape)).encode())
        digest.update(area.pixels.tobytes())
        digest.update(area.labels.tobytes())
    return digest.hexdigest()[:32]


def _record_of(out: Path) -> dict[str, Any]:
    """What an existing model was made from. Any other file is refused, and so is never replaced."""
    try:
        return json.loads(Network(out.read_bytes()).metadata[_RECORD])
    except (OSError, ValueError, LookupError):
        raise InputError(
            f"{out}: exists, and tilegraph did not write it; give another name"
        ) from None


def _check_writable(out: Path) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror or error}") from error


def _examples(area: Labelled) -> list[Example]:
    if not area.fluorescence:
        return [brightfield_example(area.pixels, area.labels, area.joined, area.mpp)]
    if not area.labels.any():
        return []  # with no nucleus, it has no scale
    labels = area.labels.reshape(area.pixels.shape)
    aspect = (area.slice_um or area.mpp) / area.mpp
    diameter = glowing.typical_diameter(labels, aspect)
    return glowing.examples_of(area.pixels, labels, diameter, aspect)


def _draw(examples: list[Example], random: np.random.Generator) -> Patch:
    sizes = np.array([example.labels.size / example.zoom**2 for example in examples])
    example = examples[random.choice(len(examples), p=sizes / sizes.sum())]
    if len(example.table) == 1:
        patch = cut_patch(example, _SIDE, random, *_FLUORESCENCE)
        patch.signal = network_input(patch.signal * np.float32(_GAIN ** random.uniform(-1, 1)))
    else:
        patch = cut_patch(example, _SIDE, random, *_BRIGHTFIELD)
        patch.signal = np.log1p(staining.restain_lightly(patch, random))
    return patch


def _scores(areas: list[Labelled], model: bytes) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.onnx")
        file.write_bytes(model)
        scores = mean_scores([score(area.labels, segment(area, file)) for area in areas])
    return {name: round(value, 4) for name, value in asdict(scores).items()}
