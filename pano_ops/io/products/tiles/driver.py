"""Calls GDAL for a service, and words its failures. GDAL's own words quote addresses, so none gets out."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from pano_ops.errors import InputError, StorageError, StorageUnavailable
from pano_ops.io.products.tiles.service import Service

TIMEOUT_S = 60

_SETTINGS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_TIMEOUT": str(TIMEOUT_S),
    # A tile that was cut short in the cache is then fetched again, and not taken for a whole one.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
}
_STATUS = re.compile(r"HTTP (?:status|error) code ?: (\d+)")
_SIZE = re.compile(r"Incorrect size (\d+) x (\d+)")
_UNREACHED = re.compile(
    r"connect|resolve|timed out|SSL|certificate|Empty reply|Recv failure|transfer closed", re.I
)

_is_asking = ContextVar("is_asking", default=False)

for _name in ("_base", "_env", "_err", "_io"):
    logging.getLogger(f"rasterio.{_name}").addFilter(lambda record: not _is_asking.get())
# A list of layers has no place on the map.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module=r"pano_ops\.")


class NoSuchZoom(InputError):
    """A WMTS has no more levels."""


@contextmanager
def asking(service: Service, zoom: int | None = None) -> Iterator[None]:
    """For a tile of a ``zoom``, or without one for the capabilities."""
    before = _is_asking.set(True)
    try:
        with rasterio.Env(**_SETTINGS):
            yield
    except (RasterioError, CPLE_BaseError) as error:
        raise _explain(service, zoom, _gather_words(error)) from None
    finally:
        _is_asking.reset(before)


def _gather_words(error: BaseException | None) -> str:
    words = f"{error}\n{_gather_words(error.__cause__)}" if error else ""
    return re.sub(r"https?://\S+", "", words)


def _explain(service: Service, zoom: int | None, words: str) -> InputError:
    """Failures of the server are storage errors, which no stage takes for a frame that does not match."""
    asked = "its capabilities" if zoom is None else f"a tile of zoom {zoom}"
    coarser = "" if zoom is None else " If its levels end before that one, give the last as `zoom`."
    status = int(found[1]) if (found := _STATUS.search(words)) else 0
    if "TileMatrix of zoom level" in words:
        return NoSuchZoom(f"{service}: has no such zoom level.")
    if status in (401, 403):
        return StorageError(
            f"{service}: refused the request for {asked} (HTTP {status}). "
            f"Check the key in its address, and that you may use the layer.{coarser}"
        )
    if status == 429 or status >= 500:
        return StorageUnavailable(
            f"{service}: is busy or failing (HTTP {status} for {asked}). "
            f"Try again later; the tiles so far are kept.{coarser}"
        )
    if status >= 300:
        return StorageError(f"{service}: answered HTTP {status} for {asked}. Check its address.{coarser}")
    if size := _SIZE.search(words):
        remedy = f"Give `tile_px: {size[1]}`" if service.kind == "XYZ" else "Check its address and layer"
        return StorageError(f"{service}: sends tiles of {size[1]} x {size[2]} px. {remedy}.")
    if not status and _UNREACHED.search(words):
        is_tls = re.search("SSL|certificate", words)
        return StorageUnavailable(
            f"{service}: cannot be reached{' securely' if is_tls else ''} for {asked}. "
            f"Check its address{', its certificate' if is_tls else ''} and the network, and try again."
        )
    if "TileMatrixSet" in words:
        return InputError(f"{service}: its tile matrix set is missing or unusable. Name another.")
    if zoom is None:  # GDAL drops the status of a WMTS that refuses with a page of text
        return StorageError(
            f"{service}: refused the request for its capabilities, or sent something else. "
            "Check the key in its address, and open the address in a browser to see the answer."
        )
    return StorageError(
        f"{service}: sent something other than an image for {asked}, such as a page of error or login. "
        f"Check its address, key and layer.{coarser}"
    )
