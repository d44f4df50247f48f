import io
import socket

import fsspec
import numpy as np
import pytest
import tifffile
from distributed import Client
from moto.server import ThreadedMotoServer
from upath import UPath

import tilegraph as tg
from tests.running import assert_identical, files_of, pixels, run
from tests.steps.histology.slides import slide
from tests.workflow.batch.test_batch import batch
from tests.workflow.output.test_outputs import FailingPool
from tests.workflow.test_shaky_storage import IMAGE, AfterOneTile, tiff_of


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        endpoint = "http://127.0.0.1:{1}".format(*server.get_host_and_port())
        patch.setitem(
            fsspec.config.conf, "s3", {"key": "test", "secret": "test", "endpoint_url": endpoint}
        )
        store = fsspec.filesystem("s3", use_listings_cache=False)
        store.mkdir("lab")
        with store.open("lab/in.tif", "wb") as file:
            file.write(tiff_bytes())
        yield store
    server.stop()


def tiff_bytes():
    file = io.BytesIO()
    tifffile.imwrite(file, slide("ihc"), tile=(256, 256))
    return file.getvalue()


def test_a_slide_goes_from_bucket_to_bucket(s3, tmp_path):
    (tmp_path / "in.tif").write_bytes(tiff_bytes())
    local = run("slide", tmp_path / "in.tif", tmp_path / "local", mpp=0.5)
    remote = tg.run("slide", "s3://lab/in.tif", "s3://lab/out", mpp=0.5)
    s3.get("lab/out", str(tmp_path / "remote"), recursive=True)
    assert files_of(tmp_path / "remote") == files_of(local.path)
    assert_identical(remote.array("nuclei").compute(), local.array("nuclei").compute())
    assert run("slide", "s3://lab/in.tif", "s3://lab/out", mpp=0.5).unchanged


@pytest.mark.parametrize("out", ["s3://lab/a.zarr", "s3://lab/a.tif"])
def test_objects_resume_and_are_overwritten(s3, out):
    with pytest.raises(tg.TilegraphError, match="resumes"):
        run("denoise", "s3://lab/in.tif", out, method="local", tile=64, pool=FailingPool(10))
    assert run("denoise", "s3://lab/in.tif", out, method="local").tiles["reused"] == 10
    run("convert", "s3://lab/in.tif", out, overwrite=True)
    assert_identical(pixels(out)[:, 0], np.moveaxis(slide("ihc"), -1, 0))
    assert not [key for key in s3.find("lab") if ".tilegraph" in key]


def test_a_missing_object_is_named(s3, tmp_path):
    with pytest.raises(tg.InputError, match=r"s3://lab/none.svs"):
        run("convert", "s3://lab/none.svs", tmp_path / "out.zarr")


def test_an_object_that_is_replaced_during_a_run_is_noticed(s3, tmp_path):
    s3.pipe("lab/changing.tif", tiff_of(IMAGE))
    replace = AfterOneTile(lambda: s3.pipe("lab/changing.tif", tiff_of(~IMAGE)))
    with pytest.raises(tg.InputError, match="changed while it was being read"):
        run("convert", "s3://lab/changing.tif", tmp_path / "out.zarr", tile=64, pool=replace)
    out = run("convert", "s3://lab/changing.tif", tmp_path / "out.zarr").path
    assert_identical(pixels(out)[0, 0], ~IMAGE)


def test_objects_of_the_user_s_are_kept(s3):
    run("convert", IMAGE, "s3://lab/kept.zarr", tile=64)
    s3.pipe({"lab/kept.zarr/notes.txt": b"mine", "lab/mine.tif": b"mine"})
    run("convert", ~IMAGE, "s3://lab/kept.zarr", overwrite=True)
    assert_identical(pixels("s3://lab/kept.zarr")[0, 0], ~IMAGE)
    assert s3.find("lab/kept.zarr/0/c") == ["lab/kept.zarr/0/c/0/0"]
    with pytest.raises(tg.InputError, match="did not write"):
        run("convert", IMAGE, "s3://lab/mine.tif", overwrite=True)
    assert s3.cat_file("lab/kept.zarr/notes.txt") == s3.cat_file("lab/mine.tif") == b"mine"


def test_a_batch_in_a_bucket_follows_moves_and_keeps_an_edited_table(s3):
    s3.pipe("lab/new/a.tif", tiff_of(IMAGE))
    assert batch("s3://lab/new/*.tif", out="s3://lab/results") == [1, 0, 0, 0]
    s3.mv("lab/new/a.tif", "lab/old/a.tif")
    assert batch("s3://lab/old", out="s3://lab/results") == [0, 1, 0, 0]
    s3.pipe("lab/results/results.csv", b"edited")
    with pytest.raises(tg.InputError, match="has changed since"):
        batch("s3://lab/old", out="s3://lab/results")


@pytest.fixture
def bucket(s3, monkeypatch):
    """Reached only by its own storage options: without them, a closed port of this host is asked."""
    options = fsspec.config.conf["s3"]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setitem(fsspec.config.conf, "s3", options | {"endpoint_url": nowhere})
        monkeypatch.setenv("AWS_ENDPOINT_URL", nowhere)  # for worker processes
        yield UPath("s3://lab/", **options)


def test_storage_options_reach_readers_writers_and_workers(bucket):
    (bucket / "small.tif").write_bytes(tiff_of(IMAGE))
    cluster = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **cluster) as client:
        tg.run("convert", bucket / "small.tif", bucket / "own.zarr", client=client)
        result = tg.run("convert", bucket / "own.zarr", bucket / "own.tif", client=client)
    assert_identical(result.array().compute(), IMAGE)
    with pytest.raises(tg.InputError, match="would replace the input"):
        run("convert", bucket / "own.tif", bucket / "own.tif", overwrite=True)


def test_storage_options_reach_the_files_of_a_manifest(bucket):
    (bucket / "listed.tif").write_bytes(tiff_of(IMAGE))
    (bucket / "list.csv").write_text("input\nlisted.tif\ns3://lab/listed.tif\n")
    assert batch(bucket / "list.csv", out=bucket / "listed") == [2, 0, 0, 0]


def test_storage_options_reach_the_writer_of_a_video_which_reads_its_source(bucket):
    run("convert", np.stack([IMAGE] * 5), bucket / "film.mkv", axes="tyx")
    assert pixels(run("convert", bucket / "film.mkv", bucket / "copy.mkv").path).shape[1] == 5
