"""What names tell, where a format has no word for colour, for opacity or for a slide's label."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilegraph.io.image import Meta

NOT_THE_IMAGE = re.compile(
    r"^\s*(label|macro|thumbnail|overview|map)\b(?!.?free)", re.I | re.MULTILINE
)
_HUES = ("FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00")
# Three digits alone are a wavelength, and so a name.
UNNAMED = re.compile(r"ch(annel)?[ _:]?[\d:]*|\d{0,2}", re.IGNORECASE)


def with_names(meta: Meta, names: Sequence[str], *, maybe_colour: bool) -> Meta:
    """With `maybe_colour`, three nameless 8-bit channels are red, green and blue."""
    names = names if len(names) == meta.channels else ()
    words = [name.lower() for name in names]
    alpha = meta.alpha or (meta.channels in (2, 4) and words[-1:] == ["alpha"])
    words = words[: meta.channels - alpha]
    unnamed = all(UNNAMED.fullmatch(word) for word in words)
    guessed = maybe_colour and unnamed and meta.channels - alpha == 3 and meta.dtype == np.uint8
    rgb = meta.rgb or guessed or words in (["red", "green", "blue"], ["r", "g", "b"])
    plain = unnamed or (rgb and meta.channels - alpha == 3)
    return replace(meta, rgb=rgb, alpha=alpha, channel_names=() if plain else tuple(names))


def with_detector_names(meta: Meta, names: Sequence[str]) -> Meta:
    """For channels that are known not to be colour or opacity, whatever they are called."""
    named = len(names) == meta.channels and not all(map(UNNAMED.fullmatch, names))
    return replace(meta, channel_names=tuple(names) if named else ())


def with_colors(meta: Meta, colors: Sequence[str | None]) -> Meta:
    """The colours in which a viewer shows the channels, as in "00FF00", if all are given."""
    given = [color.upper() for color in colors if color and re.fullmatch("[0-9a-fA-F]{6}", color)]
    whole = len(given) == meta.channels and not meta.rgb and not meta.alpha
    chosen = whole and given != usual_colors(meta)
    return replace(meta, channel_colors=tuple(given)) if chosen else meta


def usual_colors(meta: Meta) -> list[str]:
    count = meta.channels - meta.alpha
    hues = ["FFFFFF"] if count == 1 else [_HUES[k % len(_HUES)] for k in range(count)]
    return hues + ["FFFFFF"] * meta.alpha


def colors_of(meta: Meta) -> tuple[str, ...]:
    """Empty if they are not known, or were those of other channels."""
    return meta.channel_colors if len(meta.channel_colors) == meta.channels else ()


def all_names(meta: Meta) -> list[str]:
    """A name for every channel, from which `with_names` recovers their meaning."""
    known = meta.channel_names or (("red", "green", "blue") if meta.rgb else ())
    names = [known[k] if k < len(known) else "" for k in range(meta.channels)]
    if meta.alpha:
        names[-1] = "alpha"
    return [name or f"channel {index}" for index, name in enumerate(names)]
