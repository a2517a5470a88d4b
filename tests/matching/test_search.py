"""The search behind its interface: planes in, a place and its significance out."""

import cmath

import cv2
import numpy as np
import pytest
import xarray as xr

from pano_ops.arrays import Window
from pano_ops.io.images.open import open_image
from pano_ops.matching.search.edges import locate
from pano_ops.matching.search.interface import Basemap, Picture, RoughPose
from pano_ops.orientation.reference_error import count_independent
from pano_ops.raster.pyramid import Pyramid
from pano_ops.simulate.country import country

SIDE = 200
MIDDLE = complex(SIDE, SIDE) / 2
PLACE = 330 + 280j


def ground(seed):
    return country((600, 600), 30.0, np.random.default_rng(seed)).astype("f4")


def basemap_of(plane):
    def read(res_m, window):
        cols, rows = np.meshgrid(np.arange(window.left, window.right), np.arange(window.top, window.bottom))
        where = (((axis + 0.5) * res_m - 0.5).astype("f4") for axis in (cols, rows))
        return cv2.remap(plane, *where, cv2.INTER_LINEAR, borderValue=np.nan)

    return Basemap(read, 1.0)


def picture_of(plane, true):
    places = true(np.arange(SIDE) + 1j * np.arange(SIDE)[:, None] + 0.5 + 0.5j) - 0.5 - 0.5j
    values = cv2.remap(plane, places.real.astype("f4"), places.imag.astype("f4"), cv2.INTER_CUBIC)
    return Picture(Pyramid(open_image(xr.Dataset({"image": (("y", "x"), values)}))), Window(0, 0, SIDE, SIDE))


def pose(*, is_mirrored=False, turn_rad=np.pi):
    def cast(pixels):
        offsets = pixels - MIDDLE
        return 300 + 300j + (offsets.conj() if is_mirrored else offsets), 0 * pixels

    return RoughPose(cast, turn_rad, 1.2, 80)


@pytest.mark.parametrize(("heading_rad", "is_mirrored"), [(2.4, False), (-0.9, True)])
def test_a_tilted_negative_is_found_at_any_heading(heading_rad, is_mirrored):
    def true(pixels):
        offsets = (pixels - MIDDLE).conj() if is_mirrored else pixels - MIDDLE
        return PLACE + cmath.rect(1.1, heading_rad) * offsets / (1 + 0.07 * offsets.real / SIDE)

    right = pose(is_mirrored=is_mirrored)
    rounds = [[pose(is_mirrored=not is_mirrored, turn_rad=0.3)], [right]]
    found = locate(picture_of(255 - ground(0), true), basemap_of(ground(0)), rounds)
    assert found.significance.is_accepted and found.pose is right
    assert found.significance.score > 3 * found.significance.rival
    assert np.abs(found.places - true(found.pixels)).max() < 2


def shifted(pixels):
    return PLACE + pixels - MIDDLE


def test_other_ground_is_not_accepted():
    found = locate(picture_of(ground(0), shifted), basemap_of(ground(1)), [[pose()]])
    assert not found.significance.is_accepted and not found.significance.is_ambiguous


def test_ground_that_the_reference_shows_twice_is_not_accepted():
    twice = np.tile(ground(0)[:, :70], 9)
    found = locate(picture_of(twice, shifted), basemap_of(twice), [[pose(turn_rad=0.1)]])
    assert found.significance.rival > 50 and not found.significance.is_accepted
    assert found.significance.is_ambiguous


def test_one_sliver_of_true_ground_fails_the_check():
    sliver = ground(1)
    sliver[260:300] = ground(0)[260:300]
    found = locate(picture_of(ground(0), shifted), basemap_of(sliver), [[pose(turn_rad=0.1)]])
    assert found.significance.score > 20 and not found.significance.is_accepted


def test_a_blank_picture_has_no_place():
    assert locate(picture_of(0 * ground(0) + 90, shifted), basemap_of(ground(0)), [[pose()]]) is None


def test_overlapping_windows_count_as_the_ground_that_they_cover():
    places = np.mgrid[0:1000:25, 0:1000:25].reshape(2, -1).T.astype(float)
    assert count_independent(places, 0) == len(places)
    assert count_independent(places, 100) == pytest.approx((1075 / 100) ** 2, rel=0.25)
