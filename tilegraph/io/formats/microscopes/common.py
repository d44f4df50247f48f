"""What the readers of microscope files share: their libraries, open files, and stacks of planes."""

import importlib
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Meta, Source, calibration
from tilegraph.io.image.channels import with_colors, with_detector_names
from tilegraph.io.image.limits import check_size
from tilegraph.io.image.place import TZYX
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.storage import fingerprint
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.io.storage.paths import is_local
from tilegraph.region import Region

Opener = Callable[[InputFile], AbstractContextManager[Any]]

_PATCH = 256  # pixels a side, of the sample that a stated bit depth is checked against
_opening = threading.Lock()


def library(module: str, file: InputFile, kind: str) -> Any:
    """The module that reads `file`, or an error that says how to install it."""
    if not is_local(file.path):
        raise InputError(f"{file.name}: {kind} is read only from a local disk; download it first")
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{file.name}: reading {kind} needs an extra: "
            f"pip install 'tilegraph[microscopes]' ({error})"
        ) from error


class Held:
    """A library's open file. It closes once the cache and the last reading thread have let go."""

    def __init__(self, opener: Opener, file: InputFile) -> None:
        closing = ExitStack()
        self.handle = closing.enter_context(opener(file))
        weakref.finalize(self, closing.close)


def held(opener: Opener, file: InputFile) -> Held:
    """Opened once in each process, since a library reads the file's whole index to open it."""
    with _opening:
        return _held(opener, file)


_held = lru_cache(maxsize=4)(Held)


class Planes(Raster):
    """A raster whose file gives the slices of one time point at a time, in chosen channels."""

    def __init__(self, file: InputFile, size: TZYX, channels: int, dtype: np.dtype) -> None:
        self.file, self.size, self.channels, self.dtype = file, size, channels, dtype
        self.shape = (size.t * size.z, size.y, size.x)

    @abstractmethod
    def fill(self, out: np.ndarray, frame: int, box: Region, channels: Sequence[int]) -> None:
        """Write into `out`, which is (channel, z, y, x). The depth of `box` counts slices."""

    def read(self, region: Region) -> np.ndarray:
        return self.read_channels(region, range(self.channels))

    def read_channels(self, region: Region, channels: Sequence[int]) -> np.ndarray:
        out = np.empty((len(channels), *region.shape), self.dtype)
        # Opening the file notices if it was replaced.
        with blamed_on(self.file.name, f"its pixels at {region} are damaged"), self.file.open():
            for piece in region.pieces((self.size.z, self.size.y, self.size.x)):
                frame, first = divmod(piece.start[0], self.size.z)
                box = Region((first, *piece.start[1:]), (first + piece.shape[0], *piece.stop[1:]))
                self.fill(out[:, *piece.within(region)], frame, box, channels)
        return out


def source_of(
    reader: str,
    levels: Sequence[Planes],
    scenes: Scenes,
    *,
    zyx_um: Sequence[float | None],
    fps: float | None,
    names: Sequence[str],
    colors: Sequence[str | None],
    rgb: bool = False,
    bits: int | None = None,
    warnings: Sequence[str] = (),
) -> Source:
    """An opened file, from what it states. `zyx_um` is the size of a voxel."""
    full = levels[0]
    size, file = full.size, full.file
    meta = Meta(
        size.y,
        size.x,
        full.dtype,
        channels=full.channels,
        frames=size.t,
        slices=size.z,
        rgb=rgb,
        bits=calibration.bits_in_use(bits, full.dtype),
        mpp=calibration.pixel_size(*zyx_um[1:]),
        slice_um=zyx_um[0] if size.z > 1 else None,
        fps=fps if size.t > 1 else None,
        warnings=(*warnings, *scenes.warnings()),
    )
    check_size(file.name, meta)
    if not rgb:
        meta = with_colors(with_detector_names(meta, names), colors)
    brightest = _middle(full).max()  # which also refuses a file that cannot be decoded
    if meta.bits and brightest > meta.white:  # sums of exposures pass the camera's depth
        meta = replace(meta, bits=None)
    mark = fingerprint.of_file(file)
    return Source(file.name, reader, meta, tuple(levels), fingerprint=mark, scenes=scenes)


def _middle(raster: Raster) -> np.ndarray:
    _, height, width = raster.shape
    centre = Region((0, height // 2, width // 2), (1, height // 2, width // 2))
    return raster.read(centre.grown((0, _PATCH // 2, _PATCH // 2)) & Region.of(raster.shape))


def colour_names(name: str) -> list[str]:
    """For the components of a colour camera's channel, in a file that has other channels too."""
    return [f"{name} {colour}".strip() for colour in ("red", "green", "blue")]
