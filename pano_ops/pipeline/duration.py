"""How long a job takes from nothing, by rates measured on the machine of docs/results.md."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

_START_S = 6.0  # mostly Prefect's
_MOST_PYTHON_THREADS = 1.4  # threads take turns at Python, so orientation keeps no more cores busy


class Orienting(Enum):
    """What it takes to get a frame's camera. Each value is its core-seconds, with its share of the report."""

    GIVEN = 0.2
    POINTS = 1.0
    TIES = 3.0
    PHOTO = 4.5
    REFERENCE = 7.5


class Work(NamedTuple):
    """In bytes of plain pixels; but ``compared`` is in pixels."""

    read: float = 0  # for overviews
    copied: float = 0  # into a store
    joined: float = 0
    compared: float = 0  # for stereo
    mapped: float = 0
    warped: float = 0  # into orthos and the web map
    decoded: float = 0
    encoded: float = 0


_CORE_NS = Work(read=4, copied=8, joined=22, compared=600, mapped=27, warped=20, decoded=3, encoded=12)


def estimate_seconds(frames: Iterable[Orienting], work: Work, threads: int) -> int:
    orienting_s = sum(frame.value for frame in frames) / min(threads, _MOST_PYTHON_THREADS)
    pixels_s = sum(amount * rate for amount, rate in zip(work, _CORE_NS, strict=True)) / 1e9
    return round(_START_S + orienting_s + pixels_s / threads**0.85)
