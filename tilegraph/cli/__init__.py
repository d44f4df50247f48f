"""Arguments in, progress and messages out. A command's code loads only when it is called."""

import atexit
import gc
import importlib
import os
import signal
import sys
from types import FrameType

import click

from tilegraph._version import __version__
from tilegraph.errors import TilegraphError
from tilegraph.steps import STEP_COMMANDS

# Each is the value `command` of the module of its name. The steps' commands are made from STEPS.
_COMMANDS = {
    "demo": "Segment a small slide made from real tissue, offline.",
    "info": "Show an image's shape, axes, levels and pixel size.",
    "segment": "Find the tissue and the nuclei of a whole slide.",
    "train": "Fine-tune the nucleus network on your own labels.",
    "run": "Run a recipe, by name or path.",
    "batch": "Run a recipe over a folder, a glob or a CSV manifest.",
    "view": "Show a result over its image, in the browser.",
}
ABOUT = _COMMANDS | STEP_COMMANDS
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Stopped(KeyboardInterrupt):
    """A signal asked the run to stop."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(ABOUT)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return importlib.import_module(f"{__name__}.{cmd_name}").command
        if cmd_name in ABOUT:
            return importlib.import_module(f"{__name__}.processing").step_command(cmd_name)
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(ABOUT.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="tilegraph %(version)s")
def cli() -> None:
    """Denoise and segment images too large for memory. The same command again resumes."""
    if not gc.isenabled():  # the command's code is loaded, and will last
        gc.freeze()
        gc.enable()


def _stop(number: int, _: FrameType | None) -> None:
    for each in _SIGNALS:
        signal.signal(each, signal.SIG_DFL)  # a second signal ends the process at once
    raise Stopped(number)


def main() -> None:
    """Exit 0 when done, 2 for bad input or usage, 1 for a failed run, 128 plus a stop signal."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # dask supplies the parallelism
    # Or pydantic reads the metadata of every installed package, in search of plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Importing numba and dask makes many objects that last: searching them costs half a second.
    gc.disable()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT:  # as under nohup
            signal.signal(number, _stop)
    try:
        sys.exit(cli(prog_name="tilegraph", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except TilegraphError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_code)
    except (click.Abort, Stopped) as error:
        stop = error if isinstance(error, Stopped) else error.__cause__
        click.echo("Stopped. Finished tiles are kept: run the same command to resume.", err=True)
        sys.stdout.flush()
        # A kernel cannot be interrupted, and an ordinary exit would wait for it.
        os._exit(128 + getattr(stop, "number", signal.SIGINT))
