"""Exposure, seams, hidden ground and the layer of sources."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from scenes import EAST, NORTH, UTM, Relief, looking_down, speckle
from scipy import ndimage

import pano_ops

GROUND = 60 + ndimage.gaussian_filter(speckle((900, 1500), "float32"), 1.5) / 8


def frames(*lefts, tones=(1.0, 0.7, 1.2)):
    """600 px wide views of GROUND, whose top-left corner is at EAST, NORTH."""
    images = [
        xr.DataArray(GROUND[:600, left : left + 600] * np.float32(tone), dims=("y", "x"))
        for left, tone in zip(lefts, tones, strict=False)
    ]
    return images, [looking_down((600, 600), east=EAST + left + 300, north=NORTH - 300) for left in lefts]


def within(width):
    return {"height": 0, "bounds": (EAST, NORTH - 600, EAST + width, NORTH)}


def test_exposures_are_evened_out_and_no_blend_keeps_them():
    job = (*frames(0, 400, 800), within(1400))
    ratios = [
        pano_ops.ortho(*job[:2], **job[2], blend=blend).image.values[0] / GROUND[:600, :1400]
        for blend in (True, False)
    ]
    assert ratios[0].std() < 0.005 * ratios[0].mean()
    assert set(np.round(ratios[1].astype(float), 2).ravel()) == {1.0, 0.7, 1.2}


@pytest.mark.parametrize("feather", [0, 16, 80])
def test_a_seam_is_as_wide_as_asked(feather):
    mosaic = pano_ops.ortho(*frames(0, 400), **within(1000), balance=False, feather=feather)
    row = mosaic.image.values[0, 300] / GROUND[300, :1000]
    assert ((row < 0.9995) & (row > 0.7005)).sum() == pytest.approx(feather, abs=max(0.15 * feather, 1))
    assert np.diff(row).max() < 2e-3


def test_a_seam_goes_round_what_the_images_disagree_on():
    images, cameras = frames(0, 300)
    images[0][250:350, 410:490] = 250  # a cloud, just where the views are equally good
    mosaic = pano_ops.ortho(images, cameras, **within(900), feather=8, sources=True)
    assert len(np.unique(mosaic.source[250:350, 410:490])) == 1
    assert 420 < int((mosaic.source[50] == 1).sum()) < 480


@pytest.mark.parametrize("clouded", [0, 1])
def test_ground_is_preferred_to_cloud_in_either_order(clouded):
    images, cameras = frames(0, 300)
    left = 330 if clouded == 0 else 490  # well on the side that this image would otherwise give
    images[clouded][250:350, left - 300 * clouded : left + 80 - 300 * clouded] = 250
    mosaics = [
        pano_ops.ortho(images[::step], cameras[::step], **within(900), feather=8).image.values[0]
        for step in (1, -1)
    ]
    assert mosaics[0][250:350, left : left + 80].max() < 150
    assert np.abs(mosaics[0] - mosaics[1]).max() < 0.01


@pytest.fixture
def wall(tmp_path):
    """A ridge 300 m high at 500 m east, between two cameras that each see only one of its feet."""
    relief = Relief(
        UTM,
        (EAST - 2000, NORTH - 1000, EAST + 3000, NORTH + 1000),
        4,
        lambda x, y: 300.0 * (np.abs(x - EAST - 500) < 20),
    )
    images = [xr.DataArray(np.full((400, 2400), tone, "uint8"), dims=("y", "x")) for tone in (50, 100)]
    cameras = [looking_down((2400, 400), east=EAST + shift) for shift in (0, 1400)]
    return (
        images,
        cameras,
        {
            "dem": relief.write(tmp_path / "dem.tif"),
            "bounds": (EAST + 300, NORTH - 50, EAST + 800, NORTH + 50),
            "res": 1,
        },
    )


@pytest.mark.slow
def test_hidden_ground_is_masked_or_taken_from_another_image(wall):
    images, cameras, job = wall
    shadow_end = 518 * 2000 / 1700
    alone = pano_ops.ortho(images[0], cameras[0], **job, hidden="mask").isel(y=50)
    hidden = alone.x[~alone.valid.values].values - EAST
    assert (hidden.min(), hidden.max(), len(hidden)) == pytest.approx(
        (518, shadow_end, shadow_end - 518), abs=2.5
    )
    assert pano_ops.ortho(images[0], cameras[0], **job, hidden="fill").valid.all()
    behind = {"x": slice(EAST + 523, EAST + shadow_end - 3)}
    for blend in (True, False):
        for treatment, source in (("ignore", 1), ("fill", 2), ("mask", 2)):
            mosaic = pano_ops.ortho(
                images, cameras, **job, blend=blend, balance=False, hidden=treatment, sources=True
            )
            assert mosaic.valid.all()
            assert (mosaic.source.sel(behind) == source).all() or (blend and treatment == "ignore")


@pytest.mark.slow
def test_a_blended_mosaic_does_not_depend_on_the_tiles(tmp_path):
    relief = Relief(
        UTM,
        (EAST - 500, NORTH - 1100, EAST + 2000, NORTH + 500),
        10,
        lambda x, y: 200 * np.sin(x / 20) * np.sin(y / 60),
    )
    images, cameras = frames(0, 400, 800)
    job = {"dem": relief.write(tmp_path / "dem.tif"), "hidden": "mask", "sources": True, "res": 1.7}
    whole, *tiled = (pano_ops.ortho(images, cameras, **job, tile_size=size).compute() for size in (2048, 333))
    assert ndimage.binary_fill_holes(whole.valid).sum() > whole.valid.sum()
    for mosaic in tiled:
        xr.testing.assert_identical(whole, mosaic)


def test_the_sources_are_written_beside_or_within(tmp_path):
    mosaic = pano_ops.ortho(*frames(0, 800, 400), **within(1400), sources=True)
    pano_ops.write_map(mosaic, tmp_path / "m.tif")
    with rasterio.open(tmp_path / "m.sources.tif") as layer:
        np.testing.assert_array_equal(layer.read(1), mosaic.source)
        assert layer.tags()["IMAGE_3"] == "the array"
        assert layer.read(1, out_shape=(150, 350))[75, 100:140].tolist().count(2) == 0
    np.testing.assert_array_equal(
        xr.open_zarr(pano_ops.write_map(mosaic, tmp_path / "m.zarr")).source, mosaic.source
    )
    assert mosaic.source[300, [0, 700, 1399]].values.tolist() == [1, 3, 2]


def strip_ratios(strip, **options):
    """The mosaic's brightness over the true ground's, in 96 px patches and across its seams."""
    images = [strip / f"{name}.tif" for name in "abc"]
    cameras = pano_ops.adjust(
        images, strip / "block.points.csv", dem=strip / "dem.tif", preset="kh4b", pixel_size=112
    )
    with rasterio.open(strip / "truth_east_end.tif") as file:
        truth, place = file.read(1).astype(float), {"crs": "EPSG:32656", "res": 30, "bounds": file.bounds}
    mosaic = pano_ops.ortho(
        images, cameras, dem=strip / "dem.tif", **place, sources=True, **options
    ).compute()
    made, valid, source = mosaic.image.values[0].astype(float), mosaic.valid.values, mosaic.source.values

    def patches(values):
        return (
            xr.DataArray(np.where(valid, values, np.nan))
            .coarsen(dim_0=96, dim_1=96, boundary="trim")
            .reduce(np.mean)
            .values
        )

    ratios, steps = patches(made) / patches(truth), []
    for first, second in ((1, 2), (2, 3)):
        near = [
            (source == own) & ndimage.binary_dilation(source == other, iterations=24)
            for own, other in ((first, second), (second, first))
        ]
        steps.append(np.divide(*(made[side].mean() / truth[side].mean() for side in near)) - 1)
    return ratios[np.isfinite(ratios)], np.abs(steps)


def test_the_strips_mosaic_is_even_and_shows_no_seam(data):
    ratios, steps = strip_ratios(data / "simulated/strip")
    assert len(ratios) > 100
    assert ratios.std() / ratios.mean() <= 0.02
    assert steps.max() < 0.01
    assert strip_ratios(data / "simulated/strip", blend=False)[1].min() > 0.1
