"""An ONNX model as a function of one block."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tilegraph.errors import InputError
from tilegraph.solvers.networks import Network
from tilegraph.steps.base import InputFile

_PAD_TO = 64  # pixels: what a network that halves its input up to six times needs a multiple of
_DTYPES = {"float": "float32", "double": "float64"}  # ONNX's other names are numpy's


@dataclass(frozen=True)
class Model:
    """It takes (batch, channel, (z,) y, x), or the same with the channel last.

    Pixels reach it in their own units, cast to the type of its input. Its first output is used.
    """

    network: Network
    dtype: np.dtype
    channels_last: bool
    size: tuple[int | None, ...]  # of its input along (z,) y, x; None where any will do

    @classmethod
    def load(cls, file: InputFile, channels: int) -> Model:
        """The model, checked against an image of so many channels."""
        network = Network(_read(file), file.name)
        inputs = network.session.get_inputs()
        if len(inputs) != 1 or len(inputs[0].shape) not in (4, 5):
            taken = " and ".join(str(each.shape) for each in inputs) or "nothing"
            raise InputError(
                f"{file.name}: takes {taken}; apply needs one input of (batch, channel, y, x) or "
                "(batch, channel, z, y, x)"
            )
        _, *shape = (n if isinstance(n, int) and n > 0 else None for n in inputs[0].shape)
        # The channel axis is the shorter of the two that it could be; a free axis counts as long.
        last = (shape[-1] or np.inf) < (shape[0] or np.inf)
        wanted = shape.pop(-1 if last else 0)
        if wanted not in (None, channels):
            raise InputError(f"{file.name}: takes {wanted} channels, and the image has {channels}")
        kind = inputs[0].type.removeprefix("tensor(").removesuffix(")")
        try:
            dtype = np.dtype(_DTYPES.get(kind, kind))
        except TypeError as error:
            raise InputError(
                f"{file.name}: takes {kind}, which pixels cannot be cast to"
            ) from error
        return cls(network, dtype, last, tuple(shape))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """From ((z,) y, x), with channels after them if there are several, to the same."""
        shape = block.shape[: len(self.size)]
        block = block.reshape(*shape, -1).astype(self.dtype, copy=False)
        try:
            result = self._padded(block, 1)
        except InputError:
            result = self._padded(block, _PAD_TO)
        return result[*map(slice, shape)]

    def _padded(self, block: np.ndarray, multiple: int) -> np.ndarray:
        """The result for a block that is mirrored at its far ends, up to a size the model takes."""
        lengths = list(zip(block.shape, self.size, strict=False))
        shape = tuple(fixed or n + -n % multiple for n, fixed in lengths)
        pads = [(0, padded - n) for padded, n in zip(shape, block.shape, strict=False)]
        block = np.pad(block, [*pads, (0, 0)], mode="symmetric")
        batch = (block if self.channels_last else np.moveaxis(block, -1, 0))[None]
        output = np.asarray(self.network(np.ascontiguousarray(batch))[0])
        if output.shape[1:] == shape:
            return output[0]
        first = output.shape[2:] == shape
        last = output.shape[1:-1] == shape
        if last and (self.channels_last or not first):
            return output[0]
        if first:
            return np.moveaxis(output[0], 0, -1)
        raise InputError(
            f"{self.network.name}: gives {output.shape} for an input of {batch.shape}; apply needs "
            "a result for every pixel"
        )


def _read(file: InputFile) -> bytes:
    if file.path is None:
        raise InputError("model: should be the path of an ONNX file")
    try:
        return file.path.read_bytes()
    except OSError as error:
        raise InputError(f"{file.name}: {error.strerror or error}") from error
