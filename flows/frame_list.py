"""A job's frames, from a list, a pattern or a STAC catalogue."""

import glob
from datetime import datetime

from pano_ops.errors import InputError
from pano_ops.io.paths import located, matching, matching_in

from .job import MOST_FRAMES, Frame, Job, Search

_SIDECARS = (".json", ".csv", ".points", ".rpb", ".txt", ".xml", ".geom", ".prj", ".tfw", ".ovr", ".yaml")
_POINTS = (".points.csv", ".points")


def listed_frames(job: Job) -> tuple[list[Frame], list[datetime | None]]:
    """With the job's settings wherever a frame has none of its own, and when each was taken, if known."""
    found: list[tuple[Frame, datetime | None]] = []
    for entry in job.frames:
        if isinstance(entry, Search):
            found += _searched(entry)
        elif glob.has_magic(entry.image) and not located(entry.image).exists():
            found += [(frame, None) for frame in _matches(entry, bool(job.points))]
        else:
            found.append((entry, None))
    found = list({frame.image: (frame, time) for frame, time in found}.values())
    if not 0 < len(found) <= MOST_FRAMES:
        raise InputError(
            f"names {len(found):,} frames. Check the pattern or the filters; the limit is {MOST_FRAMES:,}."
        )
    return [job.settled(frame, len(found)) for frame, _ in found], [time for _, time in found]


def _searched(search: Search) -> list[tuple[Frame, datetime | None]]:
    from pano_ops.io.stac_in import read_frames

    found = []
    for item in read_frames(search.stac, asset=search.asset, bbox=search.bbox, dates=search.dates):
        files = {name: path for name in ("image", "camera", "points") if (path := getattr(item, name))}
        found.append((Frame.model_construct(**files), item.datetime))
    return found


def _matches(entry: Frame, has_points: bool) -> list[Frame]:
    """Each image takes the points that lie beside it under its own name."""
    images = [
        path for path in matching(entry.image) if path.suffix.lower() not in _SIDECARS and path.name[0] != "."
    ]
    beside = set()
    if not (has_points or entry.points):
        beside = {
            str(path)
            for folder in {image.parent for image in images}
            for path in matching_in(folder, "*.points*")
        }
    frames = []
    for image in images:
        own = (str(image.with_name(name + suffix)) for name in (image.stem, image.name) for suffix in _POINTS)
        points = next((path for path in own if path in beside), None)
        frames.append(entry.model_copy(update={"image": str(image)} | ({"points": points} if points else {})))
    return frames
