"""Self-contained web pages. Whatever is put into one is escaped, so users' text stays text."""

import base64
import io
from typing import Any

import jinja2
from PIL import Image as Picture

from tilegraph._version import __version__


def render(template: str, **values: Any) -> bytes:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["figure"] = _figure
    # A file's name need not be valid text.
    return (
        pages.get_template(template).render(version=__version__, **values).encode(errors="replace")
    )


def data_url(picture: Picture.Image, kind: str, **options: Any) -> str:
    file = io.BytesIO()
    picture.save(file, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def _figure(value: Any, style: str | None = None) -> str:
    if value is None:
        return "n/a"
    plain = (
        (",.0f" if value >= 1000 else ".4g")
        if isinstance(value, float)
        else ","
        if type(value) is int
        else ""
    )
    return format(value, style or plain)
