"""Headless Chromium, kept off the network, for the viewer's tests, benchmark and picture."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, Page, sync_playwright

_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


def find_chromium() -> str | None:
    names = ("chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium() -> Iterator[Browser]:
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS) as browser,
    ):
        yield browser


def wait_until_drawn(page: Page) -> None:
    """The viewer's stage is busy from any change until its last tile is on the screen."""
    page.evaluate(
        """async () => {
            const stage = document.getElementById("stage");
            do await new Promise(requestAnimationFrame);
            while (stage.ariaBusy !== "false" && document.getElementById("problem").hidden);
        }"""
    )
