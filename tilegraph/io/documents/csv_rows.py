"""The rows of a long table as CSV. A kernel writes the characters, so other threads go on meanwhile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tilegraph.io.documents.tables import quoted
from tilegraph.jit import inline, kernel

_LARGEST = 2.0**62  # a number is written through an int64, with its decimals
_EMPTY = np.iinfo(np.int64).min  # in place of a number
_TEXT = -1  # in place of a column's decimals
_NUMBER_WIDTH = 22  # characters at most, besides its decimals
_COMMA, _NEWLINE, _MINUS, _POINT, _ZERO = b",\n-.0"


@dataclass(frozen=True)
class Texts:
    """A column of any text, such as users' names: row n holds `choices[chosen[n]]`."""

    choices: Sequence[str]
    chosen: np.ndarray

    def __len__(self) -> int:
        return len(self.chosen)


def csv_lines(columns: Mapping[str, np.ndarray | Texts], digits: Mapping[str, int]) -> str:
    """Rows without a header. An array holds numbers, or plain ASCII words; NaN is an empty cell.

    `digits` gives the decimals of a column, if it has any.

    >>> names = Texts(["a, b", "=1"], np.array([1, 0]))
    >>> print(csv_lines({"x": np.array([-1.26, np.nan]), "name": names}, {"x": 1}), end="")
    -1.3,'=1
    ,"a, b"
    """
    rows = len(next(iter(columns.values())))
    # A cell is a number without its point, or the place in `letters` where a text starts.
    cells = np.empty((len(columns), rows), np.int64)
    decimals = np.array([digits.get(name, 0) for name in columns])
    letters = bytearray()
    room = cells.size
    for n, column in enumerate(columns.values()):
        numbers = _without_point(column, int(decimals[n]))
        if numbers is not None:
            cells[n] = numbers
            room += rows * (_NUMBER_WIDTH + decimals[n])
            continue
        texts, starts, length = _as_texts(column, decimals[n])
        cells[n] = len(letters) + starts
        decimals[n] = _TEXT
        letters += texts
        room += length
    out = np.empty(room, np.uint8)
    return str(out[: _write(cells, decimals, np.frombuffer(letters, np.uint8), out)].data, "utf-8")


def _without_point(column: np.ndarray | Texts, decimals: int) -> np.ndarray | None:
    """None if the column is text, or has a number that is too large."""
    if isinstance(column, Texts) or column.dtype.kind == "U":
        return None
    with np.errstate(over="ignore"):
        scaled = np.rint(column * np.float64(10**decimals))
    known = np.isfinite(column)
    if (known & (np.abs(scaled) > _LARGEST)).any():
        return None
    whole = column.dtype.kind in "iu" and not decimals  # a float would lose digits of a large one
    return column if whole else np.where(known, scaled, _EMPTY)


def _as_texts(column: np.ndarray | Texts, decimals: int) -> tuple[bytes, np.ndarray, int]:
    """Texts that each end in a zero, where each row's starts, and a bound on the rows' length."""
    if isinstance(column, Texts):
        used, chosen = np.unique(column.chosen, return_inverse=True)
        texts = [quoted(column.choices[n]).encode(errors="replace") + b"\0" for n in used]
        lengths = np.array([len(text) for text in texts], np.int64)
        return b"".join(texts), (lengths.cumsum() - lengths)[chosen], lengths[chosen].sum()
    if column.dtype.kind != "U":
        column = np.array([f"{n:.{decimals}f}" if np.isfinite(n) else "" for n in column.tolist()])
    width = column.itemsize // 4
    words = np.zeros((len(column), width + 1), np.uint8)
    words[:, :width] = np.ascontiguousarray(column).view(np.uint32).reshape(-1, width)
    return words.tobytes(), np.arange(len(column)) * (width + 1), words.size


@kernel
def _write(cells: np.ndarray, decimals: np.ndarray, letters: np.ndarray, out: np.ndarray) -> int:
    """Returns the number of characters."""
    at = 0
    for row in range(cells.shape[1]):
        for column in range(len(cells)):
            cell = cells[column, row]
            if decimals[column] == _TEXT:
                while letters[cell]:
                    out[at] = letters[cell]
                    at += 1
                    cell += 1
            elif cell != _EMPTY:
                at = _write_number(cell, decimals[column], out, at)
            out[at] = _COMMA
            at += 1
        out[at - 1] = _NEWLINE
    return at


@inline
def _write_number(number: int, decimals: int, out: np.ndarray, at: int) -> int:
    """Returns the place after its last character."""
    if number < 0:
        out[at] = _MINUS
        at += 1
    rest = abs(number)
    figures = 1
    while rest >= 10:
        rest //= 10
        figures += 1
    stop = at + max(figures, decimals + 1) + (decimals > 0)
    rest = abs(number)
    for place in range(stop - 1, at - 1, -1):
        if decimals and place == stop - 1 - decimals:
            out[place] = _POINT
        else:
            out[place] = _ZERO + rest % 10
            rest //= 10
    return stop
