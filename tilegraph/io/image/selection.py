"""A part of an input, as `--crop` and `--channels` ask for it, that stands in for the whole."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Meta, Source
from tilegraph.io.image.channels import all_names, colors_of
from tilegraph.io.image.place import TZYX, Place
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.scenes import index_of
from tilegraph.io.image.streams import Bands
from tilegraph.io.image.views import Cropped
from tilegraph.region import Region

_SPAN = re.compile(r"\s*([tzyx])\s*=\s*(\d{0,12})\s*:\s*(\d{0,12})\s*", re.IGNORECASE | re.ASCII)
_UNITS = {"t": "frames", "z": "slices", "y": "rows", "x": "columns"}
_ENDLESS = 2**62

Spans = dict[str, tuple[int, int | None]]
"""By axis: the first position, and the one after the last, or None for the image's end."""


def crop_text(value: Any) -> str | None:
    """A crop in the one spelling that outputs record; from Python it may be a dict of pairs.

    >>> crop_text("Y=10:20, x=:5"), crop_text({"x": (0, 5), "z": slice(3, None)})
    ('x=0:5,y=10:20', 'x=0:5,z=3:')
    """
    if value is None:
        return None
    if isinstance(value, Mapping):
        value = ",".join(f"{axis}={_span_text(span)}" for axis, span in value.items())
    spans = _parse(str(value))
    return ",".join(f"{axis}={_span_text(spans[axis])}" for axis in "xyzt" if axis in spans)


def channel_list(value: Any) -> tuple[str, ...] | None:
    """Names or indices, from a list or from text with commas. Quotes protect a comma in a name."""
    if value is None:
        return None
    if not isinstance(value, list | tuple | range | np.ndarray):
        value = next(csv.reader([" ".join(str(value).splitlines())], skipinitialspace=True), [])
    names = tuple(str(name).strip() for name in value)
    if not names or not all(names):
        raise ValueError("should be names or indices, as in DAPI,2")
    return names


def _span_text(span: Any) -> str:
    if isinstance(span, slice | range) and span.step in (None, 1):
        span = span.start, span.stop
    if not isinstance(span, list | tuple):
        return str(span)
    return ":".join("" if end is None else str(end) for end in span)


def _parse(text: str) -> Spans:
    spans: Spans = {}
    for piece in text.split(","):
        found = _SPAN.fullmatch(piece)
        if not found or found[1].lower() in spans:
            raise ValueError("should be as in x=0:512,y=100:300, with any of x, y, z and t once")
        start = int(found[2] or 0)
        stop = int(found[3]) if found[3] else None
        if stop is not None and stop <= start:
            raise ValueError(f"{found[1]} should end after it starts, as the end is excluded")
        spans[found[1].lower()] = start, stop
    return spans


@dataclass(frozen=True)
class Selection:
    crop: str | None = None  # as `crop_text` gives it
    channels: Sequence[str] | None = None

    def of(self, source: Source) -> Source:
        """The part as an input of its own. Only that part is read, where the format allows."""
        if not self.crop and not self.channels:
            return source
        picked = self._picked(source)
        spans = self._spans(source)
        meta = _described(source.meta, spans, picked)
        if not source.levels:
            kept = {key: getattr(source, key) for key in ("fingerprint", "scenes", "members")}
            return _CutStream(
                source.name, source.reader, meta, whole=source, spans=spans, picked=picked, **kept
            )
        # The file's smaller levels are not aligned with a crop, which gets a pyramid of its own.
        same_field = meta.shape[1:] == source.meta.shape[1:]
        levels = source.levels if same_field else source.levels[:1]
        parts = tuple(_cut(level, source.meta, meta, picked) for level in levels)
        return replace(source, meta=meta, levels=parts, made_at=_within(source, meta))

    def _picked(self, source: Source) -> list[int]:
        if not self.channels:
            return list(range(source.meta.channels))
        names = all_names(source.meta)
        picked = [
            index_of(wanted, names, "channel", f"--channels {wanted}: {source.name}")
            for wanted in self.channels
        ]
        if len(set(picked)) < len(picked):
            raise InputError(f"--channels {','.join(self.channels)}: names a channel twice")
        return picked

    def _spans(self, source: Source) -> Spans:
        spans = _parse(self.crop) if self.crop else {}
        for axis, (start, _) in spans.items():
            size = getattr(source.meta.extent, axis)
            if start >= size:
                raise InputError(
                    f"--crop {self.crop}: lies outside {source.name}, "
                    f"whose {_UNITS[axis]} are {axis}=0:{size}"
                )
        return spans


def _within(source: Source, part: Meta) -> Place:
    """Where a part of an earlier output lies in the image that the output was made from."""
    if source.made_at.whole is None:
        return source.made_at
    start = TZYX(*(a + b for a, b in zip(source.made_at.start, part.place.start, strict=True)))
    return replace(source.made_at, start=start)


def _described(whole: Meta, spans: Spans, picked: list[int]) -> Meta:
    starts = {}
    sizes = whole.extent._asdict()
    warnings = list(whole.warnings)
    for axis, (start, stop) in spans.items():
        end = sizes[axis]
        if stop is not None and stop > end:
            warnings.append(f"--crop: the image ends at {axis}={end}, so the crop ends there too")
        starts[axis] = start
        sizes[axis] = min(stop or end, end) - start
    size = TZYX(**sizes)
    meta = _with_channels(whole, picked)
    meta = replace(meta, frames=size.t, slices=size.z, height=size.y, width=size.x)
    if size != whole.extent:
        meta = replace(meta, place=replace(whole.place, start=TZYX(**starts), whole=whole.extent))
    if whole.video and size.t != whole.frames:
        if whole.video.get("sound"):
            warnings.append("The sound is left out, since --crop shortens the video.")
        steady = {key: value for key, value in whole.video.items() if key != "times"}
        meta = replace(meta, video=steady | {"sound": False, "path": None})
    return replace(meta, warnings=tuple(warnings))


def _with_channels(meta: Meta, picked: list[int]) -> Meta:
    if picked == list(range(meta.channels)):
        return meta
    rgb = meta.rgb and picked[:3] == [0, 1, 2]
    alpha = meta.alpha and picked[-1] == meta.channels - 1 and len(picked) == (4 if rgb else 2)
    named = meta.channel_names or (meta.rgb and not rgb)
    names = all_names(meta)
    colors = colors_of(meta)
    return replace(
        meta,
        channels=len(picked),
        rgb=rgb,
        alpha=alpha,
        channel_names=tuple(names[k] for k in picked) if named else (),
        channel_colors=tuple(colors[k] for k in picked) if colors else (),
    )


def _cut(level: Raster, whole: Meta, part: Meta, picked: list[int]) -> Raster:
    size = part.extent._replace(y=min(part.height, level.shape[1]))
    size = size._replace(x=min(part.width, level.shape[2]))
    return Cropped(level, whole.slices, part.place.start, size, picked)


@dataclass
class _CutStream(Source):
    """A stream is decoded from its start, but no further than the part's last row."""

    whole: Source = field(kw_only=True)
    spans: Spans = field(kw_only=True)
    picked: list[int] = field(kw_only=True)

    def stream(self) -> Bands:
        start, size = self.meta.place.start, self.meta.extent
        frames = size.t
        if self.whole.meta.video:  # its length is only an estimate so far
            frames = (self.spans.get("t", (0, None))[1] or _ENDLESS) - start.t
        end = (frames * size.z, size.y, size.x)
        for band, block in self.whole.stream():
            t, z = divmod(band.start[0], self.whole.meta.slices)
            if t < start.t or not start.z <= z < start.z + size.z:
                continue
            plane = (t - start.t) * size.z + z - start.z
            top = band.start[1] - start.y
            moved = Region((plane, top, -start.x), (plane + 1, top + band.shape[1], size.x))
            kept = moved & Region.of(end)
            if kept.size:
                yield kept, np.ascontiguousarray(block[:, *kept.within(moved)][self.picked])
            if kept.size and kept.stop == end:
                self.meta = replace(self.meta, frames=frames)
                if start.t + frames < self.whole.meta.frames or not self.whole.meta.video:
                    return
        if self.whole.meta.frames <= start.t:
            raise InputError(f"--crop: {self.name} ends after {self.whole.meta.frames} frames")
        self.meta = _described(self.whole.meta, self.spans, self.picked)
