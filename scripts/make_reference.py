"""Write the reference pages that come from the code. A test fails if they are out of date.

python scripts/make_reference.py
"""

import csv
import inspect
import re
import tempfile
import tomllib
from pathlib import Path

import click
import numpy as np
from skimage import data

import tilegraph as tg
from tilegraph.api import OpenImage, Result
from tilegraph.cli import ABOUT, cli
from tilegraph.cli.flags import choices_of
from tilegraph.steps import STEPS, load_step
from tilegraph.workflow.options import Options

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
MEANINGS = Path(__file__).with_name("columns.toml")
NOTICE = "<!-- Written by scripts/make_reference.py. Edit the code, and run it again. -->"
BOUNDS = {"ge": "from", "gt": "above", "le": "up to", "lt": "below", "multiple_of": "a multiple of"}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def page(title, introduction, sections):
    return "\n\n".join([f"# {title}", NOTICE, introduction, *sections]) + "\n"


def options_page():
    context = click.Context(cli)
    commands = {name: cli.get_command(context, name) for name in ABOUT}
    shared = {*Options.model_fields, "as_json", "quiet"}

    def rows(params):
        records = (param.get_help_record(context) for param in params)
        return table(["Option", "Meaning"], [[f"`{flag}`", about] for flag, about in records])

    common = [param for param in commands["convert"].params if param.name in shared]
    sections = ["## Options of every processing command", rows(common)]
    for name, command in commands.items():
        arguments = [
            p.make_metavar(context) for p in command.params if isinstance(p, click.Argument)
        ]
        options = [param for param in command.params if isinstance(param, click.Option)]
        processing = shared <= {option.name for option in options}
        own = [option for option in options if not (processing and option.name in shared)]
        usage = f"`tilegraph {' '.join([name, *arguments])}`"
        sections += [f"## {name}", usage, inspect.cleandoc(command.help)]
        sections += [rows(own)] if own else []
        sections += ["It also takes the options of every processing command."] * processing
    introduction = "What `--help` says of each command. [Commands](commands.md) is the overview."
    return page("Commands and their options", introduction, sections)


def allowed(field):
    if choices := choices_of(field):
        return ", ".join(f"`{choice}`" for choice in choices)
    if field.annotation is bool:
        return "`true`, `false`"
    limits = (
        f"{word} {getattr(rule, bound):,g}"
        for rule in field.metadata
        for bound, word in BOUNDS.items()
        if getattr(rule, bound, None) is not None
    )
    return ", ".join(limits)


def default(field):
    if field.is_required():
        return "Required"
    return "" if field.default is None else f"`{str(field.default).lower()}`"


def recipe_keys_page():
    sections = []
    for name in STEPS:
        rows = [
            [f"`{key}`", default(field), allowed(field), field.description]
            for key, field in load_step(name).params.model_fields.items()
        ]
        keys = table(["Key", "Default", "Allowed", "Meaning"], rows) if rows else "It has no keys."
        sections += [f"## {name}", keys]
    introduction = (
        "Each step is a table in a [recipe](commands.md#recipes), with these keys. They are also the "
        "keywords of `tg.run` and the columns of a manifest. A name that ends in `_um` is in "
        "micrometres, and one in `_um2` in square micrometres."
    )
    return page("Recipe keys", introduction, sections)


def written_columns(folder):
    """The header of each kind of table, from runs on small inputs."""
    slide = data.immunohistochemistry()[:64, :64]
    series = np.zeros((2, 6, 32, 32), np.uint16)
    series[:, 1:5, 10:20, 10:20] = 1
    voxels = {"mpp": 1, "slice_um": 2, "axes": "tzyx"}
    runs = [
        ("slide", slide, "he", {"mpp": 0.5, "stain": "he"}),
        ("slide", slide, "ihc", {"mpp": 0.5, "stain": "ihc", "regions": np.ones((64, 64), "u1")}),
        ("slide", 500 * series, "fluorescence", voxels),
        ("measure", series[0, 2], "plane.csv", {"labels": series[0, 2], "mpp": 1}),
        ("measure", series, "series.csv", {"labels": series, **voxels}),
    ]
    for recipe, image, name, settings in runs:
        tg.run(recipe, image, folder / name, workers=1, **settings)
    kinds = {
        "nuclei.csv": [folder / name / "nuclei.csv" for name in ("he", "ihc", "fluorescence")],
        "regions.csv": [folder / "ihc/regions.csv"],
        "The table of measure": [folder / "plane.csv", folder / "series.csv"],
    }
    headers = {}
    for kind, files in kinds.items():
        lines = (file.read_text("utf-8-sig").splitlines()[0] for file in files)
        names = (re.sub(r"_0$", "_CHANNEL", name) for row in csv.reader(lines) for name in row)
        headers[kind] = list(dict.fromkeys(names))
    return headers


def columns_page():
    meanings = tomllib.loads(MEANINGS.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        headers = written_columns(Path(folder))
    sections = []
    for kind, names in headers.items():
        known = meanings[kind]
        if unmatched := set(names) ^ set(known) - {"about"}:
            raise LookupError(f"{MEANINGS.name}: [{kind}] and its columns differ in {unmatched}")
        rows = [[f"`{name}`", known[name]] for name in names]
        sections += [f"## {kind}", known["about"], table(["Column", "Meaning"], rows)]
    introduction = (
        "A table has the columns that apply to its image. `CHANNEL` stands for each channel's name, "
        "or its index if it has none. A batch's tables are described in [Batches](../guides/batches.md)."
    )
    return page("Columns of the tables", introduction, sections)


def as_markdown(docstring):
    """Examples and formulas go into code blocks."""
    blocks = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        language = "pycon" if paragraph.startswith(">>>") else "text" * paragraph.startswith("  ")
        blocks.append(f"```{language}\n{paragraph}\n```" if language else paragraph)
    return "\n\n".join(blocks)


def call_of(name, function):
    signature = inspect.signature(function)
    plain = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{signature.replace(parameters=plain, return_annotation=signature.empty)}"


def members_of(kind):
    rows = []
    for name, member in vars(kind).items():
        if not name.startswith("_") and (
            inspect.isfunction(member) or isinstance(member, property)
        ):
            shown = call_of(name, member) if inspect.isfunction(member) else name
            rows.append([f"`{shown}`", (inspect.getdoc(member) or "").split("\n\n")[0]])
    return [table(["Member", "Meaning"], rows)] if rows else []


def public_names():
    for prefix, module in (("tg", tg), ("tg.graphs", tg.graphs), ("tg.solvers", tg.solvers)):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"{prefix}.{name}", value


def python_page():
    sections = []
    returned = ("What tg.open returns", OpenImage), ("What tg.run returns", Result)
    for name, value in [*public_names(), *returned]:
        sections.append(f"## {name}")
        if inspect.isclass(value):
            sections += [as_markdown(value.__doc__), *members_of(value)]
        else:
            sections += [f"```text\n{call_of(name, value)}\n```", as_markdown(value.__doc__)]
    introduction = (
        "Every public name, after `import tilegraph as tg`. The examples call each function by its "
        "own name, and take numpy as `np`. The tests run them."
    )
    return page("Python", introduction, sections)


PAGES = {
    "options.md": options_page,
    "recipe-keys.md": recipe_keys_page,
    "columns.md": columns_page,
    "python.md": python_page,
}

if __name__ == "__main__":
    for file, write in PAGES.items():
        (FOLDER / file).write_text(write(), "utf-8")
