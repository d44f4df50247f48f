"""The views that a server offers: one, or a batch's slides, each opened when it is asked for."""

import threading
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from natsort import natsorted

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path
from tilegraph.viewer.describing import figures_of
from tilegraph.viewer.outputs import is_plain_name
from tilegraph.viewer.view import View, open_view
from tilegraph.workflow.batch.rows import Rows

_OPEN_SLIDES = 4


class Single:
    def __init__(self, view: View) -> None:
        self.notices = view.notices
        self._view = view

    def view(self, number: int) -> View:
        return [self._view][number]

    def listing(self) -> dict[str, Any] | None:
        return None


class Batch:
    """`images` is a folder in which to look for the slides, if they have moved."""

    def __init__(self, path: Path, images: Path | None) -> None:
        if images and not images.is_dir():
            raise InputError(f"--image {images}: for a batch, give the folder of its slides")
        self.notices: list[str] = []
        self._path = path
        self._images = images
        rows = Rows(path).read_all().values()
        self._rows = natsorted(
            rows, lambda row: (row["input"].lower(), row.get("scene_index") or 0)
        )
        self._open = lru_cache(_OPEN_SLIDES)(self._open_slide)
        self._lock = threading.Lock()

    def view(self, number: int) -> View:
        with self._lock:
            return self._open(number)

    def listing(self) -> dict[str, Any] | None:
        slides = [
            {
                "name": ": ".join(filter(None, [_file_name(row), row["scene"]])),
                "input": row["input"],
                "done": row["status"] == "ok",
                "message": row["error"] or row["warnings"],
                "figures": figures_of(row["figures"]),
                "hasThumbnail": bool(row.get("thumbnail")),
            }
            for row in self._rows
        ]
        return {"title": self._path.name, "slides": slides}

    def thumbnail(self, number: int) -> str:
        """As a data URL."""
        return self._rows[number].get("thumbnail") or ""

    def _open_slide(self, number: int) -> View:
        row = self._rows[number]
        if not row["output"] or not is_plain_name(row["output"]):
            raise InputError(f"{row['input']}: has no result. {row['error']}")
        hints = list(self._moved.get(_file_name(row), ()))
        if "://" not in row["input"]:
            hints.append(Path(row["input"]))
        return open_view(self._path / row["output"], hints=hints)

    @cached_property
    def _moved(self) -> dict[str, list[Path]]:
        """The places under `images` that have a slide's name. Slides are not looked into."""
        names = set(map(_file_name, self._rows))
        places: dict[str, list[Path]] = {}
        folders = [self._images] if self._images else []
        while folders:
            for item in folders.pop().iterdir():
                if item.name in names:
                    places.setdefault(item.name, []).append(item)
                elif item.suffix != ".zarr" and item.is_dir() and not item.is_symlink():
                    folders.append(item)
        return places


Catalogue = Single | Batch


def open_catalogue(path: str, image: str | None = None, **options: Any) -> Catalogue:
    """`options` are those of `open_view`."""
    place = as_path(path)
    if (Rows(place).folder / "format").is_file():
        return Batch(place, as_path(image) if image else None)
    return Single(open_view(place, image, **options))


def _file_name(row: dict[str, Any]) -> str:
    return row["input"].rstrip("/").rpartition("/")[2]
