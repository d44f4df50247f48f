"""Read by region what can only be decoded from its start: PNG, JPEG and video."""

import math
import shutil
import tempfile
import threading

import numpy as np

from tilegraph.errors import InputError
from tilegraph.io.image import Source
from tilegraph.io.image.raster import Raster
from tilegraph.io.image.streams import Bands
from tilegraph.region import Region

_MEMORY = 2**29  # bytes of decoded planes; one plane that is larger goes to a temporary file


class Spooled(Raster):
    """Decodes only as far as it is asked to, and keeps the latest planes.

    Going back past those decodes the stream again. A read covers one plane.
    """

    def __init__(self, source: Source) -> None:
        meta = source.meta
        self.shape = meta.shape
        self.channels = meta.channels
        self.dtype = meta.dtype
        self._source = source
        self._planes = _room_for_planes(source)
        self._lock = threading.Lock()
        self._bands: Bands | None = None
        self._reached = (0, 0)  # the plane being decoded, and the rows of it that are done

    def read(self, region: Region) -> np.ndarray:
        plane = region.start[0]
        _, rows, columns = region.slices
        with self._lock:
            if not self._decode_to(plane, rows.stop):
                # The length of a long video is an estimate, so its last frames may not exist.
                return np.zeros((self.channels, *region.shape), self.dtype)
            return np.array(self._planes[plane % len(self._planes), :, None, rows, columns])

    def _decode_to(self, plane: int, row: int) -> bool:
        """False if the stream ends first."""
        kept = len(self._planes)
        if self._bands is None or plane <= self._reached[0] - kept:
            self._bands = self._source.stream()
            self._reached = (0, 0)
        try:
            while self._reached < (plane, row):
                band, pixels = next(self._bands)
                self._planes[band.start[0] % kept, :, band.slices[1]] = pixels[:, 0]
                self._reached = (band.start[0], band.stop[1])
        except StopIteration:
            return False
        except Exception:
            self._bands = None  # so that the next read meets the damage too, and not an early end
            raise
        return True


def _room_for_planes(source: Source) -> np.ndarray:
    """An array of (plane, channel, y, x). The system gives it memory only as it is filled."""
    meta = source.meta
    shape = (meta.channels, meta.height, meta.width)
    size = math.prod(shape) * meta.dtype.itemsize
    if size <= _MEMORY:
        return np.empty((min(meta.shape[0], _MEMORY // size), *shape), meta.dtype)
    folder = tempfile.gettempdir()
    if shutil.disk_usage(folder).free < size:
        raise InputError(
            f"{source.name}: decoding it takes {size / 1e9:.1f} GB, more than is free in "
            f"{folder}. Set TMPDIR, or give it a pyramid with `tilegraph convert`."
        )
    with tempfile.TemporaryFile() as file:  # it has no name, and goes with the process
        return np.memmap(file, meta.dtype, "w+", shape=(1, *shape))
