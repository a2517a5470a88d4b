"""A frame's store in a job: joined from its pieces, copied from one image, or only its overviews."""

from enum import Enum
from functools import partial
from pathlib import Path

from pano_ops.block.cache import key_of
from pano_ops.block.context import Context
from pano_ops.block.damage import remake
from pano_ops.block.frame import Frame
from pano_ops.block.scan import Scan
from pano_ops.errors import InputError, suppress_errors
from pano_ops.io.images.open import open_image
from pano_ops.io.outputs.hrefs import href
from pano_ops.io.paths import exists, is_folder, is_remote, located
from pano_ops.io.rasters.raster import Raster
from pano_ops.io.rasters.sidecars import input_fingerprint
from pano_ops.io.stores.overview_store import FIRST_LEVEL, open_store, stays_in_place
from pano_ops.pipeline.ingest.store import ingest_image, ingest_overviews


class Kept(Enum):
    """Each value is its share of the frame's pixels."""

    WHOLE = 4 / 3
    OVERVIEWS = 4 / 3 / 4**FIRST_LEVEL


def scan_of(context: Context, frame: Frame) -> Scan:
    """A store is named by its contents and replaced only if damaged, so other runs may share it."""
    if not context.is_stored:
        return Scan(frame, key=frame.name)
    image = str(frame.image)
    stamp = " ".join(input_fingerprint(file) for file in frame.pieces or (image,))
    key = key_of("pixels", frame.name, stamp, context.nodata, bool(frame.pieces), *frame.numbers)
    if not (kept := choose_kept(context, frame)):
        return Scan(frame, stamp, key)
    ending = f"{key[-12:]}.zarr"
    if is_in_place := kept is Kept.OVERVIEWS:
        # The store records the way to its scan, so another way needs another store.
        ending = key_of(key, href(located(image), context.frames_folder))[-12:] + ".overviews.zarr"
    return Scan(frame, stamp, key, context.frames_folder / f"{frame.name}-{ending}", is_in_place=is_in_place)


def choose_kept(context: Context, frame: Frame) -> Kept | None:
    """Return what the job stores of a frame, if anything."""
    if frame.pieces or _needs_numbers(frame):
        return Kept.WHOLE
    if not context.ingest or is_folder(located(image := str(frame.image))):
        return None
    return Kept.OVERVIEWS if _stays_in_place(context, image) else Kept.WHOLE


def _stays_in_place(context: Context, image: str) -> bool:
    # Workers that share only a bucket could not follow the way from there to a disk.
    if not is_remote(context.frames_folder) and not is_remote(located(image)):
        with suppress_errors():
            return stays_in_place(Raster.open(image))
    return False


def has_store(scan: Scan) -> bool:
    """Whether it is whole, or needs none."""
    return scan.store is None or _is_whole(scan.store)


def _needs_numbers(frame: Frame) -> bool:
    """Whether its catalogue says more than its file. A store then carries that to every stage."""
    if not frame.numbers or is_folder(located(str(frame.image))):
        return False
    with suppress_errors():
        raster = Raster.open(str(frame.image))
        stated = raster.with_numbers(frame.numbers)
        return bool(stated.fills) or stated.layout != raster.layout
    return True  # making the store tells what is wrong


def make_store(context: Context, scan: Scan) -> None:
    frame, store = scan.stated, scan.store
    if store and _is_whole(store):
        return
    if not frame.pieces:
        open_image(str(frame.image))  # so that a bad one is told as such, and not as a damaged store

    def make(store: Path, overwrite: bool) -> None:
        try:
            if scan.is_in_place:
                ingest_overviews(str(frame.image), store, context.nodata, overwrite)
            else:
                files, is_joined = frame.pieces or [str(frame.image)], bool(frame.pieces)
                ingest_image(files, store, is_joined, context.nodata, overwrite, numbers=frame.numbers)
        except InputError:
            if not _is_whole(store):
                raise

    if store:
        # Before it is made, so that it is known as the job's even if this run is killed.
        context.cache.put_record(key_of("stores", store.name), [store.name])
        remake(store, partial(make, store, True)) if exists(store) else make(store, False)


def _is_whole(store: Path) -> bool:
    with suppress_errors():
        return bool(open_store(store))
    return False
