"""Whether a video file is as long as it says. FFmpeg takes most cut files for shorter clips."""

import struct
from collections import Counter
from pathlib import Path
from typing import BinaryIO, NamedTuple

_MP4_STARTS = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip")
_MP4_BOXES = (*_MP4_STARTS, b"moof", b"mfra", b"sidx")
_EBML, _SEGMENT, _CLUSTER = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"
_BLOCK_GROUP, _BLOCKS = b"\xa0", (b"\xa1", b"\xa3")


class Survey(NamedTuple):
    """``is_whole`` is true too where a format does not state its length. Only Matroska has block counts."""

    is_whole: bool
    blocks_by_track: tuple[int, ...] = ()

    def lacks_blocks(self, frames: int) -> bool:
        """Whether no track has this many: FFmpeg skips the rest of a damaged cluster without a word."""
        return frames not in self.blocks_by_track and frames < max(self.blocks_by_track, default=0)


def survey(path: Path) -> Survey:
    length = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head[4:8] in _MP4_STARTS:
            return Survey(_mp4_is_whole(file, length))
        if head[:4] == _EBML:
            return _survey_matroska(file, length)
        return Survey(head[:4] != b"RIFF" or _avi_is_whole(file, length))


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


def _survey_matroska(file: BinaryIO, length: int) -> Survey:
    blocks: Counter[int] = Counter()
    place, end = 0, length
    while place < end:
        file.seek(place)
        head = file.read(13).ljust(13, b"\0")
        name_bytes = 9 - head[0].bit_length()
        size_bytes = 9 - head[name_bytes].bit_length()
        if name_bytes > 4 or size_bytes > 8:
            return Survey(False)
        name, unknown = head[:name_bytes], (1 << 7 * size_bytes) - 1
        size = int.from_bytes(head[name_bytes : name_bytes + size_bytes]) & unknown
        place += name_bytes + size_bytes
        if size != unknown and place + size > end:
            return Survey(False)
        if name in _BLOCKS:
            blocks[head[name_bytes + size_bytes]] += 1
        if name == _SEGMENT and size != unknown:  # live recordings leave their sizes unknown
            end = place + size
        if name not in (_SEGMENT, _CLUSTER, _BLOCK_GROUP):
            place += size
    return Survey(place == end, tuple(blocks.values()))
