"""The images of a file that holds several: their names, and the one that the user asks for."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tilegraph.errors import InputError

_MOST_LISTED = 12  # names in a message; a plate has thousands


@dataclass(frozen=True)
class Scenes:
    names: tuple[str, ...] = ("0",)  # unique, and never the index of another scene
    chosen: int = 0
    default: int = 0  # the one that is read unless another is asked for
    asked: bool = False

    @classmethod
    def choose(
        cls, file: str, names: Iterable[str | None], wanted: str | int | None, default: int = 0
    ) -> "Scenes":
        """`names` are the file's own, which may be missing or repeated.

        >>> Scenes.choose("a.lif", ["cell", "cell", None], "cell (2)")
        Scenes(names=('cell', 'cell (2)', '2'), chosen=1, default=0, asked=True)
        """
        unique = _unique(list(names))
        if wanted is None:
            return cls(unique, default, default)
        chosen = index_of(wanted, unique, "scene", f"--scene {wanted}: {file}")
        return cls(unique, chosen, default, asked=True)

    @property
    def name(self) -> str:
        return self.names[self.chosen]

    def warnings(self, which: str | None = None) -> tuple[str, ...]:
        """That the others are left out, unless the user chose. `which` describes the default."""
        if self.asked or len(self.names) == 1:
            return ()
        which = which or f"scene {self.name}"
        return (f"the file holds {len(self.names)} images; only {which} is read",)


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
