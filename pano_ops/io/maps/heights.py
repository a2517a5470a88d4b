"""DEMs as xarray datasets, as GeoTIFFs and as zarr.

Their planes are the ``LAYERS`` in that order, and then any difference from the given DEM.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pano_ops.arrays import Window
from pano_ops.errors import suppress_errors
from pano_ops.geodesy import heights as heights_
from pano_ops.io.maps.codecs import require_codec
from pano_ops.io.maps.cog import Layer, write_cogs
from pano_ops.io.maps.write import claim_map, is_zarr
from pano_ops.io.outputs.output import STAMP_KEY
from pano_ops.io.paths import PathLike, located
from pano_ops.mosaic.plan import TILE
from pano_ops.mosaic.tile import Tile
from pano_ops.mosaic.tiling import Feed, Sink, computed
from pano_ops.progress import Span
from pano_ops.raster.pyramid import Band, checked
from pano_ops.surfaces.grid import Grid

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

log = logging.getLogger(__name__)

LAYERS = {
    "height": Band(description="height", unit="m"),
    "uncertainty": Band(description="height uncertainty, one sigma", unit="m"),
    "views": Band(description="number of views"),
}
_DIFFERENCE = Band(description="height less the given DEM's, after alignment", unit="m")
_DATUM = "height_datum"
_ZARR_VERSION = 1


def beside(path: PathLike, name: str) -> Path:
    """Such as NAME.views.tif."""
    return located(path).with_suffix(f".{name}.tif")


def layer_files(path: PathLike) -> list[Path]:
    return [
        located(path),
        *([] if is_zarr(located(path)) else (beside(path, name) for name in list(LAYERS)[1:])),
    ]


def as_dem(grid: Grid, datum: str | None, planes: Sequence[Any]) -> "xr.Dataset":
    import xarray as xr

    from pano_ops.io.maps.dataset import coordinates_of

    variables = {
        name: (
            ("y", "x"),
            plane,
            {"grid_mapping": "spatial_ref", "long_name": band.description, "units": band.unit or "1"},
        )
        for (name, band), plane in zip([*LAYERS.items(), ("difference", _DIFFERENCE)], planes, strict=False)
    }
    return xr.Dataset(variables, coordinates_of(_declaring(grid, datum)), {_DATUM: datum or ""})


def stack_layers(dem: "xr.Dataset") -> "da.Array":
    import dask.array as da

    names = [name for name in (*LAYERS, "difference") if name in dem]
    return da.stack([da.asarray(dem[name].transpose("y", "x").data) for name in names]).astype(np.float32)


def write_dataset(dem: "xr.Dataset", path: PathLike, compress: str, overwrite: bool, job: str | None) -> Path:
    from pano_ops.io.maps.dataset import grid_of

    feed = computed([planes := stack_layers(dem), np.isfinite(planes[0])], TILE)
    where = (path, compress, overwrite, job)
    return write_heights(grid_of(dem), dem.attrs.get(_DATUM) or None, feed, "difference" in dem, *where)


def write_heights(
    grid: Grid,
    datum: str | None,
    feed: Feed,
    has_difference: bool,
    path: PathLike,
    compress: str,
    overwrite: bool,
    job: str | None,
) -> Path:
    """Write all the planes in one pass. An empty difference, or an earlier DEM's, is removed."""
    where, is_compared = (compress, overwrite, job), False
    require_codec(path, compress, 1, np.float32)
    claim_map(path, *where)
    with suppress_errors() as fault:  # a GeoTIFF and a zarr store of one name have it in common
        claim_map(difference := beside(path, "difference"), *where)
    if fault.error:
        log.warning("No difference is written. %s", fault.error)

    def feed_both(to_layers: Sink, label: str, span: Span) -> None:
        def put(to_difference: Sink, window: Window, tile: Tile) -> None:
            nonlocal is_compared
            to_layers(window, tile)
            to_difference(window, own := Tile(tile.values[-1:], np.isfinite(tile.values[-1])))
            if own.valid.any():
                is_compared = True

        write_planes(
            grid,
            None,
            lambda sink, *_: feed(partial(put, sink), label, span),
            {difference: _DIFFERENCE},
            *where,
        )

    written = _write_layers(
        grid, datum, feed_both if has_difference and not fault.error else feed, path, *where
    )
    if not (is_compared or fault.error):
        difference.unlink(missing_ok=True)
    return written


def _write_layers(
    grid: Grid, datum: str | None, feed: Feed, path: PathLike, compress: str, overwrite: bool, job: str | None
) -> Path:
    """A GeoTIFF holds the heights alone, as DEM programs expect, and the other layers lie beside it."""
    if not is_zarr(located(path)):
        files = dict(zip(layer_files(path), LAYERS.values(), strict=True))
        write_planes(grid, datum, feed, files, compress, overwrite, job)
        return located(path)
    from pano_ops.io.maps.dataset import empty_plane, write_tiles

    output = claim_map(path, compress, overwrite, job)
    with output.staged() as staged:
        dem = as_dem(grid, datum, [empty_plane(grid).astype(np.float32)] * len(LAYERS))
        about = {"kind": "dem", "version": _ZARR_VERSION}
        write_tiles(
            staged, dem, about, output.stamp, lambda tile: tile.values, feed, f"Writing {output.path.name}"
        )
    return output.path


def write_planes(
    grid: Grid,
    datum: str | None,
    feed: Feed,
    files: dict[Path, Band],
    compress: str,
    overwrite: bool,
    job: str | None,
) -> None:
    """Each band of the feed as a GeoTIFF of its own. The first appears last."""
    with ExitStack() as stack:
        layers = []
        for band, (path, meaning) in enumerate(files.items()):
            output, layout = (
                claim_map(path, compress, overwrite, job),
                checked(str(path), grid.size, 1, "f4", False),
            )
            tags = {STAMP_KEY: output.stamp} if output.stamp else {}
            tags |= {_DATUM.upper(): heights_.describe(datum)} if datum else {}
            staged = stack.enter_context(output.staged())
            layers.append(
                Layer(staged, layout.meaning([meaning]), compress.lower(), tags, bands=slice(band, band + 1))
            )
        write_cogs(_declaring(grid, datum), layers, feed, f"Writing {next(iter(files)).name}")


def _declaring(grid: Grid, datum: str | None) -> Grid:
    return replace(grid, crs=heights_.crs_with(grid.crs, datum))
