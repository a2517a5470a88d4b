"""Jobs that are run again, grown, damaged, killed, and spread over real workers and real object storage."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pystac
import pytest
import rasterio
import xarray as xr
from rio_cogeo.cogeo import cog_validate
from scenes import EAST, NORTH, UTM, Relief, looking_down, speckle, write_raster
from test_clips import write_clip

import pano_ops
from pano_ops.arrays import Window
from pano_ops.io.paths import files_under, located
from pano_ops.mosaic.plan import TILE, Canvas
from pano_ops.mosaic.tile import Style
from pano_ops.pipeline.mosaic.part import Part, PlacedFrame
from pano_ops.pipeline.mosaic.tiles import Stock, save_tiles, take_stock
from pano_ops.simulate.optics import Fisheye
from pano_ops.simulate.yard import STREET
from pano_ops.surfaces.grid import Grid

STEP_M = 1500
GROUND = 60 + speckle((400, 12_000)) // 2
JOB = {"frames": "scans/*.tif", "dem": "dem.tif", "output": {"res": 1}}


def add_frame(folder, number):
    left = STEP_M * number
    film = (GROUND[:, left : left + 1800] * (1 - 0.1 * (number % 3))).astype("uint8")
    (folder / "scans").mkdir(exist_ok=True)
    camera = looking_down((1800, 400), east=EAST + left + 900, north=NORTH + 1000)
    pano_ops.write_camera(camera, folder / f"scans/f{number}.camera.json", overwrite=True)
    return write_raster(folder / f"scans/f{number}.tif", film, tiled=True, compress="lzw")


def write_job(folder, **changes):
    (folder / "job.yaml").write_text(json.dumps(JOB | changes))
    return folder / "job.yaml"


def an_archive(folder, frames=4):
    folder.mkdir(exist_ok=True)
    for number in range(frames):
        add_frame(folder, number)
    box = (EAST - 500, NORTH, EAST + 12_000, NORTH + 2000)
    Relief(UTM, box, 30, lambda x, y: 5 + 5 * np.sin(x / 300) + 0 * y).write(folder / "dem.tif")
    return write_job(folder)


def pixels(path):
    with (
        rasterio.MemoryFile(located(path).read_bytes()) if "://" in str(path) else rasterio.open(path) as file
    ):
        file = file.open() if isinstance(file, rasterio.MemoryFile) else file
        return np.vstack([file.read(1), file.read_masks(1)]), file.transform


def same_pixels(first, second):
    (one, place), (other, other_place) = pixels(first), pixels(second)
    return place == other_place and np.array_equal(one, other)


def counts(done):
    line = next(line for line in done.err.splitlines() if "reused" in line)
    return {what: int(count) for what, count in (part.split(": ") for part in line[6:-1].split("; "))}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    from pano_ops.flows.run import run_job

    return run_job(str(an_archive(tmp_path_factory.mktemp("reference"))))[0]


def test_a_job_gives_the_map_that_ortho_does_and_a_valid_catalogue(reference):
    folder = Path(reference).parents[1]
    direct = pano_ops.ortho(sorted(folder.glob("scans/*.tif")), dem=folder / "dem.tif", res=1).compute()
    with rasterio.open(reference) as made:
        assert made.xy(0, 0) == (direct.x[0], direct.y[0])
        assert ((made.read_masks(1) > 0) != direct.valid.values).mean() < 1e-4
        assert np.abs(made.read(1) - direct.image.values[0].astype(float)).mean() < 0.5
    (item,) = pystac.Collection.from_file(folder / "out/stac/collection.json").get_items()
    assert item.assets["data"].get_absolute_href() == reference


@pytest.mark.slow
@pytest.mark.parametrize("sheet", [None, 4096])
def test_a_rerun_does_only_what_changed(pano, tmp_path, sheet):
    an_archive(tmp_path)
    write_job(tmp_path, output={"res": 1, "sheet": sheet, "sources": True})
    first = pano("run", "job.yaml")
    made, tiles = first.out.strip(), counts(first)["tiles warped"]
    before = pixels(made)[0]
    times = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.tif")}
    assert {"tiles warped": 0, "files written": 0}.items() <= counts(pano("run", "job.yaml")).items()
    assert times == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.tif")}

    add_frame(tmp_path, 4)
    # It lies within the last tile.
    assert {"tiles warped": 1, "tiles reused": tiles - 1}.items() <= counts(pano("run", "job.yaml")).items()
    np.testing.assert_array_equal(pixels(made)[0][:, :5500], before[:, :5500])

    theirs = [
        tmp_path / "out/frames/scan_202401011200.tif",
        tmp_path / "out/mosaic.sheets/0_0_202401011200.tif",
    ]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        write_raster(path, speckle((5, 5)))
    write_raster(tmp_path / "scans/f0.tif", np.full((400, 1800), 77, "uint8"))
    assert 0 < counts(pano("run", "job.yaml"))["tiles warped"] <= 2
    assert np.ptp(pixels(made)[0][200, 100:1300]) < 30
    assert len(list(tmp_path.glob("out/work/tiles-*/tile-*"))) == tiles
    assert len(list(tmp_path.glob("out/frames/*.zarr"))) == 5
    assert all(path.exists() for path in theirs)
    assert len(list(tmp_path.glob("out/mosaic.sheets/*.sources.tif"))) == (2 if sheet else 0)

    write_job(tmp_path, output={"res": 1, "sheet": sheet, "sources": True, "resampling": "cubic"})
    assert counts(pano("run", "job.yaml"))["tiles reused"] == 0


def test_sheets_and_their_index_show_the_same_map(pano, tmp_path, reference):
    an_archive(tmp_path)
    pano("run", "job.yaml")
    write_job(tmp_path, output={"res": 1, "sheet": 2048})
    done = pano("run", "job.yaml")
    assert (done.out.strip(), counts(done)["tiles warped"]) == ("out/mosaic.vrt", 0)
    assert same_pixels("out/mosaic.vrt", reference)
    assert all(cog_validate(sheet, quiet=True)[0] for sheet in tmp_path.glob("out/mosaic.sheets/*"))
    assert not (tmp_path / "out/mosaic.tif").exists()


@pytest.mark.parametrize("ingest", [True, False])
def test_a_corrupt_frame_is_set_aside_and_the_others_finish(pano, tmp_path, ingest):
    an_archive(tmp_path)
    write_job(tmp_path, ingest=ingest)
    content = (tmp_path / "scans/f1.tif").read_bytes()
    (tmp_path / "scans/f1.tif").write_bytes(content[:5000] + b"\xff" * 200_000 + content[205_000:])
    done = pano("run", "job.yaml")
    assert done.status == 3
    assert "f1 is set aside: scans/f1.tif: is damaged" in done.err
    valid = pixels("out/mosaic.tif")[0][600]
    assert (valid[900], valid[2400], valid[5400]) == (255, 0, 255)
    add_frame(tmp_path, 1)
    assert pano("run", "job.yaml").status == 0
    assert pixels("out/mosaic.tif")[0][600, 2400] == 255


def test_a_plan_names_every_bad_frame_and_foresees_the_run(pano, tmp_path):
    an_archive(tmp_path)
    figures = json.loads(pano("plan", "job.yaml", "--json").out)
    assert not (tmp_path / "out").exists()
    assert f"Time      about {figures['seconds']} s" in pano("plan", "job.yaml").out
    assert figures["tiles"] == counts(pano("run", "job.yaml"))["tiles warped"]
    assert figures["map_bytes"] == pytest.approx((tmp_path / "out/mosaic.tif").stat().st_size, rel=0.4)
    (tmp_path / "scans/f2.camera.json").unlink()
    (tmp_path / "scans/f3.tif").write_bytes(b"")
    done = pano("plan", "job.yaml")
    assert done.status == 2
    assert all(f"Problem   scans/f{number}.tif" in done.out for number in (2, 3))


def test_frames_come_from_a_stac_catalogue_by_area_and_date(pano, tmp_path):
    an_archive(tmp_path)
    features = [
        {
            "type": "Feature",
            "stac_version": "1.0.0",
            "id": f"f{n}",
            "geometry": None,
            "bbox": [n, 0, n + 0.5, 1],
            "links": [],
        }
        | {
            "properties": {"datetime": f"196{n}-06-01T00:00:00Z"},
            "assets": {"image": {"href": f"scans/f{n}.tif", "roles": ["data"]}},
        }
        for n in range(4)
    ]
    (tmp_path / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    write_job(tmp_path, frames={"stac": "items.json", "bbox": [0, 0, 2.2, 1], "dates": ["1961-01-01", None]})
    assert pano("run", "job.yaml").status == 0
    assert sorted(path.name for path in tmp_path.glob("out/frames/*.json")) == [
        "f1.camera.json",
        "f2.camera.json",
    ]


def test_the_client_keeps_nothing_for_single_tiles():
    """Workers that only answer are given a map of 64 times the tiles. No cluster may be running yet."""

    class Answering:
        def stream(self, function, items, count, label, together=1):
            for at, item in enumerate(items):
                tiles = sum(1 for _ in item.split(TILE)) if function is take_stock else 0
                yield at, item, Stock(tiles, 2**tiles - 1, False) if tiles else None

    def peak_bytes(side):
        window = Window(0, 0, side * TILE, side * TILE)
        canvas = Canvas(Grid(UTM, rasterio.Affine.scale(1, -1), window.shape), window, Style())
        block, done = SimpleNamespace(executor=Answering(), pieces=set()), Counter()
        tracemalloc.start()
        try:
            save_tiles(block, Part(None, canvas, None, window, {1: PlacedFrame(None, window, 0.0)}), done)
            assert done["tiles warped"] == side**2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The least of some runs, since threads that other tests left are traced too.
    small, large = (min(peak_bytes(side) for _ in range(4)) for side in (16, 128))
    assert (large - small) / (128**2 - 16**2) < 20


def uploaded(folder, s3):
    root = located(s3.url())
    for file in files_under(folder):
        (root / file.relative_to(folder).as_posix()).write_bytes(file.read_bytes())
    return root


@pytest.fixture(scope="module")
def workers(s3, tmp_path_factory):
    """A scheduler and two worker processes, which start with the storage's credentials."""
    from pano_ops.flows.cluster import connected

    with connected("processes", 2) as client:
        yield client


def when(condition, action):
    def watch():
        deadline = time.monotonic() + 120
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.02)
        acted.append(condition())
        action()

    acted = []
    thread = threading.Thread(target=watch)
    thread.start()
    return lambda: thread.join() or acted[0]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", "a worker is killed", "the storage stops"])
def test_s3_to_s3_on_worker_processes_gives_the_same_pixels(pano, tmp_path, s3, workers, reference, fault):
    root = uploaded(an_archive(tmp_path).parent, s3)

    def outage():
        s3.stop()
        time.sleep(6)
        s3.start()

    pid = next(iter(workers.run(os.getpid).values()))
    action = {"a worker is killed": lambda: os.kill(pid, signal.SIGKILL), "the storage stops": outage}.get(
        fault
    )
    struck = action and when(lambda: (root / "out/frames/f1.camera.json").exists(), action)
    done = pano("run", root / "job.yaml", "--scheduler", workers.scheduler.address)
    assert not struck or struck()
    assert done.status == 0, done.err
    assert same_pixels(root / "out/mosaic.tif", reference)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_footage_job_on_s3_and_workers_gives_the_same_pixels(pano, tmp_path, s3, workers):
    write_clip(
        tmp_path / "clip.mp4", np.moveaxis(Fisheye((200, 150), (100, 75), 70).photograph(STREET), 0, -1)
    )
    job = {
        "footage": "clip.mp4",
        "fisheye": {"fov": 190},
        "output": {"path": "out/view.zarr", "size": "128x64"},
    }
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    root = uploaded(tmp_path, s3)
    for written in (1, 0):
        assert (
            counts(pano("run", root / "job.yaml", "--scheduler", workers.scheduler.address))["views written"]
            == written
        )
    pano("run", "job.yaml")
    xr.testing.assert_equal(xr.open_zarr(str(root / "out/view.zarr")), xr.open_zarr("out/view.zarr"))


def started(folder):
    """The command in a process group of its own, on the server that this process has running."""
    from pano_ops.flows.cli import temporary_server

    environment = os.environ | {"PREFECT_API_URL": temporary_server.loading().url}
    command = [Path(sys.executable).with_name("pano"), "run", "job.yaml"]
    return subprocess.Popen(
        command, cwd=folder, env=environment, start_new_session=True, stderr=subprocess.DEVNULL
    )


@pytest.mark.slow
def test_a_run_killed_again_and_again_ends_in_the_same_pixels(pano, tmp_path, reference):
    an_archive(tmp_path)
    moments = [
        "frames/.pano-partial-*/new/image",
        "work/overview-*",
        "work/tiles-*/tile-*",
        ".pano-partial-*",
    ]
    for moment in moments:
        run = started(tmp_path)
        while run.poll() is None and not any((tmp_path / "out").glob(moment)):
            time.sleep(0.002)
        os.killpg(run.pid, signal.SIGKILL)
        assert run.wait() == -signal.SIGKILL
        assert not (tmp_path / "out/mosaic.tif").exists() or same_pixels("out/mosaic.tif", reference)
    assert counts(pano("run", "job.yaml"))["tiles warped"] == 0
    assert same_pixels("out/mosaic.tif", reference)


@pytest.mark.slow
def test_two_runs_at_once_leave_one_whole_map(tmp_path, reference):
    an_archive(tmp_path)
    assert [run.wait() for run in [started(tmp_path), started(tmp_path)]] == [0, 0]
    assert same_pixels(tmp_path / "out/mosaic.tif", reference)


def test_a_moved_job_keeps_its_work(pano, tmp_path, reference):
    shutil.copytree(Path(reference).parents[1], tmp_path / "moved")
    assert counts(pano("run", "moved/job.yaml"))["tiles warped"] == 0


@pytest.mark.slow
def test_a_plan_on_several_processes_names_the_same_frames(pano, tmp_path, monkeypatch):
    an_archive(tmp_path)
    (tmp_path / "scans/f2.camera.json").write_text("{")
    alone = pano("plan", "job.yaml", "--json")
    monkeypatch.setattr("pano_ops.flows.cli.plan._WORTH_A_PROCESS", 2)
    with dask.config.set(num_workers=2):
        shared = pano("plan", "job.yaml", "--json")
    assert (shared.status, shared.out) == (2, alone.out)
    assert list(json.loads(shared.out)["problems"]) == ["f2"]
