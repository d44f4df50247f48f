"""CSV that a spreadsheet opens as it was meant."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from tilegraph.io.paths import replacing


def csv_lines(columns: Mapping[str, np.ndarray], digits: Mapping[str, int]) -> str:
    """Rows of numbers and plain words, without a header. NaN is an empty cell."""
    template = ",".join(f"%.{digits[name]}f" if name in digits else "%s" for name in columns) + "\n"
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return "".join(template % row for row in rows).replace(",nan", ",")


def write_csv(path: Path, header: Iterable[str], parts: Iterable[str]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(header) + "\n")
        file.writelines(parts)
