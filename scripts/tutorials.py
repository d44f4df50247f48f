"""Follow a page of docs/tutorials as a reader would, for its test and for its pictures."""

import contextlib
import io
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from click.testing import CliRunner

from tilegraph.cli import cli

PAGES = Path(__file__).parents[1] / "docs" / "tutorials"
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_FILE_NAME = re.compile(r"# (\S+\.(?:py|toml))\n")  # a block that starts so is saved, not run
_EXIT_CODE = re.compile(r"# exits with (\d+)")


@dataclass(frozen=True)
class Step:
    kind: str  # sh: one command; python: code to run; file: text to save; text: the last output
    text: str


def steps_of(page: str) -> Iterator[Step]:
    """The page's steps, but for making the samples' folder and going there."""
    for language, code in _FENCE.findall((PAGES / f"{page}.md").read_text()):
        if _FILE_NAME.match(code):
            yield Step("file", code)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line not in ("tilegraph demo --samples tutorial", "cd tutorial"):
                    yield Step("sh", line)
        elif language in ("python", "text"):
            yield Step(language, code)
        elif language:  # a block without one is only shown
            raise ValueError(f"{page}: a block of {language!r} cannot be followed")


def follow(step: Step) -> str:
    """Do a step in the current folder, and return what it printed."""
    if step.kind == "file":
        Path(_FILE_NAME.match(step.text)[1]).write_text(step.text)
        return ""
    if step.kind == "python":
        return _run_python(step.text)
    return run_command(step.text)


def run_command(line: str) -> str:
    """tilegraph runs in this process, so that its kernels are loaded only once."""
    program, *arguments = shlex.split(line, comments=True)
    if program == "tilegraph":
        result = CliRunner().invoke(cli, arguments, catch_exceptions=False, standalone_mode=False)
        code, printed = result.return_value or 0, result.output
    else:
        done = subprocess.run(line, shell=True, capture_output=True, text=True)
        code, printed = done.returncode, done.stdout + done.stderr
    stated = _EXIT_CODE.search(line)
    if code != (int(stated[1]) if stated else 0):
        raise RuntimeError(f"`{line}` exited with {code}:\n{printed}")
    return printed


def _run_python(code: str) -> str:
    sys.path.insert(0, str(Path.cwd()))  # as for a script in this folder
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, {"__name__": "__main__"})
    finally:
        sys.path.pop(0)
    return printed.getvalue()
