"""A second input laid over the image: a picture at any scale, or GeoJSON."""

import numpy as np

from tilegraph.engine import Engine, Tile
from tilegraph.engine.ingest import ingest
from tilegraph.errors import InputError
from tilegraph.io.documents.annotations import Drawn, is_annotations, read_annotations
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.views import Fitted, Mapped, halved_shape
from tilegraph.region import Region
from tilegraph.steps.base import InputFile
from tilegraph.steps.context import log
from tilegraph.steps.inputs.placing import laid_on


def open_overlay(engine: Engine, file: InputFile, meta: Meta, *, indexed: bool = True) -> Image:
    """A picture of the same field as the image, at its own scale; a palette counts by index.

    It has the image's planes, or one. Of a picture of more than the field, the rest is cut off.
    """
    source = open_source(file.source, indexed=indexed)
    for warning in source.scenes.warnings():  # --scene chooses within the input only
        log.warning(f"{file.name}: {warning}")
    return laid_on(meta, ingest(engine, source), source.made_at, file.name)


def check_frame(meta: Meta, frame: int) -> None:
    if frame >= meta.shape[0]:
        raise InputError(f"--frame: the input has frames 0 to {meta.shape[0] - 1}, not {frame}")


def open_mask(
    engine: Engine, file: InputFile, meta: Meta, level: int = 0, *, lines: bool = True
) -> Raster:
    """1 where a mask is not zero, on a pyramid level. It has the image's planes, or one.

    Without `lines`, GeoJSON must hold an area.
    """
    _, height, width = halved_shape(meta.shape, level)
    if is_annotations(file.path):
        assert file.path
        annotations = read_annotations(file.path, meta)
        unscored = [annotation for annotation in annotations if not annotation.scored]
        shapes = [annotation.geometry for annotation in unscored or annotations]
        if not lines and not any(shape.area for shape in shapes):
            raise InputError(f"{file.name}: holds only lines or points, and no closed outline")
        drawn = Drawn(shapes, [1] * len(shapes), (1, height, width), 2**level)
        if not drawn.touches(Region.of(drawn.shape)):
            field = "crop" if meta.place.whole else "image"
            raise InputError(f"{file.name}: every annotation lies off the {field}")
        return drawn
    shown = open_source(file.source) if file.path else None
    # A palette of greys is a picture, whose black need not come first; any other holds labels.
    indexed = shown is None or shown.meta.channels - shown.meta.alpha > 1
    overlay = open_overlay(engine.scoped("mask"), file, meta, indexed=indexed)
    raster, alpha = overlay.levels[0], overlay.meta.alpha
    lossy = shown is not None and shown.reader.endswith("(JPEG)")
    floor = overlay.meta.white / 2 if lossy else 0  # JPEG leaves ripples on black

    def lit(block: np.ndarray) -> np.ndarray:
        bright = (np.abs(block[: len(block) - alpha]) > floor).any(0, keepdims=True)
        return bright & (block[-1:] > 0) if alpha else bright

    def survey(_: Tile, block: np.ndarray) -> np.ndarray:
        return np.array([lit(block).any(), not block[-1].all()])

    found = engine.reduce("mask/survey", survey, [raster], np.logical_or) if alpha else None
    black_paint = found is not None and found.tolist() == [False, True]  # on a clear layer
    mask = Mapped(raster, _opaque if black_paint else lit, channels=1, dtype=np.uint8)
    return Fitted(mask, (raster.shape[0], height, width))


def _opaque(block: np.ndarray) -> np.ndarray:
    return block[-1:] > 0
