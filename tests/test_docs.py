import doctest
import inspect
import re
import shlex
from pathlib import Path

import click
import numpy as np
import pytest

import tilegraph as tg
from scripts import make_reference
from tilegraph.cli import ABOUT, cli

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, *languages):
    fences = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)
    return [code for language, code in fences if language in languages]


# The tutorials need their inputs, and have a test of their own.
WITH_PYTHON = [p for p in PAGES if blocks(p, "python") and p.parent.name != "tutorials"]


@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda p: p.name)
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
    index = (ROOT / "docs/index.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*/*.md") if f"/{page.name})" not in index] == []


@pytest.mark.parametrize("name", make_reference.PAGES)
def test_the_reference_is_that_of_the_code(name):
    stored = (make_reference.FOLDER / name).read_text("utf-8")
    assert stored == make_reference.PAGES[name](), "run scripts/make_reference.py"


@pytest.mark.parametrize(
    "function", [f for _, f in make_reference.public_names() if inspect.isfunction(f)]
)
def test_each_public_function_has_an_example_that_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, **vars(tg.graphs), function.__name__: function}
    example = doctest.DocTestParser().get_doctest(
        function.__doc__, names, function.__name__, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
