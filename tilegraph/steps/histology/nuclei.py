"""`nuclei`: the nuclei within a slide's tissue, or in a channel of fluorescence."""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, field_serializer, model_validator

from tilegraph.engine.sizing import Needs
from tilegraph.errors import InputError
from tilegraph.io.image import Meta
from tilegraph.io.image.raster import Raster
from tilegraph.solvers.fluorescence.finder import shipped_network as fluorescence_network
from tilegraph.solvers.histology.network import NETWORK_MPP, fit_input, shipped_network
from tilegraph.solvers.histology.nuclear_marker import fit_marker
from tilegraph.solvers.histology.nuclear_signal import fit_signal
from tilegraph.solvers.histology.nuclei import NucleusFinder
from tilegraph.solvers.histology.stains import Stains, fit_stains
from tilegraph.solvers.networks import Network
from tilegraph.solvers.objects import flows
from tilegraph.steps.base import InputFile, Params, Step
from tilegraph.steps.context import Context
from tilegraph.steps.fluorescence.channels import Channels
from tilegraph.steps.fluorescence.nuclei import block_memory, find_nuclei
from tilegraph.steps.histology.brightfield import level_near
from tilegraph.steps.histology.found_nuclei import Nuclei
from tilegraph.steps.histology.found_tissue import Tissue
from tilegraph.steps.histology.graph_finder import find_by_graph
from tilegraph.steps.histology.search_area import to_search
from tilegraph.steps.histology.windows import Windows, sample_windows
from tilegraph.steps.objects import flow_marks

_WORKING_MPP = 0.5  # micrometres; stains are fitted, and the graph finder works, nearest to this
COARSEST_MPP = 1.5  # micrometres; at this size a small nucleus is three pixels wide
# Square micrometres. The graph finder leaves more crumbs, so it must give up the smallest nuclei.
_LEAST_AREA = {"network": 5, "graph": 8}
_LEAST_OF_TYPICAL = 0.05  # in fluorescence, the smallest nucleus over a typical one, by area
_GRAPH_REACH = 215  # pixels, at 0.35 um: the finest level that the graph finder works on


def _plain(name: Any) -> str:
    return str(name).lower().replace("&", "")


def _as_text(value: Any) -> str | None:
    return None if value is None else str(value)


class NucleiParams(Params):
    earlier_defaults: ClassVar = {"0.1.0": {"finder": "graph", "area_um2": 8}}

    stain: Annotated[Literal["auto", "he", "ihc", "fluorescence"], BeforeValidator(_plain)] = Field(
        "auto", description="H&E, IHC with DAB, or fluorescence; auto tells them apart."
    )
    finder: Literal["network", "graph"] = Field(
        "network", description="A small trained network, or rules that need no training."
    )
    model: InputFile | None = Field(
        None, description="Your own network, as `tilegraph train` writes it."
    )
    threshold: float = Field(
        0.35,
        gt=0,
        le=2,
        description="The least local contrast; a typical nucleus has 1. Selects the graph finder.",
    )
    nuclear_dab: bool = Field(
        True,
        description="The DAB may mark nuclei, as in Ki-67, so that brown speaks for a nucleus.",
    )
    area_um2: float | None = Field(
        None, ge=0, description="The smallest nucleus. Default: 5, or 8 for the graph finder."
    )
    nuclear_channel: Annotated[str | None, BeforeValidator(_as_text)] = Field(
        None,
        description="Fluorescence: the channel of the nuclei, by name or index. "
        "Default: the one named like DAPI, Hoechst or DNA, or the only one.",
    )
    diameter: float | None = Field(
        None,
        ge=3,
        le=500,
        description="Fluorescence: of a typical nucleus, in pixels. Default: estimated.",
    )

    @model_validator(mode="before")
    @classmethod
    def _choose_finder(cls, values: dict[str, Any]) -> dict[str, Any]:
        if "threshold" in values:
            values = {"finder": "graph", **values}
            if values["finder"] == "network":
                raise ValueError("nuclei.threshold belongs to --finder graph, not to the network")
        if values.get("finder") == "graph" and values.get("model") is not None:
            raise ValueError("--model cannot go with --finder graph or nuclei.threshold")
        return values

    @field_serializer("model")
    def _record_shipped_model(self, _: None) -> str | None:
        """Outputs record the hash of the shipped weights, as they do that of a user's file."""
        return shipped_network().digest[:32] if self.finder == "network" else None

    def network(self, *, fluorescence: bool = False) -> Network:
        """The model to run. Raises `InputError` if the user's is not fit for it."""
        if self.model is None:
            return fluorescence_network() if fluorescence else shipped_network()
        if self.model.path is None:
            raise InputError("--model: should be the path of an ONNX file, not an array")
        return flow_marks.load_network(self.model.path, channels=1 if fluorescence else 3)


def nuclei(context: Context, params: NucleiParams) -> None:
    tissue = context.require(Tissue, "tissue")
    if Channels in context.findings.products:
        _in_fluorescence(context, tissue, params)
    else:
        _in_brightfield(context, tissue, params)


def _in_fluorescence(context: Context, tissue: Tissue, params: NucleiParams) -> None:
    channels = context.require(Channels, "tissue")
    channel = channels.nuclear(params.nuclear_channel, context.findings.input_name)
    network = params.network(fluorescence=True)
    mask = to_search(context, tissue).mask_at(0)
    marks, diameter = find_nuclei(context, channels, channel, mask, network, params.diameter)
    context.summary.update(
        stain="fluorescence",
        finder="network",
        model=network.digest[:32],
        nuclear_channel=channels.titles[channel],
        diameter=diameter,
    )
    least = _LEAST_OF_TYPICAL * math.pi / 4 * diameter**2
    least = least if params.area_um2 is None else params.area_um2 / tissue.mpp**2
    context.provide(Nuclei(marks, None, least))


def _in_brightfield(context: Context, tissue: Tissue, params: NucleiParams) -> None:
    level = level_near(_WORKING_MPP, tissue.mpp)
    mpp = tissue.mpp * 2**level
    windows = sample_windows(context.engine, tissue, level)
    stains = _fit_stains(context, windows, tissue, params)
    context.summary["finder"] = params.finder
    if mpp > COARSEST_MPP:
        context.warn(f"At {mpp:.3g} um per pixel the image is too coarse for nuclei: tissue only.")
        context.provide(Nuclei(None, stains))
        return
    tissue = to_search(context, tissue)
    if params.finder == "network":
        marks = _find_by_network(context, tissue, windows, mpp, stains, params)
    else:
        signal = fit_signal(*windows, stains, mpp, nuclear_dab=params.nuclear_dab)
        finder = NucleusFinder(signal, mpp, params.threshold)
        marks = find_by_graph(context.engine, tissue, level, finder)
    least_area = _LEAST_AREA[params.finder] if params.area_um2 is None else params.area_um2
    context.provide(Nuclei(marks, stains, least_area / tissue.mpp**2))


def _fit_stains(context: Context, windows: Windows, tissue: Tissue, params: NucleiParams) -> Stains:
    kind = params.stain if params.stain == "he" or params.stain == "ihc" else None
    if windows.rgb.size and (windows.rgb == windows.rgb[0]).all():
        context.warn(
            "The image has no colour, so stains cannot be told apart: dark spots count. "
            "If it is fluorescence, give --stain fluorescence."
        )
        kind = "he"
    stains = fit_stains(windows.tissue_pixels(), tissue.glass, kind)
    vectors = list(stains.haematoxylin), list(stains.other)
    context.summary["stain"] = stains.kind
    context.summary["stain_vectors"] = dict(zip(stains.names, vectors, strict=True))
    return stains


def _find_by_network(
    context: Context,
    tissue: Tissue,
    windows: Windows,
    windows_mpp: float,
    stains: Stains,
    params: NucleiParams,
) -> Raster:
    level = network_level(tissue.mpp)
    network = params.network()
    seen = fit_input(windows.tissue_pixels(), stains)
    marker = None
    # A lab's own model has learnt real DAB, and needs no help with it.
    if stains.kind == "ihc" and params.nuclear_dab and network.digest == shipped_network().digest:
        marker = fit_marker(network, seen, windows.rgb, windows_mpp / NETWORK_MPP)
    return flow_marks.find_marks(
        context.engine,
        network,
        seen,
        tissue.slide.level(level),
        tissue.mask_at(level),
        zoom=tissue.mpp * 2**level / NETWORK_MPP,
        full_mask=tissue.mask_at(0),
        evidence=marker,
    )


def network_level(mpp: float) -> int:
    """The coarsest pyramid level that has all the detail that the network can use."""
    return max(0, math.floor(math.log2(NETWORK_MPP / mpp) + flow_marks.SAME_SIZE))


def needs(meta: Meta, params: NucleiParams) -> Needs:
    if params.finder == "graph":
        return Needs((0, _GRAPH_REACH, _GRAPH_REACH), memory=70, scratch=2.5)
    if params.model is not None:
        _check_model(params)
    if meta.shape[0] > 1:
        return Needs(memory=12, scratch=5, block_memory=block_memory(meta))
    return Needs(
        (0, flows.REACH, flows.REACH),
        memory=45,
        scratch=5,
        block=flow_marks.BLOCK,
        block_memory=flow_marks.BLOCK_MEMORY,
    )


def _check_model(params: NucleiParams) -> None:
    """Refuse a model that suits neither kind of image, before any work starts."""
    try:
        params.network(fluorescence=params.stain == "fluorescence")
    except InputError as first:
        try:
            params.network(fluorescence=params.stain in ("auto", "fluorescence"))
        except InputError:
            raise first from None


STEP = Step(NucleiParams, nuclei, needs, kind="analysis")
