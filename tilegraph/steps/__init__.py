"""One solver at slide scale: its parameters, its halo and its passes.

This table is all that `--help` loads. A step's module is imported only when it is to run.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tilegraph.steps.base import Step

# Each step is the value `STEP` of the module of its name. A step with a text is also a command.
STEPS: dict[str, str | None] = {
    "tissue": None,
    "nuclei": None,
    "measure": None,
    "report": None,
    "convert": "Change format, with a pyramid.",
    "kmeans": "Split an image or video into K classes, coarse to fine.",
    "denoise": "Remove noise from an image, volume or video.",
    "simplify": "Flatten an image into areas of one colour with sharp edges.",
    "regions": "Cut an image into superpixels, and merge them if asked.",
    "propagate": "Label a whole image from a few scribbles or annotations.",
    "partition": "Split an image into two phases, by Chan-Vese or ROF.",
    "distance": "Measure the geodesic distance from seeds.",
    "maxima": "Store an image as its colour wavelet maxima.",
    "reconstruct": "Rebuild an image from its wavelet maxima.",
    "enhance": "Amplify or damp coarse, middle and fine detail.",
    "inpaint": "Fill the pixels that a mask marks as missing.",
    "colorize": "Colour a grey image from colour strokes.",
    "upscale": "Enlarge an image by interpolation on a graph.",
    "morph": "Dilate, erode, open, close or level, on any graph.",
    "saliency": "Map how much each place stands out from its surroundings.",
    "spectral": "Split an image into K textures, without seeds.",
}


def load_step(name: str) -> Step:
    return importlib.import_module(f"{__name__}.{name}").STEP
