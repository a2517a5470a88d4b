"""The one cache. Each piece is named by all that went into it, and appears whole or not at all.

So a stale piece is never asked for, and two runs can share the folder without a lock. Each kind of piece
holds a checksum, and one that fails it is removed, to be made again.
"""

import hashlib
import json
import logging
import math
import re
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pano_ops import __version__
from pano_ops.arrays import Array
from pano_ops.errors import InputError, suppress_errors
from pano_ops.io.outputs.output import STAMP_KEY, Output
from pano_ops.io.paths import fingerprint, is_file, is_remote, matching_in

log = logging.getLogger(__name__)

_PIECE = re.compile(r"[a-z]+-[0-9a-f]{24}")


def key_of(kind: str, *inputs: Any) -> str:
    """``inputs`` are anything that JSON holds."""
    text = json.dumps([__version__, *inputs], sort_keys=True, default=str)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:24]}"


def note_damage(path: Path) -> None:
    log.info("%s is damaged, so it is made again.", path)


@dataclass(frozen=True)
class Cache:
    """Without a ``root`` it is a command's, and holds its results in memory."""

    root: Path | None = None
    _held: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def folder(self) -> Path:
        assert self.root
        return self.root

    def load(self, key: str, kind: Any) -> Any:
        """Return the result of a type that is saved under a key, or None."""
        if self.root is None:
            return self._held.get(key)
        from pano_ops.block.records import from_record

        try:
            return None if (record := self.record(key)) is None else from_record(record, kind)
        except ValueError:
            self._drop(key)
            return None

    def save(self, key: str, kind: Any, value: Any) -> Any:
        """Return the value as it will be loaded, so that a rerun goes on from the very same numbers."""
        if self.root is None:
            self._held[key] = value
            return value
        from pano_ops.block.records import from_record, to_record

        self.put_record(key, record := to_record(value, kind))
        return from_record(json.loads(json.dumps(record)), kind)

    def names(self, within: str = "") -> set[str]:
        """A piece may be a folder of others, whose names then start with its own and a slash."""
        found = (path.name for path in matching_in(self.folder / within if within else self.folder, "*"))
        return {f"{within}/{name}" if within else name for name in found if _PIECE.fullmatch(name)}

    def get(self, name: str) -> bytes | None:
        try:
            return (self.folder / name).read_bytes()
        except FileNotFoundError:
            return None

    def put(self, name: str, content: bytes) -> None:
        with Output(self.folder / name, True, None, lambda path: None).staged() as staged:
            staged.write_bytes(content)

    def record(self, name: str) -> Any:
        """None if there is none, or if it was damaged."""
        content = self.get(name)
        try:
            return None if content is None else _parsed(content)
        except ValueError:
            self._drop(name)
            return None

    def put_record(self, name: str, record: Any) -> None:
        text = json.dumps(record).encode()
        self.put(name, b"%b\n%08x" % (text, zlib.crc32(text)))

    def save_arrays(self, key: str, arrays: Mapping[str, Any]) -> None:
        """Save a tile or an overview, as zstd frames that each follow their length.

        The first is JSON with each array's type and shape, and each other holds one array. A zip of them
        takes a quarter longer, and has no checksum over its list.
        """
        own = {name: np.asarray(one, order="C") for name, one in arrays.items() if one is not None}
        head = json.dumps({name: (one.dtype.str, one.shape) for name, one in own.items()}).encode()
        frames = (
            _zstd().encode(one)
            for one in (head, *(one.reshape(-1).view("u1") for one in own.values() if one.size))
        )
        self.put(key, b"".join(part for frame in frames for part in (len(frame).to_bytes(8), frame)))

    def load_arrays(self, key: str, prefix: str = "") -> dict[str, Array]:
        """Only those whose names start with the ``prefix`` are decoded."""
        content, frames, arrays = memoryview(self.get(key) or b""), [], {}
        while length := int.from_bytes(content[:8]):
            frames.append(content[8 : 8 + length])
            content = content[8 + length :]
        try:
            for name, (dtype, shape) in json.loads(_zstd().decode(frames.pop(0))).items():
                frame = frames.pop(0) if math.prod(shape) else None
                if name.startswith(prefix):
                    arrays[name] = np.empty(shape, dtype)
                    if frame is not None:
                        _zstd().decode(frame, arrays[name].reshape(-1).view("u1"))
        except (IndexError, RuntimeError, ValueError):
            raise InputError(
                f"{self.folder / key}: was damaged or removed during this run. Run it again."
            ) from None
        return arrays

    def is_lost(self, key: str) -> bool:
        """Whether saved arrays are missing or damaged. They are read through to find out."""
        with suppress_errors() as fault:
            self.load_arrays(key)
        if fault.error and is_file(self.folder / key):
            self._drop(key)
        return bool(fault.error)

    def has_spoiled(self, file: Path) -> bool:
        """Whether one of the job's JSON files has lost its end, and with it its mark of ownership.

        One that is whole but cannot be parsed was mistyped by whoever corrected it, and is theirs.
        """
        content = file.read_bytes().replace(b"\0", b"").rstrip() if is_file(file) else b"}"
        is_whole = content.endswith(b"}") or re.search(rb'%b": "\w+"' % STAMP_KEY.encode(), content)
        return not is_whole and bool(self.names())  # or the job has never run, and it is someone else's

    def drop_spoiled(self, file: Path) -> bool:
        if is_spoiled := self.has_spoiled(file):
            note_damage(file)
            file.unlink(missing_ok=True)
        return is_spoiled

    def is_made(self, key: str, *paths: Path) -> bool:
        """Whether outputs are still as they were when they were made under this key."""
        record = self.record(key)
        return (
            bool(record) and all(path.exists() for path in paths) and record == list(map(fingerprint, paths))
        )

    def mark_made(self, key: str, *paths: Path) -> None:
        self.put_record(key, list(map(fingerprint, paths)))

    def make(self, key: str, paths: Sequence[Path], write: Callable[[], object]) -> bool:
        """Write outputs unless they are still as they were made under this key. Return whether it did."""
        if is_new := not self.is_made(key, *paths):
            write()
            self.mark_made(key, *paths)
        return is_new

    def made_fingerprints(self) -> set[str]:
        """Of all the outputs on record, as they were made. Every record is read."""
        return {one for record in self._made().values() for one in record}

    def forget_made(self, paths: Collection[Path]) -> None:
        """Have these outputs made again, even if they were changed in a way that keeps their fingerprints."""
        fingerprints = set(map(fingerprint, paths))
        for name, record in self._made().items():
            if fingerprints.intersection(record):
                (self.folder / name).unlink(missing_ok=True)

    def keep_only(self, names: Collection[str], within: str = "") -> None:
        for name in self.names(within).difference(names):
            if not within and name.startswith("tiles-"):
                self.keep_only((), name)
                if not is_remote(self.folder):
                    with suppress(OSError):  # another run is writing there
                        (self.folder / name).rmdir()
            else:
                (self.folder / name).unlink(missing_ok=True)

    def _made(self) -> dict[str, list[str]]:
        return {name: self.record(name) or [] for name in self.names() if name.startswith("made-")}

    def _drop(self, name: str) -> None:
        note_damage(self.folder / name)
        (self.folder / name).unlink(missing_ok=True)


@dataclass(frozen=True)
class Ledger:
    """A cache, and the ``keys`` that a run has asked of it. The job removes the others."""

    cache: Cache
    keys: set[str] = field(default_factory=set)

    def load(self, key: str, kind: Any) -> Any:
        self.keys.add(key)
        return self.cache.load(key, kind)

    def save(self, key: str, kind: Any, value: Any) -> Any:
        self.keys.add(key)
        return self.cache.save(key, kind, value)


def _parsed(content: bytes) -> Any:
    """A record is a line of JSON, and on the next its checksum, which older records lack."""
    text, _, checksum = content.partition(b"\n")
    if checksum and int(checksum, 16) != zlib.crc32(text):
        raise ValueError
    return json.loads(text)


def _zstd() -> Any:
    from numcodecs import Zstd  # slow to load

    return Zstd(level=1, checksum=True)
