"""Whatever a user may call an image: a raster file, a store, or an xarray object."""

import logging
import os
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pano_ops.arrays import Floats, Pixels, Size, Window
from pano_ops.cameras.contract import Outline
from pano_ops.errors import InputError, StorageError, suppress_errors
from pano_ops.io.outputs.scratch import scratch_folder
from pano_ops.io.paths import PathLike, existing, located
from pano_ops.io.rasters.raster import Raster
from pano_ops.io.stores.band_labels import of_coordinates
from pano_ops.io.usgs.delivery import is_archive
from pano_ops.raster.pyramid import Layout, PixelSource, checked
from pano_ops.spelling import Setting

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

Image: TypeAlias = "PathLike | xr.Dataset | xr.DataArray"


def open_image(image: Image, nodata: float | None = None) -> PixelSource:
    if not isinstance(image, str | os.PathLike):
        return (_store_behind(image) if nodata is None else None) or _Labelled.of(image, nodata)
    path = existing(image)
    if is_archive(path):
        raise InputError(f"{path}: is an archive. Join its pieces first, with `pano ingest`, or use a job.")
    if path.is_dir():
        from pano_ops.io.stores.overview_store import open_store

        if nodata is not None:
            raise InputError(f"{path}: a store keeps its own validity. Pass --nodata to `pano ingest`.")
        return open_store(path)
    return seekable(Raster.open(path, nodata))


def _store_behind(image: Any) -> PixelSource | None:
    """Of a dataset that is still as ``ingest`` opened it, whose pyramid then serves coarse maps."""
    from pano_ops.io.stores.image_store import Store, open_dataset

    def state(dataset: Any) -> object:
        graphs = {name: getattr(array.data, "name", None) for name, array in dataset.data_vars.items()}
        return graphs, of_coordinates(dataset["image"])

    is_lazy = "image" in getattr(image, "data_vars", ()) and image.chunks
    if is_lazy and (source := image.encoding.get("source")):
        with suppress_errors():
            store = Store.open(located(source))
            return store if state(open_dataset(store.path)) == state(image) else None
    return None


def seekable(raster: Raster) -> PixelSource:
    return _Spooled(raster) if raster.streamed else raster


def trimmed(source: PixelSource, trim: int | Sequence[int]) -> PixelSource:
    """With a border made invalid: one width, or left, top, right and bottom."""
    widths = np.ravel(trim)
    if not widths.any():
        return source
    width, height = source.layout.size
    left, top, right, bottom = map(int, np.resize(widths, 4))
    kept = Window(left, top, width - right, height - bottom)
    if len(widths) not in (1, 4) or widths.min() < 0 or not kept.area:
        raise InputError(
            f"{source.name}: {Setting('trim')} leaves no picture of its {width} x {height} px. Give one "
            "width in pixels, or LEFT,TOP,RIGHT,BOTTOM."
        )
    return _Trimmed(source.name, source.layout, source, kept)


@dataclass(frozen=True)
class _Trimmed:
    name: str
    layout: Layout
    source: PixelSource
    kept: Window

    def read(self, level: int, window: Window) -> Pixels:
        left, top, right, bottom = self.kept
        kept = Window(-(-left >> level), -(-top >> level), right >> level, bottom >> level).overlap(window)
        pixels = self.source.read(level, window)
        if kept == window:
            return pixels
        valid = np.zeros(window.shape, bool)
        if kept.area:
            valid[kept.within(window)] = True
        return Pixels.without_gaps(pixels.values, valid & pixels.mask())


def outlined(source: PixelSource, outline: Outline | None, size: Size | None = None) -> PixelSource:
    """Invalid outside a polygon, which was drawn on a copy of ``size``."""
    if outline is None:
        return source
    zoom = np.divide(source.layout.size, size or source.layout.size)
    return _Outlined(source.name, source.layout, source, np.array(outline) * zoom)


def masked(source: PixelSource, masks: Sequence[Outline]) -> PixelSource:
    """Return it invalid within each polygon."""
    for mask in masks:
        source = _Outlined(source.name, source.layout, source, np.array(mask), is_mask=True)
    return source


@dataclass(frozen=True, eq=False)
class _Outlined:
    name: str
    layout: Layout
    source: PixelSource
    outline: Floats
    is_mask: bool = False

    def read(self, level: int, window: Window) -> Pixels:
        import cv2

        pixels, inside = self.source.read(level, window), np.full(window.shape, self.is_mask, np.uint8)
        corners = np.rint(16 * (self.outline / 2**level - window[:2] - 0.5)).astype(np.int32)
        cv2.fillPoly(inside, [corners], (int(not self.is_mask),), shift=4)
        if level:  # a reduced pixel at the rim has some of the border in it
            cv2.polylines(inside, [corners], True, (0,), 3, shift=4)
        return pixels if inside.all() else Pixels.without_gaps(pixels.values, (inside > 0) & pixels.mask())


class _Spooled:
    """A file that decodes only from top to bottom. The first read copies it into a temporary store."""

    def __init__(self, raster: Raster) -> None:
        self._raster, self._lock = raster, threading.Lock()
        self._copy: Any = None  # a store, or the error in making it
        self._identity = uuid.uuid4().hex
        self.name, self.layout = raster.name, raster.layout

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self._identity, self._raster)

    def read(self, level: int, window: Window) -> Pixels:
        with self._lock:
            if self._copy is None:
                with (
                    suppress_errors() as fault
                ):  # a failure of the storage is not remembered, since it may pass
                    self._copy = self._spool()
                self._copy = self._copy or fault.error
        if isinstance(self._copy, InputError):
            raise self._copy
        return self._copy.read(level, window)

    def _spool(self) -> PixelSource:
        from pano_ops.io.stores.image_store import write_store

        log.info("%s is not tiled, so it is copied first; `pano ingest` does that once for all.", self.name)
        try:
            folder = (kept := ExitStack()).enter_context(scratch_folder())
            weakref.finalize(self, kept.close)
            return write_store(self._raster, folder / "image.zarr")
        except OSError as error:
            raise StorageError(
                f"{self.name}: cannot be copied to {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a larger disk, or run `pano ingest` first."
            ) from None


_kept: Callable[[str], dict[str, _Spooled]] = lru_cache(maxsize=8)(lambda identity: {})


def _arrived(identity: str, raster: Raster) -> _Spooled:
    """A Dask worker's tasks share one copy."""
    return _kept(identity).setdefault(identity, _Spooled(raster))


@dataclass(frozen=True, eq=False)
class _Labelled:
    name: str
    layout: Layout
    values: "xr.DataArray"
    valid: "xr.DataArray | None"
    nodata: float | None

    @staticmethod
    def of(image: Any, nodata: float | None) -> "_Labelled":
        name = str(getattr(image, "encoding", {}).get("source", "the array"))
        variables = getattr(image, "data_vars", {"image": image})
        values: Any = variables.get("image")
        dims = set(getattr(values, "dims", ()))
        if not {"x", "y"} <= dims <= {"band", "x", "y"}:
            raise InputError(
                f"{name}: is not an image. Give a path, a DataArray with dimensions y, x and optionally "
                "band, or a Dataset with one named 'image'."
            )
        values = (values if "band" in dims else values.expand_dims("band")).transpose("band", "y", "x")
        bands, height, width = values.shape
        layout = checked(name, (width, height), bands, values.dtype, bands == 3)
        layout = layout.meaning(of_coordinates(values))
        return _Labelled(name, layout, values, variables.get("valid"), nodata)

    def read(self, level: int, window: Window) -> Pixels:
        def part(array: "xr.DataArray", dtype: Any) -> Any:
            cut = array.isel(y=slice(window.top, window.bottom), x=slice(window.left, window.right))
            return np.asarray(cut.transpose(..., "y", "x").compute(scheduler="synchronous"), dtype)

        valid = None if self.valid is None else part(self.valid, bool)
        return Pixels.without_gaps(part(self.values, self.layout.dtype), valid, self.nodata)
