"""A GeoTIFF's tiles are cut from windows that come in any order, and compressed without GDAL."""

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio import Affine
from scenes import EAST, NORTH, UTM

from pano_ops.arrays import Window
from pano_ops.io.maps import levels
from pano_ops.io.maps.write import claim_map, write_feed
from pano_ops.mosaic.tile import Tile
from pano_ops.raster.pyramid import checked
from pano_ops.surfaces.grid import Grid

WHOLE = Window(0, 0, 2101, 1301)


def write(path, windows, compress="deflate"):
    random, (rows, cols) = np.random.default_rng(0), np.ogrid[: WHOLE.bottom, : WHOLE.right]
    valid = rows + cols > 1200
    values, sources = (random.integers(1, 60, (2, *WHOLE.shape)) * valid).astype(np.uint16)
    grid = Grid(UTM, Affine(2, 0, EAST, 0, -2, NORTH), WHOLE.shape[::-1])

    def feed(put, *_):
        for window in windows:
            place = window.within(WHOLE)
            put(window, Tile(values[None, *place], valid[place], sources[place]))

    layout = checked("", grid.size, 1, "u2", False)
    return write_feed(claim_map(path, compress, False, None), grid, layout, ["a"], feed, compress), values


@pytest.mark.parametrize("waiting_bytes", [levels.MOST_WAITING_BYTES, 0])
def test_windows_of_any_shape_and_order_give_the_same_files(tmp_path, monkeypatch, waiting_bytes):
    write(tmp_path / "whole.tif", [WHOLE])
    monkeypatch.setattr(levels, "MOST_WAITING_BYTES", waiting_bytes)
    windows = [block.overlap(WHOLE) for block in WHOLE.blocks(511, 700)]
    np.random.default_rng(1).shuffle(windows)
    write(tmp_path / "parts.tif", windows)
    for ending in (".tif", ".sources.tif"):
        assert (tmp_path / f"parts{ending}").read_bytes() == (tmp_path / f"whole{ending}").read_bytes()


def test_overviews_of_sources_hold_nothing_under_their_mask(tmp_path):
    write(tmp_path / "map.tif", [WHOLE])
    with rasterio.open(tmp_path / "map.sources.tif", overview_level=0) as made:
        np.testing.assert_array_equal(made.read(1) > 0, made.read_masks(1) > 0)


@pytest.mark.parametrize("compress", ["deflate", "zstd", "lzw", "none"])
def test_a_reader_other_than_gdal_finds_the_pixels(tmp_path, compress):
    path, values = write(tmp_path / "map.tif", [WHOLE], compress)
    np.testing.assert_array_equal(tifffile.imread(path, key=0), values)
    np.testing.assert_array_equal(tifffile.imread(path, key=1), values > 0)
