"""A batch keeps the user's files, in each output and beside them."""

import shutil
from pathlib import Path

import pytest

from tests.running import COMMAND
from tests.workflow.batch.test_batch import batch, save, table
from tests.workflow.batch.test_skip_nothing import RELEASE, assert_rows_show_their_inputs
from tests.workflow.test_faults import in_namespace
from tilegraph import InputError


def test_a_changed_input_replaces_only_what_is_ours_and_unedited():
    save("in/a.png")
    batch("in")
    output = Path("out", table()[0]["output"])
    (output / "notes.txt").write_text("mine")
    save("in/a.png", 1)
    assert batch("in") == [1, 0, 0, 0]
    assert_rows_show_their_inputs()

    edited = (output / "zarr.json").read_text().replace('"image"', '"my image"')
    (output / "zarr.json").write_text(edited)
    save("in/a.png", 2)
    assert batch("in") == [0, 0, 1, 0]
    assert "zarr.json: has changed since" in table()[0]["error"]
    assert (output / "zarr.json").read_text() == edited
    assert batch("in", options={"overwrite": True}) == [1, 0, 0, 0]
    assert (output / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["results.csv", "index.html"])
@pytest.mark.parametrize("released", [False, True])
def test_an_edited_table_is_replaced_only_with_overwrite(name, released):
    save("in/a.png")
    shutil.copytree(RELEASE / "batch", "out") if released else batch("in")
    file = Path("out", name)
    file.write_bytes(edited := file.read_bytes() + b"checked on Monday\r\n")
    with pytest.raises(InputError, match=f"{name}: has changed since"):
        batch("in")
    assert file.read_bytes() == edited
    batch("in", options={"overwrite": True})
    assert b"Monday" not in file.read_bytes()


def test_a_table_of_the_user_s_is_never_replaced():
    save("out/a.png")
    Path("out/results.csv").write_text("mine")
    for _ in range(2):
        with pytest.raises(InputError, match="did not write"):
            batch("out", options={"overwrite": True})
    assert Path("out/results.csv").read_text() == "mine"


def test_a_full_disk_is_explained_in_one_line():
    for number in range(10):
        save(f"in/{number}.png", number)
    Path("disk").mkdir()
    script = """mount -t tmpfs -o size=100k tmpfs disk; "$@" || echo "exit $?"
        mount -o remount,size=9m disk; "$@"; cp -r disk/out out
    """
    done = in_namespace(script, *COMMAND, "batch", "convert", "in", "disk/out", "--workers", "1")
    assert done.stdout == "exit 1\n"
    assert "Traceback" not in done.stderr
    (error,) = [line for line in done.stderr.splitlines() if line.startswith("Error")]
    assert "No space left on device" in error
    assert error.endswith("the same command resumes.")
    assert len(table()) == 10
    assert_rows_show_their_inputs()
