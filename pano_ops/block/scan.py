"""What the ingest stage knows of a frame: where its pixels are, and what may place it."""

from dataclasses import dataclass, replace
from pathlib import Path

from pano_ops.block.frame import Frame
from pano_ops.io.photo_index.read import Entry
from pano_ops.orientation.points import Points
from pano_ops.raster.pyramid import Layout

FEWEST_ALONE = 4  # control points that the simplest camera takes


@dataclass(frozen=True)
class Scan:
    """``stamp`` stands for the files of the ``stated`` frame, and ``key`` for its pixels.

    ``store`` is the job's own copy. ``inputs`` stands for the rest that its camera rests on, but for its
    place and its points, whose file is ``points_stamp``. A survey photograph has an ``entry``, from its index
    or its corners. In a job ``corners`` are those of its own row, and one that ``is_given`` keeps its camera.
    In a block of several, ``points`` are its own control and check points, and ``has_ties`` says whether the
    user has given it tie points too. ``layout`` is known in a job. The store of one that ``is_in_place``
    holds only its overviews.
    """

    stated: Frame
    stamp: str = ""
    key: str = ""
    store: Path | None = None
    inputs: str = ""
    points_stamp: str = ""
    entry: Entry | None = None
    is_indexed: bool = False
    corners: list[list[float]] | None = None
    has_corners: bool = False
    is_given: bool = False
    has_camera: bool = False
    points: Points | None = None
    has_ties: bool = False
    layout: Layout | None = None
    is_in_place: bool = False

    @property
    def control(self) -> Points | None:
        return self.points and self.points.take(~self.points.is_check)

    @property
    def name(self) -> str:
        return self.stated.name

    @property
    def frame(self) -> Frame:
        """With its store. Points and cameras are of the joined picture."""
        if self.stated.pieces:
            return replace(self.stated, image=str(self.store), pieces=())
        return replace(self.stated, pixels=self.store)

    @property
    def is_anchored(self) -> bool:
        """Whether its camera or its own points put it on the map."""
        return self.has_camera or len(self.control or ()) >= FEWEST_ALONE
