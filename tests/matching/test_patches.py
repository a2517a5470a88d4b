"""The quick ways to draw and compare patches agree with the plain ones."""

import numpy as np
from affine import Affine
from scenes import EAST, NORTH, UTM, looking_down, write_raster
from scipy.ndimage import map_coordinates

from pano_ops.io.images.open import open_image
from pano_ops.matching import patches
from pano_ops.pipeline.tie.atlas import Patch, draw_patches
from pano_ops.pipeline.tie.overlaps import Shot
from pano_ops.raster.grey import blurred
from pano_ops.raster.pyramid import Pyramid
from pano_ops.surfaces.terrain import FlatTerrain


def test_patches_drawn_together_each_show_their_own_ground_with_their_own_shift(tmp_path):
    picture = blurred(np.random.default_rng(0).normal(0, 100, (300, 400)).astype(np.float32), 3)
    write_raster(tmp_path / "a.tif", picture[None])
    shot = Shot("a", Pyramid(open_image(tmp_path / "a.tif")), looking_down((400, 300)), FlatTerrain(0.0))
    wanted = [
        Patch(np.add((EAST, NORTH), offset), np.array(Affine.rotation(turn).column_vectors[:2]), reach, shift)
        for offset, turn, reach, shift in (
            ((-90, 40), 0, 12, np.zeros(2)),
            ((60, -20), 30, 40, np.array([3.5, -7.25])),
            ((190, 0), 100, 25, np.array([-2.0, 1.0])),
        )
    ]
    for (middle, axes, reach, shift), plane in zip(
        wanted, drawn := draw_patches(shot, UTM, wanted), strict=True
    ):
        steps = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1][::-1], 0, -1)
        cols, rows = np.moveaxis(shot.to_pixel(UTM, middle + steps @ axes.T) + shift, -1, 0)
        np.testing.assert_array_equal(np.isnan(plane), cols >= 400)
        true = map_coordinates(picture, [rows - 0.5, cols - 0.5], mode="nearest")
        assert np.abs(plane - true)[cols < 397].max() < 0.02 * picture.std()
    assert np.isnan(drawn[2]).any()


def test_both_correlations_are_pearsons():
    area = patches.detail(np.random.default_rng(1).normal(50, 9, (61, 61)).astype(np.float32))
    template = area[20:45, 9:34] + np.random.default_rng(2).normal(0, 0.5, (25, 25)).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(area, template.shape)
    true = [[np.corrcoef(window.ravel(), template.ravel())[0, 1] for window in row] for row in windows]
    for correlate in (patches._correlate_whole, patches._correlate_shared):
        np.testing.assert_allclose(correlate(template, area)[0], true, atol=1e-4)
    assert patches.rough_offset(template, area).tolist() == [-9, 2]
