"""A DEM's files: its layers, its difference from the given DEM, and the surface that a map is made on."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from pano_ops.arrays import Array, Floats, Window
from pano_ops.errors import InputError, listing
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy import heights as heights_
from pano_ops.geodesy.area import Area
from pano_ops.io.maps.heights import LAYERS, beside, layer_files, write_heights, write_planes
from pano_ops.io.maps.write import claim_map
from pano_ops.io.outlines import Outlines
from pano_ops.io.paths import PathLike
from pano_ops.mosaic.plan import TILE
from pano_ops.mosaic.tile import Tile
from pano_ops.mosaic.tiling import Feed, streamed
from pano_ops.raster.pyramid import Band
from pano_ops.report.page import heights_section
from pano_ops.report.relief import difference_picture, hillshade
from pano_ops.stages.ground import MARGIN_M, Ground
from pano_ops.stages.heights.plan import TILE_CELLS, HeightPlan
from pano_ops.stages.heights.tiles import heights_on
from pano_ops.stereo import gaps
from pano_ops.stereo.coregistration import Shift, nmad, shift_between
from pano_ops.surfaces.terrain import Terrain

log = logging.getLogger(__name__)

_MOST_SAMPLED, _MOST_COMPARED, _FEWEST_COMPARED = 2_000_000, 100_000, 30
_DIFFERENCE = Band(description="height less the given DEM's, after alignment", unit="m")


@dataclass(frozen=True)
class DemOutput:
    """With ``is_mapped_on``, a copy without gaps is written too."""

    path: Path
    unstable: PathLike | None
    compress: str
    overwrite: bool
    job: str | None
    is_mapped_on: bool = False

    @property
    def difference(self) -> Path:
        return beside(self.path, "difference")

    @property
    def filled(self) -> Path:
        return beside(self.path, "filled")

    @property
    def files(self) -> list[Path]:
        return [*layer_files(self.path), self.difference, *([self.filled] if self.is_mapped_on else [])]

    def check(self, has_dem: bool) -> None:
        """Before any work."""
        for file in self.files:
            claim_map(file, self.compress, self.overwrite, self.job)
        if self.unstable and not has_dem:
            raise InputError(
                f"{self.unstable}: --unstable is for aligning to a DEM. Give --dem, or leave it out."
            )
        if self.unstable:
            Outlines.read(self.unstable)


@dataclass(frozen=True)
class DemWriter:
    """``read`` gives the layers of any window of the plan's grid."""

    plan: HeightPlan
    read: Callable[[Window], Array]
    ground: Ground
    output: DemOutput

    def write(self) -> tuple[dict[str, Any], str]:
        """Returns its figures, and its section of a report."""
        plan, output = self.plan, self.output
        step, (heights, sigmas, _) = self._sampled()
        if np.isnan(heights).all():
            raise InputError(
                f"nothing matches between {listing(plan.names, 4)}. They may show cloud or water; otherwise "
                "check their cameras, and that --dem or --height is near the ground."
            )
        grid, change, limit_m = plan.grid.part(plan.window), b"", 0.0
        cols, rows = np.meshgrid(*(np.arange(0, side, step) + 0.5 for side in grid.size))
        figures, where = self._figures(heights, sigmas, step), (output.compress, output.overwrite, output.job)
        x, y = grid.to_map(cols, rows)
        if self.ground.dem and (aligned := self._aligned(x, y, heights)):
            shift, figures["difference"] = aligned
            difference = self._less_given(shift, x, y, heights)
            limit_m = max(
                float(np.nanpercentile(np.abs(difference), 99)), 4 * figures["difference"]["nmad_m"], 0.01
            )
            change = difference_picture(difference, limit_m := float(f"{limit_m:.1g}"))
            feed = self._feed(partial(self._difference, shift), plan.window)
            write_planes(grid, None, feed, {output.difference: _DIFFERENCE}, *where)
        else:
            output.difference.unlink(missing_ok=True)
        if output.is_mapped_on:
            whole, feed = plan.grid.part(plan.whole), self._feed(self._filled, plan.whole)
            write_planes(whole, plan.datum, feed, {output.filled: LAYERS["height"]}, *where)
        write_heights(grid, plan.datum, self._feed(self.read, plan.window), output.path, *where)
        _tell(figures)
        return figures, heights_section(figures, hillshade(heights, step * grid.cell_m), change, limit_m)

    @cached_property
    def _given(self) -> Terrain:
        area = Area.around(self.plan.grid.crs, *self.plan.grid.part(self.plan.whole).lattice(), MARGIN_M)
        return self.ground.near(area).terrain(self.plan.datum)

    def _sampled(self) -> tuple[int, Array]:
        """Every so many cells of the DEM."""
        window = self.plan.window
        step = math.ceil(math.sqrt(window.area / _MOST_SAMPLED))
        sample = np.full((len(LAYERS), *(-(-side // step) for side in window.shape)), np.nan, np.float32)
        side = step * math.ceil(2 * TILE_CELLS / step)
        for block in window.moved(-window.left, -window.top).blocks(side, side):
            part = self.read(block.moved(*window[:2]).overlap(window))[:, ::step, ::step]
            sample[:, block.top // step :, block.left // step :][:, : part.shape[1], : part.shape[2]] = part
        return step, sample

    def _figures(self, heights: Array, sigmas: Array, step: int) -> dict[str, Any]:
        plan = self.plan
        return {
            "size": plan.window.shape[::-1],
            "res_m": round(plan.grid.cell_m, 3),
            "crs": crs_.name(plan.grid.crs),
            "datum": plan.datum and heights_.describe(plan.datum),
            "pairs": len(plan.pairs),
            "base": round(float(np.median([pair.base for pair in plan.pairs])), 3),
            "filled": round(min(float(np.isfinite(heights).sum()) * step**2 / plan.shared_cells, 1.0), 3),
            "uncertainty_m": round(float(np.nanmedian(sigmas)), 3),
            "difference": None,
        }

    def _aligned(self, x: Floats, y: Floats, heights: Array) -> tuple[Shift, dict[str, float]] | None:
        crs, given = self.plan.grid.crs, self._given
        known = np.flatnonzero(np.isfinite(heights))
        x, y, heights = (
            one.ravel()[known[:: math.ceil(len(known) / _MOST_COMPARED)]] for one in (x, y, heights)
        )
        is_stable = np.isfinite(given.sample(crs, x, y))
        if self.output.unstable:
            is_stable &= ~Outlines.read(self.output.unstable).hold(crs, x, y)
        if is_stable.sum() < _FEWEST_COMPARED:
            log.warning("The two DEMs share no stable ground, so no difference is written. Check --unstable.")
            return None
        x, y, heights, unit_m = x[is_stable], y[is_stable], heights[is_stable], crs_.metres_per_unit(crs)
        shift = shift_between(x, y, heights, partial(given.sample, crs), given.cell_m / unit_m, unit_m)
        before, after = (self._less_given(one, x, y, heights) for one in (Shift(0, 0, 0), shift))
        squeeze = math.cos(y[0] * math.tau / crs_.full_turn(crs)) if crs_.is_geographic(crs) else 1
        figures = {"east_m": shift.x * unit_m * squeeze, "north_m": shift.y * unit_m, "up_m": shift.up}
        figures |= {"nmad_m": nmad(after[np.isfinite(after)]), "unaligned_nmad_m": nmad(before)}
        return shift, {name: round(value, 3) for name, value in figures.items()}

    def _less_given(self, shift: Shift, x: Floats, y: Floats, heights: Array) -> Array:
        difference, known = np.full(heights.shape, np.nan, np.float32), np.isfinite(heights)
        given = self._given.sample(self.plan.grid.crs, x[known] - shift.x, y[known] - shift.y)
        difference[known] = heights[known] - shift.up - given
        return difference

    def _difference(self, shift: Shift, window: Window) -> Array:
        cols, rows = np.meshgrid(np.arange(window.left, window.right), np.arange(window.top, window.bottom))
        return self._less_given(shift, *self.plan.grid.to_map(cols + 0.5, rows + 0.5), self.read(window)[0])[
            None
        ]

    def _filled(self, window: Window) -> Array:
        """In a gap the given DEM is raised to meet its rim, since a step would tear the map."""
        wider = window.grown(gaps.REACH)
        heights, given = self.read(wider)[0], heights_on(self._given, self.plan.grid.part(wider))
        filled = np.where(np.isnan(heights), given + gaps.spread_into_gaps(heights - given), heights)
        return np.asarray(filled[None, *window.within(wider)])

    def _feed(self, planes_in: Callable[[Window], Array], window: Window) -> Feed:
        return streamed(lambda tile: partial(_tile, planes_in, tile), window, TILE, from_corner=True)


def _tile(planes_in: Callable[[Window], Array], window: Window) -> Tile:
    """In parts, since coordinates take many times the room of heights."""
    parts = [(block.overlap(window), planes_in(block.overlap(window))) for block in window.blocks(512, 512)]
    planes = np.empty((len(parts[0][1]), *window.shape), np.float32)
    for block, part in parts:
        planes[:, *block.within(window)] = part
    return Tile(planes, np.isfinite(planes[0]))


def _tell(figures: dict[str, Any]) -> None:
    log.info(
        "Heights fill about %.0f%% of the overlap. Their median uncertainty is %.2g m.",
        100 * figures["filled"],
        figures["uncertainty_m"],
    )
    if own := figures["difference"]:
        log.info(
            "They lie %+.1f m east, %+.1f m north and %+.1f m up from the given DEM, "
            "and differ by an NMAD of %.2g m.",
            *(own[name] for name in ("east_m", "north_m", "up_m", "nmad_m")),
        )
