"""GDAL reading through our own client: one set of credentials and errors, and no cache to go stale."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.abc import FileContainer

from pano_ops.io.paths import StorageError, StorageUnavailable, located


class Opener(FileContainer):  # type: ignore[misc]
    """For one opening of one raster. Exceptions cannot pass through GDAL, so they are kept for later."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._scheme, _, self._name = str(path).partition("://")
        self.failure: StorageError | None = None
        self._sizes: dict[str, int | None] = {}

    def dataset(self) -> Any:
        return rasterio.open(self._name, opener=self)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Even after success, since GDAL carries on without a sidecar that it could not fetch."""
        try:
            yield
        except Exception:
            if not self.failure:
                raise
        if self.failure:
            raise self.failure from None

    def open(self, path: str, mode: str = "rb", **kwds: Any) -> Any:
        if self.isfile(path):
            with self.noting():
                return _Quiet(self._at(path).open("rb"), self)
        raise FileNotFoundError(path)

    def isfile(self, path: str) -> bool:
        if path not in self._sizes:
            self._sizes[path] = None
            if "/" in path and not self.failure:  # rasterio tries the opener on a made-up name
                with self.noting(is_optional=self._at(path) != self._path):
                    self._sizes[path] = self._at(path).stat().st_size
        return self._sizes[path] is not None

    def size(self, path: str) -> int:
        return (self._sizes[path] or 0) if self.isfile(path) else 0

    def ls(self, path: str) -> list[str]:
        with self.noting(is_optional=True):
            return [file.name for file in self._at(path).iterdir()]
        return []

    def isdir(self, path: str) -> bool:
        return False

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise io.UnsupportedOperation

    @contextmanager
    def noting(self, is_optional: bool = False) -> Iterator[None]:
        """Where listing is forbidden, asking for a sidecar that is absent is denied too."""
        try:
            yield
        except FileNotFoundError:
            pass
        except StorageError as error:
            if isinstance(error, StorageUnavailable) or not is_optional:
                self.failure = self.failure or error

    def _at(self, name: str) -> Path:
        return located(f"{self._scheme}://{name}").resolve()


class _Quiet(io.RawIOBase):
    """Seems to end where the storage fails."""

    def __init__(self, stream: Any, opener: Opener) -> None:
        self._stream, self._opener = stream, opener

    def read(self, size: int = -1) -> bytes:
        if not self._opener.failure:
            with self._opener.noting():
                return bytes(self._stream.read(size))
        return b""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._opener.noting():
            self._stream.seek(offset, whence)
        return self.tell()

    def tell(self) -> int:
        return int(self._stream.tell())

    def close(self) -> None:
        self._stream.close()
