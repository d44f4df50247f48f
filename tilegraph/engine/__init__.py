"""Tiles, halos, dask tasks and resume. The engine knows no solver."""

from tilegraph.engine.core import Engine
from tilegraph.engine.descend import descend
from tilegraph.engine.grid import Grid, Tile
from tilegraph.engine.iterate import STOP, iterate
from tilegraph.engine.pyramid import Pyramid
from tilegraph.engine.resume.storage import Coarser, Out, Shelf, Stored
from tilegraph.engine.sample import sample_pixels, sample_windows

__all__ = [
    "STOP",
    "Coarser",
    "Engine",
    "Grid",
    "Out",
    "Pyramid",
    "Shelf",
    "Stored",
    "Tile",
    "descend",
    "iterate",
    "sample_pixels",
    "sample_windows",
]
