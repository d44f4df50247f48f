"""The small picture of each output in a batch's index page."""

import base64
import io
import re
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from tilegraph.errors import InputError
from tilegraph.io.documents.pages import data_url
from tilegraph.io.formats.writers import VIDEO
from tilegraph.workflow.opened import OpenImage

_SIDE = 160  # pixels


def thumbnail(output: Path, *, has_report: bool) -> str | None:
    """The report's overview, or the first plane of the output's smallest level, as a data URL."""
    if output.suffix in VIDEO:
        return None  # it would have to be decoded whole
    try:
        picture = _overview(output / "report.html") if has_report else _first_plane(output)
    except InputError:  # a table, or a folder of several images
        return None
    if picture is None:
        return None
    picture.thumbnail((_SIDE, _SIDE))
    return data_url(picture, "jpeg")


def _overview(report: Path) -> Picture.Image | None:
    found = re.search(rb'image/jpeg;base64,([^"]+)', report.read_bytes())
    return Picture.open(io.BytesIO(base64.b64decode(found[1]))) if found else None


def _first_plane(output: Path) -> Picture.Image:
    """In its first three channels, or in grey, stretched to the full range."""
    opened = OpenImage(output)
    plane = tuple(0 if axis in "tz" else slice(None) for axis in opened.axes)
    pixels = opened.array(len(opened.levels) - 1)[plane].compute(scheduler="synchronous")
    channels = pixels.reshape(-1, *pixels.shape[-2:]).astype(float)
    colours = channels[:3] if len(channels) >= 3 else channels[[0, 0, 0]]
    colours = np.nan_to_num(colours, posinf=0, neginf=0)
    stretched = 255 * (colours - colours.min()) / (np.ptp(colours) or 1)
    return Picture.fromarray(np.moveaxis(stretched, 0, -1).astype(np.uint8))
