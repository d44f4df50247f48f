"""`maxima`: an image as its colour wavelet maxima, with edge maps that a viewer opens."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from tilegraph.engine import Tile
from tilegraph.engine.sizing import Needs
from tilegraph.io.formats import maxima_store as store
from tilegraph.io.image import Image, Meta
from tilegraph.io.storage.paths import write_whole
from tilegraph.solvers.wavelets.fit import cell_means, cell_side
from tilegraph.solvers.wavelets.select import Rule, selection_reach
from tilegraph.solvers.wavelets.wavelet import edge_gain
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context, quantize
from tilegraph.steps.inputs.label_images import plane_meta
from tilegraph.steps.wavelets import decomposition

_EDGES = "edges.ome.zarr"


class MaximaParams(Params):
    scales: int = Field(4, ge=1, le=6, description="Scales; each is twice as coarse as the last.")
    norm: Literal["dizenzo", "strongest"] = Field(
        "dizenzo", description="The colour gradient: Di Zenzo's, or that of the steepest channel."
    )
    select: Rule = Field("all", description="Which maxima to keep.")


def maxima(context: Context, params: MaximaParams) -> None:
    meta, scales, strongest = context.meta, params.scales, params.norm == "strongest"
    analyser = decomposition.Analyser(
        scales, selection_reach(scales), strongest, stand_in=decomposition.stand_in(context)
    )
    selection = decomposition.fit_selection(context, analyser, params.select)
    names = tuple(f"scale {scale + 1}" for scale in range(scales))
    edges = replace(
        plane_meta(meta, meta.dtype), channels=scales, channel_names=names, bits=meta.bits
    )
    gains = np.array([edge_gain(scale) for scale in range(scales)], np.float32)[:, None, None]
    # The blocks are part of the format, so they do not follow the run's tiles.
    engine = context.engine.scoped("blocks", store.BLOCK)
    folder, shelf = context.file(store.BLOCKS), engine.shelf("blocks")

    def solve(tile: Tile, block: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        (analysis,), inside = analyser(tile, block), analyser.inside
        kept = selection.apply(analysis, analyser.origin(tile))[inside]
        # A maximum on the mirror itself would count twice in the reconstruction.
        kept[1:, 0] &= tile.write.start[1] > 0
        kept[1:, :, 0] &= tile.write.start[2] > 0
        cells = cell_means(analysis.transform.smoothed[-1][inside], cell_side(scales))
        data = store.encode_block(kept, analysis.transform.details[inside], cells)
        shelf.write(store.block_file(folder, tile.write), data)
        heights = np.where(kept, analysis.gradients[:, 0][inside] / gains, 0)
        return [quantize(heights, edges)[:, None]], kept.sum((1, 2))

    (stored,), counts = engine.map_many(
        "maxima", solve, [context.raster], [context.out(edges, _EDGES)], halo=analyser.halo
    )
    context.save(_EDGES, Image(edges, (stored,)))
    write_whole(context.file(store.HEADER), store.header(meta, scales, strongest))
    total = np.sum(list(counts.values()), 0)
    share = float(total.sum() / scales / np.prod(meta.shape))
    context.summary.update(
        maxima=int(total.sum()), maxima_by_scale=total.tolist(), share_kept=share
    )


def needs(meta: Meta, params: MaximaParams) -> Needs:
    reach = selection_reach(params.scales)
    output = 4 * meta.channels + params.scales * meta.dtype.itemsize
    return Needs(
        (0, reach, reach), decomposition.memory(meta.channels, params.scales), output, arrays=8
    )


STEP = Step(MaximaParams, maxima, needs, kind="analysis", folder=True)
