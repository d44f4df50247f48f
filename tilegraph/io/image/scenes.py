"""The images of a file that holds several: their names, and the one that the user asks for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from tilegraph.errors import InputError

_PART = re.compile(r"(.+)#([0-9]{1,9})")
_MOST_LISTED = 12  # names in a message; a plate has thousands


@dataclass(frozen=True)
class Scenes:
    """A scene may have parts along an axis that we lack, such as the tiles of an unstitched scan.

    The file lists it as one image, and `NAME#2` is its third part.
    """

    names: tuple[str, ...] = ("0",)  # unique, and never the index of another scene
    chosen: int = 0
    default: int = 0  # the one that is read unless another is asked for
    asked: bool = False
    parts: tuple[int, ...] = ()  # how many each scene has; empty for one each
    part: int = 0
    part_asked: bool = False

    @classmethod
    def choose(
        cls,
        file: str,
        names: Iterable[str | None],
        wanted: str | int | None,
        default: int = 0,
        parts: Sequence[int] = (),
    ) -> "Scenes":
        """`names` are the file's own, which may be missing or repeated.

        >>> Scenes.choose("a.lif", ["cell", "cell", None], 1).every
        ('cell', 'cell (2)', '2')
        """
        unique = _unique(list(names))
        scenes = cls(unique, default, default, parts=tuple(parts) if set(parts) - {1} else ())
        if wanted is None:
            return scenes
        whose = f"--scene {wanted}: {file}"
        found = _PART.fullmatch(str(wanted)) if scenes.parts and wanted not in unique else None
        chosen = index_of(found[1] if found else wanted, unique, "scene", whose)
        part = int(found[2]) if found else 0
        if found and part >= parts[chosen]:
            raise InputError(f"{whose} has parts #0 to #{parts[chosen] - 1} in that scene")
        return replace(scenes, chosen=chosen, asked=True, part=part, part_asked=bool(found))

    @property
    def name(self) -> str:
        """What to ask for to get the same again."""
        return self._names_of(self.chosen)[self.part]

    @property
    def every(self) -> tuple[str, ...]:
        """The name of each scene, or of each of its parts."""
        return tuple(name for index in range(len(self.names)) for name in self._names_of(index))

    def _names_of(self, index: int) -> list[str]:
        name, count = self.names[index], self.parts[index] if self.parts else 1
        return [f"{name}#{part}" for part in range(count)] if count > 1 else [name]

    def warnings(self, which: str | None = None) -> tuple[str, ...]:
        """What is left out, unless the user chose. `which` describes the default."""
        warnings = []
        if not self.asked and len(self.names) > 1:
            which = which or f"scene {self.names[self.chosen]}"
            warnings.append(f"the file holds {len(self.names)} images; only {which} is read")
        parts = self._names_of(self.chosen)
        if not self.part_asked and len(parts) > 1:
            warnings.append(
                f"the image is in {len(parts)} parts, such as tiles that were not stitched; only "
                f"the first is read. --scene takes '{parts[0]}' to '{parts[-1]}'"
            )
        return tuple(warnings)


def index_of(wanted: str | int, names: Sequence[str], kind: str, whose: str) -> int:
    """Find a scene or a channel by its index from 0, or else by its name, in any letter case."""
    text = str(wanted).strip()
    if text in map(str, range(len(names))):
        return int(text)
    exact = [index for index, name in enumerate(names) if name == text]
    found = exact or [k for k, name in enumerate(names) if name.casefold() == text.casefold()]
    if len(found) == 1:
        return found[0]
    cause = f"has {len(found)} {kind}s of that name" if found else f"has no such {kind}"
    raise InputError(f"{whose} {cause}. Its {kind}s are {listed(names)}")


def listed(names: Sequence[str]) -> str:
    """The first names with their indices, for a message."""
    shown = [
        name if name == str(index) else f"{index} ({name})"
        for index, name in enumerate(names[:_MOST_LISTED])
    ]
    more = len(names) - len(shown)
    return ", ".join(shown) + (f", and {more} more" if more else "")


def _unique(names: list[str | None]) -> tuple[str, ...]:
    indices = set(map(str, range(len(names))))
    taken: dict[str, None] = {}
    repeats: Counter[str] = Counter()
    for index, given in enumerate(names):
        stem = " ".join((given or "").split()) or str(index)
        if stem in indices and stem != str(index):
            stem = f"scene {stem}"
        name = stem
        while name in taken:
            repeats[stem] += 1
            name = f"{stem} ({repeats[stem] + 1})"
        taken[name] = None
    return tuple(taken)
