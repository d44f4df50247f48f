import codecs
import csv

import numpy as np

from tilegraph.io.documents.csv_rows import Texts, csv_lines
from tilegraph.io.documents.tables import write_csv


def test_lines_are_what_python_would_print():
    values = np.append(10 ** np.random.default_rng(0).uniform(-4, 7, 200), [0, 9.999, np.nan])
    ids, words = np.arange(len(values)) ** 4, np.where(values > 1, "positive", "no")
    expected = "".join(f"{n},{v:.2f},{w}\n" for n, v, w in zip(ids, values, words, strict=True))
    columns = {"id": ids, "value": values, "class": words}
    assert csv_lines(columns, {"value": 2}) == expected.replace("nan", "")
    assert csv_lines({name: column[:0] for name, column in columns.items()}, {"value": 2}) == ""


def test_negative_and_huge_numbers_keep_their_value():
    columns = {"a": np.array([-0.5, -12.345678, 1e25]), "b": np.array([-7, 2**60 + 1, 0])}
    assert csv_lines(columns, {"a": 2}) == f"-0.50,-7\n-12.35,{2**60 + 1}\n{1e25:.2f},0\n"


def test_any_name_stays_text(tmp_path):
    names = ['a "b", c', "two\nlines", "=cmd()", "Tumeur é 腫瘍", "x" * 100_000, ""]
    chosen = np.arange(600) % len(names)
    lines = csv_lines({"id": np.arange(600), "name": Texts(names, chosen)}, {})
    write_csv(tmp_path / "a.csv", ["id", "name, too"], [lines], names)
    assert (tmp_path / "a.csv").read_bytes().startswith(codecs.BOM_UTF8)
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        read = [row["name, too"] for row in csv.DictReader(file)]
    assert read == [name.replace("=", "'=") for name in names] * 100
