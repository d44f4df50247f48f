"""Where an output's inputs lay, so that `view` can find them.

It is only a hint: the fingerprint says whether a file is that input. It is kept apart from the
images, the tables and the checksums, whose bytes must not depend on where the input lies.
"""

from collections.abc import Iterator
from pathlib import Path

from tilegraph.io.storage.paths import is_local
from tilegraph.steps.base import InputFile
from tilegraph.workflow.recipe import Recipe

INPUT = "input"
_DEPTH = 3  # folders above an output, and above its input, that may have moved with them


def whereabouts(source: Path | None, recipe: Recipe) -> dict[str, str]:
    """The path of the `input`, and of each file that a parameter names, under its key.

    An array has no path, and a URL is left out since it may hold a password.
    """
    paths = {
        key: value.path
        for stage in recipe.stages
        for key, value in stage.params
        if isinstance(value, InputFile)
    }
    paths[INPUT] = source
    return {key: str(path) for key, path in paths.items() if path and is_local(path)}


def likely_places(recorded: str, output: Path) -> Iterator[Path]:
    """Where a file was; and where it is if it has moved together with the output."""
    path = Path(recorded)
    yield path
    if not is_local(output):
        return
    for folder in output.parents[:_DEPTH]:
        for above in path.parents[:_DEPTH]:
            yield folder / path.relative_to(above)
