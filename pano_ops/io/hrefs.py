"""How one output names another: by a relative path wherever there is one, so that they move together."""

import posixpath
from pathlib import Path


def is_url(place: object) -> bool:
    return "://" in str(place)


def href(target: Path, folder: Path) -> str:
    """``target`` as a file in ``folder`` would name it. Across buckets and drives it stays absolute."""
    # Links among the folders are resolved, because the system follows them before it applies "..".
    target = target if is_url(target) else target.parent.resolve() / target.name
    folder = folder if is_url(folder) else folder.resolve()
    (root, path), (own_root, start) = _split(target), _split(folder)
    if root != own_root:
        return str(target)
    relative = posixpath.relpath(path, start)
    return relative if relative.startswith("../") else f"./{relative}"


def _split(place: Path) -> tuple[str, str]:
    if not is_url(place):
        return place.drive, "/" + "/".join(place.parts[1:])
    scheme, _, rest = str(place).partition("://")
    bucket, _, key = rest.partition("/")
    return f"{scheme}://{bucket}", f"/{key}"
