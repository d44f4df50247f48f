import io

import fsspec
import numpy as np
import pytest
import tifffile
from moto.server import ThreadedMotoServer

import tilegraph as tg
from tests.running import assert_identical, files_of, pixels, run
from tests.steps.histology.slides import slide
from tests.workflow.output.test_outputs import FailingPool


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
        run("denoise", "s3://lab/in.tif", out, method="local", tile=256, pool=FailingPool(10))
    assert run("denoise", "s3://lab/in.tif", out, method="local").tiles["reused"] == 10
    run("convert", "s3://lab/in.tif", out, overwrite=True)
    assert_identical(pixels(out)[:, 0], np.moveaxis(slide("ihc"), -1, 0))
    assert not [key for key in s3.find("lab") if ".tilegraph" in key]


def test_a_missing_object_is_named(s3, tmp_path):
    with pytest.raises(tg.InputError, match=r"s3://lab/none.svs"):
        run("convert", "s3://lab/none.svs", tmp_path / "out.zarr")
