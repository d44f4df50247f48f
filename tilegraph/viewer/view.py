"""A view: an image, the results that lie over it, and their tables."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Meta, Source
from tilegraph.viewer.colouring import ByClass, ByColumn, Colouring, Distinct, Plain
from tilegraph.viewer.finding import given_image, measured_labels, remembered_image
from tilegraph.viewer.outputs import MEASURED, Output, read_output
from tilegraph.viewer.pixels.layers import Layer, scale_onto
from tilegraph.viewer.table import Table, open_table

_PLACES = {"id", "x", "y", "z", "t"}  # columns that would colour objects only by where they are


@dataclass
class View:
    output: Output
    layers: list[Layer]  # the first sets the coordinates: the input, if it is known
    tables: dict[Layer, Table]
    origin: dict[str, int]  # what tables call the first pixel, along t, z, y and x
    notices: list[str]
    _colourings: dict[tuple[Layer, str], Colouring] = field(default_factory=dict)
    _reading_column: threading.Lock = field(default_factory=threading.Lock)

    def colourings(self, layer: Layer) -> dict[str, str]:
        """The ways to colour a layer of labels, as a key and a title. The first is the default."""
        ways = {
            f"layer:{number}": "By class" if other.name == "classes" else f"As {other.name}"
            for number, other in enumerate(self.layers)
            if other.kind == "classes" and other.meta.shape == layer.meta.shape
        }
        if layer.kind == "classes":
            return {f"layer:{self.layers.index(layer)}": "By class"}
        general = {"distinct": "Each its own", "plain": "One colour"}
        if self.layers[0].meta.rgb:  # among a picture's own colours, many more are hard to see
            general = dict(reversed(general.items()))
        ways = ways | general if self._scored or layer.name != "nuclei" else general | ways
        columns = self.tables[layer].header if layer in self.tables else []
        return ways | {f"column:{name}": name for name in columns if name not in _PLACES}

    def colouring(self, layer: Layer, key: str) -> Colouring:
        if key not in self.colourings(layer):
            raise LookupError(f"no colouring {key}")
        kind, _, name = key.partition(":")
        if kind == "layer":
            return ByClass(self.layers[int(name)], self._renamed(layer))
        if kind != "column":
            return Plain() if kind == "plain" else Distinct()
        if (layer, key) not in self._colourings:
            with self._reading_column:
                if (layer, key) not in self._colourings:
                    column = ByColumn(self.tables[layer], name, layer, self.origin["t"])
                    self._colourings[layer, key] = column
        return self._colourings[layer, key]

    def _renamed(self, layer: Layer) -> dict[str, str]:
        """No nucleus is of the class Tissue; and beside positive ones, the others are negative."""
        if layer.name != "nuclei":
            return {}
        return {"Tissue": ""} | ({"Nucleus": "Negative"} if self._scored else {"Positive": ""})

    @property
    def _scored(self) -> bool:
        return self.output.record.get("summary", {}).get("positive") is not None


def open_view(
    path: Path,
    image: str | Path | None = None,
    *,
    check: bool = True,
    hints: Sequence[Path] = (),
    axes: str | None = None,
    scene: str | None = None,
) -> View:
    """The output or image at `path`, over `image`, or else over the image that it was made from.

    With `check`, an `image` that it was not made from is refused. `hints` are places to look.
    `axes` and `scene` say how to read a `path` that is not an output.
    """
    output = read_output(path)
    if output.record and (axes or scene):
        raise InputError(f"{path}: is an output, which records its own --axes and --scene")
    found = given_image(output, image, check=check) if image else remembered_image(output, hints)
    notices = [found.notice] if found.notice else []
    layers = [Layer(Path(found.image.name).name, found.image)] if found.image else []
    for name, file in output.images.items():
        try:
            source = (
                open_source(file, axes=axes, scene=scene) if file == path else open_source(file)
            )
            if not output.record:
                notices += source.meta.warnings
                source.meta = _as_overlay(source.meta) if image else source.meta
            layers.append(_laid_over(layers[0], name, source) if layers else Layer(name, source))
        except InputError as error:
            if file.parent.name != "labels" or not layers:
                raise
            notices.append(str(error))  # labels inside an OME-Zarr do not bar its image
    if not layers:
        raise InputError(" ".join([f"{path}: holds no image.", *notices]))
    measured = measured_labels(output, layers[0].meta)
    notices += filter(None, [measured.notice])
    if measured.image:
        layers.append(Layer(MEASURED, measured.image))
    notices += [
        f"{layer.name} has no pyramid, so zooming out reads all of it. "
        "`tilegraph convert` gives it one."
        for layer in layers
        if not layer.has_overview
    ]
    place = layers[0].meta.place if found.image or not output.record else layers[0].source.made_at
    return View(output, layers, _tables(output, layers), place.origin._asdict(), notices)


def _as_overlay(meta: Meta) -> Meta:
    """Others' label images do not say what they are, but no camera makes 32-bit integers."""
    wide = meta.dtype.kind in "iu" and meta.dtype.itemsize >= 4
    labels = wide and meta.channels == 1 and meta.classes is None
    return replace(meta, classes={}) if labels else meta


def _laid_over(first: Layer, name: str, source: Source) -> Layer:
    scale = scale_onto(first.meta, source.meta)
    if scale is None:
        raise InputError(
            f"{source.name}: is {_size(source.meta)}, so it cannot lie over "
            f"{first.source.name}, which is {_size(first.meta)}"
        )
    if source.meta.shape[0] == first.meta.shape[0]:  # a video cannot say that it holds slices
        source.meta = replace(source.meta, frames=first.meta.frames, slices=first.meta.slices)
    return Layer(name, source, scale)


def _size(meta: Meta) -> str:
    return f"{meta.width} x {meta.height} pixels"


def _tables(output: Output, layers: list[Layer]) -> dict[Layer, Table]:
    tables = {}
    for layer in layers:
        path = output.table_of(layer.name)
        if layer.kind == "objects" and path and "id" in (table := open_table(path)).header:
            tables[layer] = table
    return tables
