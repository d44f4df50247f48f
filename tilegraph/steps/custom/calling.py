"""Call a user's function on a block: lay the pixels out for it, and check what comes back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilegraph.engine import Tile
from tilegraph.errors import InputError, TilegraphError
from tilegraph.io.image import Meta
from tilegraph.io.image.pixels import working_dtype
from tilegraph.io.image.raster import Raster
from tilegraph.region import Region, triple
from tilegraph.solvers.objects.components import Objects
from tilegraph.steps.custom.function import own_traceback
from tilegraph.steps.custom.lattice import Lattice


class FunctionError(TilegraphError):
    """The user's function raised. The message holds its traceback, and the block's position."""


@dataclass(frozen=True)
class Caller:
    """What tasks hold."""

    function: Callable[[np.ndarray], Any]
    name: str  # the function's, for messages
    raster: Raster
    meta: Meta
    lattice: Lattice

    def __call__(self, window: Region, pixels: np.ndarray | None = None) -> np.ndarray:
        """The function's result over a window, as (channel, depth, y, x). It may be bool."""
        pixels = self.raster.read(window) if pixels is None else pixels
        shape = window.shape if self.lattice.deep else window.shape[1:]
        channels = (len(pixels),) if len(pixels) > 1 else ()
        # A copy, which the function may change as it likes.
        given = np.moveaxis(pixels, 0, -1).copy(order="C").reshape(*shape, *channels)
        result = self._call(given, window)
        if result.shape[: len(shape)] != shape or result.ndim > len(shape) + 1 or not result.size:
            axes = "z, y, x" if self.lattice.deep else "y, x"
            raise InputError(
                f"{self.name}: returned the shape {result.shape} for a block of {given.shape}, at "
                f"{self.position(window)}. It must keep ({axes}), and put any channels last."
            )
        if result.dtype != bool:
            result = result.astype(working_dtype(f"{self.name}'s result", result.dtype), copy=False)
        return np.moveaxis(result.reshape(*window.shape, -1), -1, 0)

    def fill(self, like: Meta, tile: Tile) -> np.ndarray | None:
        """A tile of the output, which has the type and channels of `like`."""
        blocks = self.lattice.blocks(self.meta)
        windows = {block.index: self.lattice.window(block) for block in blocks.touching(tile.write)}
        starts = np.min([window.start for window in windows.values()], 0)
        stops = np.max([window.stop for window in windows.values()], 0)
        held = Region(triple(starts), triple(stops))
        pixels = self.raster.read(held)

        def solve(block: Tile) -> np.ndarray:
            window = windows[block.index]
            result = self(window, pixels[:, *window.within(held)])
            return self._as_output(result[:, *block.write.within(window)], like, window)

        return blocks.assemble(tile.write, solve)

    def label(self, block: Tile) -> np.ndarray:
        """The block's label image over `block.read`. A mask gives its connected components."""
        window = self.lattice.window(block)
        result = self(window)
        if len(result) > 1:
            raise InputError(f"{self.name}: returned {len(result)} channels; a label image has one")
        labels = result[0][block.read.within(window)]
        if labels.dtype == bool:
            return Objects.of(labels).numbered()
        if labels.dtype.kind != "f":
            return labels
        if not (np.isfinite(labels) & (labels == np.rint(labels))).all():
            raise InputError(
                f"{self.name}: returned values that are not whole numbers, at "
                f"{self.position(window)}; a label image has an id for each object"
            )
        return labels.astype(np.int64)

    def position(self, window: Region) -> str:
        """As `--crop` takes it, so that the user can try the function on that block alone."""
        start = self.meta.place.start
        (front, top, left), (back, bottom, right) = window.start, window.stop
        frame, z = divmod(front, self.meta.slices)
        spans = {"x": (start.x + left, right - left), "y": (start.y + top, bottom - top)}
        if self.meta.slices > 1:
            spans["z"] = start.z + z, back - front
        if self.meta.frames > 1:
            spans["t"] = start.t + frame, 1
        return ",".join(f"{axis}={first}:{first + n}" for axis, (first, n) in spans.items())

    def _call(self, given: np.ndarray, window: Region) -> np.ndarray:
        try:
            result = self.function(given)
        except TilegraphError:
            raise
        except (Exception, SystemExit) as error:
            # As text, since the exception itself might not survive the journey from a worker.
            raise FunctionError(
                f"{self.name} failed on the block at {self.position(window)}:\n\n"
                f"{own_traceback(error)}\n\n"
                "Finished tiles are kept, and the same command resumes. A changed function starts "
                "again, with --overwrite."
            ) from None
        if not hasattr(result, "__array__"):
            kind = "None" if result is None else f"a {type(result).__name__}"
            raise InputError(f"{self.name}: returned {kind}, and must return one array")
        return np.asarray(result)

    def _as_output(self, result: np.ndarray, like: Meta, window: Region) -> np.ndarray:
        """Another dtype will do if no value changes, as when a blank block is returned as it came."""
        with np.errstate(invalid="ignore", over="ignore"):
            cast = result.astype(like.dtype, copy=False)
        if len(result) != like.channels or not (
            cast is result or np.array_equal(cast, result, equal_nan=True)
        ):
            raise InputError(
                f"{self.name}: returned {result.dtype} in {len(result)} channels at "
                f"{self.position(window)}, but {like.dtype} in {like.channels} for the trial block. "
                "It must return one type for every block."
            )
        return cast
