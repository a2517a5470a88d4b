"""The stamp inside an output, which says whose it is and whether anyone has changed it since.

A stamp is 16 hex digits for the job, and then the seal: the CRC-32 of the output with zeros in the seal's
place. Writers put the zeros, and ``seal`` fills them in. So a copy or an upload is still the same output.
"""

import hashlib
import os
import struct
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

from isal.isal_zlib import crc32

from pano_ops.io.paths import files_under, fingerprint, is_remote
from pano_ops.runtime.threads import map_threads

_JOB_DIGITS, _BLANK = 16, "0" * 8
_BLOCK_BYTES = 4 * 2**20
_PNG = b"\x89PNG\r\n\x1a\n"
_STORE_ATTRIBUTES = (".zattrs", ".zmetadata")
# What viewers and file managers leave in a store by looking at it.
_LITTER = (".aux.xml", ".gmac", ".DS_Store", "Thumbs.db", "desktop.ini", ".pano-partial")


def blank_stamp(job: str | None) -> str:
    """A digest, so that outputs do not carry their maker's paths around."""
    return hashlib.sha256(job.encode(errors="replace")).hexdigest()[:_JOB_DIGITS] + _BLANK if job else ""


def job_of(stamp: str) -> str:
    """Return a stamp without its seal, for an output that tells its own changes."""
    return stamp[:_JOB_DIGITS]


def is_same_job(stamp: object, other: str) -> bool:
    return bool(other) and isinstance(stamp, str) and stamp[:_JOB_DIGITS] == other[:_JOB_DIGITS]


def has_seal(stamp: str) -> bool:
    """Releases up to 0.3.0 wrote only the job's part."""
    return len(stamp) > _JOB_DIGITS


def is_store(path: Path) -> bool:
    return any((path / name).exists() for name in (".zgroup", "zarr.json"))


def seal(path: Path, blank: str, elsewhere: dict[str, Path] | None = None) -> None:
    """Fill in the ``blank`` stamp of a local file or store, or of each file in any other folder.

    ``elsewhere`` has those of a store's files that are not in ``path``, by their names in it.
    """
    if not blank:
        return
    if not path.is_dir():
        checksum, places = _scan(path, blank)
        _fill_in(path, places, checksum)
    elif is_store(path):
        checksum = _store_checksum(_members(path) | (elsewhere or {}), blank)
        for file in filter(Path.exists, (path / name for name in _STORE_ATTRIBUTES)):
            _fill_in(file, _scan(file, blank)[1], checksum)
    else:
        map_threads(partial(seal, blank=blank), files_under(path))


def sealed_stamp(path: Path, stamp: str) -> str:
    """The stamp that suits what a file or store now holds. One with no room for it can keep it elsewhere."""
    checksum = _store_checksum(_members(path), stamp) if path.is_dir() else _scan(path, stamp)[0]
    return stamp and f"{stamp[:_JOB_DIGITS]}{checksum:08x}"


def is_intact(path: Path, stamp: str) -> bool:
    """Whether an output that bears this stamp is as it was written. All of it is read to find out."""
    if not has_seal(stamp):
        return True
    # A small file could change twice within one tick of the clock.
    if path.is_dir() or path.stat().st_size > _BLOCK_BYTES:
        return _remembered_stamp(path.absolute(), stamp, state_of(path)) == stamp
    return sealed_stamp(path, stamp) == stamp


def state_of(path: Path) -> str:
    """Changes whenever a file, or any file of a store, is written. No contents are read."""
    if not path.is_dir():
        return _file_state(path)
    states = [(name, _file_state(file)) for name, file in _members(path).items()]
    return hashlib.sha256(ascii(states).encode()).hexdigest()[:32]


def _file_state(file: Path) -> str:
    # Unlike the time of modification, which programs may put back, the time of change only goes forward.
    return file.version() if is_remote(file) else f"{fingerprint(file)}-{file.stat().st_ctime_ns}"


@lru_cache(maxsize=256)
def _remembered_stamp(path: Path, stamp: str, state: str) -> str:
    """An output is checked before the work, and again just before it is replaced."""
    return sealed_stamp(path, stamp)


def _members(store: Path) -> dict[str, Path]:
    files = (one for one in files_under(store) if not (one.name.endswith(_LITTER) or one.name[:2] == "._"))
    return {str(file).removeprefix(str(store))[1:].replace(os.sep, "/"): file for file in files}


def _store_checksum(members: dict[str, Path], stamp: str) -> int:
    names = sorted(members)
    checksums = map_threads(lambda name: _scan(members[name], stamp)[0], names)
    return crc32(ascii(list(zip(names, checksums, strict=True))).encode())


def _scan(file: Path, stamp: str) -> tuple[int, list[int]]:
    """The file's checksum as if its stamp were blank, and the offsets of the seal."""
    text, blank = stamp.encode(), (stamp[:_JOB_DIGITS] + _BLANK).encode()
    checksum, places, start, rest = 0, [], 0, b""
    for block in _blocks(file):
        block, at = rest + block, 0
        while text and (at := block.find(text, at) + 1):
            places.append(start + at - 1 + _JOB_DIGITS)
            block = block[: at - 1] + blank + block[at - 1 + len(text) :]
        done = max(len(block) - len(blank) + 1, 0)  # a stamp may run on into the next block
        checksum = crc32(memoryview(block)[:done], checksum)
        start, rest = start + done, block[done:]
    return crc32(rest, checksum), places


def _blocks(file: Path) -> Iterator[bytes]:
    """A PNG's text has a checksum of its own, which would depend on the seal, so it is left out."""
    with file.open("rb") as stream:
        head = bytearray(stream.read(_BLOCK_BYTES))
        for _, end in _png_texts(head):
            head[end : end + 4] = bytes(4)
        yield bytes(head)
        yield from iter(partial(stream.read, _BLOCK_BYTES), b"")


def _png_texts(head: bytes | bytearray) -> Iterator[tuple[int, int]]:
    """The span of each text chunk before the pixels. Its CRC follows it."""
    at = len(_PNG) if head.startswith(_PNG) else len(head)
    while at + 8 <= len(head) and (kind := head[at + 4 : at + 8]) != b"IDAT":
        end = at + 8 + struct.unpack_from(">I", head, at)[0]
        if kind == b"tEXt" and end + 4 <= len(head):
            yield at + 4, end
        at = end + 4


def _fill_in(file: Path, places: list[int], checksum: int) -> None:
    if not places:
        return
    with file.open("r+b") as stream:
        for place in places:
            stream.seek(place)
            stream.write(b"%08x" % checksum)
        stream.seek(0)
        for start, end in _png_texts(head := stream.read(_BLOCK_BYTES)):
            stream.seek(end)
            stream.write(struct.pack(">I", crc32(head[start:end])))
