"""The names in an archive's delivery: which files are the pieces of one frame, and what it is called."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from pano_ops.io.paths import PathLike, located

_ARCHIVE_SUFFIX = re.compile(r"\.(tgz|tar\.gz|tar)$", re.IGNORECASE)
# Looser than the forms in `ids`: pieces belong together even if their camera is unknown.
# DS1105-1071DF001, DS009031001DF001, DZB1216-500280L002001, DZB00402600042H006001, D3C1215-401419A011
_USGS_ID = r"(?:DS|DZB|D3C)\d{4,}(?:[A-Z]?-?\d+)?[A-Z]{1,2}\d{3,6}"
_PIECE = re.compile(rf"({_USGS_ID})_[a-z]\.tiff?", re.IGNORECASE)


def is_archive(path: PathLike) -> bool:
    """By its name alone."""
    return bool(_ARCHIVE_SUFFIX.search(located(path).name))


def frame_name(paths: Sequence[PathLike]) -> str:
    """What the names of a frame's files share, without the pieces' letters or numbers."""
    files = [located(path) for path in paths]
    if len(files) == 1 and (piece := _PIECE.fullmatch(files[0].name)):
        return piece[1]
    stems = [_ARCHIVE_SUFFIX.sub("", file.name) if is_archive(file) else file.stem for file in files]
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*stems, strict=False))
    return "".join(letters[0] for letters in shared).rstrip("_-. ") or min(stems)


def is_named_after_piece(name: str) -> bool:
    """As ``ID_b.tif`` and ``ID_b.points.csv`` are, for a USGS id."""
    return bool(re.search(rf"{_USGS_ID}_[a-z](\.|$)", name, re.IGNORECASE))


def grouped(paths: Sequence[Path]) -> list[list[Path]]:
    """Pieces of one USGS id in one folder go together, by letter. Any other file stays alone."""
    groups: dict[object, list[Path]] = {}
    for number, path in enumerate(paths):
        piece = _PIECE.fullmatch(path.name)
        groups.setdefault((str(path.parent), piece[1].upper()) if piece else number, []).append(path)
    return [sorted(group, key=lambda path: path.name.lower()) for group in groups.values()]
