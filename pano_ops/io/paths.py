"""Paths as users give them."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

from pano_ops.errors import InputError

PathLike = str | os.PathLike[str]

_REMOTE = re.compile(r"([a-z][a-z0-9+.-]+):/|/(vsi[a-z0-9_]+)[/?]", re.IGNORECASE)


def located(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a {type(path).__name__} was given in place of a file. Give a path.")
    # Only the scheme is repeated, because the rest of a URL may hold a password or a token.
    if remote := _REMOTE.match(os.fspath(path)):
        raise InputError(
            f"{remote[1] or remote[2]} addresses are not supported. Give the path of a local file."
        )
    return Path(path).expanduser()


def existing(path: PathLike) -> Path:
    found = located(path)
    if not os.path.exists(found):
        raise InputError(f"{found}: no such file. Check the path.")
    if not os.access(found, os.R_OK):
        raise InputError(f"{found}: no permission to read it. Check the file's owner and mode.")
    return found


def distinct_stems(paths: Sequence[PathLike]) -> list[str]:
    """File names without their suffixes, numbered where they would collide."""
    stems: dict[str, str] = {}
    for path in paths:
        stem = located(path).stem
        names = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
        name = next(name for name in names if name.casefold() not in stems)
        stems[name.casefold()] = name
    return list(stems.values())
