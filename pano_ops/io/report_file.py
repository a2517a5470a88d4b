"""The report on disk. Its stamp is a meta element near the top of the page."""

import re
from pathlib import Path

from pano_ops.io.output import STAMP_KEY, Output
from pano_ops.io.paths import PathLike, is_file

_STAMP = re.compile(rf'<meta name="{STAMP_KEY}" content="([0-9a-f]+)">'.encode())
_HEAD_BYTES = 512


def claim_report(path: PathLike, overwrite: bool = False, job: str | None = None) -> Output:
    """Fails as ``write_report`` would if the path is taken, so that a command can ask before it fits."""
    return Output.claim(path, overwrite, job, _read_stamp)


def _read_stamp(path: Path) -> str | None:
    if not is_file(path):
        return None
    try:
        with path.open("rb") as file:
            found = _STAMP.search(file.read(_HEAD_BYTES))
    except OSError:
        return None
    return found[1].decode() if found else None
