"""Which of a folder's files are the scans of which frames."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from string import ascii_lowercase

from pano_ops.errors import InputError, listing
from pano_ops.io.paths import PathLike, existing, files_under
from pano_ops.io.usgs.ids import parse_id

log = logging.getLogger(__name__)

# The preferred first. An archive comes before loose pieces, which may be only some of its files.
MEDIA_TYPES = {
    ".tif": "image/tiff",
    ".tiff": "image/tiff",
    ".tgz": "application/gzip",
    ".tar.gz": "application/gzip",
    ".tar": "application/x-tar",
}
_PIECE = re.compile(r"(.+?)(?:_\d{1,3})?_([a-z])\.tiff?", re.IGNORECASE)


def find_scans(folder: PathLike, ids: Collection[str]) -> dict[str, list[Path]]:
    """For each id that has a scan, at any depth: one file, or the pieces from a onwards."""
    home = existing(folder)
    if not home.is_dir():
        raise InputError(f"{home}: is not a folder. Name the folder that holds the scans.")
    whole: dict[str, list[tuple[int, Path]]] = defaultdict(list)
    pieces: dict[tuple[str, Path], dict[str, Path]] = defaultdict(dict)
    strangers = set()
    for file in files_under(home):
        if not (suffix := suffix_of(file)) or file.name.startswith("."):
            continue
        if (name := _id(file.name[: -len(suffix)])) in ids:
            whole[name].append((list(MEDIA_TYPES).index(suffix), file))
        elif (piece := _PIECE.fullmatch(file.name)) and (name := _id(piece[1])) in ids:
            pieces[name, file.parent][piece[2].lower()] = file
        elif (known := parse_id(file.name)) and known.id not in ids:
            strangers.add(known.id)
    scans = {name: [min(files, key=lambda ranked: ranked[0])[1]] for name, files in whole.items()}
    for (name, _), files in pieces.items():
        if not _first_missing(files):
            scans.setdefault(name, [files[letter] for letter in sorted(files)])
    for (name, place), files in pieces.items():
        if name not in scans:
            message = "%s: piece %s of %s is missing, so the frame gets no scan. Unpack the whole delivery."
            log.warning(message, place, _first_missing(files), name)
    if strangers:
        log.warning("%s holds scans that no export lists: %s.", home, listing(sorted(strangers), 3))
    return scans


def suffix_of(file: Path) -> str | None:
    return next((suffix for suffix in MEDIA_TYPES if file.name.lower().endswith(suffix)), None)


def _id(stem: str) -> str:
    known = parse_id(stem)
    return known.id if known and len(known.id) == len(stem) else stem.upper()


def _first_missing(letters: Collection[str]) -> str | None:
    """A delivery has two pieces or more, and the catalogue's corners are those of them all."""
    return next((letter for letter in ascii_lowercase[: max(len(letters), 2)] if letter not in letters), None)
