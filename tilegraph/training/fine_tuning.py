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
from tilegraph.engine import Engine
from tilegraph.engine.progress import Watcher
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import ArrayRaster
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.histology.network import shipped_network
from tilegraph.solvers.networks import Network
from tilegraph.solvers.objects.components import AREA, Objects
from tilegraph.steps.context import Context, Findings
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.training import staining
from tilegraph.training.examples import Example, Patch, brightfield_example, cut_patch
from tilegraph.training.labelled import Labelled, read_labelled
from tilegraph.training.loop import Checkpoint, Schedule, fit
from tilegraph.training.model import from_onnx, to_onnx
from tilegraph.training.scores import mean_scores, score
from tilegraph.workflow.recipe import load_recipe

log = logging.getLogger("tilegraph")
_RECORD = "tilegraph_training"  # the key, in a model's metadata, of what it was made from
_RATE = 0.004  # under half that of the shipped weights, so that they are adjusted and not replaced
_KEPT_BACK = 5  # one image in this many is scored, and not trained on
_SIDE = 96  # pixels of a patch
_ZOOM = _STRETCH = 1.25  # a lab's later slides are much like its labelled ones


def fine_tune(
    images: Path,
    labels: Path,
    out: Path,
    *,
    steps: int,
    mpp: float | None = None,
    overwrite: bool = False,
    watch: Watcher | None = None,
) -> dict[str, Any]:
    """Write a model for `segment --model`. Returns its record, with the scores before and after.

    `mpp` is the images' pixel size in micrometres. Interrupted training resumes, and a model that
    is already there from the same data and steps is left as it is.
    """
    areas = read_labelled(images, labels, mpp)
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
    checkpoint = Checkpoint(out.with_name(f".{out.name}.tilegraph-checkpoint"), key)
    _check_writable(out)

    log.info(
        "Training on %d images, and keeping back %s.",
        len(_names(taught)),
        ", ".join(_names(kept_back)),
    )
    before = _scores(kept_back, shipped_network().content)
    log.info("Before training, their AJI is %.3f.", before["aji"])
    network = from_onnx(shipped_network().content)
    examples = [brightfield_example(a.rgb, a.labels, a.joined, a.mpp) for a in taught]
    fit(network, partial(_draw, examples), Schedule(steps, _RATE), checkpoint, watch)
    record = {
        "key": key,
        "tilegraph": __version__,
        "started_from": shipped_network().digest[:32],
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
        digest.update(repr((area.name, area.mpp, area.labels.shape)).encode())
        digest.update(area.rgb.tobytes())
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


def _draw(examples: list[Example], random: np.random.Generator) -> Patch:
    sizes = np.array([example.labels.size / example.zoom**2 for example in examples])
    example = examples[random.choice(len(examples), p=sizes / sizes.sum())]
    patch = cut_patch(example, _SIDE, random, _ZOOM, _STRETCH)
    patch.signal = np.log1p(staining.restain_lightly(patch, random))
    return patch


def _scores(areas: list[Labelled], model: bytes) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.onnx")
        file.write_bytes(model)
        scores = mean_scores([score(area.labels, _segment(area, file)) for area in areas])
    return {name: round(value, 4) for name, value in asdict(scores).items()}


def _segment(area: Labelled, model: Path) -> np.ndarray:
    """The nuclei that `segment --model` finds, from its own steps run in memory."""
    meta = Meta(*area.labels.shape, area.rgb.dtype, 3, rgb=True, mpp=(area.mpp, area.mpp))
    image = Image(meta, (ArrayRaster(area.rgb[:, None]),))
    findings = Findings(area.name)
    for stage in load_recipe("slide", {"nuclei.model": model}).stages:
        context = Context(Engine().scoped(stage.name), image, findings)
        stage.step.run(context, stage.params)
        if stage.use == "nuclei":
            break
    nuclei = context.require(Nuclei, "nuclei")
    assert nuclei.marks is not None  # a coarser image was refused when it was read
    found = Objects.of(nuclei.marks.read_all()[0, 0])
    large = found.table()[:, AREA] >= nuclei.least_area
    return found.paint(np.arange(1, found.count + 1) * large)
