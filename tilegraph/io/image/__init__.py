"""What an image is: its description, and pixels that can be read by region."""

from tilegraph.io.image.description import Image, LabelClass, Meta, Source

__all__ = ["Image", "LabelClass", "Meta", "Source"]
