"""Write the folder in which the tutorials are done."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tilegraph.errors import InputError
from tilegraph.io.storage.paths import as_path, is_local, write_whole
from tilegraph.workflow.demo import write_demo_slide
from tilegraph.workflow.samples import colon, fluorescence
from tilegraph.workflow.toml_files import shipped_folder

_LABELLED_FIELDS = 5
_README = """\
The inputs of tilegraph's tutorials.

colon.tif            Real: scikit-image's immunohistochemistry sample (colon, FHL2 in DAB with
                     haematoxylin), from the Center for Microscopy and Molecular Imaging, with no
                     known copyright restrictions. Its pixel size is our estimate.
regions.geojson      Three model-drawn outlines on it.
mosaic.tif           Synthetic: mirrored copies of that image, on made-up glass.
incoming/, later/    The four quarters of that image. case-4.tif is cut short on purpose.
stack.ome.tif        Synthetic: 30 nuclei in DAPI. GFP is nuclear in 10 of the cells.
lamin/               Synthetic: fields of 30 nuclear envelopes among debris. Five have true labels.
cluster/             Job scripts, profiles, a Snakefile and a container recipe.
"""


def write_samples(out: str) -> Path:
    """Fill a folder that is new or empty, so that no file of the user's is replaced."""
    folder = as_path(out)
    if not is_local(folder):
        raise InputError(f"{out}: the samples need a local folder")
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{out}: is not an empty folder; give the samples a new one")
        for name, content in _files().items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_whole(folder / name, content)
        write_demo_slide(folder / "mosaic.tif")
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror or error}") from error
    return folder


def _files() -> dict[str, bytes | str]:
    cases = [_slide(quarter) for quarter in colon.quarters()]
    files: dict[str, bytes | str] = {
        "README.txt": _README,
        "colon.tif": _slide(colon.colon()),
        "regions.geojson": json.dumps(colon.regions()),
        "incoming/case-1.tif": cases[0],
        "incoming/case-2.tif": cases[1],
        "later/case-3.tif": cases[2],
        "later/case-4.tif": cases[3][: len(cases[3]) // 2],
        "stack.ome.tif": _stack(),
        "lamin/new.tif": _tiff(fluorescence.envelopes(seed=0)[0], fluorescence.MPP),
    }
    for number in range(1, _LABELLED_FIELDS + 1):
        image, labels = fluorescence.envelopes(seed=number)
        files[f"lamin/images/field-{number}.tif"] = _tiff(image, fluorescence.MPP)
        files[f"lamin/labels/field-{number}.tif"] = _tiff(labels, fluorescence.MPP)
    for file in filter(Path.is_file, shipped_folder("cluster").iterdir()):
        files[f"cluster/{file.name}"] = file.read_bytes()
    return files


def _slide(pixels: np.ndarray) -> bytes:
    return _tiff(pixels, colon.MPP, tile=(256, 256))


def _stack() -> bytes:
    metadata = {
        "axes": "CZYX",
        "Channel": {"Name": list(fluorescence.CHANNELS)},
        "PhysicalSizeX": fluorescence.MPP,
        "PhysicalSizeY": fluorescence.MPP,
        "PhysicalSizeZ": fluorescence.SLICE_UM,
    }
    return _tiff(fluorescence.stack(), fluorescence.MPP, metadata, ome=True)


def _tiff(
    pixels: np.ndarray, mpp: float, metadata: dict[str, Any] | None = None, **layout: Any
) -> bytes:
    file = io.BytesIO()
    resolution = (1e4 / mpp, 1e4 / mpp)
    tifffile.imwrite(
        file,
        pixels,
        resolution=resolution,
        resolutionunit="centimeter",
        metadata=metadata,
        **layout,
    )
    return file.getvalue()
