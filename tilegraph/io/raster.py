"""The place from which release 0.1.0 imported these; they are in `io.image.raster`."""

from tilegraph.io.image.raster import ArrayRaster, Raster

__all__ = ["ArrayRaster", "Raster"]
