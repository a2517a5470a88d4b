"""A scratch file to which many threads add records."""

import os
import threading
from typing import IO


class Heap:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()

    def append(self, record: bytes) -> tuple[int, int]:
        """Return its offset and its length."""
        with self._lock:
            return self._file.seek(0, os.SEEK_END), self._file.write(record)

    def read(self, offset: int, length: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(length)
