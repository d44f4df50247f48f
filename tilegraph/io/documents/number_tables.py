"""Large tables of numbers, as CSV or Parquet, written batch by batch with every digit kept."""

import importlib.util
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from tilegraph.errors import InputError
from tilegraph.io.documents.tables import spreadsheet
from tilegraph.io.storage.paths import replacing

Columns = Mapping[str, np.ndarray]
SUFFIXES = (".csv", ".parquet")
_ROWS_AT_ONCE = 4096  # as Python's numbers, which take several times the memory of an array's
_ROW_GROUP = 2**17  # rows; fixed, so that the file does not follow how the batches were cut
_ROWS = TypeAdapter(list[Any])


def check_table_path(path: Path) -> None:
    """Refuse a file that no table could be written to."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a table is written as .csv or .parquet")
    if is_parquet(path) and not importlib.util.find_spec("pyarrow"):
        raise InputError(f"{path}: Parquet needs pyarrow: pip install 'tilegraph[parquet]'")


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def csv_rows(columns: Columns) -> bytes:
    """Lines without a header. A float has the fewest digits that give it back; NaN is left empty.

    >>> csv_rows({"id": np.array([-1, 2]), "mean": np.array([0.1, np.nan])})
    b'-1,0.1\\n2,\\n'
    """
    lines = []
    for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        values = [column[first : first + _ROWS_AT_ONCE].tolist() for column in columns.values()]
        # Rows of JSON are nearly CSV, and pydantic prints floats many times faster than Python.
        nested = _ROWS.dump_json(list(zip(*values, strict=True)))
        lines.append(nested[2:-2].replace(b"],[", b"\n").replace(b"null", b"") + b"\n")
    return b"".join(lines)


def write_csv_rows(path: Path, header: Iterable[str], batches: Iterable[bytes]) -> None:
    """`batches` come from `csv_rows`."""
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(spreadsheet([header]).removesuffix(b"\r\n") + b"\n")
        file.writelines(batches)


def write_parquet(path: Path, no_rows: Columns, batches: Iterable[Columns]) -> None:
    """`no_rows` gives the columns' names and types."""
    import pyarrow
    from pyarrow import parquet

    waiting = pyarrow.table(dict(no_rows))
    with (
        replacing(path) as draft,
        draft.open("wb") as file,
        parquet.ParquetWriter(file, waiting.schema, use_dictionary=False) as writer,
    ):
        for batch in batches:
            waiting = pyarrow.concat_tables([waiting, pyarrow.table(dict(batch))])
            while len(waiting) >= _ROW_GROUP:
                writer.write_table(waiting[:_ROW_GROUP].combine_chunks())
                waiting = waiting[_ROW_GROUP:]
        if len(waiting):
            writer.write_table(waiting.combine_chunks())
