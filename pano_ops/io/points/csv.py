"""Points in a table with a header: ``id,col,row`` with ``lon,lat,z`` or ``x,y,z``."""

import logging
from collections.abc import Sequence, Set

import numpy as np

from pano_ops.arrays import Floats, Mask
from pano_ops.errors import InputError, unknown
from pano_ops.fit.points import Points
from pano_ops.geodesy import crs as crs_
from pano_ops.io.points.common import assemble, declared_crs, pair
from pano_ops.io.text.delimited import Column, find_table
from pano_ops.io.text.table import DEGREES, METRES, Table

log = logging.getLogger(__name__)


def _sigma(*axes: str) -> Column:
    words = ("sigma", "sd", "std", "stdev", "stddev", "sig", "accuracy", "acc")
    return Column("sigma", " ".join(f"{word}{axis} {axis}{word}" for axis in axes for word in words))


_COLUMNS = {
    "id": Column("text", "id pointid gcpid name pointname gcpname label point gcp pt no number nr fid"),
    "image": Column("text", "image imagename filename imagefile file img photo frame"),
    "role": Column("text", "role"),
    "type": Column("text", "type use usage kind"),
    "enable": Column("text", "enable enabled"),
    "col": Column("number", "col column sample samp sourcex pixelx imagex imgx imx xpx xpixel px pixel u"),
    "row": Column("number", "row line sourcey pixely imagey imgy imy ypx ypixel py v"),
    "lon": Column("longitude", "lon longitude long lng"),
    "lat": Column("latitude", "lat latitude"),
    "x": Column("number", "x easting east mapx geox groundx worldx utmx e"),
    "y": Column("number", "y northing north mapy geoy groundy worldy utmy n"),
    "z": Column("number", "z height h elevation elev altitude alt ele hsrtm mapz geoz groundz worldz hae"),
    "sigma_px": _sigma("px", "pixel"),
    "sigma_col": _sigma("col", "sample"),
    "sigma_row": _sigma("row", "line"),
    "sigma_xy": _sigma("xy", "horizontal", "horiz"),
    "sigma_x": _sigma("x", "east", "easting", "e", "lon"),
    "sigma_y": _sigma("y", "north", "northing", "n", "lat"),
    "sigma_z": _sigma("z", "height", "h", "vertical", "vert"),
}
_PAIRS = ({"col", "row"}, {"lon", "lat"}, {"x", "y"})
_PIXELS = {"px": 1.0}
_ROLES = {
    "control": ("", "control", "controlpoint", "gcp", "tie", "tiepoint"),
    "check": ("check", "checkpoint", "chk", "icp"),
}
_SWITCHES = {"": True, "1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def find(source: str, lines: Sequence[str]) -> Table | None:
    return find_table(source, lines, _COLUMNS, _has_coordinates)


def parse(table: Table, crs: str | None) -> Points:
    crs = declared_crs(table.preamble) or crs
    is_lon_lat = _uses_lon_lat(table, crs)
    flat = _lon_lat(table) if is_lon_lat else _x_y(table, crs)
    points = assemble(
        table.source,
        crs,
        ids=table.texts("id"),
        images=table.texts("image"),
        pixels=_pixels(table),
        ground=np.column_stack([flat, table.numbers("z", METRES)]),
        is_lon_lat=is_lon_lat,
        heights_in_metres="z" in table and table.headings["z"].unit is not None,
        pixel_sigma=_sigmas(table, _PIXELS, ("sigma_col", "sigma_px"), ("sigma_row", "sigma_px")),
        ground_sigma=_sigmas(table, METRES, ("sigma_x", "sigma_xy"), ("sigma_y", "sigma_xy"), ("sigma_z",)),
        is_check=_is_check(table),
    )
    return points.take(_enabled(table))


def _has_coordinates(names: Set[str]) -> bool:
    return any(both <= names for both in _PAIRS)


def _pixels(table: Table) -> Floats:
    pixels = pair(table, "col", "row", np.column_stack([table.numbers(n, _PIXELS) for n in ("col", "row")]))
    spelling = table.headings["row"].spelling if "row" in table else ""
    # Georeferencers count Y upwards from the top edge, but other tools use the same names for rows.
    if spelling in ("sourcey", "pixely") and np.sum(pixels[:, 1] < 0) > np.sum(pixels[:, 1] > 0):
        pixels[:, 1] *= -1
    return pixels


def _uses_lon_lat(table: Table, crs: str | None) -> bool:
    if not {"lon", "lat"} & table.headings.keys():
        return False
    if not {"x", "y"} <= table.headings.keys():
        return True
    if crs and not crs_.is_geographic(crs_.horizontal(crs)) and "col" in table:
        return False
    if "col" not in table:
        log.warning(
            "%s: using lon,lat and ignoring x,y. If those are pixels, name them col,row.", table.source
        )
    return True


def _lon_lat(table: Table) -> Floats:
    lon, lat = table.numbers("lon", DEGREES | {"west": -1}), table.numbers("lat", DEGREES | {"south": -1})
    for name, values in (("lon", lon), ("lat", lat)):
        if name in table and table.headings[name].unit in ("west", "south") and (values > 0).any():
            raise table.error(
                int(np.argmax(values > 0)),
                name,
                "so the hemisphere is given twice. Take it out of the header.",
            )
    return pair(table, "lon", "lat", np.column_stack([lon, lat]))


def _x_y(table: Table, crs: str | None) -> Floats:
    unit = table.headings["x"].unit if "x" in table else None
    # Compared loosely, since "ft" is written for either foot.
    if crs and unit in METRES and abs(METRES[unit] / crs_.metres_per_unit(crs_.horizontal(crs)) - 1) > 1e-3:
        raise InputError(
            f"column {table.headings['x'].text!r} is not in the unit of {crs_.name(crs)}. "
            "Convert the values, or give the CRS that they are in."
        )
    return pair(table, "x", "y")


def _sigmas(table: Table, units: dict[str, float], *axes: tuple[str, ...]) -> Floats:
    """For each axis, the first of its columns that a row fills."""
    sigmas = np.full((len(table), len(axes)), np.nan)
    for axis, names in enumerate(axes):
        for name in names:
            values = table.numbers(name, units)
            if (values < 0).any():
                raise table.error(
                    int(np.argmax(values < 0)), name, "but must be positive, 0 (fixed) or free."
                )
            sigmas[:, axis] = np.where(np.isnan(sigmas[:, axis]), values, sigmas[:, axis])
    return sigmas


def _is_check(table: Table) -> Mask:
    """A column called ``type`` often describes the landmark instead, so only ``role`` is held to the list."""
    cells = table.texts("role" if "role" in table else "type")
    words = {cell: "".join(filter(str.isalpha, cell.lower())) or cell for cell in dict.fromkeys(cells)}
    for cell, word in words.items():
        if "role" in table and not any(word in spellings for spellings in _ROLES.values()):
            raise InputError(f"line {table.lines[cells.index(cell)]}: {unknown('role', cell[:40], _ROLES)}")
    return np.array([words[cell] in _ROLES["check"] for cell in cells], bool)


def _enabled(table: Table) -> Mask:
    switches = [_SWITCHES.get(cell.lower().removesuffix(".0")) for cell in table.texts("enable")]
    if None in switches:
        raise table.error(switches.index(None), "enable", "which is neither 1 nor 0. Correct the cell.")
    return np.array(switches, bool)
