"""A job's saved work. Each piece is named by all that went into it, and appears whole or not at all.

So a stale piece is never asked for, and two runs can share the folder without a lock.
"""

import hashlib
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pano_ops import __version__
from pano_ops.errors import InputError
from pano_ops.io.output import Output
from pano_ops.io.paths import fingerprint, matching_in

_PIECE = re.compile(r"[a-z]+-[0-9a-f]{24}")


def key_of(kind: str, *inputs: Any) -> str:
    """``inputs`` are anything that JSON holds."""
    text = json.dumps([__version__, *inputs], sort_keys=True, default=str)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:24]}"


@dataclass(frozen=True)
class Work:
    folder: Path

    def names(self) -> set[str]:
        return {path.name for path in matching_in(self.folder, "*") if _PIECE.fullmatch(path.name)}

    def get(self, name: str) -> bytes | None:
        try:
            return (self.folder / name).read_bytes()
        except FileNotFoundError:
            return None

    def require(self, name: str) -> bytes:
        if (content := self.get(name)) is None:
            raise InputError(f"{self.folder}: part of it was removed during this run. Run the job again.")
        return content

    def put(self, name: str, content: bytes) -> None:
        with Output(self.folder / name, True, None, lambda path: None).staged() as staged:
            staged.write_bytes(content)

    def record(self, name: str) -> Any:
        """None if there is none, or if a crash of the machine spoiled it."""
        try:
            return json.loads(self.get(name) or b"null")
        except ValueError:
            return None

    def put_record(self, name: str, record: Any) -> None:
        self.put(name, json.dumps(record).encode())

    def is_made(self, key: str, *paths: Path) -> bool:
        """Whether outputs are still as they were when they were made under this key."""
        record = self.record(key)
        return (
            bool(record) and all(path.exists() for path in paths) and record == list(map(fingerprint, paths))
        )

    def mark_made(self, key: str, *paths: Path) -> None:
        self.put_record(key, list(map(fingerprint, paths)))

    def keep_only(self, names: Collection[str]) -> None:
        for name in self.names().difference(names):
            (self.folder / name).unlink(missing_ok=True)
