"""JPEG decoding that notices damage: libjpeg only warns, and most wrappers drop the warning."""

import re

import numpy as np
import simplejpeg

_DAMAGE = re.compile(r"Premature end|Corrupt JPEG data: (?!\d extraneous)")  # not mere padding


def decode_jpeg(stream: bytes, largest: tuple[int, int], samples: int) -> np.ndarray | None:
    """Grey or RGB as (y, x, sample); None for an unusual stream, which another decoder may take."""
    buffer = np.empty(largest[0] * largest[1] * samples, np.uint8)
    try:
        space = "GRAY" if samples == 1 else "RGB"
        return simplejpeg.decode_jpeg(stream, space, buffer=buffer, strict=True)
    except ValueError as error:
        if _DAMAGE.search(str(error)):
            raise
        return None
