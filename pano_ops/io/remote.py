"""Paths in object storage. Only ``paths.located`` imports this, since fsspec is slow to load.

fsspec takes any failure for a missing file, so every request goes through ``Remote.asking``.
"""

import fnmatch
import glob
import io
import json
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from upath import UPath
from upath.extensions import ProxyUPath

from pano_ops.errors import InputError
from pano_ops.io.paths import StorageError, files_under, located
from pano_ops.io.remote_errors import explained

_WEB = ("http", "https")
_CONNECT_S, _SILENCE_S = 3, 5
_READ_AHEAD_BYTES = 256 * 2**10
_PART_BYTES = 16 * 2**20
_MOST_PARTS = 10_000
_TRANSFERS = 8
# Lies in a folder while that is uploaded, and lists the files that the upload may leave behind.
_UNFINISHED = ".pano-partial"
_METADATA = (".zarray", ".zmetadata", "zarr.json", ".zgroup", ".zattrs")  # in the order of upload


class Remote(ProxyUPath):
    """Raises ``FileNotFoundError`` only for what is truly absent, and otherwise a ``StorageError``."""

    @classmethod
    def at(cls, scheme: str, rest: str) -> Self:
        from fsspec import available_protocols  # type: ignore[import-untyped]

        if scheme not in available_protocols():
            raise InputError(
                f"{scheme} addresses are not supported. Give a path, or a URL such as s3://b/key."
            )
        try:
            path = cls(UPath(f"{scheme}://{rest.rstrip('/')}", **_options(scheme)))
            if scheme in ("s3", "s3a"):
                path.fs.retries = 1  # s3fs would multiply botocore's attempts by five
        except ImportError as error:
            raise InputError(f"{scheme} addresses need another package: {error}.") from None
        except (TypeError, ValueError):
            raise InputError(f"this {scheme} address cannot be used. Check it, or copy the file.") from None
        return path

    def __fspath__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return located, (str(self),)  # a worker uses its own environment

    def __repr__(self) -> str:
        return f"Remote({str(self)!r})"

    @contextmanager
    def asking(self) -> Iterator[Any]:
        try:
            yield self.fs
        except InputError:
            raise
        except Exception as error:  # each back end has exceptions of its own
            raise explained(self, error) from None

    def resolve(self, strict: bool = False) -> Self:
        return self if self.protocol in _WEB else super().resolve()  # no request, for a redirection

    def exists(self, *, follow_symlinks: bool = True) -> bool:
        return self._kind() is not None

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return self._kind() == "directory"

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return self._kind() == "file"

    def stat(self, *, follow_symlinks: bool = True) -> Any:
        with self.asking():
            return super().stat()

    def iterdir(self) -> Iterator[Self]:
        self._refuse_web("listed. Name each file")
        with self.asking() as fs:
            names = {name.rstrip("/") for name in fs.ls(self.path, detail=False)} - {self.path.rstrip("/")}
        return (self / name.rpartition("/")[2] for name in sorted(names))

    def open(self, mode: str = "r", buffering: int = -1, *args: Any, **kwargs: Any) -> Any:
        if mode not in ("r", "rb"):
            raise io.UnsupportedOperation("objects are written through Output")
        stream = io.BufferedReader(_Stream(self, buffering if buffering > 0 else _READ_AHEAD_BYTES))
        return stream if mode == "rb" else io.TextIOWrapper(stream, *args, **kwargs)

    def read_bytes(self) -> bytes:
        with self.asking() as fs:
            return bytes(fs.cat_file(self.path))

    def read_text(self, encoding: str | None = None, errors: str | None = None, newline: Any = None) -> str:
        return self.read_bytes().decode(encoding or "utf-8", errors or "strict")

    def version(self) -> str:
        with self.asking() as fs:
            return _version(fs.info(self.path))

    def versions(self) -> dict[str, str]:
        """Of the files at any depth, by relative name."""
        self._refuse_web("listed. Name each file")
        start = self.path.rstrip("/") + "/"
        with self.asking() as fs:
            found = fs.find(self.path, detail=True)
        return {
            name.removeprefix(start): _version(info)
            for name, info in found.items()
            if name.startswith(start) and info["type"] == "file" and not name.endswith("/")
        }

    def matches(self) -> list[Self]:
        """What this names as a pattern."""
        if not glob.has_magic(self.path):
            return [self] if self.exists() else []
        files = (file for folder in self.parent.matches() if folder.is_dir() for file in folder.iterdir())
        shown = (file for file in files if self.name.startswith(".") or not file.name.startswith("."))
        return [file for file in shown if fnmatch.fnmatchcase(file.name, self.name)]

    def check_writable(self) -> None:
        self._refuse_web("written. Name a local output, or one in object storage")

    def replace_with(self, source: Path) -> None:
        """A file is one atomic upload. A folder counts as absent until it is whole."""
        old = list(self.versions()) if self.is_dir() else []
        with suppress(FileNotFoundError):
            old += json.loads((self / _UNFINISHED).read_bytes())
        new = [file.relative_to(source).as_posix() for file in files_under(source)] if source.is_dir() else []
        old = sorted(set(old) - {_UNFINISHED})
        if not (old or new):
            return self._put(source)
        if self.is_file():
            self._remove()
        with self.asking() as fs:
            if self._has_folders:
                fs.makedirs(self.path, exist_ok=True)
            fs.pipe_file((self / _UNFINISHED).path, json.dumps(sorted({*old, *new})).encode())
        self.exchange(old, source, new)
        (self / _UNFINISHED)._remove()
        if not new:
            self._put(source)

    def exchange(self, old: Iterable[str], source: Path, new: Iterable[str]) -> None:
        """Files in this folder, by relative name. Metadata goes first and comes last."""
        for names in reversed(_in_turns(old)):
            _each(lambda name: (self / name)._remove(), names)
        for names in _in_turns(new):
            _each(lambda name: (self / name)._put(source / name), names)

    @property
    def _has_folders(self) -> bool:
        """In object storage, making a folder would make its bucket."""
        return self.protocol not in ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")

    def _put(self, file: Path) -> None:
        part = max(_PART_BYTES, file.stat().st_size // _MOST_PARTS + 1)
        options = {"chunksize": part, "max_concurrency": 4} if self.protocol in ("s3", "s3a") else {}
        with self.asking() as fs:
            if self._has_folders:
                fs.makedirs(self.parent.path, exist_ok=True)
            fs.put_file(str(file), self.path, **options)

    def _remove(self) -> None:
        with suppress(FileNotFoundError), self.asking() as fs:
            fs.rm_file(self.path)

    def _kind(self) -> str | None:
        if self.protocol in _WEB and self.suffix.lower() == ".zarr":  # the web has no folders
            return "directory" if (self / ".zgroup").exists() else None
        try:
            with self.asking() as fs:
                kind = str(fs.info(self.path)["type"])
        except FileNotFoundError:
            return None
        if kind == "directory" and (self / _UNFINISHED).exists() and not (self / ".zattrs").exists():
            return None
        return kind

    def _refuse_web(self, what: str) -> None:
        if self.protocol in _WEB:
            raise StorageError(f"{self}: a web address cannot be {what}.")


class _Stream(io.RawIOBase):
    def __init__(self, path: Remote, read_ahead: int) -> None:
        self._path, self.name = path, str(path)
        with path.asking() as fs:
            self._file = fs.open(path.path, "rb", block_size=read_ahead, cache_type="readahead")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._path.asking():
            return int(self._file.seek(offset, whence))

    def tell(self) -> int:
        return int(self._file.tell())

    def readinto(self, buffer: Any) -> int:
        with self._path.asking():
            data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


def _options(scheme: str) -> dict[str, Any]:
    options: dict[str, Any] = {"use_listings_cache": False}
    if scheme in ("s3", "s3a"):
        options["anon"] = os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")
        options["config_kwargs"] = {
            "connect_timeout": _CONNECT_S,
            "read_timeout": _SILENCE_S,
            "retries": {"mode": "standard", "total_max_attempts": 2},
        }
    elif scheme in _WEB:
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=_CONNECT_S, sock_read=_SILENCE_S)
        options["client_kwargs"] = {"timeout": timeout, "trust_env": True}
    return options


def _version(info: dict[str, Any]) -> str:
    keys = ("ETag", "etag", "mtime", "LastModified", "Last-Modified", "created")
    return f"{info.get('size')}-" + next((str(info[key]).strip('"') for key in keys if info.get(key)), "")


def _in_turns(names: Iterable[str]) -> list[list[str]]:
    """Data, then the arrays' metadata, then the store's own, one by one."""
    turns: list[list[str]] = [[] for _ in range(2 + len(_METADATA))]
    for name in names:
        turn = 2 + _METADATA.index(name) if name in _METADATA else int(name.rpartition("/")[2] in _METADATA)
        turns[turn].append(name)
    return turns


def _each(action: Callable[[str], None], names: list[str]) -> None:
    """The first failure cancels what has not begun."""
    with ThreadPoolExecutor(_TRANSFERS) as pool:
        list(pool.map(action, names))
