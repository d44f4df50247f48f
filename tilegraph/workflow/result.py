"""What a run gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tilegraph.errors import InputError
from tilegraph.workflow.opened import OpenImage
from tilegraph.workflow.output.layouts import MAIN, Layout

if TYPE_CHECKING:
    import dask.array


@dataclass(frozen=True)
class Result:
    """A finished output.

    `summary` holds the run's figures and `warnings` or, after a dry run, the plan. `tiles` counts
    those that were `computed`, `reused` and `skipped`. `unchanged` is true if the output was already
    complete.
    """

    _layout: Layout = field(repr=False)
    summary: dict[str, Any]
    tiles: dict[str, int] = field(default_factory=dict)
    unchanged: bool = False

    @property
    def path(self) -> Path:
        """Where the output is."""
        return self._layout.path

    @property
    def parts(self) -> list[str]:
        """The names of the files and images in an output folder, such as "nuclei.csv"."""
        return (self._layout.record() or {}).get("files", [])

    def array(self, name: str | None = None, level: int = 0) -> dask.array.Array:
        """An output image, such as "classes", as a dask array; by default the first or only one."""
        files = self.parts
        images = {f.removesuffix(".ome.zarr"): f for f in files if f == MAIN or f.endswith(".zarr")}
        key = next(iter(images), MAIN) if name is None else name
        if key not in images:
            known = ", ".join(repr(image or None) for image in images) or "none"
            raise InputError(f"{self.path}: has no image named {name!r}; it has {known}")
        return OpenImage(self._layout.locate(images[key])).array(level)
