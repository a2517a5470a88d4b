"""A panoramic camera built from its moving parts. It shares no equations with the model that it tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Transformer
from scipy.spatial.transform import Rotation

from pano_ops.arrays import Floats, Size, stack, unit
from pano_ops.errors import unknown

Fmc = Literal["none", "nodding", "linear", "sine"]
Height = float | Callable[[Floats, Floats], ArrayLike]

_LANDED_M = 1e-5
_MOST_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """One exposure from a platform in straight flight; the defaults resemble a KH-4B's fore camera.

    The picture is a positive with the heading at the top and starboard on the right. Position and
    attitude hold at the moment when the slit is midway between port and starboard.
    """

    crs: str = "EPSG:4326"
    lon: float = 57.0
    lat: float = 40.0
    altitude_m: float = 170_000.0
    heading_deg: float = 0.0  # clockwise from north
    tilt_deg: float = 15.0  # forwards
    sweep_deg: float = 70.0
    sweep_centre_deg: float = 0.0  # to starboard
    size: Size = (7000, 500)
    speed_m_s: float = 7700.0
    climb_m_s: float = 0.0
    duration_s: float = 0.5
    crab_deg: float = 0.0  # the course, clockwise from the heading
    roll_deg_s: float = 0.0  # starboard side down
    pitch_deg_s: float = 0.0  # nose up
    yaw_deg_s: float = 0.0  # nose to starboard
    fmc: Fmc = "nodding"
    direction: Literal[1, -1] = 1  # 1 exposes the first column first

    def __post_init__(self) -> None:
        if self.fmc not in get_args(Fmc):
            raise unknown("forward motion compensation", self.fmc, get_args(Fmc))

    @property
    def focal_px(self) -> float:
        return self.size[0] / math.radians(self.sweep_deg)

    def ground(self, cols: ArrayLike, rows: ArrayLike, height: Height = 0.0) -> tuple[Floats, Floats, Floats]:
        """Longitude, latitude and height where pixels meet the terrain; NaN where they do not.

        ``height`` is metres above the ellipsoid, or a function of longitude and latitude that gives them.
        Where terrain hides itself, the answer is one of the ray's crossings and maybe not the first.
        """
        cols, rows = np.broadcast_arrays(np.asarray(cols, float), np.asarray(rows, float))
        found = np.full((*cols.shape, 3), np.nan)
        given = np.isfinite(cols + rows)
        if given.any():
            found[given] = _land(_to_centred(self.crs), *self._rays(cols[given], rows[given]), height)
        return found[..., 0], found[..., 1], found[..., 2]

    def _rays(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """In planet-centred axes. The parts are posed in the platform's: forward, starboard, down."""
        slit = math.radians(self.sweep_centre_deg) + (cols - self.size[0] / 2) / self.focal_px
        slit_rate = self.direction * math.radians(self.sweep_deg) / self.duration_s
        seconds = slit / slit_rate

        # Compensation is set to the rate at which the ground slides through the middle of the view.
        tilt = math.radians(self.tilt_deg)
        slide_rate = self.speed_m_s * math.cos(tilt) ** 2 / self.altitude_m
        nod = slide_rate * seconds * (self.fmc == "nodding")
        film_travel = slide_rate * {"linear": seconds, "sine": np.sin(slit) / slit_rate}.get(self.fmc, 0.0)

        through_lens = unit(stack((self.size[1] / 2 - rows) / self.focal_px - film_travel, 0.0, 1.0))
        lens = Rotation.from_rotvec(stack(-slit, 0.0, 0.0))
        cradle = Rotation.from_rotvec(stack(0.0, tilt - nod, 0.0))
        drift = Rotation.from_rotvec(
            np.outer(seconds, [self.roll_deg_s, self.pitch_deg_s, self.yaw_deg_s]), degrees=True
        )
        platform = Rotation.from_euler("ZYZ", [self.lon, -90 - self.lat, self.heading_deg], degrees=True)

        crab = math.radians(self.crab_deg)
        velocity = [self.speed_m_s * math.cos(crab), self.speed_m_s * math.sin(crab), -self.climb_m_s]
        start = np.array(_to_centred(self.crs).transform(self.lon, self.lat, self.altitude_m))
        sight = platform.apply(drift.apply(cradle.apply(lens.apply(through_lens))))
        return start + np.outer(seconds, platform.apply(velocity)), sight


@lru_cache
def _to_centred(crs: str) -> Transformer:
    body = CRS.from_user_input(crs).ellipsoid
    assert body is not None
    return Transformer.from_pipeline(f"+proj=cart +a={body.semi_major_metre} +b={body.semi_minor_metre}")


def _land(to_centred: Transformer, origins: Floats, sights: Floats, height: Height) -> Floats:
    """Step down each ray as if the terrain were level; once under it, close in from both sides."""
    found = np.full(origins.shape, np.nan)
    flying = np.arange(len(origins))
    distance, above = np.zeros(len(origins)), np.zeros(len(origins))
    below, last_distance, last_clearance = np.full((3, len(origins)), np.nan)
    for _ in range(_MOST_STEPS):
        points = origins[flying] + distance[:, None] * sights[flying]
        lon, lat, z = _geodetic(to_centred, points)
        terrain = np.asarray(height(lon, lat) if callable(height) else height, float)
        # A ray may cross a void on its way to known ground.
        clearance = z - np.nan_to_num(terrain)
        landed = np.abs(clearance) < _LANDED_M
        hit = landed & np.isfinite(terrain)
        found[flying[hit]] = stack(lon, lat, terrain)[hit]

        above, below = np.where(clearance > 0, distance, above), np.where(clearance > 0, below, distance)
        descent = -np.sum(_up(lon, lat) * sights[flying], axis=-1)
        with np.errstate(all="ignore"):
            level = np.where(descent > 0, distance + clearance / descent, np.nan)
            secant = distance - clearance * (distance - last_distance) / (clearance - last_clearance)
        gaining = (secant > above) & (secant < below) & (np.abs(clearance) < np.abs(last_clearance) / 2)
        onward = np.where(np.isnan(below), level, np.where(gaining, secant, (above + below) / 2))

        going = ~landed & (onward > 0)
        if not going.any():
            break
        last_distance, last_clearance = distance[going], clearance[going]
        flying, distance, above, below = flying[going], onward[going], above[going], below[going]
    return found


def _geodetic(to_centred: Transformer, points: Floats) -> Floats:
    # pyproj takes a one-element array for a scalar, so there is always a spare point.
    x, y, z = np.vstack([points, points[:1]]).T
    return np.array(to_centred.transform(x, y, z, direction="INVERSE"))[:, :-1]


def _up(lon_deg: Floats, lat_deg: Floats) -> Floats:
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    return stack(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
