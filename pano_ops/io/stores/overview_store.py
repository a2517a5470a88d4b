"""A large scan that is read where it lies, with its reduced copies in an image store. See docs/jobs.md."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pano_ops.arrays import Pixels, Window
from pano_ops.errors import suppress_errors
from pano_ops.io.outputs.hrefs import href
from pano_ops.io.rasters.raster import Raster
from pano_ops.io.stores.attributes import damaged, read_about
from pano_ops.io.stores.image_store import Store, write_store
from pano_ops.raster.pyramid import Direct, Layout, PixelSource

FIRST_LEVEL = 2  # so the store is a twelfth of the scan; the level between is soon made when it is wanted
_KEY = "overviews_of"
_LEAST_BYTES = 2**25  # a smaller scan is copied in a fraction of a second


def stays_in_place(raster: Raster) -> bool:
    """Whether a copy would take much room, and be no quicker to read."""
    layout = raster.layout
    size = layout.window(0).area * layout.bands * layout.dtype.itemsize
    return raster.is_raw and not raster.streamed and size >= _LEAST_BYTES


def write_overviews(raster: Raster, nodata: float | None, path: Path, staged: Path, stamp: str) -> None:
    """Write at ``staged`` the store that will lie at ``path``."""
    scan = {"file": href(raster.path, path.parent), "nodata": nodata}
    write_store(_Reduced(raster), staged, stamp, source=raster.path.name, **{_KEY: scan})


def open_store(path: Path) -> PixelSource:
    """Return the image of any store."""
    store = Store.open(path)
    if (scan := read_about(path).get(_KEY)) is None:
        return store
    with suppress_errors(KeyError, TypeError):
        raster = Raster.open(os.path.normpath(path.parent.resolve() / scan["file"]), scan["nodata"])
        if _Reduced(raster).layout.size == store.layout.size:
            return _WithOverviews(raster, store)
    raise damaged(path, "image")


@dataclass(frozen=True)
class _Reduced:
    raster: Raster

    @property
    def name(self) -> str:
        return self.raster.name

    @property
    def may_have_gaps(self) -> bool:
        return self.raster.may_have_gaps

    @property
    def layout(self) -> Layout:
        layout = self.raster.layout
        return layout._replace(size=layout.window(FIRST_LEVEL).shape[::-1], block=(1024, 1024))

    def read(self, level: int, window: Window) -> Pixels:
        return Direct(self.raster).derive(FIRST_LEVEL, window)


@dataclass(frozen=True)
class _WithOverviews:
    raster: Raster
    store: Store

    @property
    def name(self) -> str:
        return self.raster.name

    @cached_property
    def layout(self) -> Layout:
        reduced = self.store.layout
        return self.raster.layout._replace(levels=FIRST_LEVEL + reduced.levels, block=reduced.block)

    def read(self, level: int, window: Window) -> Pixels:
        if level >= FIRST_LEVEL:
            return self.store.read(level - FIRST_LEVEL, window)
        return Direct(self.raster).derive(level, window) if level else self.raster.read(0, window)
