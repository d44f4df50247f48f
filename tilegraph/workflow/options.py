"""The options of every processing command."""

from typing import Literal

from pydantic import ByteSize, Field

from tilegraph.steps.base import Params

RESULT_OPTIONS = {"mpp", "axes", "ngff"}  # only these can change the result, so outputs record them


class Options(Params):
    tile: int | None = Field(
        None, ge=64, multiple_of=32, description="Tile side in pixels. Default: from the memory."
    )
    tile_depth: int | None = Field(None, ge=1, description="Slices or frames in a tile.")
    workers: int | None = Field(
        None, ge=1, description="Cores in all. Default: those of the machine or allocation."
    )
    processes: int | None = Field(
        None, ge=0, description="Worker processes that share the cores; 0 for threads alone."
    )
    memory: ByteSize | None = Field(
        None, ge=50_000_000, description="Memory in all, as in 4GB. Default: what is allowed."
    )
    mpp: float | None = Field(None, gt=0, description="Micrometres per pixel, over the file's own.")
    axes: str | None = Field(
        None, description="The input's axes, as in zyx or tcyx, over the file's own."
    )
    ngff: Literal["0.5", "0.4"] = Field("0.5", description="OME-Zarr version; QuPath needs 0.4.")
    cluster: str | None = Field(None, description="Start workers as jobs, from this profile.")
    scheduler: str | None = Field(None, description="Join the dask cluster at this address.")
    dry_run: bool = Field(False, description="Show tiles, halos, memory and disk; write nothing.")
    overwrite: bool = Field(False, description="Replace an output that tilegraph wrote.")
