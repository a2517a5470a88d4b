"""GeoTIFFs in JPEG and WebP: their masks are exact, and nothing under a mask or past the edge shows."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
from pano_ops.flows.plan import plan_of
from rasterio import Affine
from rio_cogeo.cogeo import cog_validate
from scenes import EAST, NORTH, UTM, looking_down, write_raster

import pano_ops
from pano_ops import InputError
from pano_ops.arrays import Window
from pano_ops.io.maps.dataset import as_dataset
from pano_ops.io.maps.write import claim_map, write_feed
from pano_ops.mosaic.tile import Tile
from pano_ops.pipeline.mosaic.stage import mosaic
from pano_ops.pipeline.orient import orient
from pano_ops.pipeline.write.stage import write
from pano_ops.raster.pyramid import checked
from pano_ops.runtime.executor import Executor
from pano_ops.surfaces.grid import Grid

PLACE = Affine(2, 0, EAST, 0, -2, NORTH)
ORANGE = (230, 120, 40)


def as_map(values):
    grid, valid = Grid(UTM, PLACE, values.shape[:0:-1]), np.ones(values.shape[1:], bool)
    return as_dataset(grid, da.from_array(values), da.from_array(valid), len(values) == 3)


def write_job(values, **output):
    for name, east in (("a", 0), ("b", 500)):
        pano_ops.write_camera(looking_down(values.shape[:0:-1], east=EAST + east), f"{name}.camera.json")
        write_raster(Path(f"{name}.tif"), values)
    job = {"frames": ["a.tif", "b.tif"], "height": 0, "ingest": False, "output": {"res": 1} | output}
    Path("job.yaml").write_text(json.dumps(job))


@pytest.mark.parametrize("compress", ["jpeg", "webp"])
@pytest.mark.parametrize("colour", [(200,), ORANGE])
def test_no_level_has_a_fringe_at_its_mask_or_its_sides(tmp_path, compress, colour):
    rows, cols = np.ogrid[:601, :1043]
    valid = (rows + cols > 300) & ((cols < 1019) | (rows >= 507))
    tile = Tile(np.array(colour, np.uint8)[:, None, None] * valid, valid)
    grid, layout = (
        Grid(UTM, PLACE, (1043, 601)),
        checked("", (1043, 601), len(colour), "u1", len(colour) == 3),
    )
    output = claim_map(path := tmp_path / "map.tif", compress, False, "job")
    write_feed(output, grid, layout, None, lambda put, *_: put(Window(0, 0, 1043, 601), tile), compress)
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    assert output.is_as_made()
    with rasterio.open(path) as made:
        assert (made.transform, made.nodata, made.overviews(1)) == (PLACE, None, [2, 4])
        assert made.count == (3 if compress == "webp" else len(colour))
        np.testing.assert_array_equal(made.dataset_mask() > 0, valid)
    with tifffile.TiffFile(path) as file:
        assert file.pages[0].compression.name == compress.upper()
        assert (file.pages[0].photometric.name == "YCBCR") == (compress == "jpeg" and len(colour) == 3)
    for level in ({}, {"overview_level": 0}, {"overview_level": 1}):
        with rasterio.open(path, **level) as made:
            shown = made.dataset_mask() > 0
            assert shown.mean() == pytest.approx(valid.mean(), abs=0.01)
            assert np.abs(made.read()[:, shown].T - np.array(colour)).max() <= 2


@pytest.mark.parametrize("compress", ["jpeg", "webp"])
def test_black_stays_a_colour_and_detail_stays_in_place(tmp_path, compress):
    values = np.zeros((1, 100, 150), np.uint8)
    values[:, 33:, 71:] = 180
    with rasterio.open(pano_ops.write_map(as_map(values), tmp_path / "map.tif", compress=compress)) as made:
        assert made.dataset_mask().all()
        assert np.abs(made.read().astype(int) - values).max() < 20


@pytest.mark.parametrize(("bands", "dtype"), [(1, "uint16"), (3, "float32"), (2, "uint8"), (4, "uint8")])
def test_pixels_that_the_codec_cannot_hold_are_refused(tmp_path, bands, dtype):
    with pytest.raises(InputError, match=f"{bands} bands? of {dtype}, and webp holds only .*deflate"):
        pano_ops.write_map(as_map(np.ones((bands, 9, 9), dtype)), tmp_path / "map.tif", compress="webp")
    assert not list(tmp_path.iterdir())


def test_a_plan_refuses_deep_scans_and_a_dem_command_refuses_at_once(pano):
    write_job(np.ones((1, 120, 200), np.uint16), compress="jpeg")
    for done, cause in (
        (pano("plan", "job.yaml"), "a.tif: has 1 band of uint16"),
        (pano("dem", "a.tif", "b.tif", "--height", "0", "-o", "dem.tif", "--compress", "jpeg"), "float32"),
    ):
        assert done.status and cause in " ".join(done.err.split())
    assert not Path("out").exists()


def test_sheets_and_orthos_are_lossy_and_sources_and_heights_are_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_job(np.full((1, 120, 200), 200, np.uint8), compress="webp", sheet=512, orthos=True, sources=True)
    plan = plan_of("job.yaml", False)
    block = orient(plan.block(Executor()))
    (index,) = write(block, [mosaic(block, plan.options)], plan.output)
    assert plan.output.dem.compress == "deflate"
    files = list(Path("out").glob("*/*.tif"))
    assert {file.parent.name for file in files} == {"mosaic.sheets", "orthos"}
    for file in files:
        with rasterio.open(file) as made:
            assert made.profile["compress"] == ("deflate" if ".sources" in file.name else "webp")
    with rasterio.open(index) as made:
        shown = made.dataset_mask() > 0
        assert shown.sum() == pytest.approx(2 * 120 * 200, rel=0.02)
        assert np.abs(made.read()[:, shown] - 200.0).max() <= 2
