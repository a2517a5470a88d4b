"""Writes maps, as GeoTIFF or zarr. xarray and Dask's arrays are slow to import, so only their users do."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pano_ops.arrays import Array
from pano_ops.errors import InputError, suppress_errors, unknown
from pano_ops.io.maps.codecs import CODECS, require_codec
from pano_ops.io.maps.cog import AUXILIARY, Layer, needs_auxiliary, write_cogs
from pano_ops.io.outputs.output import STAMP_KEY, Output
from pano_ops.io.paths import PathLike, is_file, located
from pano_ops.io.rasters.gdal import opened
from pano_ops.io.stores.band_labels import of_coordinates
from pano_ops.mosaic.plan import TILE
from pano_ops.mosaic.tile import Tile
from pano_ops.mosaic.tiling import Feed, computed
from pano_ops.raster.pyramid import Band, Layout, checked
from pano_ops.surfaces.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".tif", ".tiff", ".zarr")
# GDAL reads these beside a GeoTIFF as part of it, so an earlier map's must go.
SIDECARS = (AUXILIARY, ".ovr", ".msk")


def write_mosaic(
    mosaic: "xr.Dataset", path: PathLike, compress: str, overwrite: bool, job: str | None
) -> Path:
    import dask.array as da

    from pano_ops.io.maps.dataset import grid_of

    output, grid = claim_map(path, compress, overwrite, job), grid_of(mosaic)
    image = mosaic["image"] if "band" in mosaic["image"].dims else mosaic["image"].expand_dims("band")
    values = da.asarray(image.transpose("band", "y", "x").data)
    valid = da.asarray(mosaic["valid"].transpose("y", "x").data).astype(bool)
    is_rgb = image.attrs.get("colour") == "rgb" and len(values) >= 3
    layout = checked(str(output.path), grid.size, len(values), values.dtype, is_rgb)
    layout = layout.meaning(of_coordinates(image))
    arrays, names = [values.astype(layout.dtype), valid], None
    if "source" in mosaic:
        arrays.append(da.asarray(mosaic["source"].transpose("y", "x").data).astype(np.uint16))
        names = list(mosaic["source"].attrs.get("images", []))
    return write_feed(output, grid, layout, names, computed(arrays, TILE), compress)


def write_plane(
    plane: Array, grid: Grid, meaning: str, unit: str, path: PathLike, overwrite: bool, job: str | None
) -> Path:
    """One small band of floats, with NaN where there is nothing."""
    output = claim_map(path, "deflate", overwrite, job)
    layout = checked(str(output.path), grid.size, 1, plane.dtype, False).meaning(
        [Band(description=meaning, unit=unit)]
    )
    tile = Tile(plane[None], np.isfinite(plane))
    return write_feed(output, grid, layout, None, lambda sink, *_: sink(grid.window, tile), "deflate")


def write_feed(
    output: Output,
    grid: Grid,
    like: Layout,
    names: Sequence[str] | None,
    feed: Feed,
    compress: str,
) -> Path:
    """``names`` is None without sources."""
    layout = checked(str(output.path), grid.size, like.bands, like.dtype, like.is_rgb).meaning(
        like.each_band()
    )
    if not is_zarr(output.path):
        require_codec(output.path, compress, layout.bands, layout.dtype)
    label, stamp = f"Writing {output.path.name}", {STAMP_KEY: output.stamp} if output.stamp else {}
    with output.staged() as staged, ExitStack() as more:
        if is_zarr(output.path):
            from pano_ops.io.maps.dataset import write_zarr

            write_zarr(staged, grid, layout, names, feed, output.stamp, label)
            return output.path
        layers = [Layer(staged, layout, compress.lower(), stamp)]
        if names is not None:
            beside = claim_map(sources_path(output.path), compress, output.overwrite, output.job)
            legend = {f"IMAGE_{number}": name for number, name in enumerate(names, 1)}
            labels = checked(str(beside.path), grid.size, 1, np.uint16, False)
            layers.append(Layer(more.enter_context(beside.staged()), labels, "deflate", stamp | legend, True))
        write_cogs(grid, layers, feed, label)
    return output.path


def sources_path(path: Path) -> Path:
    return path.with_suffix(f".sources{path.suffix}")


def files_of(path: Path, crs: str, has_sources: bool) -> list[Path]:
    """All that writing a map at ``path`` makes."""
    if is_zarr(path):
        return [path]
    tiffs = [path, sources_path(path)][: 1 + has_sources]
    return tiffs + [tiff.with_name(tiff.name + AUXILIARY) for tiff in tiffs if needs_auxiliary(crs)]


def claim_map(path: PathLike, compress: str, overwrite: bool, job: str | None) -> Output:
    """Whatever would stop the map from being written, before any work is done."""
    if compress.lower() not in CODECS:
        raise unknown("compression", compress, CODECS)
    if located(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{located(path)}: maps are GeoTIFF or zarr. End the name in .tif or .zarr.")
    return Output.claim(path, overwrite, job, _read_stamp, () if is_zarr(located(path)) else SIDECARS)


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _read_stamp(path: Path) -> str | None:
    if path.is_dir():
        from pano_ops.io.stores.image_store import read_stamp

        return read_stamp(path)
    with suppress_errors(), opened(path) as dataset:
        return None if _is_placed_anew(path, dataset.transform) else dataset.tags().get(STAMP_KEY)
    return None


def _is_placed_anew(path: Path, transform: object) -> bool:
    """A GIS keeps a map's corrected place in its .aux.xml, and leaves the map as it is."""
    if not is_file(auxiliary := path.with_name(path.name + AUXILIARY)):
        return False
    with opened(path, GDAL_GEOREF_SOURCES="INTERNAL") as dataset:
        is_moved = not dataset.transform.almost_equals(transform, 1e-6 * abs(dataset.transform.a))
    return is_moved or bool(re.search(rb"<(GCPList|GeodataXform)\b", auxiliary.read_bytes()))
