"""Files of one ``key = value`` or ``key: value`` a line."""

from collections.abc import Iterable

from pano_ops.errors import InputError


def unique(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Values by key. A line may be repeated, but not contradicted."""
    values: dict[str, str] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise InputError(f"{key} is given twice. Keep one camera in the file.")
    return values


def entries(text: str, separator: str) -> list[tuple[str, str]]:
    """Lower-case keys and their values, without ``#`` and ``//`` comments."""
    lines = (line.partition("#")[0].partition("//")[0].partition(separator) for line in text.split("\n"))
    return [(key.strip().lower(), " ".join(value.split())) for key, found, value in lines if found]
