"""Telling fluorescence from brightfield."""

import re
from typing import Literal

import numpy as np
import scipy  # it loads ndimage on first use, which spares most runs a quarter of a second

from tilegraph.io.image import Meta
from tilegraph.solvers.basics.value_range import value_range
from tilegraph.steps.context import Context
from tilegraph.steps.fluorescence.channels import NUCLEAR_DYE, Channels

# How much further the values reach above their median than below it. Objects that glow stretch the
# bright end, stains the dark end, and noise both alike.
_GLOWING, _STAINED = 2, 0.7
_DIMMEST_GLASS = 110  # in 8 bits
_DARK_GAPS = 0.3  # of the bright level; stained tissue seldom lets as little light through
_COLOUR = re.compile(r"red|green|blue|(?<![a-z])[rgb](?![a-z])", re.IGNORECASE)


def asked_for(context: Context) -> Literal["brightfield", "fluorescence"] | None:
    """What the parameters of the recipe's step `nuclei` take the image for, if they say."""
    for given in context.findings.parameters.values():
        if given["use"] != "nuclei":
            continue
        if given["stain"] in ("he", "ihc") or given["finder"] == "graph":
            return "brightfield"
        if given["stain"] == "fluorescence" or given["nuclear_channel"] or given["diameter"]:
            return "fluorescence"
    return None


def recognise(context: Context) -> Channels | None:
    """The image's channels, if it is fluorescence.

    A single colour picture is left to the search for tissue, which sees its overview anyway.
    """
    meta = context.meta
    asked = asked_for(context)
    if asked:
        return Channels.of(context) if asked == "fluorescence" else None
    if meta.channels not in (1, 3) or _names_dyes(meta):
        return Channels.of(context)
    if meta.shape[0] == 1 and meta.channels == 3 and (meta.rgb or meta.dtype == np.uint8):
        return None
    channels = Channels.of(context)
    above, below = np.sum([_reach(windows) for windows in channels.sample.pixels], 0)
    if above > _GLOWING * below or all(map(_is_crowded, channels.sample.pixels)):
        return channels
    like_glass = meta.dtype == np.uint8 and channels.levels[0].ground > _DIMMEST_GLASS
    blank = all(level.blank for level in channels.levels)
    unstained = above >= _STAINED * below and not like_glass
    return channels if unstained and (blank or meta.shape[0] > 1) else None


def _names_dyes(meta: Meta) -> bool:
    """Whether a channel is named for a nuclear dye, or three have names that are not all colours."""
    names = meta.channel_names
    if any(map(NUCLEAR_DYE.search, names)):
        return True
    return not meta.rgb and len(set(names)) == 3 and not all(map(_COLOUR.search, names))


def _is_crowded(windows: np.ndarray) -> bool:
    """Whether a channel shows bright islands between gaps that are nearly black.

    Where nuclei cover half of the field, the median lies within them and `_reach` cannot tell.
    """
    known = value_range(windows).holds(windows)
    smooth = scipy.ndimage.uniform_filter(
        np.where(known, windows, 0).astype(np.float32), 3, axes=(1, 2)
    )
    # Windows that are dark all over may be the padding round a brightfield scan.
    lit = smooth[smooth.max((1, 2)) > _DARK_GAPS * np.quantile(smooth, 0.9)]
    if not lit.size:
        return False
    gaps, islands = np.quantile(lit, (0.1, 0.9))
    bright = (lit > (gaps + islands) / 2).astype(np.uint8)
    # The outline of an island has four more convex corners than concave ones; a hole's, four fewer.
    corners = bright[:, :-1, :-1] + bright[:, 1:, :-1] + bright[:, :-1, 1:] + bright[:, 1:, 1:]
    return bool(gaps < _DARK_GAPS * islands and (corners == 1).sum() > (corners == 3).sum())


def _reach(windows: np.ndarray) -> tuple[float, float]:
    """How far a channel's values reach above their median, and below it."""
    values = windows[value_range(windows).holds(windows)]
    if not values.size:
        return 0, 0
    low, middle, high = np.quantile(values, (0.001, 0.5, 0.999)).tolist()
    return high - middle, middle - low
