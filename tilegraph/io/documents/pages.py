"""Self-contained web pages. Whatever is put into one is escaped, so users' text stays text."""

import base64
import io
import pickle
from contextlib import suppress
from typing import Any

import jinja2
from jinja2.bccache import Bucket
from PIL import Image as Picture

from tilegraph._version import __version__


def render(template: str, **values: Any) -> bytes:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        bytecode_cache=_compiled_templates(),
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


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """Compiling the report takes longer than drawing it. A failing disk costs only that time."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, ValueError, EOFError, pickle.PickleError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def _compiled_templates() -> jinja2.BytecodeCache | None:
    """In the user's private temporary folder. jinja2 checks that, and each template's text."""
    try:
        return _CompiledTemplates(pattern=f"tilegraph-{__version__}-{jinja2.__version__}-%s.cache")
    except (OSError, RuntimeError):
        return None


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
