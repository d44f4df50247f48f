"""From an array with any axes in any order to blocks of (channel, depth, y, x)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Meta
from tilegraph.region import Region, Triple

UNKNOWN = "?"
_WORDS = {"t": "time", "c": "channels", "z": "slices"}


@dataclass(frozen=True)
class Axes:
    """A letter of `tczyx` for each axis of an array. Axes that share a letter are merged."""

    letters: str
    shape: tuple[int, ...]

    def size(self, letter: str) -> int:
        return math.prod(n for a, n in zip(self.letters, self.shape, strict=True) if a == letter)

    @property
    def extent(self) -> Triple:
        return self.size("t") * self.size("z"), self.size("y"), self.size("x")

    def meta(self, dtype: np.dtype, **known: Any) -> Meta:
        t, c, z, y, x = map(self.size, "tczyx")
        return Meta(y, x, dtype, channels=c, frames=t, slices=z, **known)

    def arrange(self, array: np.ndarray) -> np.ndarray:
        """`array`, or any box cut from it, as (channel, depth, y, x)."""
        order = sorted(range(array.ndim), key=lambda axis: "ctzyx".index(self.letters[axis]))
        box = Axes(self.letters, array.shape)
        return array.transpose(order).reshape(box.size("c"), *box.extent)

    def cut(self, array: Any, region: Region, channel: int | None = None) -> np.ndarray:
        """The pixels of `region`, in one channel or all, from anything that slices as numpy does."""
        channels = slice(None) if channel is None else slice(channel, channel + 1)
        stack, parts = self.size("z"), []
        five = stack > 1 and self.size("t") > 1
        for piece in region.pieces((stack, *self.extent[1:])) if five else [region]:
            depth, y, x = piece.slices
            t, z = divmod(depth.start, stack)
            where = {"c": channels, "t": depth, "z": depth, "y": y, "x": x}
            if five:
                where |= {"t": slice(t, t + 1), "z": slice(z, z + piece.shape[0])}
            spans = zip(self.letters, self.shape, strict=True)
            box = array[tuple(where[a] if n > 1 else slice(None) for a, n in spans)]
            parts.append(self.arrange(np.asarray(box)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def resolve(
    name: str, shape: Sequence[int], stated: str | None, wanted: str | None
) -> tuple[Axes, tuple[str, ...]]:
    """Name the axes as the user `wanted`, else as the file `stated`; and say what was assumed.

    `stated` has `UNKNOWN` for an axis that the file does not name.
    """
    shape = tuple(map(int, shape))
    if len(shape) < 2:
        raise InputError(f"{name}: not an image: its shape is {shape}")
    if wanted is not None:
        return Axes(_override(name, shape, wanted), shape), ()
    letters = list(stated or _plane(shape))
    guessed = []
    for axis in reversed(range(len(shape))):
        if letters[axis] == UNKNOWN and shape[axis] > 1:
            taken = {a for a, n in zip(letters, shape, strict=True) if n > 1}
            order = "tzc" if letters[-1] == "c" in taken else "ztc"  # colour planes are a film
            order = "c" + order if shape[axis] <= 4 or axis == len(shape) - 1 else order
            free = [a for a in order if a not in taken]
            if not free:
                raise InputError(f"{name}: its shape {shape} has more axes than t, c, z, y and x")
            letters[axis] = free[0]
            guessed.append(f"the axis of length {shape[axis]} holds {_WORDS[free[0]]}")
    axes = Axes("".join(letters).replace(UNKNOWN, "c"), shape)
    if not guessed:
        return axes, ()
    shown = "".join(a for a, n in zip(axes.letters, shape, strict=True) if n > 1 or a in "yx")
    assumed = " and ".join(reversed(guessed))
    return axes, (f"assumed that {assumed} (axes {shown}); if not, give --axes",)


def _plane(shape: tuple[int, ...]) -> str:
    """The last two axes, unless the last is far too short to be an image's width."""
    last = "yx"
    if len(shape) > 2 and shape[-1] in (1, 3, 4):
        last = "yxc"
    elif len(shape) > 2 and shape[-1] <= min(64, shape[-2] // 2, shape[-3] // 2):
        last = "yx" + UNKNOWN
    return last.rjust(len(shape), UNKNOWN)


def _override(name: str, shape: tuple[int, ...], wanted: str) -> str:
    letters = wanted.lower()
    if len(set(letters)) < len(letters) or not {"y", "x"} <= set(letters) <= set("tczyx"):
        raise InputError(f"--axes {wanted}: give y, x and any of t, c and z, each once")
    if len(letters) == len(shape):
        return letters
    if len(letters) == sum(n > 1 for n in shape):  # axes of length 1 need no name
        rest = iter(letters)
        return "".join(next(rest) if n > 1 else "c" for n in shape)
    raise InputError(f"--axes {wanted}: {name} has the shape {shape}; give a letter for each axis")
