"""The tie stage: matches between overlapping frames from their pixels alone, before any is placed."""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.block.block import Block, Pair, Together
from pano_ops.block.cache import key_of
from pano_ops.block.context import Context
from pano_ops.block.frame import Frame
from pano_ops.block.scan import Scan
from pano_ops.geodesy import crs as crs_
from pano_ops.geodesy.frames import TangentFrame
from pano_ops.io.paths import exists, located
from pano_ops.natural_order import in_natural_order
from pano_ops.pipeline.ingest.repair import repair_stores
from pano_ops.runtime.executor import Executor, Results

log = logging.getLogger(__name__)


def tie(block: Block) -> None:
    block.matches = {}
    if wanted := [name for name, scan in block.scans.items() if _needs_ties(block, scan)]:
        add_matches(block, wanted)


def add_matches(block: Block, wanted: Collection[str]) -> None:
    """Tie these frames to whichever of the block's they overlap."""
    names = [
        name for name, scan in block.scans.items() if not scan.has_camera or block.together == Together.ALL
    ]
    frames = [(block.scans[name], block.frame(name)) for name in names]
    block.matches |= match_frames(block.context, frames, wanted, block.executor, block.results)


def match_frames(
    context: Context,
    frames: Sequence[tuple[Scan, Frame]],
    wanted: Collection[str],
    executor: Executor,
    results: Results,
) -> dict[Pair, Floats]:
    from pano_ops.pipeline.tie.features import Picture  # OpenCV and SciPy are slow to load
    from pano_ops.pipeline.tie.pairs import PairMatcher

    frames = [(scan, one) for scan, one in frames if not one.edits.alone]
    frames = [(scan, one) for scan, one in frames if not scan.has_camera or exists(located(str(one.path)))]
    frames = sorted(frames, key=lambda pair: in_natural_order(pair[0].name))
    cache = context.cache if context.is_stored and executor.client else None
    pictures = {
        scan.name: Picture(key_of_picture(scan, one), context.run, one.open, cache) for scan, one in frames
    }
    places = {scan.name: place for scan, _ in frames if (place := _rough_place(scan)) is not None}
    while True:
        matches = (matcher := PairMatcher(pictures, wanted, executor, results, places)).match()
        failed = [scan for scan, _ in frames if any(scan.name in pair for pair in matcher.errors)]
        if not repair_stores(context, failed):
            break
    for error in dict.fromkeys(map(str, matcher.errors.values())):
        log.warning("%s", error)
    return matches


def key_of_picture(scan: Scan, frame: Frame) -> str:
    return key_of("picture", scan.key, frame.photo and frame.photo.outline, frame.edits.cover)


def _needs_ties(block: Block, scan: Scan) -> bool:
    """A sweep that is sought on the reference is as large as a whole box, and is tied only if that fails."""
    is_photo, is_sought = (
        scan.name in block.photos,
        bool(block.context.reference and (scan.has_corners or scan.is_indexed)),
    )
    if scan.has_camera or len(block.scans) < 2:
        return False
    if is_photo and is_sought:
        return True
    is_allowed = block.options.ties or (
        block.options.ties is None and (scan.has_corners or not scan.has_ties)
    )
    return block.together != Together.NONE and is_allowed and not (is_sought or scan.is_anchored)


def _rough_place(scan: Scan) -> Floats | None:
    """Return where its index or its corners put it, in space."""
    places = [scan.entry.place] if scan.entry and scan.entry.place else scan.corners
    if not places:
        return None
    space = TangentFrame(crs=crs_.WGS84, lon_deg=0, lat_deg=0)
    lon, lat = np.transpose(places)
    return np.asarray(space.from_crs(crs_.WGS84, lon, lat, 0.0).mean(axis=0))
