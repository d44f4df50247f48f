"""Sphinx builds the Markdown pages into a site: `make docs`."""

import re

project = "tilegraph"
extensions = ["myst_parser"]
myst_heading_anchors = 3
highlight_language = "text"
html_theme = "furo"
html_title = "tilegraph"
html_show_copyright = False


def add_navigation(app, name, source):
    """The sidebar follows the headings and links of index.md, which so stays plain Markdown."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = "\n".join(dict.fromkeys(re.findall(r"\]\((\w+/[\w-]+)\.md\)", section)))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_navigation)
