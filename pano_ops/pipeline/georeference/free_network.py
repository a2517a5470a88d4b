"""A tied group adjusted by its ties alone, and drawn as one picture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import cv2
import numpy as np
from affine import Affine
from scipy.spatial import KDTree

from pano_ops.arrays import Array, Floats, Pixels, Window, stack
from pano_ops.block.block import Pair
from pano_ops.cameras import Camera
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy.frames import MapFrame
from pano_ops.orientation.adjustment import adjust_bundle
from pano_ops.orientation.bundle import Bundle, Member
from pano_ops.pipeline.georeference.datum import Datum
from pano_ops.pipeline.georeference.poses import TiedFrame
from pano_ops.pipeline.rectify import ground_pixel_m, on_level, rectified
from pano_ops.pipeline.tie.tracks import join_tracks
from pano_ops.raster.grey import blurred
from pano_ops.raster.pyramid import Layout, Pyramid, checked
from pano_ops.runtime.threads import map_threads
from pano_ops.surfaces.grid import Grid
from pano_ops.surfaces.terrain import DemTerrain, FlatTerrain

_RELIEF = 0.03  # the sigma of a tie's height about the level, as a share of a frame's side
_FRAME_PX = 1000  # across one frame, which is the most that the search looks at
_MOST_PIXELS = 2**24
_CELLS_A_SIDE, _TIES_A_CELL = 24, 5  # of the surface through the ties
_RIM = stack(np.linspace(0, 1, 9), np.linspace(0, 1, 9)[:, None]).reshape(-1, 2)


@dataclass(frozen=True)
class FreeNetwork:
    """The group's shape is right, but its place, heading and scale are still those of its datum.

    ``points`` are its ties, in ``crs``. ``grid`` holds all its frames, with its rows along the longer side.
    """

    frames: Sequence[TiedFrame]
    cameras: Sequence[Camera]
    datum: Datum
    points: Floats
    grid: Grid

    @staticmethod
    def adjust(frames: Sequence[TiedFrame], matches: Mapping[Pair, Floats], datum: Datum) -> "FreeNetwork":
        """The ground is taken to be level on the whole, since a DEM in the wrong place would bend it."""
        members = tuple(_member(one, datum) for one in frames)
        first = datum.cameras[frames[0].scan.name].frame
        base = crs_.geographic(first.crs)
        crs = crs_.local_projection(base, *map(float, first.to_crs(base, np.zeros(3))[:2]))
        numbers = {one.scan.name: at for at, one in enumerate(frames)}
        rows = [
            (point, numbers[name], *frames[numbers[name]].to_camera(np.array(pixel)))
            for point, tie in enumerate(join_tracks(matches))
            for name, pixel in tie.items()
        ]
        table, ground = np.array(rows), (FlatTerrain(datum.level_m), _RELIEF * datum.side_m)
        bundle = Bundle.of_ties(members, MapFrame(crs=crs, heights=first.heights), *ground, table)
        with np.errstate(all="ignore"):
            solved = adjust_bundle(bundle, roughly=True)
        cameras = [one.camera for one in solved.bundle.members if one.camera]
        points = stack(*bundle.frame.to_crs(crs, solved.points[np.unique(bundle.point[solved.used])]))
        return FreeNetwork(frames, cameras, datum, points, _grid_around(cameras, crs, datum.level_m))

    def draw(self) -> Pyramid:
        """Return the group's picture on its grid. Each place is from the frame that it lies deepest in."""
        plane = np.zeros(self.grid.window.shape, np.float32)
        nearest = np.full(plane.shape, np.inf, np.float32)
        for window, tones, gaps in map_threads(self._draw_frame, range(len(self.frames))):
            part = window.within(self.grid.window)
            takes = np.isfinite(tones) & (gaps < nearest[part])
            plane[part][takes], nearest[part][takes] = tones[takes], gaps[takes]
        layout = checked(name := "the group's picture", self.grid.size, 1, plane.dtype, False)
        return Pyramid(_Picture(name, layout, Pixels(plane[None], np.isfinite(nearest))))

    def to_frames(self, pixels: Floats) -> tuple[Array, Floats]:
        """Return the number of the frame that gave each pixel of the picture, or -1; and its pixel there."""
        x, y = self.grid.to_map(*pixels.T)
        z = self._surface.sample(self.grid.crs, x, y)
        seen = np.array([c.world_to_pixel(c.frame.from_crs(self.grid.crs, x, y, z)) for c in self.cameras])
        boxes = np.array([camera._box for camera in self.cameras])[:, :, None]
        gaps = np.abs((seen - boxes.mean(axis=1)) / np.ptp(boxes, axis=1)).max(axis=-1)
        gaps = np.nan_to_num(gaps, nan=np.inf)
        best, every = gaps.argmin(axis=0), np.arange(len(pixels))
        zooms = np.array([one.to_camera(np.ones(2)) for one in self.frames])
        return np.where(gaps[best, every] < 0.5, best, -1), seen[best, every] / zooms[best]

    @cached_property
    def _surface(self) -> DemTerrain:
        """The ground through the ties, so that the frames meet on hills too."""
        factor = self.datum.side_m / _CELLS_A_SIDE / self.grid.cell_m
        coarse = self.grid.zoomed(factor)
        coarse = coarse.part(coarse.window.grown(2))
        rows, cols = np.indices(coarse.window.shape) + 0.5
        near = KDTree(self.points[:, :2]).query(stack(*coarse.to_map(cols, rows)), _TIES_A_CELL)[1]
        heights = np.median(self.points[np.minimum(near, len(self.points) - 1), 2], axis=-1)
        return DemTerrain(_Heights("the ties", coarse, blurred(heights.astype(np.float32), 1.0)))

    def _draw_frame(self, at: int) -> tuple[Window, Array, Array]:
        camera, grid = self.cameras[at], self.grid
        rim = _on_grid(camera, grid, self.datum.level_m)
        window = Window.around(rim[:, 0], rim[:, 1], margin=round(0.05 * np.ptp(rim, axis=0).min())).overlap(
            grid.window
        )
        tones = rectified(Pyramid(self.frames[at].frame.open()), camera, self._surface, grid, window)
        # Without its own exposure and fall-off, which would draw edges along the seams.
        valid = np.isfinite(tones).astype(np.float32)
        shrink = partial(cv2.resize, dsize=None, fx=0.125, fy=0.125, interpolation=cv2.INTER_AREA)
        total, weight = (blurred(shrink(own), 8) for own in (np.nan_to_num(tones), valid))
        tones /= np.maximum(cv2.resize(total / np.maximum(weight, 1e-3), tones.shape[::-1]), 1e-6)
        depths = cv2.distanceTransform(np.pad(valid, 1).astype(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
        return window, tones, -depths


@dataclass(frozen=True)
class _Picture:
    """A `PixelSource` in memory."""

    name: str
    layout: Layout
    pixels: Pixels

    def read(self, level: int, window: Window) -> Pixels:
        return Pixels.without_gaps(*self.pixels.crop(*window.within(self.layout.window(0))))


@dataclass(frozen=True)
class _Heights:
    """A `HeightSource` in memory."""

    name: str
    grid: Grid
    values: Array

    def heights(self, level: int, window: Window) -> Array:
        rows, cols = (
            np.clip(np.arange(low, high) << level, 0, side - 1)
            for low, high, side in zip(window[1::-1], window[:1:-1], self.values.shape, strict=True)
        )
        return self.values[rows[:, None], cols]


def _member(one: TiedFrame, datum: Datum) -> Member:
    camera, photo = datum.cameras[one.scan.name], one.frame.photo
    priors = one.priors(camera, datum.sigma_m, datum.own_turn_rad)
    shared = frozenset(camera._groups.lens).intersection(priors) - (photo.own if photo else frozenset())
    family = photo.roll if photo else (camera.model, camera.size)
    return Member(one.scan.name, camera.size, camera, priors=priors, family=family, shared=shared)


def _on_grid(camera: Camera, grid: Grid, level_m: float) -> Floats:
    x, y, _ = camera.frame.to_crs(grid.crs, on_level(camera, camera._within(_RIM), level_m))
    places = stack(*grid.to_pixel(grid.crs, x, y))
    return places[np.isfinite(places[:, 0])]


def _grid_around(cameras: Sequence[Camera], crs: str, level_m: float) -> Grid:
    metres = Grid(crs, Affine.identity(), (0, 0))
    places = np.concatenate([_on_grid(camera, metres, level_m) for camera in cameras])
    _, sides, degrees = cv2.minAreaRect((places - places.mean(axis=0)).astype(np.float32))
    angle = math.radians(degrees + (0 if sides[0] >= sides[1] else 90))
    own_m = ground_pixel_m(cameras[0], level_m)
    shrink = np.ptp(cameras[0]._box, axis=0).min() / _FRAME_PX
    res_m = max(own_m, own_m * shrink, math.sqrt(sides[0] * sides[1] / _MOST_PIXELS))
    east, north = res_m * math.cos(angle), res_m * math.sin(angle)
    axes = Affine(east, north, 0, north, -east, 0)
    cols, rows = ~axes * tuple(places.T)
    return Grid(crs, axes, (0, 0)).part(Window.around(cols, rows, margin=1))
