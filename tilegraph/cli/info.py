"""`tilegraph info`."""

import json
from typing import Any

import click

from tilegraph.cli import ABOUT
from tilegraph.io.formats.open import open_source
from tilegraph.io.image import Source
from tilegraph.io.image.channels import all_names
from tilegraph.io.image.place import Box

_MOST_CLASSES = 8
_LABEL_WIDTH = 12


def describe(source: Source) -> dict[str, Any]:
    meta = source.meta
    shape = list(meta.sizes.values())
    return {
        "reader": source.reader,
        "axes": meta.axes,
        "shape": shape,
        "dtype": meta.dtype.name,
        "levels": max(1, len(source.levels)),
        "level_shapes": [[*shape[:-2], *level.shape[1:]] for level in source.levels] or [shape],
        "mpp": meta.mpp[1] if meta.mpp else None,
        "mpp_y": meta.mpp[0] if meta.mpp else None,
        "slice_um": meta.slice_um,
        "fps": meta.fps,
        "bits": meta.bits or 8 * meta.dtype.itemsize,
        "rgb": meta.rgb,
        "alpha": meta.alpha,
        "labels": meta.classes is not None,
        "channel_names": list(meta.channel_names),
        "channel_colors": list(meta.channel_colors),
        "scenes": list(source.scenes.names),
        "scene": source.scenes.name,
        "bounds": meta.place.bounds._asdict() if meta.place.bounds else None,
        "warnings": list(meta.warnings),
    }


def _lines(source: Source) -> dict[str, str | None]:
    meta = source.meta
    sizes = [f"{level.shape[1]} x {level.shape[2]}" for level in source.levels]
    pixel = " x ".join(dict.fromkeys(f"{n:.4g}" for n in meta.mpp)) if meta.mpp else None
    classes = [f"{value} {entry.name}" for value, entry in (meta.classes or {}).items()]
    listed = ", ".join(classes[:_MOST_CLASSES] + ["..."] * (len(classes) > _MOST_CLASSES))
    scenes = source.scenes
    several = len(scenes.every) > 1
    return {
        "reader": source.reader,
        "scenes": _scene_list(scenes.names) if several else None,
        "scene": scenes.name if several else None,
        "axes": meta.axes,
        "shape": " x ".join(map(str, meta.sizes.values())),
        "dtype": meta.dtype.name + (f", {meta.bits} bits in use" if meta.bits else ""),
        "channels": ", ".join(all_names(meta)) if meta.channels > 1 or meta.channel_names else None,
        "labels": None if meta.classes is None else listed or "one for each object",
        "levels": f"{len(sizes)} ({', '.join(sizes)})" if sizes else "1, read as a stream",
        "pixel size": f"{pixel} um" if pixel else "unknown",
        "slice step": f"{meta.slice_um:.4g} um" if meta.slice_um else None,
        "frame rate": f"{meta.fps:.5g} a second" if meta.fps else None,
        "bounds": _bounds(meta.place.bounds) if meta.place.bounds else None,
    }


def _scene_list(names: tuple[str, ...]) -> str:
    """One to a line, after its index."""
    lines = [name if name == str(index) else f"{index} {name}" for index, name in enumerate(names)]
    return ("\n" + " " * _LABEL_WIDTH).join(lines)


def _bounds(box: Box) -> str:
    spans = f"x={box.x}:{box.x + box.width},y={box.y}:{box.y + box.height}"
    return f"{spans}; annotations and tables count from its corner"


@click.command("info", help=ABOUT["info"])
@click.argument("source", metavar="IN")
@click.option("--axes", help="The input's axes, as in zyx or tcyx, over the file's own.")
@click.option("--scene", help="One image of a file that holds several, by name or by index from 0.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(source: str, axes: str | None, scene: str | None, as_json: bool) -> None:
    opened = open_source(source, axes=axes, scene=scene)
    if as_json:
        click.echo(json.dumps(describe(opened)))
        return
    for key, value in (*_lines(opened).items(), *(("warning", w) for w in opened.meta.warnings)):
        if value:
            click.echo(f"{key + ':':<{_LABEL_WIDTH}}{value}")
