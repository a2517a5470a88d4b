"""The Cartesian frames that cameras live in: x east, y north, z up, in metres. Points are ``(..., 3)``."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from pano_ops.arrays import Floats, Mask, stack, unit
from pano_ops.errors import InputError
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy import heights as heights_
from pano_ops.spelling import Setting

_GRAZE_M = 1.0  # a level sight line always dips a little


@dataclass(frozen=True, kw_only=True)
class WorldFrame(ABC):
    """``crs`` is horizontal; ``heights`` is the datum that z is measured from, None if undeclared."""

    crs: str
    heights: str | None = None

    @abstractmethod
    def from_crs(self, crs: str, x: Any, y: Any, height_m: Any) -> Floats: ...

    @abstractmethod
    def to_crs(self, crs: str, points: Floats) -> tuple[Floats, Floats, Floats]: ...

    @abstractmethod
    def up(self, points: Floats) -> Floats: ...

    @abstractmethod
    def span_below(self, origins: Floats, directions: Floats, height_m: float) -> tuple[Floats, Floats]:
        """The distances between which unit rays run below a height; NaN if they never do."""

    def hides(self, viewpoint: Floats, points: Floats) -> Mask:
        """Whether the body of the planet stands between a viewpoint and each point."""
        return np.zeros(points.shape[:-1], bool)

    def descent(self, points: Floats, directions: Floats) -> Floats:
        """The cosine between unit rays and the way down at their points."""
        return -np.sum(self.up(points) * directions, axis=-1)

    def on_level(self, origins: Floats, directions: Floats, height_m: float) -> Floats:
        """Where unit rays come down to a height; NaN if they never do."""
        distances = self.span_below(origins, directions, height_m)[0]
        return origins + np.where(distances > 0, distances, np.nan)[..., None] * directions


@dataclass(frozen=True, kw_only=True)
class OwnFrame(WorldFrame):
    """The axes of a camera that has been calibrated but not put on the map."""

    crs: str = ""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise self.unplaced()

    from_crs = to_crs = up = span_below = _refuse

    @staticmethod
    def unplaced() -> InputError:
        return InputError(
            f"the camera is calibrated but has no place on the map. Give its pose with {Setting('poses')}, "
            "or find it from control points with `pano fit POINTS --camera FILE`."
        )


@dataclass(frozen=True, kw_only=True)
class MapFrame(WorldFrame):
    """A map projection taken as Cartesian, as aerial triangulation software does."""

    def from_crs(self, crs: str, x: Any, y: Any, height_m: Any) -> Floats:
        east, north = crs_.transform(crs, self.crs, x, y)
        metres = crs_.unit_size(self.crs)
        return stack(east * metres, north * metres, height_m)

    def to_crs(self, crs: str, points: Floats) -> tuple[Floats, Floats, Floats]:
        metres = crs_.unit_size(self.crs)
        x, y = crs_.transform(self.crs, crs, points[..., 0] / metres, points[..., 1] / metres)
        return x, y, points[..., 2]

    def up(self, points: Floats) -> Floats:
        return np.broadcast_to([0.0, 0.0, 1.0], points.shape)

    def span_below(self, origins: Floats, directions: Floats, height_m: float) -> tuple[Floats, Floats]:
        rise = np.where(directions[..., 2] == 0, 1e-12, directions[..., 2])
        crossing = (height_m - origins[..., 2]) / rise
        return np.where(rise > 0, -np.inf, crossing), np.where(rise < 0, np.inf, crossing)


@dataclass(frozen=True, kw_only=True)
class TangentFrame(WorldFrame):
    """East, north and up at a point on the ellipsoid, so that the planet's curvature is exact."""

    lon_deg: float
    lat_deg: float

    @staticmethod
    def amid(crs: str, heights: str | None, x: Floats, y: Floats) -> "TangentFrame":
        """The frame in the middle of some points, whatever a few wrong ones or the date line do."""
        base = crs_.geographic(crs)
        lon, lat = (angle * crs_.unit_size(base) for angle in crs_.transform(crs, base, x, y))
        middle = np.nanmedian(_normals(lon, lat).reshape(-1, 3), axis=0)
        lon_deg = math.degrees(math.atan2(middle[1], middle[0]))
        lat_deg = math.degrees(math.atan2(middle[2], math.hypot(middle[0], middle[1])))
        return TangentFrame(crs=crs, heights=heights, lon_deg=round(lon_deg, 3), lat_deg=round(lat_deg, 3))

    @cached_property
    def _base(self) -> str:
        return crs_.geographic(self.crs)

    @cached_property
    def _axes(self) -> Floats:
        """Rows are east, north and up in planet-centred axes."""
        lon = math.radians(self.lon_deg)
        east, up = np.array([-math.sin(lon), math.cos(lon), 0]), _normals(lon, math.radians(self.lat_deg))
        return np.array([east, np.cross(up, east), up])

    @cached_property
    def _origin(self) -> Floats:
        return self._centred(math.radians(self.lon_deg), math.radians(self.lat_deg), 0.0)

    def _centred(self, lon: Any, lat: Any, height: Any) -> Floats:
        a, b = crs_.semi_axes(self._base)
        sin, cos = np.sin(lat), np.cos(lat)
        normal = a * a / np.sqrt((a * cos) ** 2 + (b * sin) ** 2)
        radius = (normal + height) * cos
        return stack(radius * np.cos(lon), radius * np.sin(lon), (normal * (b / a) ** 2 + height) * sin)

    def _geodetic(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Bowring's formula; two rounds are exact to well under a micrometre up to orbit."""
        a, b = crs_.semi_axes(self._base)
        x, y, z = np.moveaxis(_turned(points, self._axes) + self._origin, -1, 0)
        radius, focal = np.sqrt(x * x + y * y), a * a - b * b
        north, out = z * a / b, radius * b / a
        for _ in range(2):
            length = np.sqrt((b * north) ** 2 + (a * out) ** 2)
            sin, cos = b * north / length, a * out / length
            north, out = z + focal / b * sin * sin * sin, radius - focal / a * cos * cos * cos
        length = np.sqrt(north * north + out * out)
        sin, cos = north / length, out / length
        height = radius * cos + z * sin - np.sqrt((a * cos) ** 2 + (b * sin) ** 2)
        return np.arctan2(y, x), np.arctan2(north, out), height

    def from_crs(self, crs: str, x: Any, y: Any, height_m: Any) -> Floats:
        lon, lat = (angle * crs_.unit_size(self._base) for angle in crs_.transform(crs, self._base, x, y))
        lat = np.where(np.abs(lat) <= np.pi / 2 + 1e-12, lat, np.nan)
        return _turned(self._centred(lon, lat, height_m) - self._origin, self._axes.T)

    def to_crs(self, crs: str, points: Floats) -> tuple[Floats, Floats, Floats]:
        lon, lat, height = self._geodetic(points)
        radians = crs_.unit_size(self._base)
        return *crs_.transform(self._base, crs, lon / radians, lat / radians), height

    def up(self, points: Floats) -> Floats:
        lon, lat, _ = self._geodetic(points)
        return _turned(_normals(lon, lat), self._axes.T)

    def span_below(self, origins: Floats, directions: Floats, height_m: float) -> tuple[Floats, Floats]:
        a, b = crs_.semi_axes(self._base)
        radii = np.array([a, a, b]) + height_m
        start = (_turned(origins, self._axes) + self._origin) / radii
        step = _turned(directions, self._axes) / radii
        speed = _dot(step, step)
        nearest = -_dot(start, step) / speed
        squared = nearest**2 - (_dot(start, start) - 1) / speed
        half = np.sqrt(np.where(squared >= 0, squared, np.nan))
        return nearest - half, nearest + half

    def hides(self, viewpoint: Floats, points: Floats) -> Mask:
        # The sight line is blocked where it dips under both of its ends and under sea level.
        a, b = crs_.semi_axes(self._base)
        if points.size and _looks_steeply_down(viewpoint, points, b * b / a):
            return np.zeros(points.shape[:-1], bool)
        radii = np.array([a, a, b])
        start = (_turned(viewpoint, self._axes) + self._origin) / radii
        step = _turned(points - viewpoint, self._axes) / radii
        along, length = -_dot(start, step), _dot(step, step)
        near = _dot(start, start)
        floor = np.minimum(np.minimum(near, near - 2 * along + length), 1) - 2 * _GRAZE_M / a
        return (along > 0) & (along < length) & (along * along > (near - floor) * length)


def converted(points: Floats, source: WorldFrame, target: WorldFrame) -> Floats:
    if source == target:
        return points
    x, y, z = source.to_crs(source.crs, points)
    if source.heights and target.heights and heights_.differ(source.heights, target.heights):
        z = z + heights_.shift(source.heights, target.heights, source.crs, x, y)
    return target.from_crs(source.crs, x, y, z)


def _looks_steeply_down(viewpoint: Floats, points: Floats, radius_m: float) -> bool:
    """A cheap and cautious test that every sight line still falls at its point, so that nothing hides it."""
    reach, aside = np.abs(points).max(), np.abs(viewpoint[..., :2]).max()
    drop = viewpoint[..., 2].min() - points[..., 2].max()
    return bool(reach < radius_m / 10 and drop > 6 * reach * (reach + aside) / radius_m)


def _normals(lon: Any, lat: Any) -> Floats:
    return unit(stack(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))


def _turned(vectors: Floats, matrix: Floats) -> Floats:
    """``vectors @ matrix`` without BLAS, whose threads would fight with Dask's."""
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return stack(*(x * column[0] + y * column[1] + z * column[2] for column in matrix.T))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i", first, second)
