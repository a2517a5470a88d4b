"""With a Dask client active, the library's work runs on its workers, which need not share our disk."""

import os
from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import get_task_stream
from pano_ops.flows.cluster import connected
from scenes import looking_down, speckle, write_raster
from test_archive import an_archive, same_pixels
from test_stereo import IMAGES, made, scene  # noqa: F401

import pano_ops
from pano_ops.runtime import graphs


@pytest.fixture(scope="module")
def cluster():
    with connected("processes", 1) as client:
        yield client


@pytest.fixture
def tasks_of(cluster):
    """The kinds of task that the workers ran for some work, with a count of each."""

    def run(work):
        with dask.config.set(scheduler=cluster), get_task_stream(cluster) as stream:
            work()
        return Counter(dask.utils.key_split(task["key"]) for task in stream.data)

    return run


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_write_map_warps_on_the_workers_and_plans_its_seams_once(tasks_of, tmp_path, monkeypatch, suffix):
    an_archive(tmp_path, frames=3)
    mosaic = pano_ops.ortho(sorted(tmp_path.glob("scans/*.tif")), dem=tmp_path / "dem.tif", res=0.9)
    here = pano_ops.write_map(mosaic, tmp_path / f"here.{suffix}")
    monkeypatch.setattr(graphs, "_FETCHED_TOGETHER", 1)
    ran = tasks_of(lambda: pano_ops.write_map(mosaic, tmp_path / f"there.{suffix}"))
    assert (ran["warp"], ran["overview"]) == (3, 3)
    if suffix == "tif":
        assert same_pixels(here, tmp_path / "there.tif")
    else:
        xr.testing.assert_equal(xr.open_zarr(tmp_path / "there.zarr").image, mosaic.image)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_dem_is_measured_and_described_on_the_workers(tasks_of, scene):  # noqa: F811
    area = {"dem": Path("today.tif").absolute(), "res": 240}
    there, here = (pano_ops.dem([Path(name).absolute() for name in IMAGES], **area) for _ in range(2))
    found = []
    assert tasks_of(lambda: found.append(pano_ops.describe_dem(there)))["measured"]
    assert found == [pano_ops.describe_dem(here)] and found[0]["aligned"]


@pytest.mark.slow
def test_ties_are_matched_on_the_workers(tasks_of, data, monkeypatch):
    strip, results = data / "simulated/strip", []
    images = [strip / "a.tif", strip / "b.tif"]
    cameras = [pano_ops.fit_camera(image.with_suffix(".points.csv"), image=image) for image in images]
    # The worker is another process, which this does not reach.
    monkeypatch.setattr("pano_ops.pipeline.tie.patches.draw_patches", lambda *_: pytest.fail("matched here"))
    assert tasks_of(lambda: results.append(pano_ops.adjust(images, cameras=cameras, dem=strip / "dem.tif")))
    ties = results[0].summary()["ties"]
    assert ties["measurements"] > 100 and ties["rms_px"] < 0.2


def test_a_still_is_dewarped_on_the_workers(tasks_of, tmp_path):
    image, view = (
        write_raster(tmp_path / "a.tif", speckle((300, 300))),
        pano_ops.Viewport("perspective", (1100, 64)),
    )
    job = (image, looking_down((300, 300)), view)
    assert sum(tasks_of(lambda: pano_ops.write_dewarped(*job, tmp_path / "there.png")).values()) == 2
    assert (
        pano_ops.write_dewarped(*job, tmp_path / "here.png").read_bytes()
        == (tmp_path / "there.png").read_bytes()
    )


def test_what_batches_share_is_computed_once_on_any_scheduler(monkeypatch):
    calls, got = [], {}
    graph = {"base": (lambda: calls.append(os.getpid()) or np.arange(5),)}
    graph |= {("part", at): (lambda base, at=at: base[at] * 2, "base") for at in range(5)}
    monkeypatch.setattr(graphs, "_FETCHED_TOGETHER", 2)
    with dask.config.set(scheduler="synchronous"):
        sinks = [(lambda value, at=at: got.update({at: value}), [("part", at)]) for at in range(5)]
        graphs.deliver(graph, sinks, "Doubling")
    assert len(calls) == 1 and got == {at: 2 * at for at in range(5)}
