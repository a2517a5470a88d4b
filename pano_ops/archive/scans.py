"""A job's frames as stores: joined from their pieces, or copied from one image."""

from collections.abc import Sequence
from pathlib import Path

from pano_ops.errors import InputError
from pano_ops.io.paths import StorageError
from pano_ops.io.store import Store
from pano_ops.steps.ingest import ingest


def stored(files: Sequence[str], store: Path, *, stitch: bool, nodata: float | None) -> Path:
    """A store is named by its contents and never replaced, so another run may be reading or making it."""
    if not _is_whole(store):
        try:
            ingest(files if stitch else files[0], store, stitch=stitch, nodata=nodata)
        except InputError:
            if not _is_whole(store):
                raise
    return store


def _is_whole(store: Path) -> bool:
    try:
        return bool(Store.open(store))
    except StorageError:
        raise
    except InputError:
        return False
