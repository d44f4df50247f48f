"""`regions`: superpixels, merged to a given number if asked."""

import math

import numpy as np
from pydantic import Field

from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.image import Image, Meta
from tilegraph.solvers.regions.merging import Criterion, Merger
from tilegraph.steps.base import Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.inputs.label_images import label_meta
from tilegraph.steps.inputs.scaling import standard_units
from tilegraph.steps.inputs.wild_values import without_wild_values
from tilegraph.steps.regions.region_graph import Cells, RegionMap, region_graph

_USUAL_SIZE = 16


class RegionsParams(Params):
    size: int | None = Field(
        None,
        ge=2,
        description="Pixels across a superpixel. Default: 16, or less for a large --count.",
    )
    count: int | None = Field(None, ge=1, description="Merge to exactly this many regions.")
    criterion: Criterion = Field("adaptive", description="How the threshold for merging moves.")


def regions(context: Context, params: RegionsParams) -> Image:
    context = without_wild_values(context)
    graph = region_graph(context, standard_units(context), _cells(context.meta, params))
    superpixels = RegionMap(graph.cells, graph.level, graph.numbers)
    found = len(graph.sizes)
    if params.count:
        if params.count > found:
            raise context.refuse(f"has only {found} superpixels; lower --count or --size")
        merger = Merger(graph.borders, graph.colours, graph.sizes)
        del graph  # so that merging frees it
        groups = merger.merge_to(params.count, params.criterion)
    else:
        groups = np.arange(found, dtype=np.int32)
    context.summary["regions"] = int(groups.max()) + 1
    ids = superpixels.paint(groups[None].astype(np.uint32) + 1, context.meta.shape)
    return Image(label_meta(context.meta, {}), (ids,))


def _cells(meta: Meta, params: RegionsParams) -> Cells:
    cells = Cells.of(meta, params.size or _USUAL_SIZE)
    cut = math.prod(cells.counts)
    if params.count and params.count > 0.9 * cut and not params.size:
        cells = Cells.of(meta, max(2, int(_USUAL_SIZE * math.sqrt(cut / params.count / 2))))
    if params.count and params.count > math.prod(cells.counts):
        raise InputError(f"has only {math.prod(cells.counts)} superpixels; lower --count or --size")
    return cells


def needs(meta: Meta, params: RegionsParams) -> Needs:
    return _cells(meta, params).needs(meta, output=4)


STEP = Step(RegionsParams, regions, needs, kind="analysis")
