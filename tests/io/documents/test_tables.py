import numpy as np

from tilegraph.io.documents.tables import csv_lines


def test_lines_are_what_python_would_print():
    values = np.append(10 ** np.random.default_rng(0).uniform(-4, 7, 200), [0, 9.999, np.nan])
    ids, words = np.arange(len(values)) ** 4, np.where(values > 1, "positive", "no")
    expected = "".join(f"{n},{v:.2f},{w}\n" for n, v, w in zip(ids, values, words, strict=True))
    columns = {"id": ids, "value": values, "class": words}
    assert csv_lines(columns, {"value": 2}) == expected.replace("nan", "")
    assert csv_lines({name: column[:0] for name, column in columns.items()}, {"value": 2}) == ""
