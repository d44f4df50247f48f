"""A batch's results: a small file for each input, and the table and index page made from them all.

Shards write only their own rows, so any number of them can share one folder.
"""

import base64
import io
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture

from tilegraph.errors import InputError
from tilegraph.io.documents.pages import data_url, render
from tilegraph.io.documents.tables import spreadsheet
from tilegraph.io.formats.writers import VIDEO
from tilegraph.io.storage.paths import write_whole
from tilegraph.workflow.batch.inputs import Item
from tilegraph.workflow.opened import OpenImage
from tilegraph.workflow.output.layouts import read_json
from tilegraph.workflow.result import Result

FORMAT = 1
_THUMBNAIL = 160


class Table:
    def __init__(self, outdir: Path, items: Sequence[Item]) -> None:
        self._outdir, self._rows = outdir, outdir / ".rows"
        self._order = {item.name: number for number, item in enumerate(items)}

    def row(self, name: str) -> dict[str, Any] | None:
        return read_json(self._rows / f"{name}.json")

    def record(
        self, item: Item, result: Result | None, error: str, overrides: dict[str, str]
    ) -> None:
        summary = result.summary if result else {}
        row = {
            "format": FORMAT,
            "input": str(item.path),
            "status": "ok" if result else "failed",
            "error": error,
            "output": result.path.name if result else "",
            "figures": {k: v for k, v in summary.items() if not isinstance(v, list | dict)},
            "warnings": " ".join(summary.get("warnings", ())),
            "overrides": overrides,
            "report": bool(
                result and result.path.is_dir() and (result.path / "report.html").exists()
            ),
        }
        row["thumbnail"] = _thumbnail(result.path, bool(row["report"])) if result else None
        write_whole(self._rows / f"{item.name}.json", json.dumps(row))

    def publish(self) -> None:
        """Write results.csv and index.html; again, if another shard added a row meanwhile."""
        results, rows = self._outdir / "results.csv", None
        try:
            if not self._rows.exists() and any(
                p.exists() for p in (results, self._outdir / "index.html")
            ):
                raise InputError(
                    f"{self._outdir}: holds a results.csv or index.html of someone else's"
                )
            write_whole(self._rows / "format", str(FORMAT))
            while rows != (rows := self._read()):
                figures = list(dict.fromkeys(key for row in rows for key in row["figures"]))
                header = ["input", "status", "error", *figures, "warnings", "output"]
                cells = ([(row | row["figures"]).get(key) for key in header] for row in rows)
                write_whole(results, spreadsheet([header, *cells]))
                page = render("index.html", name=self._outdir.name, rows=rows, figures=figures)
                write_whole(self._outdir / "index.html", page)
        except OSError as error:
            raise InputError(
                f"{self._outdir}: cannot be written: {error.strerror or error}"
            ) from error

    def _read(self) -> list[dict[str, Any]]:
        """Results outlive their inputs, which are often moved away; failures do not."""
        names = [file.stem for file in self._rows.iterdir() if file.suffix == ".json"]
        names.sort(key=lambda name: (self._order.get(name, -1), name))
        rows = ((name, self.row(name)) for name in names)
        return [row for name, row in rows if row and (row["status"] == "ok" or name in self._order)]


def _thumbnail(output: Path, report: bool) -> str | None:
    """The report's overview, or the first plane of the output's smallest level."""
    with suppress(InputError):
        if report:
            found = re.search(rb"image/jpeg;base64,([^\"]+)", (output / "report.html").read_bytes())
            assert found
            picture: Picture.Image = Picture.open(io.BytesIO(base64.b64decode(found[1])))
        elif output.suffix in VIDEO:
            return None  # it would have to be decoded whole
        else:
            opened = OpenImage(output)
            plane = tuple(0 if axis in "tz" else slice(None) for axis in opened.axes)
            pixels = opened.array(len(opened.levels) - 1)[plane].compute(scheduler="synchronous")
            pixels = np.nan_to_num(
                pixels.reshape(-1, *pixels.shape[-2:]).astype(float), posinf=0, neginf=0
            )
            pixels = np.moveaxis(pixels[:3] if len(pixels) >= 3 else pixels[[0, 0, 0]], 0, -1)
            picture = Picture.fromarray(
                np.uint8(255 * (pixels - pixels.min()) / (np.ptp(pixels) or 1))
            )
        picture.thumbnail((_THUMBNAIL, _THUMBNAIL))
        return data_url(picture, "jpeg")
    return None
