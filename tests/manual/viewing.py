"""Run a `tilegraph view` command, and open what it serves."""

import signal
import subprocess

import pytest

from scripts.chromium import chromium, find_chromium, wait_until_drawn
from tests.running import COMMAND

needs_browser = pytest.mark.skipif(not find_chromium(), reason="needs Chromium on the PATH")


def text_in_viewer(path):
    """The page's text, once it is drawn without a warning, such as that its image is missing."""
    line = [*COMMAND, "view", path, "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as view:
        try:
            url = view.stdout.readline().strip()
            assert url, view.stderr.read()
            with chromium() as browser:
                page = browser.new_page()
                page.goto(url, wait_until="networkidle")
                if page.locator("#stage").count():  # a batch has a list, and no picture
                    wait_until_drawn(page)
                    assert page.text_content("#problem") == ""
                text = page.inner_text("body")
        finally:
            view.send_signal(signal.SIGINT)
        assert "Warning" not in view.stderr.read()
    return text
