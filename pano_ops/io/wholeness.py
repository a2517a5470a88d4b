"""Whether a video file is as long as it says. FFmpeg takes most cut files for shorter clips."""

import struct
from pathlib import Path
from typing import BinaryIO

_MP4_STARTS = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")
_MP4_BOXES = (*_MP4_STARTS, b"moof", b"mfra", b"sidx")
_EBML, _SEGMENT, _CLUSTER = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"


def is_whole(path: Path) -> bool:
    """True too for formats that do not state their length."""
    length = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head[4:8] in _MP4_STARTS:
            return _mp4_is_whole(file, length)
        if head[:4] == _EBML:
            return _matroska_is_whole(file, length)
        return head[:4] != b"RIFF" or _avi_is_whole(file, length)


def _mp4_is_whole(file: BinaryIO, length: int) -> bool:
    place, awaits_data = 0, False
    while place + 8 <= length:
        file.seek(place)
        size, kind, long_size = struct.unpack(">I4sQ", file.read(16).ljust(16, b"\xff"))
        size = {0: length - place, 1: long_size}.get(size, size)
        if size < 8 or place + size > length:
            return kind not in _MP4_BOXES and not awaits_data  # cameras append data that is not in a box
        awaits_data = kind == b"moof" or (awaits_data and kind != b"mdat")
        place += size
    return not awaits_data


def _avi_is_whole(file: BinaryIO, length: int) -> bool:
    place = 0
    while place + 8 <= length:
        file.seek(place)
        kind, size = struct.unpack("<4sI", file.read(8))
        if kind != b"RIFF":
            break
        if size == 0 or place + 8 + size > length:  # the size is filled in when recording ends
            return False
        place += 8 + size + size % 2
    return True


def _matroska_is_whole(file: BinaryIO, length: int) -> bool:
    """Every block is visited, because FFmpeg skips a damaged stretch without a word."""
    place, end = 0, length
    while place < end:
        file.seek(place)
        head = file.read(12).ljust(12, b"\0")
        name_bytes = 9 - head[0].bit_length()
        size_bytes = 9 - head[name_bytes].bit_length()
        if name_bytes > 4 or size_bytes > 8:
            return False
        name, unknown = head[:name_bytes], (1 << 7 * size_bytes) - 1
        size = int.from_bytes(head[name_bytes : name_bytes + size_bytes]) & unknown
        place += name_bytes + size_bytes
        if size != unknown and place + size > end:
            return False
        if name == _SEGMENT and size != unknown:  # live recordings leave their sizes unknown
            end = place + size
        if name not in (_SEGMENT, _CLUSTER):
            place += size
    return place == end
