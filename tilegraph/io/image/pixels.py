"""Stored samples to the values that they mean. Samples lie along the last axis."""

from dataclasses import replace

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Meta


def working_dtype(name: str, stored: np.dtype) -> np.dtype:
    """The dtype that pixels are handed over in: native, and one that kernels and viewers take."""
    if stored.kind not in "buif" or stored.itemsize > 8:
        raise InputError(f"{name}: not an image of real numbers: its values are {stored}")
    if stored.kind == "b":
        return np.dtype(np.uint8)
    size = max(stored.itemsize, 4) if stored.kind == "f" else stored.itemsize
    return np.dtype(f"{stored.kind}{size}")


def as_working(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A new C-ordered array; true becomes white."""
    result = np.array(block, dtype, order="C")
    if block.dtype.kind == "b":
        result *= 255
    return result


def from_cmyk(samples: np.ndarray, white: float) -> np.ndarray:
    """Red, green and blue as the light that the inks let through; later samples are kept."""
    light = white - samples[..., :4].astype(np.float64)
    rgb = _like(light[..., :3] * light[..., 3:] / white, samples.dtype, white)
    return np.concatenate([rgb, samples[..., 4:]], axis=-1)


def from_ycbcr(samples: np.ndarray, white: float) -> np.ndarray:
    """Full-range YCbCr, as in JPEG, to red, green and blue."""
    luma = samples[..., 0].astype(np.float32)
    blue, red = (samples[..., k] - np.float32((white + 1) / 2) for k in (1, 2))
    rgb = luma + 1.402 * red, luma - 0.344136 * blue - 0.714136 * red, luma + 1.772 * blue
    return _like(np.stack(rgb, axis=-1), samples.dtype, white)


def unpremultiplied(samples: np.ndarray, white: float) -> np.ndarray:
    opacity = samples[..., -1:]
    colour = samples[..., :-1] * (white / np.where(opacity > 0, opacity, white))
    return np.concatenate([_like(colour, samples.dtype, white), opacity], axis=-1)


def upright(block: np.ndarray, orientation: int) -> np.ndarray:
    """A view of (channel, depth, y, x) turned as the TIFF and EXIF orientation tag asks."""
    if orientation in (3, 4, 6, 7):
        block = block[:, :, ::-1]
    if orientation in (2, 3, 7, 8):
        block = block[:, :, :, ::-1]
    return block.swapaxes(2, 3) if orientation in (5, 6, 7, 8) else block


def upright_meta(meta: Meta, orientation: int) -> Meta:
    if orientation not in (5, 6, 7, 8):
        return meta
    mpp = meta.mpp and (meta.mpp[1], meta.mpp[0])
    return replace(meta, height=meta.width, width=meta.height, mpp=mpp)


def _like(values: np.ndarray, dtype: np.dtype, white: float) -> np.ndarray:
    return (values if dtype.kind == "f" else np.rint(values).clip(0, white)).astype(dtype)
