"""`tilegraph view`."""

import atexit
import os
import signal
import sys
import threading
import webbrowser

import click

from tilegraph.cli import ABOUT
from tilegraph.cli.console import log, watching

_SCREENS = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")


@click.command("view", help=f"{ABOUT['view']} PATH is an output, a batch's folder, or any image.")
@click.argument("path")
@click.option(
    "--image",
    metavar="IN",
    help="The input, if it has moved or is not recorded; for a batch, the folder of its slides.",
)
@click.option("--any-image", is_flag=True, help="Accept an --image that PATH was not made from.")
@click.option("--scene", metavar="N", help="For a plain image: which one of a file's several.")
@click.option("--axes", help="For a plain image: its axes, as in zyx, over the file's own.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="Default: a free one."
)
@click.option("--no-browser", is_flag=True, help="Only print the URL.")
def command(
    path: str,
    image: str | None,
    any_image: bool,
    port: int,
    no_browser: bool,
    **reading: str | None,
) -> None:
    from tilegraph.viewer.catalogue import open_catalogue
    from tilegraph.viewer.server import Server

    try:
        with watching(quiet=True):
            server = Server(open_catalogue(path, image, check=not any_image, **reading), port)
            for notice in server.catalogue.notices:
                log.warning("%s", notice)
            click.echo(server.url)
            click.echo("The viewer runs until you press Ctrl-C.", err=True)
            if not no_browser and _has_screen():
                url = server.single_use_url()
                threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
            server.serve()
    except KeyboardInterrupt as stop:
        # An ordinary exit would wait for the threads, which may be deep in a long read.
        atexit._run_exitfuncs()
        os._exit(128 + getattr(stop, "number", signal.SIGINT))


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or any(os.environ.get(name) for name in _SCREENS)
