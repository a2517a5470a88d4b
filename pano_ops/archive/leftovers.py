"""Removes what earlier runs of a job made and the latest one no longer uses."""

import re
import shutil
from collections.abc import Collection
from pathlib import Path

from pano_ops.errors import InputError
from pano_ops.io.maps import claim_map
from pano_ops.io.paths import StorageError, exists, is_remote, matching_in
from pano_ops.io.sheet_index import claim_index

_KEYED = re.compile(r"(.+[-_][0-9a-f]{12})(\.zarr|\.sources\.tif|\.tif)")


def remove_unused(folder: Path, in_use: Collection[str]) -> None:
    """Stores and sheets end in their key, as nobody else's files do. ``in_use`` have no suffixes."""
    for path in matching_in(folder, "*"):
        if (keyed := _KEYED.fullmatch(path.name)) and keyed[1] not in in_use:
            _remove(path)


def remove_own(path: Path, job: str) -> None:
    """A map or an index, if this job made it."""
    if exists(path):
        try:
            claim_index(path, False, job) if path.suffix == ".vrt" else claim_map(path, "none", False, job)
        except StorageError:
            raise
        except InputError:
            return
        _remove(path)


def _remove(path: Path) -> None:
    if not path.is_dir():
        path.unlink(missing_ok=True)
        return
    # Without these it is no store, however far the rest gets.
    for name in (".zattrs", ".zmetadata", ".zgroup"):
        (path / name).unlink(missing_ok=True)
    if is_remote(path):
        for name in path.versions():
            (path / name).unlink(missing_ok=True)
    else:
        shutil.rmtree(path, ignore_errors=True)
