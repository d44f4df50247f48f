"""What a running step sees: the engine, the image, and where its results go."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from tilegraph.engine import Engine, Out, Pyramid
from tilegraph.engine.grid import NO_HALO
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.io.image.raster import Raster
from tilegraph.region import Triple

T = TypeVar("T")
_NO_DATA = 1e30
log = logging.getLogger("tilegraph")


class Outputs(Protocol):
    """The run's output. The name `""` is the output itself, when that is one image."""

    @property
    def provenance(self) -> dict[str, Any]:
        """The release, input, options and parameters that the output is made from."""

    def earlier(self, name: str) -> Path | None:
        """That part of the finished output which this run replaces, if that was other work."""

    def place(self, name: str, meta: Meta) -> Out: ...

    def save(self, engine: Engine, name: str, image: Image, half: Raster | None) -> Image: ...

    def file(self, name: str) -> Path: ...


@dataclass
class Findings:
    """What the steps of one run hand on to each other and to the user."""

    input_name: str = "the array"
    summary: dict[str, Any] = field(default_factory=dict)  # plain JSON data
    warnings: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)  # seconds, by step
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)  # as given, by step
    images: dict[str, Image] = field(default_factory=dict)  # after each step; "" is the input
    products: dict[type, Any] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            log.warning(message)


@dataclass
class Context:
    """Lives on the driver. Tasks must not refer to it: give them rasters and plain values."""

    engine: Engine
    image: Image
    findings: Findings = field(default_factory=Findings)
    outputs: Outputs | None = None  # None in memory
    final: bool = False  # this step's image is the run's output

    @property
    def meta(self) -> Meta:
        return self.image.meta

    @property
    def raster(self) -> Raster:
        """The image at full resolution."""
        return self.image.levels[0]

    @property
    def summary(self) -> dict[str, Any]:
        """The run's figures. Put here too what was estimated, such as the noise."""
        return self.findings.summary

    @property
    def step_name(self) -> str:
        """As in the recipe."""
        return self.engine.prefix.rstrip("/")

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.engine, self.image)

    def warn(self, message: str) -> None:
        self.findings.warn(message)

    def refuse(self, cause: str) -> InputError:
        """The error to raise for an input that this step cannot take."""
        return InputError(f"{self.findings.input_name}: {cause}")

    def provide(self, product: Any) -> None:
        """Leave a value for later steps, which ask for it by its type."""
        self.findings.products[type(product)] = product

    def require(self, kind: type[T], step: str) -> T:
        if kind not in self.findings.products:
            raise InputError(f"recipe: the step [{self.step_name}] needs a [{step}] step before it")
        return self.findings.products[kind]

    def out(self, meta: Meta, name: str = "") -> Out:
        """Where the last pass should write the step's image, or a named one, to spare a copy."""
        if self.outputs and (name or self.final):
            return self.outputs.place(name, meta)
        return Out(meta.dtype, meta.channels)

    def save(self, name: str, image: Image, *, half: Raster | None = None) -> Image:
        """Keep an image, such as `classes.ome.zarr`, with its pyramid; returns it as stored.

        `half` is the pyramid's next level, if the step has a quicker way to it than halving.
        """
        return self._outputs(name).save(self.engine, name, image, half)

    def file(self, name: str) -> Path:
        """Where to write another output file, through `io.paths.replacing` or `write_whole`.

        It goes into an output folder; beside an output image `out.tif`, it is `out.NAME`.
        """
        return self._outputs(name).file(name)

    def filter(self, solve: Callable[..., np.ndarray], halo: Triple = NO_HALO) -> Image:
        """The usual step: `solve(tile, block)` on float32, stored in the input's dtype."""
        meta = self.meta

        def solve_in_float(tile: Any, block: np.ndarray) -> np.ndarray:
            missing = ~is_known(block) if meta.dtype.kind == "f" else np.False_
            given = np.where(missing, np.nan, block) if missing.any() else block
            result = solve(tile, given.astype(np.float32, copy=False))
            result = result if result.shape[1:] == tile.write.shape else tile.crop(result)
            if missing.any():
                result = np.where(tile.crop(missing), tile.crop(block), result)
            return quantize(result, meta)

        stored = self.engine.map("filter", solve_in_float, [self.raster], self.out(meta), halo=halo)
        return Image(meta, (stored,))

    def _outputs(self, name: str) -> Outputs:
        if self.outputs is None:
            raise InputError(f"{name} cannot be written by a call that works in memory")
        return self.outputs


def is_known(values: np.ndarray) -> Any:
    """False for NaN, infinity, and the huge values that some programs write for no data."""
    return abs(values) < _NO_DATA


def quantize(values: np.ndarray, meta: Meta) -> np.ndarray:
    """Floats in the file's units as its dtype: rounded and clipped, if that is an integer."""
    if meta.dtype.kind == "f":
        return values.astype(meta.dtype, copy=False)
    if meta.dtype.itemsize > 2:
        values = values.astype(np.float64)
    # The largest 64-bit integer would round up, as a float, and then wrap round.
    top = min(meta.white, float(np.nextafter(meta.white + 1, 0)))
    rounded = np.rint(values)
    return np.clip(rounded, np.iinfo(meta.dtype).min, top, out=rounded).astype(meta.dtype)
