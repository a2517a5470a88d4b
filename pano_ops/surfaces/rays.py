"""Where rays meet the terrain."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.geodesy.frames import WorldFrame
from pano_ops.surfaces.terrain import Terrain

USUAL_HEIGHTS_M = (-500.0, 9000.0)
_LONGEST_PATH_M = 300_000.0
_SAMPLES_AT_ONCE = 200_000


@dataclass(frozen=True)
class Rays:
    """Origins and unit directions, each ``(n, 3)``, over some terrain."""

    frame: WorldFrame
    terrain: Terrain
    origins: Floats
    directions: Floats

    def at(self, distances: Floats) -> Floats:
        return self.origins + distances[..., None] * self.directions

    def between(self, low_m: float, high_m: float) -> tuple[Floats, Floats]:
        """The distances at which each ray enters and leaves a layer of heights; NaN if it misses."""
        enter, leave = self.frame.span_below(self.origins, self.directions, high_m)
        floor, floor_end = self.frame.span_below(self.origins, self.directions, low_m)
        enter = np.where(leave > 0, np.maximum(enter, 0), np.nan)
        leave = np.where(floor_end > 0, np.maximum(floor, 0), leave)
        return enter, np.minimum(leave, enter + _LONGEST_PATH_M)

    @cached_property
    def height_range(self) -> tuple[float, float] | None:
        """Heights that bracket all ground under the rays; None if they pass over none."""
        low, high = USUAL_HEIGHTS_M
        found = None
        for _ in range(3):
            enter, leave = self.between(low, high)
            path = self.at(enter + np.linspace(0, 1, 5)[:, None] * (leave - enter))
            x, y, _ = self.frame.to_crs(
                self.frame.crs, np.concatenate([path.reshape(-1, 3), self._if_missed(enter)])
            )
            under = self.terrain.height_range(self.frame.crs, x, y)
            if under is None or under == found:
                break
            low, high = found = under
        return found

    def crossings(self, most_steps: int) -> tuple[Floats, Floats]:
        """Distances to where each ray first and last goes into the ground; NaN where it never does."""
        first, last = np.full((2, len(self.origins)), np.nan)
        if self.height_range is None:
            return first, last
        enter, leave = self.between(self.height_range[0] - 1, self.height_range[1] + 1)
        sideways = np.linalg.norm(np.cross(self.directions, self.frame.up(self.at(enter))), axis=-1)
        cells = np.fmax.reduce((leave - enter) * sideways, initial=0) / self.terrain.cell_m
        shares = np.linspace(0, 1, min(math.ceil(3 * cells) + 2, most_steps))[:, None]
        for part in np.array_split(
            np.arange(len(first)), math.ceil(first.size * shares.size / _SAMPLES_AT_ONCE)
        ):
            rays = Rays(self.frame, self.terrain, self.origins[part], self.directions[part])
            distances = enter[part] + shares * (leave - enter)[part]
            clearance = rays._clearance(distances)
            descends = (clearance[:-1] > 0) & (clearance[1:] <= 0)
            steps = np.array([descends.argmax(axis=0), len(descends) - 1 - descends[::-1].argmax(axis=0)])
            above, below = (np.take_along_axis(distances, step, axis=0) for step in (steps, steps + 1))
            first[part], last[part] = np.where(descends.any(axis=0), rays._root(above, below), np.nan)
        return first, last

    def _if_missed(self, enter: Floats) -> Floats:
        """Rays that miss the layer may still start over higher ground, as on Mars or the Moon."""
        return self.origins if np.isnan(enter).all() else self.origins[:0]

    def _clearance(self, distances: Floats) -> Floats:
        x, y, height = self.frame.to_crs(self.frame.crs, self.at(distances))
        return height - self.terrain.sample(self.frame.crs, x, y)

    def _root(self, above: Floats, below: Floats) -> Floats:
        """False position, with a halving step in between to keep both ends moving."""
        over, under = self._clearance(above), self._clearance(below)
        guess = above
        for attempt in range(60):
            with np.errstate(all="ignore"):
                guess = above + (below - above) * (0.5 if attempt % 3 == 2 else over / (over - under))
            clearance = self._clearance(guess)
            if not np.any((np.abs(clearance) > 1e-6) & (over > 0) & (under <= 0)):
                break
            high = clearance > 0
            above, over = np.where(high, guess, above), np.where(high, clearance, over)
            below, under = np.where(high, below, guess), np.where(high, under, clearance)
        return guess
