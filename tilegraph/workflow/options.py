"""The options of every processing command."""

from numbers import Integral
from typing import Annotated, Literal

from pydantic import BeforeValidator, ByteSize, Field

from tilegraph.io.image.selection import channel_list, crop_text
from tilegraph.steps.base import Params

# Only these can change the result, so outputs record them.
RESULT_OPTIONS = {"mpp", "slice_um", "axes", "scene", "crop", "channels", "ngff"}


def _index_as_text(value: object) -> object:
    return str(value) if isinstance(value, Integral) else value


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
    slice_um: float | None = Field(
        None, gt=0, description="Micrometres between slices, over the file's own."
    )
    axes: str | None = Field(
        None, description="The input's axes, as in zyx or tcyx, over the file's own."
    )
    scene: Annotated[str | None, BeforeValidator(_index_as_text)] = Field(
        None, description="One image of a file that holds several, by name or by index from 0."
    )
    crop: Annotated[str | None, BeforeValidator(crop_text)] = Field(
        None, description="Only this part, as in x=0:512,y=0:512,z=3:9,t=0:1; ends are excluded."
    )
    channels: Annotated[tuple[str, ...] | None, BeforeValidator(channel_list)] = Field(
        None, description="Only these channels, by name or by index from 0, as in DAPI,2."
    )
    ngff: Literal["0.5", "0.4"] = Field("0.5", description="OME-Zarr version; QuPath needs 0.4.")
    cluster: str | None = Field(None, description="Start workers as jobs, from this profile.")
    scheduler: str | None = Field(None, description="Join the dask cluster at this address.")
    dry_run: bool = Field(False, description="Show tiles, halos, memory and disk; write nothing.")
    overwrite: bool = Field(False, description="Replace an output that tilegraph wrote.")
