"""One solver at slide scale: its parameters, its halo and its passes.

This table is all that `--help` loads. A step's module is imported only when it is to run.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from tilegraph.steps.base import Step


class Entry(NamedTuple):
    module: str  # below this package; the step is its value `STEP`
    about: str | None = None  # a step with this text is also a command


STEPS = {
    "tissue": Entry("histology.tissue"),
    "nuclei": Entry("histology.nuclei"),
    "report": Entry("report.report"),
    "convert": Entry("convert", "Change format, with a pyramid."),
    "kmeans": Entry(
        "segmentation.kmeans", "Split an image or video into K classes, coarse to fine."
    ),
    "denoise": Entry("smoothing.denoise", "Remove noise from an image, volume or video."),
    "simplify": Entry(
        "smoothing.simplify", "Flatten an image into areas of one colour with sharp edges."
    ),
    "regions": Entry("regions.regions", "Cut an image into superpixels, and merge them if asked."),
    "propagate": Entry(
        "segmentation.propagate", "Label a whole image from a few scribbles or annotations."
    ),
    "partition": Entry(
        "segmentation.partition", "Split an image into two phases, by Chan-Vese or ROF."
    ),
    "distance": Entry("segmentation.distance", "Measure the geodesic distance from seeds."),
    "maxima": Entry("wavelets.maxima", "Store an image as its colour wavelet maxima."),
    "reconstruct": Entry("wavelets.reconstruct", "Rebuild an image from its wavelet maxima."),
    "enhance": Entry("smoothing.enhance", "Amplify or damp coarse, middle and fine detail."),
    "inpaint": Entry("interpolation.inpaint", "Fill the pixels that a mask marks as missing."),
    "colorize": Entry("interpolation.colorize", "Colour a grey image from colour strokes."),
    "upscale": Entry("interpolation.upscale", "Enlarge an image by interpolation on a graph."),
    "morph": Entry("smoothing.morph", "Dilate, erode, open, close or level, on any graph."),
    "saliency": Entry(
        "segmentation.saliency", "Map how much each place stands out from its surroundings."
    ),
    "spectral": Entry("segmentation.spectral", "Split an image into K textures, without seeds."),
    "apply": Entry("custom.apply", "Run your own function or ONNX model, at any size."),
    "label": Entry("objects.label", "Number the connected components of a mask."),
    "measure": Entry("measure", "Make a table of the objects in a label image."),
}
STEP_COMMANDS = {name: entry.about for name, entry in STEPS.items() if entry.about}


def load_step(name: str) -> Step:
    return importlib.import_module(f"{__name__}.{STEPS[name].module}").STEP
