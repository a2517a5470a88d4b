"""From images and their cameras to a lazy map."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from pano_ops.errors import InputError, unknown
from pano_ops.io.dem import DemPaths
from pano_ops.io.images import Image, open_image, trimmed
from pano_ops.io.maps import as_dataset
from pano_ops.io.paths import PathLike
from pano_ops.steps import checks
from pano_ops.steps.cameras import CameraLike, camera_for, control_of
from pano_ops.steps.extent import Frame, plan_grid
from pano_ops.steps.ground import Ground
from pano_ops.surfaces.surface import MapSurface
from pano_ops.warp.filters import RESAMPLINGS
from pano_ops.warp.footprint import Footprint
from pano_ops.warp.mosaic import Mosaic
from pano_ops.warp.pyramid import Pyramid
from pano_ops.warp.view import View

_MOST_TILES = 500_000


def ortho(
    images: "Image | Sequence[Image]",
    cameras: CameraLike | Sequence[CameraLike | None] | None = None,
    *,
    dem: DemPaths | None = None,
    height: float | None = None,
    poses: PathLike | None = None,
    crs: str | None = None,
    res: float | None = None,
    bounds: Sequence[float] | None = None,
    resampling: str = "bilinear",
    exact: bool = False,
    nodata: float | None = None,
    trim: int | Sequence[int] = 0,
    dem_heights: str | None = None,
    dem_units: str | None = None,
    tile_size: int = 2048,
) -> xr.Dataset:
    """Orthorectify images onto a DEM or a level ``height``, as one lazy mosaic.

    Give one camera for each image, one file for all, or none: then each image has RPCs or a
    ``STEM.camera.json`` beside it. ``bounds`` are left, bottom, right and top in ``crs``.
    ``trim`` leaves out a border of so many pixels: one number, or left, top, right and bottom.
    The result holds ``image (band, y, x)`` and ``valid (y, x)``; no pixel is read until it is computed.
    """
    if resampling not in RESAMPLINGS:
        raise unknown("resampling", resampling, RESAMPLINGS)
    if tile_size < 16:
        raise InputError(f"the tile size is {tile_size}. Give 16 or more; multiples of 512 are quickest.")
    ground = Ground(dem, height, dem_heights, dem_units)
    pictures, given = _paired(images, cameras)
    sources = [trimmed(open_image(picture, nodata), trim) for picture in pictures]
    checks.require_alike(sources)
    frames = []
    for picture, source, camera_like in zip(pictures, sources, given, strict=True):
        camera = camera_for(picture, camera_like, poses, ground, crs)
        checks.require_same_picture(picture, source, camera)
        footprint = Footprint(camera, ground.terrain(camera.frame.heights))
        checks.compare_ground(source.name, footprint, control_of(picture, camera_like))
        frames.append(Frame(source.name, source.layout.size, footprint))
    checks.require_own_cameras(frames)

    grid, windows = plan_grid(frames, crs, res, bounds)
    if grid.window.area / tile_size**2 > _MOST_TILES:
        raise InputError(f"the map would have over {_MOST_TILES:,} tiles. Give a larger tile size.")
    views = []
    for frame, source, window in zip(frames, sources, windows, strict=True):
        camera, terrain = frame.footprint.camera, frame.footprint.terrain.for_resolution(grid.cell_m)
        views.append(
            View(camera, frame.size, MapSurface(grid, camera.frame, terrain), window, Pyramid(source))
        )
    values, valid = Mosaic(tuple(views), grid.size, resampling, exact).lazy(tile_size)
    return as_dataset(grid, values, valid, sources[0].layout.is_rgb)


def _paired(images: Any, cameras: Any) -> tuple[list[Any], list[Any]]:
    pictures, given = (
        list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
        for value in (images, cameras)
    )
    if not pictures:
        raise InputError("no image is given. Name at least one.")
    if len(given) not in (0, 1, len(pictures)):
        raise InputError(
            f"there are {len(pictures)} images and {len(given)} cameras. "
            "Give one --camera for each image, in the same order, or one file for all."
        )
    if len(given) == len(pictures):
        return pictures, given
    return pictures, (given or [None]) * len(pictures)
