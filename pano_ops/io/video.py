"""Video files read as footage."""

import itertools
import logging
from array import array
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from av import Packet, VideoFrame, VideoStream
from av.container import InputContainer
from av.stream import Disposition

from pano_ops import progress
from pano_ops.arrays import Array
from pano_ops.errors import InputError
from pano_ops.io.clip import Footage, Loader, Sound
from pano_ops.io.containers import damaged, reading
from pano_ops.io.planes import colour_of, planes_of
from pano_ops.io.timing import Clock, Timed, frame_rate, in_order
from pano_ops.io.wholeness import is_whole

log = logging.getLogger(__name__)

_RAW_FORMATS = ("h264", "hevc", "m4v", "mpegvideo")
# EXIF's orientations, by the signs of the display matrix's first two rows and columns.
_TURNS = [
    *((1, 0, 0, 1), (-1, 0, 0, 1), (-1, 0, 0, -1), (1, 0, 0, -1)),
    *((0, 1, 1, 0), (0, 1, -1, 0), (0, -1, -1, 0), (0, -1, 1, 0)),
]


class _Packets(NamedTuple):
    """What reading without decoding shows. ``stamps`` are sorted, and in the stream's own time base."""

    total: int
    stamps: Array
    keys: Array  # indexes of the frames at which decoding can start
    end: int | None


@dataclass(frozen=True, eq=False)
class Video(Footage):
    """``scale`` turns the file's timestamps into ticks, and ``origin`` is then the tick that becomes zero."""

    packets: _Packets
    scale: int
    origin: int

    @staticmethod
    def open(path: Path, rate: Fraction | None) -> "Video":
        """The whole file is skimmed, so that a cut one fails now and not after an hour's work."""
        if path.is_file() and not is_whole(path):
            raise damaged(path, "some of the data that it lists is missing")
        with reading(path) as container:
            packets = _skim(container, path)
        with reading(path) as container:
            stream = _picture_stream(container, path)
            first = next(container.decode(stream), None)
            if first is None:
                raise damaged(path, "no frame of it can be decoded")
            if first.interlaced_frame:
                log.warning("%s: is interlaced, so moving things will look combed. Deinterlace it.", path)
            if rate and len(packets.stamps):
                log.warning("%s: keeps its own frame times, so --fps is ignored.", path)
            clock, scale = _clock(stream, packets, rate)
            start = packets.stamps[0] if len(packets.stamps) else 0
            if len(packets.stamps) and first.pts is not None and container.format.name != "avi":
                start = first.pts  # later, if the clip begins with frames that cannot be decoded
            origin = _origin(container, int(start) * scale, clock)
            has_sound = bool(container.streams.audio)
            return Video(
                name=str(path),
                files=(path.absolute(),),
                size=(first.width, first.height),
                orientation=_orientation(first),
                pixel_aspect=float(stream.sample_aspect_ratio or 1),
                colour=colour_of(first, stream.codec_context.name),
                clock=clock,
                count=packets.total,
                first_tick=int(start) * scale - origin,
                sound=Sound(path.absolute(), origin / clock.ticks_per_second) if has_sound else None,
                packets=packets,
                scale=scale,
                origin=origin,
            )

    @property
    def is_seekable(self) -> bool:
        return False

    def frames(self) -> Generator[Timed[VideoFrame], None, None]:
        """The decoder's own frames."""
        end = None if self.packets.end is None else self.packets.end * self.scale - self.origin
        with closing(self._decoded(0)) as decoded:
            stamped = (
                (frame, None if stamp is None else stamp * self.scale - self.origin)
                for frame, stamp in decoded
            )
            yield from in_order(stamped, self.clock.frame_ticks, end)

    def stream(self) -> Generator[Timed[Loader], None, None]:
        with closing(self.frames()) as frames:
            for frame, start, stop in frames:
                yield Timed(partial(self._as_picture, frame), start, stop)

    def ticks(self) -> Array:
        return self._ticks

    def read(self, start: int, stop: int) -> Iterator[Array]:
        # Packets tell where a frame is only if each of them gave one.
        key = self._key_before(start) if len(self._ticks) - 1 == self.count else 0
        with closing(self._decoded(key)) as decoded:
            for frame, _ in itertools.islice(decoded, start - key, stop - key):
                yield self._as_picture(frame)

    def samples(self, count: int) -> Iterator[Array]:
        for key, group in itertools.groupby(self._spread(count), self._key_before):
            wanted = list(group)
            with closing(self._decoded(key)) as decoded:
                for index, (frame, _) in zip(range(key, wanted[-1] + 1), decoded, strict=False):
                    if index in wanted:
                        yield self._as_picture(frame)

    @cached_property
    def _ticks(self) -> Array:
        ticks, end = array("q"), 0
        for _, start, end in self.frames():  # noqa: B007
            ticks.append(start)
            progress.report(f"Counting the frames of {self.files[0].name}", min(len(ticks) / self.count, 1))
        return np.append(ticks, end)

    def _as_picture(self, frame: VideoFrame) -> Array:
        return self.colour.to_picture(planes_of(frame, self.colour))

    def _key_before(self, index: int) -> int:
        return int(self.packets.keys[np.searchsorted(self.packets.keys, index, "right") - 1])

    def _decoded(self, key: int) -> Generator[tuple[VideoFrame, int | None], None, None]:
        """From the key frame with this index, each with its timestamp."""
        path, stamps = self.files[0], self.packets.stamps
        with reading(path) as container:
            stream = _picture_stream(container, path)
            stream.thread_type = "AUTO"
            packets = _packets_from(container, stream, stamps, key) if key else container.demux(stream)
            frames = (frame for packet in packets for frame in stream.decode(packet))
            if key:
                frames = itertools.dropwhile(lambda frame: (frame.pts or 0) < stamps[key], frames)
            delay, number = None, key
            for number, frame in enumerate(frames, key + 1):
                self._check(frame, number)
                stamp = frame.pts if len(stamps) else None
                if len(stamps) and container.format.name == "avi":
                    # AVI has only the order of decoding, which runs a fixed number of frames ahead.
                    if delay is None:
                        delay = (frame.dts or 0) - int(stamps[key])
                    stamp = None if frame.dts is None else frame.dts - delay
                yield frame, stamp
            self._check_end(stream, number)

    def _check(self, frame: VideoFrame, number: int) -> None:
        if frame.is_corrupt:
            raise damaged(self.files[0], f"frame {number} cannot be decoded")
        if (frame.width, frame.height) != self.size:
            raise InputError(
                f"{self.name}: changes from {self.size[0]} x {self.size[1]} px to {frame.width} x "
                f"{frame.height} at frame {number}. Cut the clip there, and give each part its own camera."
            )

    def _check_end(self, stream: VideoStream, decoded: int) -> None:
        if decoded < self.count and not stream.codec_context.field_order > 1:
            log.warning("%s: only %d of its %d frames hold a picture.", self.name, decoded, self.count)


def _picture_stream(container: InputContainer, path: Path) -> VideoStream:
    """The largest, since cameras add previews and covers."""
    streams = [each for each in container.streams.video if not each.disposition & Disposition.attached_pic]
    if not streams:
        raise InputError(f"{path}: holds no picture, or is cut short. Give a whole video.")
    if not (streams := [stream for stream in streams if stream.codec_context is not None]):
        raise InputError(f"{path}: its codec cannot be decoded. Export it as H.264, HEVC or ProRes.")
    return max(streams, key=lambda stream: stream.width * stream.height)


def _skim(container: InputContainer, path: Path) -> _Packets:
    stream, kind = _picture_stream(container, path), container.format.name.split(",")[0]
    listed = len(stream.index_entries) if kind in ("mov", "avi") else 0
    stamps, key_stamps, seen, total, end = array("q"), array("q"), 0, 0, None
    for packet in container.demux(stream):
        if packet.is_corrupt:
            raise damaged(path, f"frame {total + 1} is incomplete")
        seen += packet.size > 0
        if packet.size and not packet.is_discard:
            total += 1
            stamp = None if kind in _RAW_FORMATS else packet.dts if kind == "avi" else packet.pts
            if stamp is not None:
                stamps.append(stamp)
                key_stamps.extend([stamp] * packet.is_keyframe)
                if packet.duration and (end is None or stamp >= end[0]):
                    end = stamp, stamp + packet.duration
    if seen < listed or not total:
        raise damaged(path, f"only {seen} of its {listed} frames are there" if listed else "it has no frames")
    ordered, stop = np.sort(stamps), end[1] if end else None
    if kind in ("mov", "avi") and stream.duration and len(ordered):
        # In these, a packet's own duration is not that of its frame.
        stated = (stream.start_time or 0) + stream.duration if kind == "mov" else stream.frames
        stop = stated if stated > ordered[-1] else stop
    can_seek = len(ordered) == total and (np.diff(ordered) > 0).all()
    can_seek = can_seek and not (kind == "avi" and stream.codec_context.has_b_frames)
    keys = np.union1d([0], np.searchsorted(ordered, key_stamps)) if can_seek else np.zeros(1, int)
    return _Packets(total, ordered, keys, stop if len(ordered) == total else None)


def _clock(stream: VideoStream, packets: _Packets, given: Fraction | None) -> tuple[Clock, int]:
    """And the ticks in one unit of the file's timestamps."""
    if not len(packets.stamps) or not stream.time_base:
        rate = given or stream.codec_context.framerate or frame_rate(None)
        return Clock.counting(1 / rate, rate, is_steady=True), 1
    base, gaps = stream.time_base, np.diff(packets.stamps)
    rates = [rate for rate in (stream.guessed_rate, stream.average_rate) if rate]
    if gaps.any():
        rates.append(1 / (int(np.median(gaps[gaps > 0])) * base))

    def fits(rate: Fraction) -> bool:
        step = float(1 / (rate * base))
        misses = packets.stamps - packets.stamps[0] - np.arange(len(packets.stamps)) * step
        return bool(np.abs(misses).max() <= min(1, step / 4))  # Matroska rounds to milliseconds

    steady = next(filter(fits, rates), None)
    clock = Clock.counting(base, steady or (rates[-1] if rates else frame_rate(None)), steady is not None)
    return clock, int(base * clock.ticks_per_second)


def _origin(container: InputContainer, first_tick: int, clock: Clock) -> int:
    """The clip starts with its picture or its sound. Sound before zero only primes its decoder."""
    starts = [
        max(round(track.start_time * track.time_base * clock.ticks_per_second), 0)
        for track in container.streams.audio
        if track.start_time is not None and track.time_base
    ]
    return min([first_tick, *starts])


def _orientation(frame: VideoFrame) -> int:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    corner = np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]].astype(float)
    return int(np.argmax(np.array(_TURNS) @ corner)) + 1


def _packets_from(
    container: InputContainer, stream: VideoStream, stamps: Array, key: int
) -> Iterator["Packet[Any]"]:
    """Seeking overshoots in some formats, so it is tried from further and further back."""
    for target in (stamps[key], stamps[max(key - 32, 0)], 2 * stamps[0] - stamps[-1]):
        container.seek(int(target), stream=stream)
        packets = container.demux(stream)
        for packet in packets:
            stamp = packet.dts if container.format.name == "avi" else packet.pts
            if packet.is_keyframe and stamp is not None and stamp >= stamps[key]:
                if stamp == stamps[key]:
                    return itertools.chain([packet], packets)
                break
    raise InputError(f"{container.name.removeprefix('file:')}: cannot be read out of order. Ingest it first.")
