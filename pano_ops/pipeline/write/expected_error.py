"""The expected error of a map at every place, as a small raster to lie beside it."""

import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from pano_ops.arrays import Array, Floats, Window
from pano_ops.block.block import Block
from pano_ops.block.cache import key_of
from pano_ops.block.cameras import CameraLike, as_camera, report_of
from pano_ops.block.fit_record import recorded_control
from pano_ops.block.ground import Ground
from pano_ops.block.stated_error import restate_error
from pano_ops.cameras import Camera
from pano_ops.io.maps.write import write_plane
from pano_ops.io.paths import PathLike
from pano_ops.orientation.uncertainty import lattice
from pano_ops.pipeline.mosaic.part import Part
from pano_ops.runtime.executor import FRAMES_TOGETHER
from pano_ops.runtime.retries import retry
from pano_ops.runtime.threads import map_threads
from pano_ops.surfaces.grid import Grid

_LONGEST_SIDE = 1024


def write_block_error(block: Block, whole: Part, path: Path) -> Path | None:
    """Write it over a block's map. A camera that was given may have been fitted on other ground."""
    context, grid, names = block.context, whole.grid, {one.frame.name for one in whole.frames.values()}
    frames = [frame for frame in block.oriented if frame.name in names]
    given = [frame.fit for frame in frames if frame.fit and not frame.accuracy]
    write = partial(write_errors, grid=grid, path=path, overwrite=context.overwrite, job=context.identity)
    if not context.is_stored:
        return write([(fit, context.ground) for fit in given])
    stamps = block.executor.map(_stamp_error, given, "Reading stated errors", FRAMES_TOGETHER)
    fitted = [frame for frame in frames if frame.accuracy.get("expected_error")]
    fits = [(frame.fit, None) for frame in fitted if frame.fit]
    if not (
        cameras := [*fits, *((fit, context.ground) for fit, own in zip(given, stamps, strict=True) if own)]
    ):
        return None
    block.pieces.add(
        key := key_of("made", path.name, [(one.key, one.accuracy) for one in frames], stamps, grid)
    )
    retry(
        context.cache.make,
        key,
        [path],
        partial(block.executor.call, write, cameras, "Writing the expected error"),
    )
    return path


def write_errors(
    cameras: Iterable[tuple[CameraLike, Ground | None]],
    grid: Grid,
    path: PathLike,
    overwrite: bool,
    job: str | None,
) -> Path | None:
    """Write it over a map's ``grid``, if any camera states one. Where frames overlap, the larger counts.

    Each camera comes with the map's ground, if that may not be the one that it was fitted on.
    """
    coarse = grid.zoomed(math.ceil(max(grid.size) / _LONGEST_SIDE))
    plane = np.full(coarse.window.shape, np.nan, np.float32)

    def draw(given: CameraLike, ground: Ground | None) -> tuple[Window, Array] | None:
        if not (stated := report_of(given).get("expected_error")):
            return None
        metres = restate_error(given, stated, ground) if ground else np.array(stated["lattice_m"], float)
        return _draw(coarse, as_camera(given), metres, stated["level_m"])

    drawn = list(filter(None, map_threads(lambda pair: draw(*pair), cameras)))
    for window, own in drawn:
        if window.area:
            np.fmax(part := plane[window.within(coarse.window)], own, out=part)
    return write_plane(plane, coarse, "expected error, 95%", "m", path, overwrite, job) if drawn else None


def _stamp_error(fit: CameraLike) -> str | None:
    stated = report_of(fit).get("expected_error")
    return key_of("error", stated, recorded_control(fit).tolist()) if stated else None


def _draw(grid: Grid, camera: Camera, metres: Floats, level_m: float) -> tuple[Window, Array]:
    from scipy.ndimage import map_coordinates

    frame = camera.frame
    nodes = frame.on_level(*camera.pixel_to_ray(lattice(camera.size)), level_m)
    cols, rows = grid.to_pixel(frame.crs, *frame.to_crs(frame.crs, nodes[np.isfinite(metres)])[:2])
    window = Window.around(cols, rows, 1).overlap(grid.window)
    plane = np.full(window.shape, np.nan, np.float32)
    if not window.area:
        return window, plane
    x, y = grid.to_map(*(np.mgrid[window.top : window.bottom, window.left : window.right][::-1] + 0.5))
    shares = camera.world_to_pixel(frame.from_crs(grid.crs, x, y, level_m)) / camera.size
    # A cell counts if any of it may be in the picture, so that the raster covers the map's edge too.
    slack = np.nan_to_num(sum(np.abs(np.gradient(shares, axis=a)) for a in (0, 1) if shares.shape[a] > 1))
    inside = (np.abs(shares - 0.5) <= 0.5 + slack).all(axis=-1)
    where = (np.clip(shares[inside], 0, 1)[:, ::-1] * np.subtract(metres.shape, 1)).T
    plane[inside] = map_coordinates(metres, where, order=1)
    return window, plane
