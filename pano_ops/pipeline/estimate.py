"""Checks a frame without reading its pixels, and estimates what a job will take."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pano_ops.arrays import Floats, Size, Window, stack, wrapped
from pano_ops.block import checks
from pano_ops.block.context import Context
from pano_ops.block.frame import Frame
from pano_ops.block.given import corners_for, given_camera, has_own_points
from pano_ops.block.index import is_indexed
from pano_ops.cameras import Camera
from pano_ops.errors import InputError, error_context
from pano_ops.geodesy import crs as crs_
from pano_ops.io.images.open import open_image
from pano_ops.io.paths import existing, located
from pano_ops.io.points.read import read_points
from pano_ops.io.rasters.sidecars import require_sources
from pano_ops.io.usgs.delivery import is_archive
from pano_ops.mosaic.plan import TILE, Places
from pano_ops.orientation.points import Points
from pano_ops.pipeline.duration import Orienting, Work, estimate_seconds
from pano_ops.pipeline.ingest.scans import Kept, choose_kept
from pano_ops.pipeline.mosaic.plan import Extent, choose_crs, choose_style, plan_mosaic
from pano_ops.pipeline.resection.control import with_crs
from pano_ops.pipeline.write.outputs import MapOutput
from pano_ops.pipeline.write.sheet_layout import join_windows, read_cuts
from pano_ops.raster.pyramid import Layout
from pano_ops.runtime.threads import count_threads
from pano_ops.settings.maps import MapSettings
from pano_ops.surfaces import mercator
from pano_ops.surfaces.grid import extent
from pano_ops.surfaces.terrain import DemTerrain

_OUTLINE = stack(np.array([0, 0.25, 0.5, 0.75, 1, 1, 0.75, 0.5, 0.25, 0]), np.repeat([0, 1], 5))
_PACKED_SHARE = 0.7  # grainy imagery hardly compresses
_WITH_OVERVIEWS = 4 / 3
_RESIDENT_BYTES = 450 * 2**20  # the program and its cache of blocks
_WEB_TIMES = 4  # the work of warping a pixel
_BLEND_BYTES_PER_PX = 24


@dataclass(frozen=True)
class Checked:
    """``outline`` is roughly where the frame lies in ``crs``; None for one that only ties will place.

    An archive has no ``layout``, since it is not unpacked.
    """

    name: str
    size: Size
    layout: Layout | None
    kept: Kept | None
    crs: str | None
    outline: Floats | None
    orienting: Orienting
    is_joined: bool = False

    @property
    def pixel_bytes(self) -> int:
        return self.layout.bands * self.layout.dtype.itemsize if self.layout else 1


def check_frame(context: Context, in_block: bool, frame: Frame) -> Checked:
    if frame.pieces:
        return _check_delivery(context, in_block, frame)
    layout, crs, outline = checks.read_layout(frame), None, None
    require_sources(file := located(str(frame.image)))
    orienting = Orienting.PHOTO if is_indexed(frame) else Orienting.TIES if in_block else Orienting.POINTS
    if not in_block and (frame.points or has_own_points(frame)):
        points = frame.points
        if not isinstance(points, Points):
            points = read_points(points or str(frame.image), crs=frame.points_crs, image=str(frame.image))
        known = points.take(np.isfinite(points.ground[:, 0] + points.pixels[:, 0]))
        if len(known) >= 3:
            with error_context(points.source):
                crs = with_crs(known, context.ground).crs
            affine = np.linalg.lstsq(
                np.column_stack([known.pixels, np.ones(len(known))]), known.ground[:, :2]
            )[0]
            outline = _OUTLINE * layout.size @ affine[:2] + affine[2]
    elif (context.reference or not in_block or is_indexed(frame)) and (
        corners := corners_for(replace(frame, points=None) if is_indexed(frame) else frame)
    ):
        crs, outline = crs_.WGS84, _between(corners)
        orienting = Orienting.REFERENCE if context.reference and not is_indexed(frame) else orienting
    elif frame.knowledge.camera or not (in_block or is_indexed(frame)):
        camera = given_camera(context, frame)
        checks.require_same_picture(file, str(file), layout.size, camera)
        crs, outline = camera.frame.crs, _seen_by(context, frame, camera)
        orienting = Orienting.TIES if in_block else Orienting.GIVEN
    return Checked(
        str(frame.image), layout.size, layout, choose_kept(context, frame), crs, outline, orienting
    )


def _check_delivery(context: Context, in_block: bool, frame: Frame) -> Checked:
    """An archive is not unpacked, so its pixels are guessed from its bytes."""
    if is_archive(str(frame.image)):
        side = math.isqrt(round(existing(str(frame.image)).stat().st_size / _PACKED_SHARE)) + 1
        size, layout = (side, side), None
    else:
        layouts = [open_image(piece).layout for piece in frame.pieces]
        size = (sum(one.size[0] for one in layouts), layouts[0].size[1])
        layout = layouts[0]
    orienting = Orienting.REFERENCE if context.reference else Orienting.POINTS
    if corners := corners_for(frame):
        return Checked(
            str(frame.image), size, layout, Kept.WHOLE, crs_.WGS84, _between(corners), orienting, True
        )
    if isinstance(frame.points, str):
        existing(frame.points)
    elif not (in_block or frame.points):
        given_camera(context, frame)
    return Checked(str(frame.image), size, layout, Kept.WHOLE, None, None, orienting, True)


def _between(corners: list[list[float]]) -> Floats:
    places = np.array(corners)
    places[:, 0] = wrapped(places[:, 0], places[0, 0], 360)
    (across, down), (a, b, c, d) = _OUTLINE.T[..., None], places
    return (1 - down) * (a + across * (b - a)) + down * (d + across * (c - d))


def _seen_by(context: Context, frame: Frame, camera: Camera) -> Floats | None:
    world, ground = camera.frame, context.ground
    # Finding what a camera may see takes longer than all the rest, and a small DEM is opened whole anyway.
    terrain = (
        ground.terrain(world.heights) if ground.source and ground.source.is_small else ground.seen_by(camera)
    )
    origins, directions = camera.pixel_to_ray(_OUTLINE * camera.size)
    level = context.ground.height or 0.0
    for is_last in (False, True) if isinstance(terrain, DemTerrain) else (True,):
        x, y, _ = world.to_crs(world.crs, world.on_level(origins, directions, level))
        if not np.isfinite(x).all():
            return None
        if not is_last:
            (middle,) = terrain.sample(world.crs, x.mean(keepdims=True), y.mean(keepdims=True))
            level = level if math.isnan(middle) else float(middle)
    if isinstance(terrain, DemTerrain):
        cols, rows = terrain.to_cell(world.crs, x, y)
        if not (
            np.isfinite(cols + rows).all()
            and Window.around(cols, rows, 0).overlap(terrain.source.grid.window).area
        ):
            raise InputError(
                f"{frame.image}: lies off the DEM. Give a DEM of that place, or check its camera."
            )
    return np.column_stack([x, y])


def estimate_job(
    options: MapSettings, output: MapOutput, frames: Sequence[Checked], has_stereo: bool
) -> dict[str, Any]:
    """Make the run's own plan from flat outlines, which is good to a quarter or so."""
    placed = [frame for frame in frames if frame.crs and frame.outline is not None]
    source_px = sum(math.prod(frame.size) for frame in frames)
    pixel_bytes, style = max(frame.pixel_bytes for frame in frames), choose_style(options, len(frames))
    result: dict[str, Any] = {"frames": len(frames), "source_px": source_px} | dict.fromkeys(
        ("crs", "res", "size")
    )
    tiles, covered_px, sheets = math.ceil(1.5 * source_px / TILE**2), float(source_px), 1
    crs = crs_.horizontal(options.crs) if options.crs else ""
    if placed and not crs:
        crs = choose_crs(str(placed[0].crs), partial(_find_centre, placed[0]))
    if extents := [own for frame in placed if (own := _measure_extent(frame, crs))]:
        plan = plan_mosaic(extents, crs, options, is_job=True)
        whole, res, clip = plan.canvas.window, plan.canvas.grid.transform.a, plan.canvas.clip
        tiles, sheets = (
            sum(not clip or clip.touches(one) for one, _ in Places(plan.places).split(whole, side))
            if side
            else 1
            for side in (TILE, output.choose_sheet_side(whole.area))
        )
        if output.web:
            mercator.Extent.of([plan.canvas.grid.part(whole)])
        if output.sheets:
            sheets = len(read_cuts(output.sheets, plan.canvas.grid, whole, join_windows(plan.places, clip)))
        seen_px = sum(math.prod(own.size) * (own.side / res) ** 2 for own in extents)
        covered_px = min(seen_px * len(frames) / len(extents), tiles * TILE**2, whole.area)
        result |= {"crs": crs_.name(crs), "res": res, "size": whole.shape[::-1]}
    ingested = sum(
        math.prod(frame.size) * frame.pixel_bytes * frame.kept.value for frame in frames if frame.kept
    )
    per_px = 6 * pixel_bytes + (_BLEND_BYTES_PER_PX + 8 * pixel_bytes if style.feather_px is not None else 4)
    seen_px = seen_px * len(frames) / len(extents) if extents else source_px
    work = Work(
        read=_count_bytes(one for one in frames if one.kept is Kept.OVERVIEWS),
        copied=_count_bytes(one for one in frames if one.kept is Kept.WHOLE and not one.is_joined),
        joined=_count_bytes(one for one in frames if one.is_joined),
        compared=source_px * has_stereo,
        mapped=covered_px * pixel_bytes,
        warped=(seen_px * bool(output.orthos) + _WEB_TIMES * covered_px * bool(output.web)) * pixel_bytes,
    )
    return result | {
        "seconds": estimate_seconds([frame.orienting for frame in frames], work, count_threads()),
        "tiles": tiles,
        "files": sheets,
        "stores_bytes": round(ingested * _PACKED_SHARE),
        "work_bytes": round(covered_px * pixel_bytes * _PACKED_SHARE),
        "map_bytes": round(covered_px * pixel_bytes * _WITH_OVERVIEWS * _PACKED_SHARE),
        "process_bytes": _RESIDENT_BYTES,
        "thread_bytes": TILE**2 * per_px,
    }


def _count_bytes(frames: Iterable[Checked]) -> int:
    return sum(math.prod(frame.size) * frame.pixel_bytes for frame in frames)


def _find_centre(frame: Checked) -> list[float]:
    assert frame.crs and frame.outline is not None
    base = crs_.geographic(frame.crs)
    west, south, east, north = extent(base, *crs_.transform(frame.crs, base, *frame.outline.T))
    return [(west + east) / 2, (south + north) / 2]


def _measure_extent(frame: Checked, crs: str) -> Extent | None:
    assert frame.crs and frame.outline is not None
    x, y = crs_.transform(frame.crs, crs, *frame.outline.T)
    if not np.isfinite(x + y).all():
        return None
    east, north = (wrapped(x, x[0], crs_.full_turn(crs)) if crs_.is_geographic(crs) else x) - x[0], y - y[0]
    area = abs(east @ np.roll(north, 1) - north @ np.roll(east, 1)) / 2
    side = math.sqrt(area / math.prod(frame.size))
    return Extent(frame.name, frame.size, side, extent(crs, x, y), 0.0) if side else None
