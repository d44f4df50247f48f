"""The place from which release 0.1.0 imported this; it is in `engine.resume.runner`."""

from tilegraph.engine.resume.runner import Runner

__all__ = ["Runner"]
