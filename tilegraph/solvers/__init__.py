"""The mathematics: arrays and a graph in, arrays out."""

import importlib
from typing import Any

# Each public solver and its module, loaded on first use: a step pays only for its own.
_MODULES = {
    "diffusion_map": "segmentation.diffusion",
    "distance": "segmentation.eikonal",
    "enhance": "smoothing.detail",
    "morph": "smoothing.morphology",
    "partition": "segmentation.two_phase",
    "propagate": "segmentation.propagation",
    "rank": "segmentation.diffusion",
    "regularize": "smoothing.regularization",
    "total_variation": "smoothing.primal_dual",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
