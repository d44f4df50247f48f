"""The functions of `tilegraph` itself."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tilegraph.workflow.checking import checked
from tilegraph.workflow.compute import Compute
from tilegraph.workflow.in_memory import filter_array
from tilegraph.workflow.opened import OpenImage
from tilegraph.workflow.options import Options
from tilegraph.workflow.recipe import load_recipe
from tilegraph.workflow.result import Result
from tilegraph.workflow.run import Run

if TYPE_CHECKING:
    from distributed import Client

    from tilegraph.engine.progress import Watcher


def apply(
    function: Callable[[np.ndarray], Any] | str | os.PathLike,
    source: Any,
    out: str | os.PathLike,
    *,
    halo: int | Sequence[int] | None = None,
    labels: bool = False,
    **keywords: Any,
) -> Result:
    """Run a function, or the ONNX model at a path, over an image of any size, block by block.

    `function` takes one numpy block of ((z,) y, x), with channels last if there are several, and
    returns an array of the same size, in any dtype and any channels. `halo` is the pixels that it
    is given around each block: at least its reach, as one number or one for each of ((z,) y, x).
    With `labels` it returns a label image, and the halo is at least the largest object's size.
    `keywords` are those of `run` and of the command.

    >>> import tempfile
    >>> from scipy import ndimage
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     widen = lambda block: ndimage.maximum_filter(block, 5)
    ...     print(apply(widen, np.eye(600), f"{folder}/out.zarr", halo=2).array()[0].sum().compute())
    5.0
    """
    if isinstance(halo, tuple | list) and len(halo) in (2, 3):
        keywords = {"halo_depth": halo[0] if len(halo) == 3 else None, **keywords}
        halo = max(halo[-2:])
    is_model = isinstance(function, str | os.PathLike) and str(function).lower().endswith(".onnx")
    key = "model" if is_model else "function"
    return run("apply", source, out, halo=halo, labels=labels, **{key: function, **keywords})


def denoise(
    image: Any, sigma: float | None = None, *, channel_axis: int | None = None, **params: Any
) -> np.ndarray:
    """Denoise an image or volume in memory; the result has the same shape and dtype.

    Without `sigma`, the noise is fitted: how it grows with brightness, how it is correlated, and
    its hot pixels. `sigma` is the standard deviation of white noise, in the array's own units.
    `channel_axis` is the axis of the colours; None for grey. `params` are those of `tilegraph
    denoise`, such as `method="local"` or `noise="photon"`, and give the same pixels as that command.

    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64, 3))
    >>> denoise(noisy, sigma=20, channel_axis=-1).shape
    (64, 64, 3)
    """
    return filter_array("denoise", image, channel_axis, sigma=sigma, **params)


def open(source: Any, *, axes: str | None = None, scene: str | int | None = None) -> OpenImage:
    """Open a path, an fsspec URL, or a numpy, zarr, dask or xarray array, as an image.

    The result has `shape`, `axes`, `dtype`, `levels` and `mpp`; `array(level)` is a dask array.
    `axes`, as in "zyx", says what the source's axes are when it does not say so itself.
    `scene` is one of the result's `scenes`, or its index, for a file that holds several images.

    >>> image = open(np.zeros((5, 40, 30), np.uint16), axes="zyx")
    >>> image.axes, image[2, :10].shape
    ('zyx', (10, 30))
    """
    return OpenImage(source, axes, scene)


def run(
    recipe: str | os.PathLike,
    source: Any,
    out: str | os.PathLike,
    *,
    client: Client | None = None,
    set: Mapping[str, Any] | None = None,
    progress: Watcher | None = None,
    allow_code: bool = False,
    **keywords: Any,
) -> Result:
    """Run a recipe or a step, tile by tile, from `source` to `out`. The same call again resumes.

    `keywords` are the commands' options (`tile`, `workers`, `memory`, `mpp`, `overwrite`, ...) and
    the steps' parameters; `set` takes parameters by `"step.key"`. `client` is a dask client to
    use and leave open. `progress` is called with each pass's `name`, `done` and `total`.
    `allow_code` lets a recipe file name a function for `apply` to import.

    `recipe` is a step's name, a shipped recipe's name, or the path of a recipe file. `source` is
    anything that `open` takes.

    >>> halves = np.repeat(np.uint8([[20, 200]]), 50, 1).repeat(60, 0)
    >>> result = run("kmeans", halves, "classes.zarr", classes=2, workers=1)
    >>> result.array()[0, [0, -1]].compute().tolist()
    [1, 2]
    """
    chosen = {key: keywords.pop(key) for key in Options.model_fields if key in keywords}
    options = checked(Options, chosen, str)
    loaded = load_recipe(recipe, {**keywords, **(set or {})}, allow_code=allow_code)
    with Compute(options, client) as compute:
        return Run(loaded, options, compute, progress)(source, out)
