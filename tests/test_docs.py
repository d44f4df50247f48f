import re
import shlex
from pathlib import Path

import click
import pytest

from tilegraph.cli import ABOUT, cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, *languages):
    fences = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)
    return [code for language, code in fences if language in languages]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__example__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    for code in blocks(page, "sh", "bash", ""):
        for line in re.findall(r"^tilegraph (.*)", code.replace("\\\n", " "), re.MULTILINE):
            name, *arguments = shlex.split(re.split(r" [|>&]", line)[0], comments=True)
            if not name.startswith("-") and "--help" not in arguments:
                cli.get_command(click.Context(cli), name).make_context(name, arguments)
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_command_and_page_is_listed():
    listed = (ROOT / "docs/reference/commands.md").read_text()
    assert [name for name in ABOUT if not re.search(rf"`{name}\b", listed)] == []
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"/{page.name})" not in readme] == []
