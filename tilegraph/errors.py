"""The errors that users are meant to read: each names the file or option, and the cause."""

from pathlib import Path


class TilegraphError(Exception):
    """A run could not finish. What it completed is kept, and the same command resumes."""

    exit_code = 1


class InputError(TilegraphError, ValueError):
    """A file, option or recipe is wrong, so trying again unchanged cannot help."""

    exit_code = 2


class OtherInputError(InputError):
    """The output is there, made from an input that has changed since, or from another."""


class UnverifiedError(InputError):
    """The output would have to be replaced, and there is no telling whether it has been edited."""


class HeldError(TilegraphError):
    """Another run is writing the output."""


class DamagedFileError(TilegraphError):
    """A file of an unfinished run cannot be read. The driver deletes `file`, to have it made anew.

    The task that met it must not: it may be a late one, to which the next run's file looks damaged.
    """

    def __init__(self, message: str, file: Path | None = None) -> None:
        super().__init__(message)
        self.file = file
