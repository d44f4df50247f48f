"""A view: an image, the results that lie over it, and their tables."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from tilegraph.errors import InputError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Meta, Source
from tilegraph.viewer.colouring import ByClass, ByColumn, Colouring, Distinct, Plain
from tilegraph.viewer.finding import given_image, remembered_image
from tilegraph.viewer.layers import Layer, scale_onto
from tilegraph.viewer.outputs import Output, read_output
from tilegraph.viewer.table import Table

_PLACES = {"id", "x", "y", "z", "t"}  # columns that would colour objects only by where they are


@dataclass
class View:
    output: Output
    layers: list[Layer]  # the first sets the coordinates: the input, if it is known
    tables: dict[Layer, Table]
    origin: dict[str, int]  # of a crop in the whole image, along t, z, y and x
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
    path: Path, image: str | Path | None = None, *, check: bool = True, hints: Sequence[Path] = ()
) -> View:
    """The output or image at `path`, over `image`, or else over the image that it was made from.

    With `check`, an `image` that it was not made from is refused. `hints` are places to look.
    """
    output = read_output(path)
    found = given_image(output, image, check=check) if image else remembered_image(output, hints)
    notices = [found.notice] if found.notice else []
    layers = [Layer(Path(found.image.name).name, found.image)] if found.image else []
    for name, file in output.images.items():
        try:
            source = _open_result(file, over_image=image is not None and not output.record)
            layers.append(_laid_over(layers[0], name, source) if layers else Layer(name, source))
        except InputError as error:
            if file.parent.name != "labels" or not layers:
                raise
            notices.append(str(error))  # labels inside an OME-Zarr do not bar its image
    if not layers:
        raise InputError(" ".join([f"{path}: holds no image.", *notices]))
    notices += [
        f"{layer.name} has no pyramid, so zooming out reads all of it. "
        "`tilegraph convert` gives it one."
        for layer in layers
        if not layer.has_overview
    ]
    return View(output, layers, _tables(output, layers), _origin(output), notices)


def _open_result(path: Path, *, over_image: bool) -> Source:
    """Others' label images do not say what they are, but no camera makes 32-bit integers."""
    source = open_source(path)
    meta = source.meta
    wide = meta.dtype.kind in "iu" and meta.dtype.itemsize >= 4
    if over_image and wide and meta.channels == 1 and meta.classes is None:
        source.meta = replace(meta, classes={})
    return source


def _laid_over(first: Layer, name: str, source: Source) -> Layer:
    scale = scale_onto(first.meta, source.meta)
    if scale is None:
        raise InputError(
            f"{source.name}: is {_size(source.meta)}, so it cannot lie over "
            f"{first.source.name}, which is {_size(first.meta)}"
        )
    return Layer(name, source, scale)


def _size(meta: Meta) -> str:
    return f"{meta.width} x {meta.height} pixels"


def _tables(output: Output, layers: list[Layer]) -> dict[Layer, Table]:
    """A layer of objects goes with the table of its name."""
    tables = {}
    for layer in layers:
        path = output.document(f"{layer.name}.csv")
        if layer.kind == "objects" and path and "id" in (table := Table(path)).header:
            tables[layer] = table
    return tables


def _origin(output: Output) -> dict[str, int]:
    return dict.fromkeys("tzyx", 0)
