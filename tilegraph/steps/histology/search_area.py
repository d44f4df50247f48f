"""The part of the tissue in which nuclei are sought, when a later step wants only some of them."""

from dataclasses import dataclass, replace

from tilegraph.io.image.raster import Raster
from tilegraph.steps.context import Context
from tilegraph.steps.histology.found_tissue import Tissue


@dataclass(frozen=True)
class SearchArea:
    mask: Raster  # the tissue's own mask, cut down


def to_search(context: Context, tissue: Tissue) -> Tissue:
    """The tissue to find nuclei in. What holds for the whole slide is fitted on all of it."""
    area = context.findings.products.get(SearchArea)
    return replace(tissue, mask=area.mask) if area else tissue
