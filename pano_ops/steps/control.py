"""Gets a user's points ready to fit: a CRS, a height for each, and the useless rows set aside."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from pano_ops.arrays import Floats, Mask, Size
from pano_ops.errors import InputError
from pano_ops.fit import screening
from pano_ops.fit.points import Points
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy import heights as heights_
from pano_ops.steps.ground import Ground
from pano_ops.surfaces.grid import describe_extent
from pano_ops.surfaces.terrain import DemTerrain

log = logging.getLogger(__name__)

_DISAGREEMENT_M = 25.0


@dataclass(frozen=True)
class Control:
    """``unusable`` are ids with the reason for each; ``notes`` are for the fit's report."""

    points: Points
    unusable: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()

    @staticmethod
    def prepare(points: Points, size: Size | None, ground: Ground, datum: str | None) -> "Control":
        """Points must lie within ``size``, if given. ``datum`` is the camera's, if it has one already."""
        control = Control(points)
        is_tie = np.isnan(points.ground[:, 0]) & ~np.isnan(points.pixels[:, 0])
        control = control._leaving(is_tie, "have no ground coordinates")
        control = control._without(np.isnan(control.points.pixels[:, 0]), "no pixel coordinates")
        if not len(control.points):
            of_image = f" of {points.images[0]}" if points.images[0] else ""
            raise InputError(f"no point{of_image} has both col,row and lon,lat or x,y. Add control points.")
        control = replace(control, points=with_crs(control.points, ground))
        control = control._leaving(screening.repeated(control.points), "are repeated")
        control = control._without(screening.off_map(control.points), "off the map")
        if size:
            control = control._without(screening.off_picture(control.points, size), "outside the picture")
        control = replace(control, points=with_heights(control.points, ground, datum))
        return control._without(
            np.isnan(control.points.ground[:, 2]),
            "no height: a DEM void, or off the DEM" if ground.dem else "no height",
        )

    def losses(self) -> list[str]:
        return [
            *(f"{name}: {reason}" for name, reason in self.unusable),
            *(n.rstrip(".") for n in self.notes),
        ]

    def _without(self, rows: Mask, reason: str) -> "Control":
        named = tuple((name, reason) for name in self.points.ids[rows].tolist())
        return replace(self, points=self.points.take(~rows), unusable=self.unusable + named)

    def _leaving(self, rows: Mask, reason: str) -> "Control":
        note = (f"left out {rows.sum()} rows that {reason}.",) if rows.any() else ()
        return replace(self, points=self.points.take(~rows), notes=self.notes + note)


def with_heights(points: Points, ground: Ground, datum: str | None) -> Points:
    """In ``datum`` if one is given, and from the ground where a row has none. Voids give NaN."""
    assert points.crs
    x, y, z = points.ground.T.copy()
    if datum and points.heights and heights_.differ(points.heights, datum):
        try:
            z += heights_.shift(points.heights, datum, points.crs, x, y)
        except InputError as error:
            raise InputError(f"{error}, or give the points {heights_.describe(datum)}.") from None
    datum = datum or points.heights
    if ground.dem and not np.nan_to_num(z).any():
        if (z == 0).any():  # lists that must have a height column are filled with zeros
            log.info("%s: every height is 0, so the DEM's are used.", points.source)
        z[:] = np.nan
    missing = np.isnan(z)
    if missing.all() and not ground.is_given:
        raise InputError("the points have no heights. Give --dem FILE, or --height METRES if it is flat.")
    if ground.dem:
        # A filled void is good enough to draw on, but not to measure from.
        dem = ground.open_dem(datum, fill=False)
        sampled = DemTerrain(dem).sample(points.crs, x, y)
        _check_cover(points, DemTerrain(dem), sampled, needed=bool(missing.all()))
        compare_heights(f"{points.source}: its heights", z - sampled)
        z, datum = np.where(missing, sampled, z), dem.datum if missing.all() else datum
    elif ground.height is not None:
        z[missing] = ground.height
    return replace(points, ground=np.column_stack([x, y, z]), heights=datum)


def with_crs(points: Points, ground: Ground) -> Points:
    if points.crs:
        return points
    if ground.dem:
        dem = ground.open_dem(None, fill=False)
        if DemTerrain(dem).covers(dem.grid.crs, *points.ground[:, :2].T).mean() > 0.5:
            log.info("%s declares no CRS; taking the DEM's, %s.", points.source, crs_.name(dem.grid.crs))
            return replace(points, crs=dem.grid.crs)
    raise InputError("does not say which coordinate system x and y are in. Give it, as --crs EPSG:32633.")


def _check_cover(points: Points, terrain: DemTerrain, sampled: Floats, *, needed: bool) -> None:
    assert points.crs
    if np.isfinite(sampled).any():
        return
    x, y, grid = points.ground[:, 0], points.ground[:, 1], terrain.source.grid
    if terrain.covers(points.crs, y, x).mean() > 0.5 > terrain.covers(points.crs, x, y).mean():
        names = "latitude and longitude" if crs_.is_geographic(points.crs) else "x and y"
        raise InputError(
            f"{names} are swapped: only then do the points lie on the DEM. Exchange the columns' names."
        )
    problem = (
        f"the DEM has no heights at the points. They cover {describe_extent(points.crs, x, y)}; "
        f"{terrain.source.name} covers {describe_extent(grid.crs, *grid.lattice())}. "
        "Give a DEM of that place, or check --crs."
    )
    if needed:
        raise InputError(problem)
    log.warning("%s: %s", points.source, problem)


def compare_heights(whose: str, differences: Floats) -> None:
    known = differences[np.isfinite(differences)]
    if known.size and abs(offset := np.median(known)) > _DISAGREEMENT_M:
        log.warning(
            "%s lie %.0f m %s the DEM's, which displaces the map. Check the DEM's datum and unit.",
            whose,
            abs(offset),
            "above" if offset > 0 else "below",
        )
