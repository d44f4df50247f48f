"""Where an image lies: within the whole that it was cropped from, and on its slide.

    pixel (0, 0) of the whole image
    +------------------------------------+
    |    (0, 0) of tables and outlines   |
    |    +--- bounds ------------+       |
    |    |      start            |       |
    |    |      +--- crop ---+   |       |
    |    |      +------------+   |       |
    |    +-----------------------+       |
    +------------------------------------+

QuPath counts from the corner of a slide's bounds, the box around what was scanned. So do we.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


class TZYX(NamedTuple):
    """A position or a size: in frames, slices, and full-resolution pixels."""

    t: int = 0
    z: int = 0
    y: int = 0
    x: int = 0


class Box(NamedTuple):
    """A rectangle of the whole image, in its full-resolution pixels."""

    y: int
    x: int
    height: int
    width: int


_CORNER = TZYX()


@dataclass(frozen=True)
class Place:
    start: TZYX = _CORNER  # the first pixel, within the whole image
    whole: TZYX | None = None  # the size of the whole image; None unless this is a crop of it
    bounds: Box | None = None  # the scanned part of a slide, if that is not all of it

    @property
    def origin(self) -> TZYX:
        """The coordinates that the first pixel has in tables and outlines.

        >>> Place(start=TZYX(y=500, x=700), bounds=Box(400, 600, 512, 768)).origin
        TZYX(t=0, z=0, y=100, x=100)
        """
        if self.bounds is None:
            return self.start
        return self.start._replace(y=self.start.y - self.bounds.y, x=self.start.x - self.bounds.x)

    def outward(self, geometries: Any) -> Any:
        """Shapely geometries, from this image's pixels to the coordinates of tables and outlines."""
        return _moved(geometries, self.origin.x, self.origin.y)

    def inward(self, geometries: Any, *, from_bounds: bool = True) -> Any:
        """The reverse of `outward`. Without `from_bounds`, they count from the whole's corner."""
        corner = self.origin if from_bounds else self.start
        return _moved(geometries, -corner.x, -corner.y)

    def enlarged(self, factor: int) -> Place:
        """The place of the same field, with `factor` times the pixels along y and x."""

        def scaled(point: TZYX) -> TZYX:
            return point._replace(y=point.y * factor, x=point.x * factor)

        whole = scaled(self.whole) if self.whole else None
        bounds = Box(*(n * factor for n in self.bounds)) if self.bounds else None
        return Place(scaled(self.start), whole, bounds)

    def plain(self) -> dict[str, dict[str, int]]:
        """As JSON data, which is empty for a whole image without bounds."""
        fields = {}
        if self.whole:
            fields = {"start": self.start._asdict(), "whole": self.whole._asdict()}
        if self.bounds:
            fields["bounds"] = self.bounds._asdict()
        return fields

    @classmethod
    def from_plain(cls, fields: Mapping[str, Any] | None) -> Place:
        numbers = {
            key: {axis: int(n) for axis, n in values.items()}
            for key, values in (fields or {}).items()
        }
        return cls(
            TZYX(**numbers.get("start", {})),
            TZYX(**numbers["whole"]) if "whole" in numbers else None,
            Box(**numbers["bounds"]) if "bounds" in numbers else None,
        )


def _moved(geometries: Any, x: int, y: int) -> Any:
    import shapely

    return shapely.transform(geometries, lambda points: points + (x, y)) if x or y else geometries  # noqa: RUF005
