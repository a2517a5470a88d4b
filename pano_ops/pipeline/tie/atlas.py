"""Draws many small map patches of one image together, since asking its camera costs more than the pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from pano_ops.arrays import Array, Floats, Window
from pano_ops.pipeline.tie.overlaps import Shot
from pano_ops.raster.grey import brightness
from pano_ops.surfaces.grid import Grid
from pano_ops.surfaces.surface import MapSurface
from pano_ops.warp.lattice import ROOT_SIDE, cells_among
from pano_ops.warp.resample import resample
from pano_ops.warp.view import View


class Patch(NamedTuple):
    """So many pixels each way from a ``middle`` on the map. The columns of ``axes`` are one pixel's steps.

    ``shift`` moves the picture, and not the grid, which keeps the same heights under every image's patch.
    """

    middle: Floats
    axes: Floats
    reach: int
    shift: Floats


def draw_patches(shot: Shot, crs: str, patches: Sequence[Patch]) -> list[Array]:
    """Return each as float32 brightness, with NaN where there is nothing."""
    middles, axes, reaches, shifts = map(np.array, zip(*patches, strict=True))
    assert 2 * reaches.max() + 1 < ROOT_SIDE
    corners = middles - axes.sum(axis=2) * (reaches[:, None] + 0.5)
    size, scale = (ROOT_SIDE * len(patches), ROOT_SIDE), Affine.scale(float(np.linalg.norm(axes[0, :, 0])))
    grid = _Pages(crs, scale, size, corners=corners, axes=axes)
    surface = MapSurface(grid, shot.camera.frame, shot.terrain)
    view = _ShiftedView(
        shot.camera, shot.size, surface, grid.window, shot.pyramid, is_draft=True, shifts=shifts
    )
    windows = [
        Window(0, 0, side, side).moved(ROOT_SIDE * at, 0)
        for at, side in enumerate((2 * reaches + 1).tolist())
    ]
    planes = [np.full(window.shape, np.nan, np.float32) for window in windows]
    for cell in cells_among(view, windows, grid.window, exact=False):
        if pixels := resample(cell, "cubic"):
            part = planes[at := cell.window.left // ROOT_SIDE][cell.window.within(windows[at])]
            np.copyto(part, brightness(pixels.values), where=True if pixels.valid is None else pixels.valid)
    return planes


def _find_page(cols: Floats) -> Array:
    return (np.asarray(cols) // ROOT_SIDE).astype(int)


@dataclass(frozen=True, kw_only=True)
class _Pages(Grid):
    """Small grids side by side, one in each root cell."""

    corners: Floats
    axes: Floats

    def to_map(self, cols: Any, rows: Any) -> tuple[Floats, Floats]:
        page = _find_page(cols)
        across, corners, axes = cols - ROOT_SIDE * page, self.corners[page], self.axes[page]
        x, y = (corners[..., at] + axes[..., at, 0] * across + axes[..., at, 1] * rows for at in (0, 1))
        return x, y


@dataclass(frozen=True, kw_only=True)
class _ShiftedView(View):
    shifts: Floats

    def look_up(self, cols: Floats, rows: Floats, heights: Floats) -> Floats:
        return super().look_up(cols, rows, heights) + self.shifts[_find_page(cols)]
