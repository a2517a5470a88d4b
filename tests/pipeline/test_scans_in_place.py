"""A job reads a large uncompressed scan where it lies, and stores only its overviews."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pano_ops.flows.plan import plan_of
from scenes import looking_down
from test_archive import pixels
from test_kept_work import cut_short

import pano_ops
from pano_ops import InputError
from pano_ops.arrays import Window
from pano_ops.io.images.open import open_image
from pano_ops.io.stores import overview_store
from pano_ops.pipeline.mosaic.stage import mosaic
from pano_ops.pipeline.orient import orient
from pano_ops.pipeline.write.stage import write
from pano_ops.raster.pyramid import Pyramid
from pano_ops.runtime.executor import Executor

SIZE = (4203, 301)


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    monkeypatch.chdir(tmp_path / "job")
    monkeypatch.setattr(overview_store, "_LEAST_BYTES", 10**6)
    values = np.random.default_rng(0).integers(1, 255, SIZE[::-1], np.uint8)
    values[100:180, 1000:2500] = 7
    tifffile.imwrite("a.tif", values, rowsperstrip=8)
    pano_ops.write_camera(looking_down(SIZE), "a.camera.json")
    return values


def run(more="", res=8):
    Path("job.yaml").write_text(f"frames: [a.tif]\nheight: 0\noutput: {{res: {res}}}\n{more}")
    plan = plan_of("job.yaml", False)
    block = orient(plan.block(Executor()))
    (path,) = write(block, [mosaic(block, plan.options)], plan.output)
    (store,) = Path("out/frames").glob("*.zarr")
    return pixels(path)[0], store


@pytest.mark.parametrize("nodata", ["", "nodata: 7\n"])
def test_every_level_is_that_of_a_whole_store(monkeypatch, nodata):
    def read(store):
        pyramid = Pyramid(source := open_image(store))
        return [pyramid.read(level, source.layout.window(level)) for level in range(5)]

    made, small = run(nodata)
    ours, size = read(small), sum(file.stat().st_size for file in small.rglob("*"))
    shutil.rmtree("out")
    monkeypatch.setattr(overview_store, "_LEAST_BYTES", 10**9)
    wanted, whole = run(nodata)
    assert "overviews" not in whole.name
    assert small.name.endswith(".overviews.zarr") and size < 0.2 * Path("a.tif").stat().st_size
    np.testing.assert_array_equal(made, wanted)
    for one, other in zip(ours, read(whole), strict=True):
        np.testing.assert_array_equal(one.values, other.values)
        np.testing.assert_array_equal(one.mask(), other.mask())
    assert ours[0].mask().all() != bool(nodata)


def test_a_compressed_scan_is_copied(scan):
    tifffile.imwrite("a.tif", scan, compression="zlib")
    assert not run()[1].name.endswith(".overviews.zarr")


def test_the_store_serves_a_job_that_has_moved_and_is_made_again_if_damaged(tmp_path, monkeypatch):
    first, store = run(res=16)
    monkeypatch.chdir(Path.cwd().rename(tmp_path / "moved"))
    assert open_image(store).layout.size == SIZE
    for chunk in store.glob("**/image/0.0.0"):
        cut_short(chunk)
    shutil.rmtree("out/work")
    Path("out/mosaic.tif").unlink()
    again, same = run(res=16)
    assert same == store and (again == first).all()


def test_a_store_whose_scan_is_gone_names_the_scan():
    _, store = run()
    Path("a.tif").unlink()
    with pytest.raises(InputError, match=r"a\.tif"):
        open_image(store)


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("byteorder", "<>")
def test_plain_strips_of_deep_colour_are_read_in_either_order(planar, byteorder):
    values = np.random.default_rng(1).integers(1, 2**16, (3, 70, 2300), np.uint16)
    stored = values if planar == "separate" else np.moveaxis(values, 0, -1)
    tifffile.imwrite(
        "b.tif", stored, photometric="rgb", planarconfig=planar, byteorder=byteorder, rowsperstrip=8
    )
    read = open_image("b.tif").read(0, Window(1001, 5, 2300, 70))
    np.testing.assert_array_equal(read.values, values[:, 5:, 1001:])
