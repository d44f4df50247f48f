"""Keep what was measured, so that a run with other thresholds or names need not find the nuclei.

The output's folder `.measurements` holds the table's strips and a manifest. The manifest says what
the nuclei were made from, and has a hash of each strip and a checksum of the image of ids. A later
run takes up the nuclei only if all of these match.
"""

import hashlib
import json
import logging
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilegraph.engine import Shelf, Tile
from tilegraph.engine.resume.packing import unpack
from tilegraph.errors import TilegraphError
from tilegraph.io.formats.open import open_source
from tilegraph.io.image.raster import Raster
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.objects.runs import runs_of, values_of
from tilegraph.steps.context import Context
from tilegraph.steps.scoring.id_runs import IdRuns, Runs
from tilegraph.steps.scoring.nucleus_table import Rows, Table
from tilegraph.steps.scoring.readout import Quantities

FORMAT = 1
IDS = "nuclei.ome.zarr"
_FOLDER = ".measurements"
_MANIFEST = "manifest.json"
_UNREADABLE = -1  # in place of a tile's checksum
_DAMAGE = OSError, ValueError, TypeError, LookupError, RuntimeError, TilegraphError
log = logging.getLogger("tilegraph")


@dataclass(frozen=True)
class Measurements:
    """All that is known of the nuclei before any threshold or name."""

    ids: IdRuns
    table: Table
    searched: bool  # false if the image is too coarse for nuclei
    summary: dict[str, Any]  # what finding them added to the run's summary
    warnings: list[str]  # and to its warnings


def table_shelf(context: Context) -> Shelf:
    return Shelf(context.file(_FOLDER), context.engine.runner.lease, lasting=True)


def made_from(context: Context, **more: Any) -> str:
    """A hash of the release, the input, the options, the earlier steps' parameters, and `more`."""
    assert context.outputs
    provenance = dict(context.outputs.provenance)
    steps = list(provenance["parameters"].items())
    here = [name for name, _ in steps].index(context.step_name)
    provenance["parameters"] = steps[:here]
    return _digest([provenance, more])


def remember(context: Context, measurements: Measurements, origin: str) -> None:
    """Write the manifest. `origin` comes from `made_from`."""
    table = measurements.table
    manifest = {
        "format": FORMAT,
        "made_from": origin,
        "ids": measurements.ids.checksum,
        "quantities": asdict(table.quantities),
        "strips": [[strip, first, table.digests[strip]] for strip, first in table.strips.items()],
        "searched": measurements.searched,
        "summary": measurements.summary,
        "warnings": measurements.warnings,
    }
    write_whole(
        context.file(_FOLDER) / _MANIFEST, json.dumps(manifest | {"digest": _digest(manifest)})
    )


def recall(context: Context, origin: str) -> Measurements | None:
    """The measurements of the output that this run replaces, if they have this origin."""
    assert context.outputs
    folder = context.outputs.earlier(_FOLDER)
    ids_path = context.outputs.earlier(IDS)
    manifest = _read_manifest(folder / _MANIFEST) if folder and ids_path else None
    if not (folder and ids_path and manifest) or manifest["made_from"] != origin:
        return None
    ids = _recall_ids(context, ids_path, manifest["ids"])
    table = _recall_table(context, folder, manifest) if ids else None
    if not (ids and table):
        log.info("The nuclei in %s were changed or damaged, and are found again.", folder.parent)
        return None
    log.info("Scoring the nuclei that were found before.")
    return Measurements(ids, table, manifest["searched"], manifest["summary"], manifest["warnings"])


def _read_manifest(path: Path) -> dict[str, Any] | None:
    """None unless it is of this format, and as it was written."""
    try:
        manifest = json.loads(path.read_bytes())
        digest = manifest.pop("digest")
    except (*_DAMAGE, AttributeError):
        return None
    return manifest if digest == _digest(manifest) and manifest["format"] == FORMAT else None


def _digest(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _recall_table(context: Context, folder: Path, manifest: dict[str, Any]) -> Table | None:
    stored = manifest["quantities"]
    quantities = Quantities(**stored | {"names": tuple(stored["names"])})
    first_ids = {strip: first_id for strip, first_id, _ in manifest["strips"]}
    digests = {strip: digest for strip, _, digest in manifest["strips"]}
    table = Table(quantities, table_shelf(context), first_ids, digests)
    copied = list(context.engine.each("recall-table", partial(_copy, folder, table), [*first_ids]))
    return table if all(copied) else None


def _recall_ids(context: Context, path: Path, checksum: int) -> IdRuns | None:
    engine, shape = context.engine, context.meta.shape
    try:
        stored = open_source(path).levels[0]
    except _DAMAGE:
        return None
    if (stored.shape, stored.channels, stored.dtype) != (shape, 1, np.uint32):
        return None
    ids = IdRuns(engine.shelf("recalled-runs"), engine.grid(shape), (0, 0, 0))
    sums = dict(engine.gather("recall-ids", partial(_shelve_runs, stored, ids), shape))
    if _UNREADABLE in sums.values():
        return None
    ids.finish(sums)
    return ids if ids.checksum == checksum else None


def _shelve_runs(stored: Raster, ids: IdRuns, tile: Tile) -> int | None:
    """As `IdRuns.put`; or `_UNREADABLE`."""
    try:
        block = stored.read(tile.write)[0]
    except _DAMAGE:
        return _UNREADABLE
    runs = runs_of(block)
    return ids.put(tile, Runs.in_tile(runs, values_of(runs, block), tile.write))


def _copy(folder: Path, table: Table, strip: int) -> bool:
    """Copy one strip into the new output, if it is as it was written."""
    try:
        rows = Rows(*unpack((folder / Table.key(strip)).read_bytes()))
        intact = rows.digest() == table.digests[strip]
    except (*_DAMAGE, AttributeError):
        return False
    if intact:
        table.shelf.put(Table.key(strip), rows.arrays())
    return intact
