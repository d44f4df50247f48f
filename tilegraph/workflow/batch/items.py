"""One input of a batch, and the name that its output gets."""

import hashlib
import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

_LONGEST_STEM = 60  # characters


@dataclass(frozen=True)
class Item:
    path: Path
    overrides: dict[str, str] = field(default_factory=dict)  # from its row of a manifest
    repeat: int = 0  # how many earlier rows of the manifest name the same file
    scene: str | None = None  # which image, if the file holds several
    scene_index: int = 0
    extra_scene: bool = False  # it is not the one that the file gives by default
    fingerprint: str | None = None  # of the file; None until it is opened, or if it cannot be
    hint: str = ""  # what to add to the message if it fails

    @property
    def key(self) -> str:
        """What it is known by while it stays in one place, and as a rule its output's name.

        It depends on no other input, so it holds from run to run.
        """
        return self._name("")

    @property
    def spare_name(self) -> str:
        """For its output, if `key` is taken by that of an earlier file in the same place."""
        return self._name(self.fingerprint or "spare")

    @property
    def title(self) -> str:
        return f"{self.path.name} ({self.scene})" if self.scene else self.path.name

    def _name(self, salt: str) -> str:
        stem = _plain(self.path.name.partition(".")[0]) or "input"
        identity = str(self.path) + "\0" * self.repeat + salt
        if self.extra_scene:
            stem = f"{stem}-{_plain(self.scene or '')}"[:_LONGEST_STEM]
            identity += f"\n{self.scene}"
        digest = hashlib.sha256(identity.encode(errors="backslashreplace")).hexdigest()
        return f"{stem}-{digest[:8]}"


def _plain(text: str) -> str:
    """Text that is safe in the name of a file."""
    words = re.sub(r"[^\w-]+", "_", text).strip("_-")[:_LONGEST_STEM]
    return os.fsdecode(words.encode(sys.getfilesystemencoding(), "replace")).replace("?", "_")
