"""Nikon ND2 through the package nd2. A frame there is one plane, with all its channels."""

import mmap
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.formats.microscopes.common import Planes, colour_names, held, library, source_of
from tilegraph.io.formats.readers import Reading
from tilegraph.io.image import Source, calibration
from tilegraph.io.image.limits import check_piece
from tilegraph.io.image.pixels import working_dtype
from tilegraph.io.image.place import TZYX
from tilegraph.io.image.scenes import Scenes
from tilegraph.io.image.streams import BAND_BYTES, Bands, Streamed, band_rows
from tilegraph.io.storage.files import InputFile, blamed_on
from tilegraph.region import Region

_KIND = "Nikon ND2"
_LETTERS = {"TimeLoop": "t", "NETimeLoop": "t", "ZStackLoop": "z", "XYPosLoop": "p"}


class Nd2Raster(Planes):
    """Frame `first + t * steps[0] + z * steps[1]` of the file holds slice z of time point t."""

    def __init__(self, file: InputFile, nd2: Any, scenes: Scenes) -> None:
        attributes = nd2.attributes
        numbers = _frame_numbers(nd2)[scenes.chosen, scenes.part]
        self.first = int(numbers[0, 0])
        self.steps = [int(numbers[min(1, len(numbers) - 1), 0]) - self.first]
        self.steps.append(int(numbers[0, min(1, numbers.shape[1] - 1)]) - self.first)
        self.components = nd2.components_per_channel
        self.count = attributes.componentCount // self.components  # of the file's channels
        size = TZYX(len(numbers), numbers.shape[1], attributes.heightPx, attributes.widthPx)
        dtype = working_dtype(file.name, nd2.dtype)
        super().__init__(file, size, attributes.componentCount, dtype)
        # A colour camera's components are stored blue first, but not in the JPEG 2000 of old files.
        self.blue_first = self.components == 3 and not nd2.is_legacy

    def fill(self, out: np.ndarray, frame: int, box: Region, channels: Sequence[int]) -> None:
        opened = held(_opened, self.file)
        slices, rows, columns = box.slices
        for index, z in enumerate(range(slices.start, slices.stop)):
            position = self.first + frame * self.steps[0] + z * self.steps[1]
            try:
                stored = opened.handle.read_frame(position)
            except ValueError:  # nd2 cannot shape its own blank frame, if rows are padded
                if position < opened.handle.attributes.sequenceCount:
                    raise
                out[:, index] = 0
                continue
            planes = stored.reshape(self.count, self.size.y, self.size.x, self.components)
            planes = planes[..., ::-1] if self.blue_first else planes
            for target, channel in zip(out, channels, strict=True):
                number, component = divmod(channel, self.components)
                target[index] = planes[number, rows, columns, component]
            _release(stored)


def _release(frame: Any) -> None:
    """A frame is a view of the mapped file, whose pages would count as this process's memory."""
    while isinstance(frame, np.ndarray):
        frame = frame.base
    if isinstance(frame, mmap.mmap):
        frame.madvise(mmap.MADV_DONTNEED)


def _opened(file: InputFile) -> AbstractContextManager[Any]:
    return library("nd2", file, _KIND).ND2File(file.path)


def open_nd2(file: InputFile, reading: Reading) -> Source:
    library("nd2", file, _KIND)
    with blamed_on(file.name, "a truncated or damaged ND2 file"):
        opened = held(_opened, file)
        nd2, attributes = opened.handle, opened.handle.attributes
        numbers = _frame_numbers(nd2)
        positions, parts = numbers.shape[:2]
        names = _position_names(nd2, positions)
        scenes = Scenes.choose(file.name, names, reading.scene, parts=[parts] * positions)
        raster = Nd2Raster(file, nd2, scenes)
        frame_bytes = raster.size.y * raster.size.x * raster.channels * raster.dtype.itemsize
        compressed = nd2.is_legacy or attributes.compressionType == "lossless"
        _check_layout(file, attributes, raster)
        if compressed:
            check_piece(file.name, frame_bytes, "a compressed frame")
        source = _source(raster, scenes, nd2, _gaps(numbers, scenes, attributes.sequenceCount))
    if compressed and frame_bytes > BAND_BYTES:  # each region would decode a whole frame
        bands = partial(_bands, raster, band_rows(source.meta))
        known: dict[str, Any] = {"fingerprint": source.fingerprint, "scenes": scenes}
        return Streamed(source.name, source.reader, source.meta, bands=bands, **known)
    return source


def _frame_numbers(nd2: Any) -> np.ndarray:
    """The number of each frame, by stage position, any other loops, time point and slice."""
    letters: list[str] = []
    for loop in nd2.experiment:
        letter = _LETTERS.get(loop.type, "o")
        letters.append("o" if letter in letters else letter)
    counts = [loop.count for loop in nd2.experiment]
    check_piece(nd2.path, 8 * int(np.prod(counts, dtype=float)), "its list of frames")
    numbers = np.arange(np.prod(counts, dtype=int)).reshape(counts)
    groups = [[axis for axis, a in enumerate(letters) if a == letter] for letter in "potz"]
    sizes = [np.prod([counts[axis] for axis in group], dtype=int) for group in groups]
    return numbers.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _position_names(nd2: Any, count: int) -> list[str | None]:
    loops = [loop for loop in nd2.experiment if loop.type == "XYPosLoop"]
    names = [point.name for point in loops[0].parameters.points] if loops else []
    return names if len(names) == count else [None] * count


def _check_layout(file: InputFile, attributes: Any, raster: Nd2Raster) -> None:
    """Refuse what nd2 would hand over wrongly."""
    row = raster.size.x * raster.channels * attributes.bitsPerComponentInMemory // 8
    if attributes.compressionType == "lossy":
        cause = "its lossy compression is not read"
    elif raster.count > 1 and raster.components > 1 and attributes.widthBytes != row:
        cause = "several colour channels in padded rows are not read"
    else:
        return
    raise InputError(f"{file.name}: {cause}; export it as OME-TIFF from NIS-Elements")


def _gaps(numbers: np.ndarray, scenes: Scenes, written: int) -> list[str]:
    """Warnings for a file that holds fewer frames than its loops ask for, or more."""
    own = numbers[scenes.chosen, scenes.part]
    if lost := int((own >= written).sum()):
        return [f"{lost} of its {own.size} planes were never written, and are read as blank"]
    if written > numbers.size:
        return [
            f"only {numbers.size} of its {written} frames are described, and only they are read"
        ]
    return []


def _source(raster: Nd2Raster, scenes: Scenes, nd2: Any, warnings: list[str]) -> Source:
    try:
        channels = nd2.metadata.channels or []
    except (LookupError, NameError, ValueError):  # nd2 gives up on some; the pixels do not need it
        channels = []
        warnings = [*warnings, "its channel names and pixel size cannot be read; give --mpp"]
    names = [each.channel.name for each in channels]
    if raster.components == 3:
        names = [part for name in names for part in colour_names(name)]
    sizes: list[float | None] = [None] * 3
    if channels:  # nd2 gives 1 for an axis that was not calibrated
        volume = channels[0].volume
        pairs = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
        sizes = [
            calibration.micrometres(abs(size), "um") if known else None for size, known in pairs
        ]
    steps = [loop.parameters.stepUm for loop in nd2.experiment if loop.type == "ZStackLoop"]
    slice_um = calibration.micrometres(abs(steps[0]), "um") if steps else None
    return source_of(
        f"nd2 ({_KIND})",
        [raster],
        scenes,
        zyx_um=[slice_um or sizes[2], sizes[1], sizes[0]],
        fps=_frame_rate(nd2),
        names=names,
        colors=[each.channel.color.as_hex().lstrip("#") for each in channels],
        rgb=raster.channels == raster.components == 3,
        bits=nd2.attributes.bitsPerComponentSignificant,
        warnings=warnings,
    )


def _frame_rate(nd2: Any) -> float | None:
    """Of the first phase: the interval as measured, or else as it was set."""
    for loop in nd2.experiment:
        if _LETTERS.get(loop.type) == "t":
            phase = (getattr(loop.parameters, "periods", None) or [loop.parameters])[0]
            measured = calibration.per_second(phase.periodDiff.avg, "ms")
            return measured or calibration.per_second(phase.periodMs, "ms")
    return None


def _bands(raster: Nd2Raster, rows: int) -> Bands:
    for plane in Region.of(raster.shape).pieces((1, *raster.shape[1:])):
        pixels = raster.read(plane)
        for band in plane.pieces((1, rows, raster.shape[2])):
            yield band, np.ascontiguousarray(pixels[:, *band.within(plane)])
