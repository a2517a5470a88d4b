"""Records that wait on disk: any thread adds them, and each is taken out once."""

import threading
from collections import Counter
from pathlib import Path
from typing import BinaryIO

_SEGMENT_BYTES = 2**23
Place = tuple[int, int, int]  # a segment, an offset in it, and a length


class Heap:
    """Each segment is a file, which goes with its last record. So a copy needs hardly any more room."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._lock = stem, threading.Lock()
        self._segment, self._length, self._waiting = 0, 0, Counter[int]()
        self._open: tuple[int, BinaryIO] | None = None

    def add(self, record: bytes) -> Place:
        with self._lock:
            if self._length >= _SEGMENT_BYTES or not self._waiting[self._segment]:
                self._segment, self._length = self._segment + 1, 0
            offset, self._length = self._length, self._length + self._turn_to(self._segment).write(record)
            self._waiting[self._segment] += 1
            return self._segment, offset, len(record)

    def take(self, segment: int, offset: int, length: int) -> bytes:
        with self._lock:
            (file := self._turn_to(segment)).seek(offset)
            record = file.read(length)
            self._waiting[segment] -= 1
            if not self._waiting[segment]:
                self.close()
                self._name(segment).unlink()
            return record

    def close(self) -> None:
        if last := self._open:
            self._open = None
            last[1].close()

    def _turn_to(self, segment: int) -> BinaryIO:
        if not self._open or self._open[0] != segment:
            self.close()
            self._open = segment, self._name(segment).open("a+b")
        return self._open[1]

    def _name(self, segment: int) -> Path:
        return self._stem.with_name(f"{self._stem.name}-{segment}")
