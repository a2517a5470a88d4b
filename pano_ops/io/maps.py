"""Maps as xarray datasets, and as GeoTIFF or zarr on disk."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from pano_ops.errors import InputError, unknown
from pano_ops.geodesy import crs as crs_
from pano_ops.io import parallel
from pano_ops.io.cog import CHUNK, Layer, write_cogs
from pano_ops.io.output import STAMP_KEY, Output
from pano_ops.io.paths import PathLike, StorageError, located
from pano_ops.io.rasters import opened
from pano_ops.io.tiff import CODECS, Tiff
from pano_ops.surfaces.grid import Grid
from pano_ops.warp.pyramid import checked

SUFFIXES = (".tif", ".tiff", ".zarr")

_ZARR_VERSION = 1


def as_dataset(grid: Grid, values: da.Array, valid: da.Array, is_rgb: bool) -> xr.Dataset:
    """Georeferenced by the CF conventions, which rioxarray, odc-geo and GDAL all read."""
    crs, (width, height) = crs_.parse(grid.crs), grid.size
    wkt = crs.to_wkt()
    mapping = crs.to_cf() | {
        "spatial_ref": wkt,
        "GeoTransform": " ".join(map(repr, grid.transform.to_gdal())),
    }
    axes = {axis["axis"]: axis for axis in crs.cs_to_cf() if "axis" in axis}
    located = {"grid_mapping": "spatial_ref"}
    return xr.Dataset(
        {
            "image": (("band", "y", "x"), values, located | {"colour": "rgb" if is_rgb else "none"}),
            "valid": (("y", "x"), valid, located),
        },
        {
            "band": np.arange(1, len(values) + 1),
            "x": ("x", grid.to_map(np.arange(width) + 0.5, 0)[0], axes.get("X", {})),
            "y": ("y", grid.to_map(0, np.arange(height) + 0.5)[1], axes.get("Y", {})),
            "spatial_ref": ((), 0, mapping),
        },
    )


def write_map(
    mosaic: xr.Dataset,
    path: PathLike,
    *,
    compress: str = "deflate",
    overwrite: bool = False,
    job: str | None = None,
) -> Path:
    """Compute a result of ``ortho``, whole or cropped, into a Cloud-Optimized GeoTIFF or a ``.zarr`` store.

    ``compress`` is deflate, zstd, lzw or none, and applies to GeoTIFF, whose ``source`` layer, if any,
    goes in ``NAME.sources.tif``. An existing output is replaced
    only with ``overwrite``, or if it was written with the same ``job``, which is any text.
    """
    output = claim_map(path, compress, overwrite, job)
    grid, label = _grid_of(mosaic), f"Writing {output.path.name}"
    image = mosaic["image"] if "band" in mosaic["image"].dims else mosaic["image"].expand_dims("band")
    values = da.asarray(image.transpose("band", "y", "x").data)
    valid = da.asarray(mosaic["valid"].transpose("y", "x").data).astype(bool)
    is_rgb = image.attrs.get("colour") == "rgb" and len(values) >= 3
    layout = checked(str(output.path), grid.size, len(values), values.dtype, is_rgb)
    stamp = {STAMP_KEY: output.stamp} if output.stamp else {}
    numbers = da.asarray(mosaic["source"].transpose("y", "x").data) if "source" in mosaic else None
    names = [] if numbers is None else list(mosaic["source"].attrs.get("images", []))
    with output.staged() as staged, ExitStack() as more:
        if _is_zarr(output.path):
            whole = as_dataset(grid, values, valid, is_rgb)
            _write_zarr(
                whole if numbers is None else with_sources(whole, numbers, names), staged, output.stamp, label
            )
            return output.path
        layers = [Layer(Tiff(grid, layout, compress.lower(), stamp), values, valid, staged)]
        if numbers is not None:
            beside = claim_map(sources_path(output.path), compress, overwrite, job)
            legend = {f"IMAGE_{number}": name for number, name in enumerate(names, 1)}
            labels = layout._replace(bands=1, dtype=numbers.dtype, is_rgb=False)
            tiff = Tiff(grid, labels, "deflate", stamp | legend, is_labels=True)
            layers.append(Layer(tiff, numbers[None], valid, more.enter_context(beside.staged())))
        write_cogs(layers, label)
    return output.path


def with_sources(mosaic: xr.Dataset, numbers: da.Array, names: list[str]) -> xr.Dataset:
    return mosaic.assign(source=(("y", "x"), numbers, {"grid_mapping": "spatial_ref", "images": names}))


def sources_path(path: Path) -> Path:
    return path.with_suffix(f".sources{path.suffix}")


def claim_map(path: PathLike, compress: str, overwrite: bool, job: str | None) -> Output:
    """Whatever would stop the map from being written, before any work is done."""
    if compress.lower() not in CODECS:
        raise unknown("compression", compress, CODECS)
    if located(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{located(path)}: maps are GeoTIFF or zarr. End the name in .tif or .zarr.")
    return Output.claim(path, overwrite, job, _read_stamp)


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _read_stamp(path: Path) -> str | None:
    if path.is_dir():
        from pano_ops.io.store import read_stamp

        return read_stamp(path)
    try:
        with opened(path) as dataset:
            return dataset.tags().get(STAMP_KEY)
    except StorageError:
        raise
    except InputError:
        return None


def _grid_of(mosaic: xr.Dataset) -> Grid:
    """From the coordinates, which stay true when a map is cropped or thinned."""
    if not all(
        name in getattr(mosaic, "variables", ()) for name in ("image", "valid", "spatial_ref", "x", "y")
    ):
        raise InputError("this is not a map. Give a Dataset from `ortho`, with image, valid and spatial_ref.")
    mapping = mosaic["spatial_ref"].attrs
    made = Affine.from_gdal(*map(float, mapping["GeoTransform"].split()))

    def axis(centres: Any, edge: float, step: float) -> tuple[float, float]:
        if centres.ndim != 1 or not centres.size:
            raise InputError("the map is empty. Crop it less; y runs from north to south.")
        ratio = (centres[-1] - centres[0]) / (len(centres) - 1) / step if len(centres) > 1 else 1
        new_step = step * (round(ratio) if abs(ratio - round(ratio)) < 1e-6 else ratio)
        if np.abs(np.diff(centres) - new_step).max(initial=0) > 1e-3 * abs(step):
            raise InputError("the map's coordinates are unevenly spaced. Crop it with slices.")
        start = centres[0] - new_step / 2
        return edge if abs(start - edge) < 1e-6 * abs(step) else float(start), float(new_step)

    left, across = axis(mosaic["x"].values, made.c, made.a)
    top, down = axis(mosaic["y"].values, made.f, made.e)
    size = (mosaic.sizes["x"], mosaic.sizes["y"])
    return Grid(crs_.horizontal(mapping["crs_wkt"]), Affine(across, 0, left, 0, down, top), size)


def _write_zarr(mosaic: xr.Dataset, path: Path, stamp: str, label: str) -> None:
    from numcodecs import Zstd

    from pano_ops.io.store import FORMAT_KEY

    mosaic = mosaic.chunk({"band": -1, "y": CHUNK, "x": CHUNK})
    mosaic.attrs = {FORMAT_KEY: {"kind": "map", "version": _ZARR_VERSION}, STAMP_KEY: stamp}
    for variable in mosaic.data_vars.values():
        variable.attrs["_CRS"] = {"wkt": mosaic["spatial_ref"].attrs["crs_wkt"]}  # GDAL's own spelling
    encoding = {name: {"compressors": Zstd(level=1), "_FillValue": None} for name in mosaic.data_vars}
    writing = mosaic.to_zarr(
        path.absolute(), zarr_format=2, consolidated=True, encoding=encoding, compute=False
    )
    parallel.run([writing], label)
